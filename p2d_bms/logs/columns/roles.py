"""Choosing each quantity's column: by an option, else by the headings, as far as the first rows agree with them."""

from __future__ import annotations

import math

import numpy as np

from p2d_bms.errors import InputError, number
from p2d_bms.logs.columns import extremes, responding, string_cells, values
from p2d_bms.logs.columns.headings import Heading
from p2d_bms.logs.columns.layout import Layout, given_column
from p2d_bms.logs.formats.table import UNCALCULATED
from p2d_bms.logs.options import EXTREMES, ROLES, UNITS, LogOptions

_MAX_COUNTERS = 8  # the most columns that are tried as charge counters
# The least correlation between steps of voltage and of current, for a column to be the battery's voltage.
_MIN_RESPONSE = 0.5


def choose_columns(layout: Layout, options: LogOptions) -> None:
    headings, chosen = layout.headings, layout.columns
    ignored = set()
    for role in (*ROLES, *EXTREMES, "counter"):
        if (given := getattr(options, f"{role}_column")) is None:
            continue
        if given.lower() == "none" and role not in ("time", "current"):
            ignored.add(role)
        elif (index := given_column(headings, given)) is not None:
            chosen[role] = index
        else:
            among = ", ".join(repr(heading.text) for heading in headings[:30])
            raise InputError(f"--{role.replace('_', '-')}-column: there is no '{given}' among {among}")
    if options.interval is not None:
        if not number("--interval", options.interval, 0) or options.time_column or options.time_unit:
            raise InputError("--interval takes seconds above zero, and replaces --time-column and --time-unit")
        chosen["time"] = len(headings)
        headings.append(Heading(f"a row every {options.interval:g} s", "time", "s", rank=2))
    if "counter" not in ignored:
        layout.counters = [chosen.pop("counter")] if "counter" in chosen else _counters(layout)
    means = extremes.choose_extremes(layout, ignored)
    if options.voltage_column is None:
        string_cells.choose_cells(layout, options)
    if "current" not in chosen:
        responding.choose_current(layout)
    for role in (*ROLES, "calendar"):
        if role not in {*chosen, *ignored, "current"} and (index := _best(layout, role)) is not None:
            chosen[role] = index
    for kind, cells in (("voltage", layout.cell_voltages), ("temperature", layout.cell_temperatures)):
        ends = [role for role in (f"{kind}_min", f"{kind}_max") if role in chosen]
        if cells:
            for role in ends:
                del chosen[role]
        elif ends and kind in means and kind not in ignored:
            chosen.setdefault(kind, means[kind])

    only_step_time = "time" in chosen and headings[chosen["time"]].rank == 0 and options.time_column is None
    if "time" not in chosen or (only_step_time and "calendar" in chosen and headings[chosen["calendar"]].rank):
        chosen["time"] = chosen.pop("calendar", -1)
    for role in ("time", "current"):
        if chosen.get(role, -1) < 0:
            raise InputError(f"no column is left for the {role}; name it with --{role}-column")
    if options.voltage_column is None and "voltage" in chosen:
        _subtract_counter_electrode(layout)
    _refuse_formulas(layout)


def _counters(layout: Layout) -> list[int]:
    return sorted(layout.with_role("counter"), key=lambda k: layout.headings[k].unit is None)[:_MAX_COUNTERS]


