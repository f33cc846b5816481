"""How a string's cells differ from each other, over time and in rank."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from p2d_bms.replay.thinning import Line, Raised, thinned
from p2d_bms.replay.trace import RANGE_KEYS, Trace
from p2d_bms.report.figures import ALARM, MEASURED, MODEL, TimeAxis, legend_above
from p2d_bms.report.flags import shade_flags
from p2d_bms.report.page import Section

_COLOURS = (ALARM, MODEL, "#2e7d32")
_WEAKEST, _HOTTEST = MEASURED, "#6a1b9a"
_HOT_K = 0.5  # the hottest cell is named if it lies this far above the median, on average
_OTHERS = "#90a4ae"  # the colour of the remaining cells
_RANGE: dict[str, Any] = {"facecolor": (MODEL, 0.07), "edgecolor": _OTHERS}
_SCALES = {"SOC / %": 100.0, "Voltage / mV": 1e3, "Temperature / K": 1.0}  # in the order of `CELL_KEYS`


def string_sections(trace: Trace) -> Iterator[Section]:
    time = TimeAxis.between(0.0, trace.duration_s)
    cells, weakest = trace.last["cells"], trace.last["weakest_cell"]
    return pack_sections(time, trace.cells, trace.outliers, cells, trace.flags.raised, trace.line, weakest)


def pack_sections(
    time: TimeAxis,
    tables: Sequence[tuple[float, np.ndarray]],
    outliers: set[int],
    cells: Mapping[str, list[float]],
    raised: Mapping[str, Raised],
    line_of: Callable[[str], Line | None],
    weakest: int | None = None,
) -> Iterator[Section]:
    """`tables` have the form of `Trace.cells`, and `cells` holds the last estimate's values for each cell.

    `line_of` gives the lines of the `RANGE_KEYS`, where they are known.
    """
    seconds = np.array([time_s for time_s, _ in tables])
    values = np.array([table for _, table in tables]).transpose(1, 0, 2)
    apart = (values - np.median(values, axis=2, keepdims=True)) * np.array([*_SCALES.values()])[:, None, None]
    apart = median_filter(apart, (1, 1 + len(seconds) // 200 * 2, 1), mode="nearest")
    tenth = max(len(seconds) // 10, 1)
    first, last = (np.median(apart[0, rows], axis=0) for rows in (slice(tenth), slice(-tenth, None)))
    ranked = sorted(range(len(last)), key=lambda cell: (cell not in outliers, -abs(last[cell])))

    figure, axes = time.panels(*_SCALES, height=1.9)
    ranges = [(low, high) for keys in RANGE_KEYS if (low := line_of(keys[0])) and (high := line_of(keys[1]))]
    for panel, scale, (low, high) in zip(axes, _SCALES.values(), ranges, strict=False):
        time.band(panel, low, high, scale, label="range of all cells", linewidth=0.5, **_RANGE)
    excess_k = apart[2].mean(axis=0)
    hottest = int(excess_k.argmax()) if excess_k.max() > _HOT_K else None
    roles = {hottest: ": hottest", weakest: ": weakest"} | dict.fromkeys(outliers, ": outlier")
    colours = {hottest: _HOTTEST, weakest: _WEAKEST} | dict(zip(ranked, _COLOURS, strict=False))
    for panel, table in zip(axes, apart, strict=True):
        for cell in ranked:
            label = f"cell {cell}" + roles.get(cell, "")
            style = {"linewidth": 1.2, "label": label, "zorder": 3} if cell in colours else {"linewidth": 0.4}
            time.line(panel, thinned(seconds, table[:, cell]), colours.get(cell, _OTHERS), **style)
    text = "Each cell's estimates less the string's median, a little smoothed. Cells are counted from 0."
    text += " The range is not smoothed, and keeps every peak." * bool(ranges)
    text += shade_flags(time, axes, raised, "cell_outlier")
    legend_above(figure)
    yield Section("Cells", text, figure)

    unknown = [0.0] * len(last)  # a daemon of an earlier release sends neither leaks nor excess resistances
    rows = [
        [
            f"{cell}" + " (outlier)" * (cell in outliers),
            f"{last[cell]:+z.1f}",
            f"{last[cell] - first[cell]:+z.1f}",
            f"{1e3 * cells.get('leak_a', unknown)[cell]:+z.1f}",
            f"{100 * cells.get('excess_resistance', unknown)[cell]:+z.0f}",
            f"{cells['soh'][cell]:.3f} ± {cells['soh_std'][cell]:.3f}",
        ]
        for cell in ranked
    ]
    heading = ["Cell", "SOC at the end, %", "Change, %", "Leak, mA", "Resistance, %", "SOH"]
    text = (
        "Those that were named as outliers come first, and then the furthest in SOC. All but SOH is against the "
        "median cell. A leak is the latest rate, and means little unless the cell is named."
    )
    yield Section("Cells by rank", text, table=[heading, *rows])
