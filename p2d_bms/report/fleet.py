"""The fleet in rank, and each vehicle over its months."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from p2d_bms.fleet import ranking
from p2d_bms.fleet.history import cell_tables, flags_raised, lines_with_peaks, on_one_clock
from p2d_bms.report import digits
from p2d_bms.report.figures import TimeAxis, legend_above
from p2d_bms.report.flags import flags_section, shade_flags
from p2d_bms.report.pack import pack_sections
from p2d_bms.report.page import Link, Section, write_page

_SCALES = {"soh": 1.0, "resistance_growth": 100.0, "soc": 1.0}


def write_fleet_page(
    path: Path, rows: Sequence[dict[str, Any]], page_of: Callable[[str], Path | None], end: float
) -> None:
    table: list[list[str]] = []
    for row in rows:
        (name, *rest), page = ranking.shown(row), page_of(row["vehicle"])
        table.append([Link(name, os.path.relpath(page, path.parent)) if page and page.exists() else name, *rest])
    facts = [
        ("Vehicles", f"{len(rows)}"),
        ("Need attention", f"{sum(bool(row['reasons']) for row in rows)}"),
        ("With an outlier cell", f"{sum(bool(row['outlier_cells']) for row in rows)}"),
        ("Logs", f"{sum(row['logs'] for row in rows)}"),
        ("Failed logs", f"{sum(row['failed_logs'] for row in rows)}"),
    ]
    text = (
        "Those that need attention most come first. Health and resistance are the worst cell's, against the cell's "
        f"file; ± is one standard deviation. Cells are counted from 0. The days left are to SOH {end:g}, with their "
        "90 % interval, and are blank until a vehicle has shown its fade."
    )
    section = Section("Vehicles by rank", text, table=[[*ranking.HEADING[:-1], "Why"], *table])
    write_page(path, "Fleet", "Which packs need attention.", facts, [section])


def write_vehicle_page(
    path: Path, row: dict[str, Any], steps: Sequence[dict[str, Any]], errors: Sequence[dict[str, Any]]
) -> None:
    # The last columns need the whole fleet, and this page is written where the vehicle is replayed.
    facts = [
        (name, value or "none") for name, value in zip(ranking.HEADING[1:-2], ranking.shown(row)[1:], strict=False)
    ]
    logs, logged = f"{row['logs']} log" + "s" * (row["logs"] != 1), digits.duration(row["watched_s"])
    subtitle = f"{logs}, with {row['samples']} samples over {logged}, not counting gaps."
    write_page(path, row["vehicle"], subtitle, facts, _sections(row, steps, errors))


def _sections(
    row: dict[str, Any], steps: Sequence[dict[str, Any]], errors: Sequence[dict[str, Any]]
) -> Iterator[Section]:
    if errors:
        yield Section("Failed logs", "These have not counted.", items=[(x["log"], x["error"]) for x in errors])
    if not steps:
        return
    points, cells = [], []
    for step, (own, shift_s) in zip(steps, on_one_clock(steps), strict=True):
        points.append(own)
        cells += [(time_s + shift_s, table) for time_s, table in cell_tables(step["history"])]
    seconds, _, soh, soh_std, _ = np.concatenate(points).T
    lines = lines_with_peaks(steps)
    time = TimeAxis.between(lines["soc"][0][0], seconds[-1])
    if raised := flags_raised(steps, time.span_s):
        yield flags_section(time, raised, row["samples"])
    figure, axes = time.panels("SOH", "Resistance / %", "SOC", height=1.7)
    time.band(axes[0], (seconds, soh - soh_std), (seconds, soh + soh_std), label="one standard deviation")
    for panel, (key, scale) in zip(axes, _SCALES.items(), strict=True):
        time.line(panel, lines[key], scale=scale)
    text = "A few points of each log, with its peaks. Resistance is its growth against the cell file's."
    if older := sum("peaks" not in step["history"] for step in steps):
        text += f" {older} log(s) that an earlier release replayed show neither peaks nor flags; --redo adds them."
    text += shade_flags(time, axes, raised, "plating_risk")
    legend_above(figure)
    yield Section("Over time", text, figure)
    if cells:
        last = steps[-1]["history"]["last"]
        yield from pack_sections(time, cells, set(row["outlier_cells"]), last, raised, ({} if older else lines).get)
