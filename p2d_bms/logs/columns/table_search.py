"""Finding the table in a file. Its header is the line that is consistent with the most rows below it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import accumulate, chain, islice, pairwise
from typing import NamedTuple

from p2d_bms.errors import InputError
from p2d_bms.logs.columns import values
from p2d_bms.logs.columns.headings import Heading, read_heading, unit_of
from p2d_bms.logs.columns.layout import Layout, given_column
from p2d_bms.logs.columns.long_tables import long_channels
from p2d_bms.logs.formats.table import Channels, Row, Table, cell
from p2d_bms.logs.options import LogOptions

_SEARCHED_ROWS = 1500  # the header is looked for within this many rows from the top
_SEARCHED_CELLS = 1_000_000  # the search reads at most this many fields, counting a long field as several
_DATA_ABOVE_A_HEADER = 200  # the most rows of numbers that may come before the header
_MAX_COLUMNS = 4096  # further columns are ignored in the search
_ENOUGH_ROWS = 300  # the most rows below a candidate header that are checked against it


class _Candidate(NamedTuple):
    place: int  # the header's index among the rows that are not blank
    first_data: int  # the index of the first row of data, among the rows that are not blank
    headings: list[Heading]


def find_table(seen: dict[str, Table], options: LogOptions) -> Layout | Channels:
    """`seen` holds a file's possible tables, by the name of their sheet or by their separator."""
    are_sheets = any(name.strip(" \t;,|") for name in seen)
    starts: dict[str, list[Row]] = {}
    found: dict[str, tuple[int, Layout]] = {}
    for name, table in seen.items():
        starts[name] = rows = _first_rows(table)
        if channels := table.channels or long_channels(table, rows, options):
            if len(seen) > 1 and table.channels:
                raise InputError(f"'{name}' is one of several structs ({', '.join(seen)}); choose one with --sheet")
            return channels
        if result := _with_header(table, rows, options):
            found[name] = result
            if not are_sheets and result[0] > len(result[1].sample[:_ENOUGH_ROWS]) / 2:
                break
    if found:
        layouts = {name: layout for name, (_, layout) in found.items()}
        return _join_sheets(layouts) if are_sheets else max(found.values(), key=lambda x: x[0])[1]
    if (options.interval is not None or str(options.time_column).isdecimal()) and str(
        options.current_column
    ).isdecimal():
        for name, rows in starts.items():
            if sample := [row for row in rows if _is_data(row)]:
                headings = [Heading(f"column {k + 1}", None, None) for k in range(len(sample[0]))]
                header = [""] * len(headings)
                return Layout([seen[name]], header, rows.index(sample[0]), headings, sample, options.decimal)
    raise InputError(_no_header(starts, options))


def _first_rows(table: Table) -> list[Row]:
    rows, size = [], 0
    for row in islice(table.rows(), _SEARCHED_ROWS):
        rows.append(row[:_MAX_COLUMNS])
        size += len(row) + len("".join(row)) // 32
        if size > _SEARCHED_CELLS:
            break
    return rows


def _is_data(row: Row) -> bool:
    return len(row) > 1 and len(list(islice(filter(values.is_value, row[:40]), 2))) == 2


def _with_header(table: Table, rows: list[Row], options: LogOptions) -> tuple[int, Layout] | None:
    """Find the best header in `rows`. Return the number of rows that are consistent with it, and its layout."""
    indices = [index for index, row in enumerate(rows) if "".join(row).strip()]
    filled = [rows[index] for index in indices]
    candidates = list(_candidates(filled, options))
    best: tuple[int, _Candidate] | None = None
    for candidate in candidates:
        # A header that is repeated, as on each page, doesn't end its table.
        others = (x.place for x in candidates if x.place >= candidate.first_data and x.headings != candidate.headings)
        below = filled[candidate.first_data : next(others, None)][:_ENOUGH_ROWS]
        columns = [_columns(candidate.headings, role, options) for role in _needed(options)]
        agreeing = sum(
            2 * len(row) >= len(candidate.headings)
            and all(any(values.is_value(cell(row, k)) for k in choices[:8]) for choices in columns)
            for row in below
        )
        # A column that is blank or damaged at first gets its own message later.
        score = agreeing + any(map(_is_data, below[:5]))
        if score > (best[0] if best else 0):
            best = score, candidate
    if not best:
        return None
    score, (place, first_data, headings) = best
    first_row = indices[first_data - 1] + 1
    return score, Layout([table], filled[place], first_row, headings, filled[first_data:], options.decimal)


