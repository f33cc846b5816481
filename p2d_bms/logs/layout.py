"""Finding the header in a file, and the columns to use."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs import values
from p2d_bms.logs.headings import Heading, read_heading, unit_of
from p2d_bms.logs.options import UNITS, LogOptions
from p2d_bms.logs.tables import Row, Table, tables

_SEARCHED_ROWS = 1500
_ROLES = ("time", "current", "voltage", "temperature", "ambient", "mode")


@dataclass
class Layout:
    parts: list[Table]  # more than one where a workbook continues on further sheets
    header: Row
    first_row: int  # the index of the first that may hold data
    headings: list[Heading]
    sample: list[Row]  # the first rows of data
    columns: dict[str, int] = field(default_factory=dict)  # by role
    cell_voltages: list[int] = field(default_factory=list)
    cell_temperatures: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each row that may hold data, with its line number."""
        # Neware and others indent the records under rows for the cycle and the step.
        indent = 0
        while not self.header[indent].strip() and any(self.header) and _mostly_empty(self.sample, indent):
            indent += 1
        for number, row in chain(*(islice(enumerate(part(), 1), self.first_row, None) for part in self.parts)):
            if not (indent and "".join(row[:indent]).strip()) and row != self.header and "".join(row).strip():
                yield number, row

    def name(self, role: str) -> str:
        return " ".join(self.headings[self.columns[role]].text.split())


def _mostly_empty(rows: list[Row], column: int) -> bool:
    return sum(not "".join(row[column : column + 1]).strip() for row in rows) > len(rows) / 2


def _is_data(row: Row) -> bool:
    numbers = sum(
        any(
            math.isfinite(read(cell))
            for read in (values.number_reader("."), values.number_reader(","), values.duration_s)
        )
        or any(map(math.isfinite, values.stamp_s(cell)))
        or (cell.strip()[:1] in "+-0123456789" and unit_of(cell) is not None)
        for cell in row[:40]
    )
    return numbers >= 2


def find_layout(path: Path, options: LogOptions) -> Layout:
    found: list[tuple[str, Layout]] = []
    seen = tables(path, options.sheet)
    starts = {name: list(islice(table(), _SEARCHED_ROWS)) for name, table in seen.items()}
    for name, rows in starts.items():
        if layout := _with_header(seen[name], rows, options):
            found.append((name, layout))
    if not found and str(options.time_column).isdecimal() and str(options.current_column).isdecimal():
        found = [(name, layout) for name, rows in starts.items() if (layout := _without_header(seen[name], rows))][:1]
    if not found:
        raise InputError(_no_header(starts, options))
    name, layout = found[0]
    if name.strip(" \t;,|"):  # sheets, not separators
        _join_sheets(layout, found)
    _choose_columns(layout, options)
    return layout


def _with_header(table: Table, rows: list[Row], options: LogOptions) -> Layout | None:
    filled = [(index, row) for index, row in enumerate(rows) if "".join(row).strip()]
    data_rows = 0
    for place, (index, row) in enumerate(filled[:-1]):
        if len(row) < 2 or data_rows > 200:
            continue
        if _is_data(row):
            data_rows += 1
            continue
        below = filled[place + 1][1]
        has_units = not _is_data(below) and any(unit_of(cell) for cell in below)
        units = chain(below if has_units else [], [""] * len(row))
        headings = [read_heading(text, unit) for text, unit in zip(row, units, strict=False)]
        sample = [data for _, data in filled[place + 1 + has_units :]]
        named = [_has(headings, role, getattr(options, f"{role}_column")) for role in ("time", "current")]
        if all(named) and any(_is_data(data) and len(data) > 1 for data in sample[:5]):
            return Layout([table], row, filled[place + 1][0] + 1 if has_units else index + 1, headings, sample)
    return None


def _has(headings: list[Heading], role: str, given: str | None) -> bool:
    if given is not None:
        return _given_column(headings, given) is not None
    return any(heading.role == role or (role, heading.role) == ("time", "calendar") for heading in headings)


def _given_column(headings: list[Heading], given: str) -> int | None:
    for index, heading in enumerate(headings):
        if heading.text.casefold().split() == given.casefold().split():
            return index
    return int(given) - 1 if given.isdecimal() and 1 <= int(given) <= len(headings) else None


def _without_header(table: Table, rows: list[Row]) -> Layout | None:
    sample = [row for row in rows if _is_data(row)]
    if not sample:
        return None
    headings = [Heading(f"column {k + 1}", None, None) for k in range(len(sample[0]))]
    return Layout([table], [""] * len(headings), rows.index(sample[0]), headings, sample)


def _no_header(starts: dict[str, list[Row]], options: LogOptions) -> str:
    candidates = [
        row
        for rows in starts.values()
        for row, below in pairwise(rows[:200])
        if len(row) > 1 and not _is_data(row) and _is_data(below)
    ]
    if not candidates:
        if not any(_is_data(row) for rows in starts.values() for row in rows[:200]):
            return "it holds no table of numbers"
        return "it has no header; give the columns' numbers with --time-column, --current-column and --voltage-column"
    headings = [read_heading(text) for text in candidates[0]]
    missing = [role for role in ("time", "current") if not _has(headings, role, getattr(options, f"{role}_column"))]
    listed = ", ".join(repr(text.strip()[:40]) for text in candidates[0][:30])
    cure = " and ".join(f"--{role}-column" for role in missing)
    return f"no column of {' or '.join(missing)} was recognised among {listed}; name it with {cure}"


