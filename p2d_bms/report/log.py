"""A log as it was read, with its holes, its repairs and its counter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from p2d_bms.logs.checks import review
from p2d_bms.logs.reader import Log
from p2d_bms.report.figures import ALARM, CURRENT, MEASURED, MODEL, panels, time_unit
from p2d_bms.report.page import Section

_BINS = 3000  # a long log is thinned to about this many runs of rows
_HOLES = {
    review.GAP: ("hole, taken as rest", ALARM),
    review.QUIET_GAP: ("hole at rest", "#78909c"),
    review.COUNTED: ("hole, filled by the counter", "#2e7d32"),
    review.SPARSE: ("sparse rows, mended", "#81c784"),
    review.UNSURE: ("hole, at the next row's current", "#f9a825"),
}
_LABELS = ("Voltage / V", "Current / A", "Net charge / Ah", "Temperature / °C")


def log_sections(source: Log, warnings: Sequence[str]) -> Iterator[Section]:
    findings = [("Warning", text) for text in warnings] + [("Note", text) for text in source.notes]
    if findings:
        yield Section("Findings", "What was assumed, repaired or doubted.", items=findings)
    yield _plots(source)
    used = [(role.capitalize(), name) for role, name in source.columns_used().items()]
    yield Section("Columns", "The file's headings, and the units that they were read in.", items=used)


def _thinned(source: Log) -> np.ndarray:
    """Return the time and each plotted column.

    A long log keeps the minimum and maximum of each run of rows, so that its peaks stay visible.
    """
    stride, parts = -(-source.rows // _BINS), []
    for rows, net_ah, counter_ah in source.chunks():
        table = np.column_stack([rows.time_s, rows.voltage_v, rows.current_a, net_ah, rows.temperature_c, counter_ah])
        if stride > 2:
            starts = np.arange(0, len(table), stride)
            ends = np.stack([np.fmin.reduceat(table, starts), np.fmax.reduceat(table, starts)], axis=1)
            falling = table[np.append(starts[1:], len(table)) - 1] < table[starts]
            table = np.where(falling[:, None], ends[:, ::-1], ends).reshape(-1, table.shape[1])
        parts.append(table)
    return np.concatenate(parts).T


def _plots(source: Log) -> Section:
    seconds, *columns, counter_ah = _thinned(source)
    unit_s, xlabel = time_unit(seconds)
    shown = {label: x for label, x in zip(_LABELS, columns, strict=True) if np.isfinite(x).any()}
    figure, axes = panels(*shown, xlabel=xlabel, height=1.9, legend=True)
    by_label = dict(zip(shown, axes, strict=True))

    def place(time_s: np.ndarray) -> np.ndarray:
        return (time_s - source.first_s) / unit_s

    # No line is drawn across a hole, where nothing was measured.
    holes = [start for kind, start, _ in source.holes.spans if kind != review.SPARSE]
    breaks = np.searchsorted(seconds, holes, side="right")
    for label, values in shown.items():
        is_charge = label == _LABELS[2]
        x, y = (np.insert(z, [] if is_charge else breaks, np.nan) for z in (place(seconds), values))
        colour, style = CURRENT if label == _LABELS[1] else MODEL, ".-" if source.rows < 200 else "-"
        by_label[label].plot(x, y, style, color=colour, markersize=3, linewidth=1.6 if is_charge else 0.9)
        by_label[label].margins(x=0.01)
    if np.isfinite(counter_ah).any():
        by_label[_LABELS[2]].plot(place(seconds), counter_ah, "--", color=MEASURED, label="the file's counter")
    for kind, (label, colour) in _HOLES.items():
        if spans := [span for own, *span in source.holes.spans if own == kind]:
            _shade(axes, place(np.array(spans)), label, colour)
    if repairs := [time_s for _, time_s, _ in source.repairs.spans]:
        top = axes[0].get_xaxis_transform()
        x = place(np.array(repairs))
        axes[0].plot(x, np.full(len(x), 0.97), "v", color="#6a1b9a", transform=top, label="time repaired")
    if any(panel.get_legend_handles_labels()[0] for panel in axes):
        figure.legend(loc="upper center", ncols=4, frameon=False)
    text = "The net charge is what replay and fit count." + " The voltage is the cells' mean." * bool(source.cells)
    return Section("Over time", text, figure)


def _shade(axes: list[Axes], spans: np.ndarray, label: str, colour: str) -> None:
    bars = [(start, end - start) for start, end in spans.tolist()]
    for panel in axes:
        named = label if panel is axes[0] else None
        transform = panel.get_xaxis_transform()
        panel.broken_barh(bars, (0, 1), transform=transform, color=colour, alpha=0.18, linewidth=0.5, label=named)
