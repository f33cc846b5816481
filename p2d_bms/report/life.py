"""The life left: every cell's history and forecast, and for `replay`'s results the modes, the usage and Annex VII."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2d_bms.constants import HOUR
from p2d_bms.life import summary
from p2d_bms.life.ageing import AXES, MODES, PEAKS, QUANTILES, Ageing, Columns
from p2d_bms.life.forecast import ENDED, FORECAST, SOH_UNKNOWN
from p2d_bms.life.options import Extremes
from p2d_bms.life.usage import DEEP_SOC, FULL_SOC
from p2d_bms.life.wording import interval, rounded
from p2d_bms.report.figures import ALARM, MEASURED, MODEL, legend_above, panels
from p2d_bms.report.page import Section, write_page

_SHOWN_CELLS = 8  # the most cells that get a figure of their own
_DRAWN_CELLS = 200  # the most histories in one figure
_LABELS = {"cycles": "Cycles", "days": "Time / days"}
_MODES = dict(zip(MODES, (("lithium", MODEL), ("negative", "#2e7d32"), ("positive", "#6a1b9a")), strict=True))
_ENDED = "#b0bec5"  # the colour of the cells that have reached the end

Summaries = Mapping[str, dict[str, Any]]


def write_life_page(
    path: Path, cells: Mapping[str, Ageing], summaries: Summaries, end: float, extremes: Extremes
) -> None:
    counts = Counter(figures["status"] for figures in summaries.values())
    facts = [
        ("End of life", f"SOH {end:g}"),
        ("Cells", f"{len(cells)}"),
        ("With a forecast", f"{counts[FORECAST]}"),
        ("At the end", f"{counts[ENDED]}"),
    ]
    subtitle = "A forecast holds if the cell goes on being used as it was, and ages as the older cells did."
    settled = {name: cell.settled() for name, cell in cells.items()}
    write_page(path, "Life left", subtitle, facts, _sections(settled, summaries, end, extremes))


def _sections(cells: Mapping[str, Ageing], summaries: Summaries, end: float, extremes: Extremes) -> Iterator[Section]:
    heading, rows = summary.table(summaries)
    names = [name for name, *_ in rows if len(cells[name].columns["soh"])]
    if len(names) > 1:
        yield from _overviews({name: cells[name] for name in names[:_DRAWN_CELLS]}, summaries, end)
    text = f"The median, and the 90 % interval. The shortest come first, and up to {_SHOWN_CELLS} are drawn below."
    yield Section("Forecasts", text, table=[heading, *rows])
    telling = [name for name in names if summaries[name]["status"] == FORECAST or cells[name].usage]
    for name in (telling or names[:1])[:_SHOWN_CELLS]:
        yield _cell(name, cells[name], summaries[name], end)
    if used := {name: summaries[name] for name, *_ in rows if summaries[name]["usage"]}:
        yield _usage(used, extremes)
        yield _annex_vii(used)


def _axes_of(cell: Ageing) -> list[str]:
    return [axis for axis in AXES if cell.latest(axis) is not None]


def _overviews(cells: Mapping[str, Ageing], summaries: Summaries, end: float) -> Iterator[Section]:
    for axis in AXES:
        if drawn := [name for name, cell in cells.items() if axis in _axes_of(cell)]:
            figure, (panel,) = panels("SOH", xlabel=_LABELS[axis], height=3.6, legend=True)
            for name in drawn:
                label, colour, layer = (
                    ("ended", _ENDED, 1) if summaries[name]["status"] == ENDED else ("in use", MEASURED, 3)
                )
                columns = cells[name].columns
                panel.plot(columns[axis], columns["soh"], label=label, color=colour, zorder=layer, linewidth=0.9)
                _peaks(panel, columns, axis, "soh", 1, colour)
                _forecast(panel, cells[name], axis, summaries[name], end, alpha=0.05)
            _finish(figure, end)
            yield Section(
                f"All cells, by {axis}", "The lines only join each cell's present to its forecast end.", figure
            )


def _cell(name: str, cell: Ageing, figures: dict[str, Any], end: float) -> Section:
    columns, axis = cell.columns, min(_axes_of(cell), key=lambda axis: figures[f"{axis}_left"] is None)
    modes = [mode for mode in MODES if figures[mode] is not None]
    labels = ["SOH", *["Lost / %"] * bool(modes), *["Resistance / %"] * (figures["resistance_growth"] is not None)]
    figure, axes = panels(*labels, xlabel=_LABELS[axis], height=2.6 if len(labels) == 1 else 1.9, legend=True)

    def draw(panel: Axes, key: str, scale: float, label: str | None, colour: str) -> None:
        values, std = scale * columns[key], scale * columns.get(f"{key}_std", np.zeros(1))
        style = ".-" if len(values) < 60 else "-"
        panel.plot(columns[axis], values, style, color=colour, linewidth=1.4, label=label, zorder=3)
        panel.fill_between(columns[axis], values - std, values + std, color=colour, alpha=0.15, linewidth=0)
        _peaks(panel, columns, axis, key, scale, colour)

    draw(axes[0], "soh", 1, "history", MEASURED)
    _forecast(axes[0], cell, axis, figures, end, alpha=0.18)
    _finish(figure, end)
    for mode in modes:
        draw(axes[1], mode, 100, *_MODES[mode])
    if modes:
        axes[1].legend(loc="upper right")
    if figures["resistance_growth"] is not None:
        draw(axes[-1], "resistance_growth", 100, None, MODEL)
    left = " or ".join(f"{text} {axis}" for axis in AXES if (text := interval(figures, axis)))
    text = f"It has {left} left, going by {summary.basis(figures)}." if figures["status"] == FORECAST else ""
    if figures["soh_std"]:
        text += " Estimates are shaded by one standard deviation, and left out where the capacity was not known."
    if modes:
        losses = (f"{_MODES[mode][0]} {100 * figures[mode]:.1f}\N{NO-BREAK SPACE}%" for mode in modes)
        text += f" Lost so far, of the cyclable lithium and of each electrode: {', '.join(losses)}."
    return Section(name, text.strip(), figure)


def _peaks(panel: Axes, columns: Columns, axis: str, key: str, scale: float, colour: str) -> None:
    """Draw the range of the rows that were left out where a long table was thinned."""
    if all(key + suffix in columns for suffix in PEAKS):
        low, high = (scale * columns[key + suffix] * (columns[key] if key == "soh" else 1) for suffix in PEAKS)
        panel.fill_between(columns[axis], low, high, color=colour, linewidth=0.7, step="post")


def _forecast(panel: Axes, cell: Ageing, axis: str, figures: dict[str, Any], end: float, alpha: float) -> None:
    if not figures[f"{axis}_left"]:
        return
    last, soh = cell.columns[axis][-1], cell.columns["soh"][-1]
    median, low, high = (figures[axis] + figures[f"{axis}_left{suffix}"] for suffix in QUANTILES)
    panel.plot([last, median], [soh, end], "--o", color=MODEL, linewidth=0.9, ms=4, markevery=[1], label="forecast")
    panel.fill([last, low, high], [soh, end, end], color=MODEL, alpha=alpha, linewidth=0, label="90 % interval")


def _finish(figure: Figure, end: float) -> None:
    panel = figure.axes[0]
    panel.axhline(end, color=ALARM, linewidth=0.8, label="end of life")
    panel.margins(x=0.01)
    legend_above(figure)


def _table(used: Summaries, columns: Mapping[str, Callable[[dict[str, Any]], float | None]]) -> list[list[str]]:
    rows = ((name, [value(x | x["usage"]) for value in columns.values()]) for name, x in used.items())
    return [["Cell", *columns], *([name, *("" if x is None else rounded(x) for x in row)] for name, row in rows)]


def _scaled(key: str, scale: float = 1.0) -> Callable[[dict[str, Any]], float | None]:
    return lambda figures: None if figures[key] is None else scale * figures[key]


def _usage(used: Summaries, extremes: Extremes) -> Section:
    spans = {
        "Logged": "watched_s",
        "Hot": "hot_s",
        "Cold": "cold_s",
        "Full": "full_s",
        "Plating risk": "plating_risk_s",
    }
    columns = {"Cycles": _scaled("cycles"), "Throughput, Ah": _scaled("throughput_ah")}
    columns |= {f"{name}, h": _scaled(key, 1 / HOUR) for name, key in spans.items()}
    text = (
        f"Cycles are equivalent full ones, and throughput counts both directions. Hot is above {extremes.hot_c:g} °C, "
        f"cold is below {extremes.cold_c:g} °C, and full is above {100 * FULL_SOC:g} % SOC. Gaps in the logs count for "
        "nothing."
    )
    return Section("Usage", text, table=_table(used, columns))


def _annex_vii(used: Summaries) -> Section:
    columns = {
        "Remaining capacity, Ah": _scaled("capacity_ah"),
        "Resistance growth, %": _scaled("resistance_growth", 100),
        "Energy throughput, Wh": _scaled("throughput_wh"),
        "Deep discharges": _scaled("deep_discharges"),
        "Charging hot, h": _scaled("charging_hot_s", 1 / HOUR),
        "Charging cold, h": _scaled("charging_cold_s", 1 / HOUR),
    }
    unknown = dict.fromkeys(("capacity_ah", "resistance_growth"))
    known = {name: x | unknown if x["status"] == SOH_UNKNOWN else x for name, x in used.items()}
    items = [
        ("Under Usage", "the capacity throughput, the full equivalent cycles, and the time in extreme temperatures."),
        (
            "Our definitions",
            f"a deep discharge goes under {100 * DEEP_SOC:g} % SOC. Resistance is against the model's.",
        ),
        (
            "Not given",
            "the state of certified energy, the remaining power capability and round trip efficiency, the evolution of "
            "self-discharge, the resistance in ohms, and the dates of manufacture and of putting into service.",
        ),
    ]
    text = (
        "Annex VII of Regulation (EU) 2023/1542 lists parameters of the state of health and the expected lifetime. "
        "These are our estimates of some of them, from the logs alone. They are no claim of compliance."
    )
    return Section("Figures named in Annex VII", text, table=_table(known, columns), items=items)