def _best(layout: Layout, role: str) -> int | None:
    taken = {*layout.cell_voltages, *layout.cell_temperatures, *layout.of_extremes, *layout.columns.values()}
    candidates = [k for k in layout.with_role(role) if k not in taken]
    if role == "mode":
        telling = [k for k in candidates if len(candidates) == 1 or any(map(values.direction, layout.texts(k)))]
        return next(iter(telling), None)
    if role == "temperature" and layout.cell_temperatures:
        return next((k for k in candidates if not layout.headings[k].numbers), layout.cell_temperatures[0])
    if role == "temperature":
        candidates = _not_above_the_hottest(layout, candidates)
    if not candidates:
        return _by_unit(layout, role, [k for k, x in enumerate(layout.headings) if x.may_be == role and k not in taken])
    candidates = [k for k in candidates if not all(map(values.is_missing, layout.texts(k)))] or candidates
    if role in ("voltage", "temperature"):
        candidates = [k for k in candidates if np.nan_to_num(layout.numbers(k)).any()] or candidates
    top = max(layout.headings[k].rank for k in candidates)
    first, *alternatives = (k for k in candidates if layout.headings[k].rank == top)
    if role == "voltage" and len(candidates) > 1 and "current" in layout.columns and not layout.cell_voltages:
        rivals = [k for k in candidates if layout.headings[k].rank == top or not layout.headings[k].numbers]
        best, scores = responding.responding_voltage(layout, rivals)
        if best is not None and not any(scores.get(k) for k in (first, *alternatives) if k != best):
            if best != first or alternatives:
                why = "since it responds to the current; --voltage-column chooses"
                layout.notes.append(f"'{layout.title(best)}' is taken for the voltage, {why}")
            return best
    alternatives = [k for k in alternatives if layout.texts(k) != layout.texts(first)]
    if alternatives and role != "calendar":
        names = layout.listed([first, *alternatives])
        if role in UNITS and role != "temperature":
            if all(responding.same_in_another_unit(layout, role, first, alternative) for alternative in alternatives):
                return first
            raise InputError(f"{names} could each be the {role}; choose with --{role}-column")
        layout.notes.append(f"{names} could each be the {role}; the first is used. --{role}-column chooses")
    return first


def _by_unit(layout: Layout, role: str, candidates: list[int]) -> int | None:
    """Choose by unit alone, among columns whose names say nothing.

    A battery's voltage responds to its current, and that of another supply does not.
    """
    if role == "voltage" and "current" in layout.columns and not layout.cell_voltages:
        steps = np.nan_to_num(np.diff(layout.numbers(layout.columns["current"])))
        moving = {k: np.nan_to_num(np.diff(layout.numbers(k))) for k in candidates}
        moving = {k: x for k, x in moving.items() if x.any()}
        responding = [
            k for k, x in moving.items() if abs(x @ steps) > _MIN_RESPONSE * math.sqrt((x @ x) * (steps @ steps))
        ]
        candidates = responding or list(moving) * (len(moving) == 1 and not steps.any())
    elif role != "time" or layout.with_role("calendar"):
        return None
    if len(candidates) != 1:
        return None
    layout.notes.append(f"{layout.listed(candidates)} is taken for the {role} by its unit; --{role}-column chooses")
    return candidates[0]


def _not_above_the_hottest(layout: Layout, candidates: list[int]) -> list[int]:
    """Drop temperature sensors that read far above the log's own maximum temperature.

    Telemetry often leaves the CAN encoding's offset of 40 K on its individual sensors.
    """
    if above := string_cells.above_the_hottest(layout, candidates):
        hottest = [layout.columns["temperature_max"]]
        layout.warnings.append(
            f"{layout.listed(above)} read far above {layout.listed(hottest)}, as with an offset, and are not used; "
            "--temperature-column chooses"
        )
    return [k for k in candidates if k not in above]


def _subtract_counter_electrode(layout: Layout) -> None:
    """In a three-electrode cell, Ewe and Ece are measured against the reference, so the cell's voltage is Ewe - Ece."""
    counter = [k for k in layout.with_role("counter electrode") if np.nan_to_num(layout.numbers(k)).any()]
    name = layout.name("voltage").casefold()
    if counter and "ewe" in name and "ece" not in name:
        layout.columns["counter electrode"] = counter[0]
        layout.notes.append(f"the cell's voltage is '{layout.name('voltage')}' less '{layout.title(counter[0])}'")


def _refuse_formulas(layout: Layout) -> None:
    for role, column in [*layout.columns.items(), *(("voltage", k) for k in layout.cell_voltages)]:
        texts = layout.texts(column)
        if role in UNITS and UNCALCULATED in texts and sum(not values.is_missing(text) for text in texts) <= 1:
            raise InputError(
                f"'{layout.title(column)}' holds formulas whose values are not stored in the file. Open it in a "
                f"spreadsheet program and save it again, or choose another --{role}-column"
            )
