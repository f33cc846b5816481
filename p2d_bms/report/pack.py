"""How a string's cells differ from each other, over time and in rank."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import median_filter

from p2d_bms.report.figures import ALARM, MODEL, panels, time_unit
from p2d_bms.report.page import Section

_COLOURS = (ALARM, MODEL, "#2e7d32")


def pack_sections(
    tables: Sequence[tuple[float, np.ndarray]], outliers: set[int], cells: dict[str, list[float]]
) -> Iterator[Section]:
    """`tables` have the form of `Trace.cells`, and `cells` holds the last estimate's values for each cell."""
    seconds = np.array([time_s for time_s, _ in tables])
    values = np.array([table for _, table in tables]).transpose(1, 0, 2)
    apart = (values - np.median(values, axis=2, keepdims=True)) * np.array([100, 1e3, 1])[:, None, None]
    apart = median_filter(apart, (1, 1 + len(seconds) // 200 * 2, 1), mode="nearest")
    tenth = max(len(seconds) // 10, 1)
    first, last = (np.median(apart[0, rows], axis=0) for rows in (slice(tenth), slice(-tenth, None)))
    ranked = sorted(range(len(last)), key=lambda cell: (cell not in outliers, -abs(last[cell])))

    unit_s, xlabel = time_unit(seconds)
    labels = "SOC / %", "Voltage / mV", "Temperature / K"
    figure, axes = panels(*labels, xlabel=xlabel, height=1.9, legend=True)
    for panel, table in zip(axes, apart, strict=True):
        panel.plot((seconds - seconds[0]) / unit_s, table, color="#b0bec5", linewidth=0.5)
        for cell, colour in zip(ranked, _COLOURS, strict=False):
            label = f"cell {cell}" + ": outlier" * (cell in outliers)
            panel.plot((seconds - seconds[0]) / unit_s, table[:, cell], linewidth=1.2, color=colour, label=label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=len(_COLOURS), frameon=False)
    text = "Each cell's distance from the string's median, a little smoothed. Cells are counted from 0."
    yield Section("Cells", text, figure)

    unknown = [0.0] * len(last)  # a daemon of an earlier release sends neither leaks nor excess resistances
    rows = [
        [
            f"{cell}" + " (outlier)" * (cell in outliers),
            f"{last[cell]:+.1f}",
            f"{last[cell] - first[cell]:+.1f}",
            f"{1e3 * cells.get('leak_a', unknown)[cell]:+.1f}",
            f"{100 * cells.get('excess_resistance', unknown)[cell]:+.0f}",
            f"{cells['soh'][cell]:.3f} ± {cells['soh_std'][cell]:.3f}",
        ]
        for cell in ranked
    ]
    heading = ["Cell", "SOC at the end, %", "Change", "Leak, mA", "Resistance, %", "Health"]
    text = (
        "Those that were named as outliers come first, and then the furthest in SOC. All but health is against the "
        "median cell. A leak is the latest rate, and means little unless the cell is named."
    )
    yield Section("Cells by rank", text, table=[heading, *rows])
