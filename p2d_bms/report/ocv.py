"""A cell's open-circuit voltage and its electrodes' potentials."""

from __future__ import annotations

import numpy as np

from p2d_bms.cells.cell import Cell
from p2d_bms.report.figures import MODEL, panels
from p2d_bms.report.page import Section


def ocv_section(cell: Cell) -> Section:
    soc = np.linspace(0, 1, 501)
    figure, axes = panels("Cell / V", "Positive / V", "Negative / V", xlabel="SOC")
    for way in (1.0, -1.0):  # discharge, then charge; they differ only with hysteresis
        negative, positive = (
            e.material.branch_ocp(e.material.stoichiometry(soc), way * sign)
            for e, sign in zip(cell.electrodes, (1, -1), strict=True)
        )
        for panel, volts in zip(axes, (positive - negative, positive, negative), strict=True):
            panel.plot(soc, volts, color=MODEL)
    return Section(
        "Open-circuit voltage", "At the reference temperature, with both branches of any hysteresis.", figure
    )