def _join_sheets(layout: Layout, found: list[tuple[str, Layout]]) -> None:
    """Sheets with one header continue each other, if their first column does. Anything else is a choice."""
    firsts = [values.number_reader(".")(other.sample[0][0]) for _, other in found]
    alike = all((other.header, other.first_row) == (layout.header, layout.first_row) for _, other in found)
    if len(found) > 1 and not (alike and firsts == sorted(set(firsts))):
        largest = [
            (name, other)
            for name, other in found
            if len(other.sample) > 3 * sorted(len(x.sample) for _, x in found)[-2]
        ]
        if not largest:
            raise InputError(
                f"several sheets hold a log ({', '.join(name for name, _ in found)}); choose one with --sheet"
            )
        vars(layout).update(vars(largest[0][1]))
        layout.notes.append(f"sheet '{largest[0][0]}' is read, as by far the longest; --sheet chooses another")
        return
    layout.parts = [other.parts[0] for _, other in found]


def _choose_columns(layout: Layout, options: LogOptions) -> None:
    headings = layout.headings
    layout.cell_voltages = _numbered(layout, "voltage") if options.voltage_column is None else []
    temperatures = _numbered(layout, "temperature") if layout.cell_voltages else []
    if len(temperatures) == len(layout.cell_voltages):
        layout.cell_temperatures = temperatures
    for role in (*_ROLES, "calendar"):
        given = getattr(options, f"{role}_column", None)
        if given is None:
            index = _best(layout, role)
        elif given.lower() == "none" and role not in ("time", "current"):
            continue
        elif (index := _given_column(headings, given)) is None:
            raise InputError(
                f"--{role}-column: there is no '{given}' among {', '.join(repr(h.text) for h in headings[:30])}"
            )
        if index is not None:
            layout.columns[role] = index
    chosen = layout.columns
    only_step_time = "time" in chosen and headings[chosen["time"]].rank == 0 and options.time_column is None
    if "time" not in chosen or (only_step_time and "calendar" in chosen and headings[chosen["calendar"]].rank):
        chosen["time"] = chosen.pop("calendar")


def _best(layout: Layout, role: str) -> int | None:
    taken = {*layout.cell_voltages, *layout.cell_temperatures, *layout.columns.values()}
    candidates = [k for k, heading in enumerate(layout.headings) if heading.role == role and k not in taken]
    if role == "mode":
        return (
            next(
                (k for k in candidates if any(values.direction("".join(row[k : k + 1])) for row in layout.sample)), None
            )
            if len(candidates) > 1
            else next(iter(candidates), None)
        )
    filled = [k for k in candidates if any(not values.is_missing("".join(row[k : k + 1])) for row in layout.sample)]
    candidates = filled or candidates
    if not candidates:
        return None
    top = max(layout.headings[k].rank for k in candidates)
    first, *rivals = (k for k in candidates if layout.headings[k].rank == top)
    rivals = [k for k in rivals if any(row[k : k + 1] != row[first : first + 1] for row in layout.sample)]
    if rivals and role != "calendar":
        names = " and ".join(repr(layout.headings[k].text.strip()) for k in (first, *rivals[:4]))
        if role in UNITS and role != "temperature":
            if all(_same_in_another_unit(layout, role, first, rival) for rival in rivals):
                return first
            raise InputError(f"{names} could each be the {role}; choose with --{role}-column")
        layout.notes.append(f"{names} could each be the {role}; the first is used. --{role}-column chooses")
    return first


def _same_in_another_unit(layout: Layout, role: str, *columns: int) -> bool:
    read = values.number_reader(values.decimal_mark(cell for row in layout.sample[:50] for cell in row))
    rows = [row for row in layout.sample if len(row) > max(columns)]
    a, b = (
        np.array([read(row[k]) for row in rows]) * UNITS[role].get(layout.headings[k].unit or "", math.nan)
        for k in columns
    )
    return bool(np.isclose(a, b, rtol=0.01).mean() > 0.9)


def _numbered(layout: Layout, role: str) -> list[int]:
    """A column for each cell of a string, in the cells' order."""
    headings = layout.headings
    numbered = [k for k, heading in enumerate(headings) if heading.role == role and heading.number is not None]
    if any(headings[k].of_cell for k in numbered):
        numbered = [k for k in numbered if headings[k].of_cell]
    elif role == "voltage" and not _add_up(layout, numbered):
        return []
    distinct = len({headings[k].number for k in numbered}) == len(numbered)
    return sorted(numbered, key=lambda k: headings[k].number or 0) if len(numbered) > 1 and distinct else []


def _add_up(layout: Layout, numbered: list[int]) -> bool:
    """V1, V2, ... may be a cycler's spare inputs. They are cells if they make up the whole, or there is no whole."""
    wholes = [k for k, heading in enumerate(layout.headings) if heading.role == "voltage" and heading.number is None]
    row = layout.sample[len(layout.sample) // 2]
    if not wholes or not numbered or len(row) <= max(*numbered, *wholes):
        return not wholes
    read = values.number_reader(values.decimal_mark(row))
    total = sum(read(row[k]) for k in numbered)
    return any(abs(total / scale - read(row[k])) < 0.05 * abs(read(row[k])) for k in wholes for scale in (1, 1e3))
