"""A log as it was read, with its holes, its repairs and its counter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from p2d_bms.logs.checks import review
from p2d_bms.logs.options import EXTREMES
from p2d_bms.logs.reader import Log
from p2d_bms.replay.thinning import Envelope, Line
from p2d_bms.report.figures import ALARM, CURRENT, MEASURED, MODEL, TimeAxis, legend_above
from p2d_bms.report.page import Section

_DOTTED_ROWS = 200  # a shorter log gets a dot for each row
_HOLES = {
    review.GAP: ("hole, taken as rest", ALARM),
    review.QUIET_GAP: ("hole at rest", "#78909c"),
    review.COUNTED: ("hole, filled by the counter", "#2e7d32"),
    review.SPARSE: ("sparse rows, mended", "#81c784"),
    review.UNSURE: ("hole, at the next row's current", "#f9a825"),
}
_CURRENT, _CHARGE = "Current / A", "Net charge / Ah"
_LABELS = ("Voltage / V", _CURRENT, _CHARGE, "Temperature / °C")


def log_sections(source: Log, warnings: Sequence[str]) -> Iterator[Section]:
    findings = [("Warning", text) for text in warnings] + [("Note", text) for text in source.notes]
    if findings:
        yield Section("Findings", "What was assumed, repaired or doubted.", items=findings)
    yield _plots(source)
    used = [(EXTREMES.get(role, role).capitalize(), name) for role, name in source.columns_used().items()]
    yield Section("Columns", "The file's headings, and the units that they were read in.", items=used)


def _lines(source: Log) -> tuple[dict[str, Line], Line]:
    """Return each quantity that the log has, by its label, and the file's counter.

    Only the charge is drawn across a hole, where nothing was measured.
    """
    envelopes = [Envelope() for _ in range(len(_LABELS) + 1)]
    holes, passed = sorted(start for kind, start, _ in source.holes.spans if kind != review.SPARSE), 0
    for rows, net_ah, counter_ah in source.chunks():
        before = np.searchsorted(holes, rows.time_s)
        follows_hole, passed = np.diff(before, prepend=passed) > 0, before[-1]
        columns = rows.voltage_v, rows.current_a, net_ah, rows.temperature_c, counter_ah
        for envelope, values in zip(envelopes, columns, strict=True):
            envelope.add(rows.time_s, values, follows_hole)
    lines = {label: x.line(broken=label != _CHARGE) for label, x in zip(_LABELS, envelopes, strict=False)}
    return {label: line for label, line in lines.items() if len(line[0])}, envelopes[-1].line(broken=False)


def _plots(source: Log) -> Section:
    lines, counter = _lines(source)
    time = TimeAxis.between(source.first_s, lines[_CHARGE][0][-1])
    figure, axes = time.panels(*lines, height=1.9)
    dots: dict[str, Any] = {"marker": ".", "markevery": 1} if source.rows < _DOTTED_ROWS else {}
    for panel, (label, line) in zip(axes, lines.items(), strict=True):
        time.line(
            panel, line, CURRENT if label == _CURRENT else MODEL, linewidth=0.9 + 0.7 * (label == _CHARGE), **dots
        )
        if label == _CHARGE:
            time.line(panel, counter, MEASURED, linestyle="--", linewidth=1.5, label="the file's counter")
    for kind, (label, colour) in _HOLES.items():
        if spans := [span for own, *span in source.holes.spans if own == kind]:
            time.shade(axes, np.array(spans), colour, label=label)
    if repairs := [time_s for _, time_s, _ in source.repairs.spans]:
        top = axes[0].get_xaxis_transform()
        x = time.place(np.array(repairs))
        axes[0].plot(x, np.full(len(x), 0.97), "v", color="#6a1b9a", transform=top, label="time repaired")
    legend_above(figure)
    text = "The net charge is what replay and fit count." + " The voltage is the cells' mean." * bool(source.cells)
    return Section("Over time", text, figure)