def _candidates(rows: list[Row], options: LogOptions) -> Iterator[_Candidate]:
    """Yield the lines that name a time and a current: alone, above a line of units, or below a line of devices."""
    is_data: list[bool] = []
    data_rows = 0
    for row in rows:
        is_data.append(_is_data(row))
        if (data_rows := data_rows + is_data[-1]) > _DATA_ABOVE_A_HEADER:
            break
    for place, (row, below) in enumerate(pairwise(rows[: len(is_data)])):
        if len(row) < 2 or is_data[place]:
            continue
        has_units = not is_data[place + 1] and any(map(unit_of, below))
        units = list(islice(chain(below if has_units else [], [""] * len(row)), len(row)))
        readings = [[read_heading(*pair) for pair in zip(row, units, strict=True)]]
        if place and not is_data[place - 1] and len(row) / 2 < len(rows[place - 1]) <= len(row):
            named = [heading.text for heading in readings[0] if heading.role]
            readings.insert(len(set(named)) == len(named), _under(rows[place - 1], readings[0], units))
        for headings in readings:
            if all(_columns(headings, role, options) for role in _needed(options)):
                yield _Candidate(place, place + 1 + has_units, headings)
                break


def _under(upper: Row, headings: list[Heading], units: Row) -> list[Heading]:
    """Join each heading with the device named above it, whose name may stand over only the first of its columns."""
    devices: Iterator[str] = accumulate([cell(upper, k).strip() for k in range(len(headings))], lambda a, b: b or a)
    return [
        read_heading(re.sub(r"\[\d+\]", "", device).strip() + f" {heading.text}" if is_named else device, unit)
        if (is_named := heading.role or heading.measures) or cell(upper, k).strip()
        else heading
        for k, (device, heading, unit) in enumerate(zip(devices, headings, units, strict=True))
    ]


def _needed(options: LogOptions) -> list[str]:
    return ["time", "current"] if options.interval is None else ["current"]


def _columns(headings: list[Heading], role: str, options: LogOptions) -> list[int]:
    """Return the columns that may have this role."""
    if (given := getattr(options, f"{role}_column")) is not None:
        return [k for k in [given_column(headings, given)] if k is not None]
    named = [k for k, x in enumerate(headings) if x.role == role or (role, x.role) == ("time", "calendar")]
    if role == "current":
        return named + [k for k, x in enumerate(headings) if x.may_be_current and k not in named]
    by_unit = [k for k, heading in enumerate(headings) if heading.may_be == role]
    return named or by_unit * (len(by_unit) == 1)


def _no_header(starts: dict[str, list[Row]], options: LogOptions) -> str:
    candidates = [
        row
        for rows in starts.values()
        for row, below in pairwise(rows[:200])
        if len(row) > 1 and not _is_data(row) and _is_data(below) and any(row)
    ]
    if not candidates:
        if not any(_is_data(row) for rows in starts.values() for row in rows[:200]):
            return "it holds no table of numbers"
        return "it has no header; give the columns' numbers with --time-column, --current-column and --voltage-column"
    headings = [read_heading(text) for text in candidates[0]]
    missing = [role for role in _needed(options) if not _columns(headings, role, options)] or _needed(options)
    listed = ", ".join(repr(text.strip()[:40]) for text in candidates[0][:30])
    cure = " and ".join(f"--{role}-column" for role in missing)
    cure += ". If the rows are at a fixed interval and have no time, give --interval" * ("time" in missing)
    return f"no column of {' or '.join(missing)} was recognised among {listed}; name it with {cure}"


def _join_sheets(found: dict[str, Layout]) -> Layout:
    """Join sheets that have the same header, if their first column continues from one to the next.

    Otherwise take the sheet that is by far the longest, or ask the user to choose.
    """
    layout, *others = layouts = list(found.values())
    firsts = [values.number_reader(".")(x.sample[0][0]) for x in layouts]
    alike = all((x.header, x.first_row) == (layout.header, layout.first_row) for x in others)
    if not others or (alike and firsts == sorted(set(firsts))):
        layout.parts = [x.parts[0] for x in layouts]
        return layout
    *_, second, (name, longest) = sorted(found.items(), key=lambda item: len(item[1].sample))
    if len(longest.sample) <= 3 * len(second[1].sample):
        raise InputError(f"several sheets hold a log ({', '.join(found)}); choose one with --sheet")
    longest.notes.append(f"sheet '{name}' is read, as by far the longest; --sheet chooses another")
    return longest
