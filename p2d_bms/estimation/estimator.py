"""The model, driven by time-stamped samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, SampleRefused, number
from p2d_bms.model.mesh import Mesh
from p2d_bms.records import Estimate, Sample
from p2d_bms.stepper import Stepper


class Estimator:
    """Open-loop estimates for one cell."""

    def __init__(
        self,
        cell: Cell,
        soc: float | None = None,
        mesh: Mesh | None = None,
        *,
        soc_std: float | None = None,
        open_loop: bool = False,
        **surroundings: Any,
    ) -> None:
        self._cell, self._soc, self._soc_std = cell, soc, soc_std or 0.02
        self._make = lambda soc: Stepper(cell, soc, mesh, **surroundings)
        self._stepper = self._make(0.5 if soc is None else soc)
        self._last: Sample | None = None

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float | None = None,
        temperature_c: float | None = None,
        ambient_c: float | None = None,
    ) -> Estimate:
        return self.take(Sample(time_s, current_a, voltage_v, temperature_c, ambient_c))

    def take(self, sample: Sample) -> Estimate:
        last = self._last
        dt = 0.0 if last is None or last.epoch != sample.epoch else number("time_s", sample.time_s) - last.time_s
        if dt < 0:
            raise SampleRefused("late", f"time_s {sample.time_s:g} is before the last sample's")
        if last is None and self._soc is None and sample.voltage_v is not None:
            grid = np.linspace(0, 1, 1001)
            self._stepper = self._make(grid[np.abs(self._cell.open_circuit_voltage(grid) - sample.voltage_v).argmin()])
        try:
            out = self._stepper.step(sample.current_a, dt, sample.ambient_c)
        except InputError as error:
            raise SampleRefused("invalid", str(error)) from None
        self._last = sample
        inside = self._stepper.inside() if sample.inside else None
        return Estimate(sample.time_s, sample.current_a, out.voltage_v, out.soc, self._soc_std, *out[2:], inside)
