"""A user's table as blocks of checked samples, and the answers to them as one table.

docs/reference/python.md has the rules.
"""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.errors import InputError, SampleRefused, reading
from p2d_bms.gaps import MAX_INTERVAL_S
from p2d_bms.live.blocks import (
    LISTS,
    Answers,
    RowOfCells,
    Samples,
    as_block,
    batches,
    filled,
    form,
    objects,
    readings,
    refused,
    rows_in_a_block,
    rows_of,
)
from p2d_bms.live.records import SAMPLE_KEYS, Sample, checked_sample

log = logging.getLogger(__name__)

_REQUIRED = ("time_s", "current_a")
_KEYS = tuple(key for key in SAMPLE_KEYS if key != "inside")
_UNUSED = ("anode_potential_v", "id", "seq", "version")  # keys of a log or a message that no estimate depends on
_CURE = "`read_log` makes such a table from one with a logger's own headings, units and dates"
_LABELS = ("epoch", "series")
_PLAIN_TYPES = {float, int, type(None), np.float64}


def checked_columns(table: Any) -> dict[str, np.ndarray]:
    """Return the table's columns that are keys of a sample, or raise `InputError` if it is not such a table."""
    if not hasattr(table, "keys"):
        raise InputError(f"the table must be a dict of columns or a DataFrame, not a {type(table).__name__}")
    keys = list(table.keys())
    if missing := [key for key in _REQUIRED if key not in keys]:
        raise InputError(f"the table has no column {missing[0]}; it has {_listed(keys) or 'none'}. {_CURE}")
    if twice := [key for key in _KEYS if keys.count(key) > 1]:
        raise InputError(f"the table has several columns named {twice[0]}")
    columns = {
        key: _column(key, table[key]) for key in _KEYS if key in keys and (key in _REQUIRED or table[key] is not None)
    }
    rows = len(columns["time_s"])
    if uneven := [key for key, column in columns.items() if len(column) != rows]:
        raise InputError(f"the table has {rows} rows of time_s, but {len(columns[uneven[0]])} of {uneven[0]}")
    if "id" in keys and np.ndim(table["id"]) and len(ids := set(map(str, table["id"]))) > 1:
        raise InputError(f"the table has rows of {len(ids)} ids; an estimator follows one, so run each id's rows apart")
    if unknown := [key for key in keys if key not in _KEYS + _UNUSED]:
        log.warning("these columns are not keys of a sample, and are ignored: %s", _listed(unknown))
    return {key: column for key, column in columns.items() if column.shape[1:] != (0,)}


def _listed(keys: list[Any]) -> str:
    return ", ".join(map(str, keys[:12])) + f" and {len(keys) - 12} more" * (len(keys) > 12)


def _column(key: str, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, list | tuple | range):
        if key != "epoch" and set(map(type, values)) <= _PLAIN_TYPES:
            with suppress(OverflowError):
                return np.array(values, float)
        return objects(values)
    if getattr(getattr(values, "dtype", None), "tz", None):
        raise InputError(f"{key} must hold numbers, not dates. {_CURE}")
    column = np.asarray(values)
    if key in LISTS and column.dtype == object and _are_alike_arrays(column):  # as `read_log` gives a string's readings
        return np.stack(list(column))
    if not 1 <= column.ndim <= 1 + (key in LISTS):
        wanted = "a list or a row of an array" if key in LISTS else "one value"
        raise InputError(f"{key} must be a list or an array, with {wanted} for each row of the table")
    if column.dtype.kind not in "fiuO" + "UT" * (key == "epoch"):
        cure = "; give seconds" * (key == "time_s")
        raise InputError(f"{key} must hold numbers, not {column.dtype.name}{cure}")
    return column


def _are_alike_arrays(rows: np.ndarray) -> bool:
    kinds = {(x.dtype.kind, x.ndim, x.size) if type(x) is np.ndarray else ("", 0, 0) for x in rows.flat}
    return len(kinds) == 1 and kinds.pop()[:2] == ("f", 1)


def sample_blocks(columns: dict[str, np.ndarray]) -> Iterator[Samples | Answers]:
    """Yield the rows in order: valid ones as blocks of samples, and each invalid one as its refusal."""
    size = rows_in_a_block(1)
    for start in range(0, len(columns["time_s"]), size):
        part = rows_of(columns, slice(start, start + size))
        if block := _checked_at_once(part):
            yield block
            continue
        rows = (
            _checked(dict(zip(part, row, strict=True)))
            for row in zip(*map(np.ndarray.tolist, part.values()), strict=True)
        )
        for batch in batches(rows, lambda x: isinstance(x, Sample) and form(x)):
            if valid := [x for x in batch if isinstance(x, Sample)]:
                yield as_block(valid)
            yield from (x for x in batch if isinstance(x, Answers))


def _checked_at_once(part: dict[str, np.ndarray]) -> Samples | None:
    """Return the block if it is plain that every row is valid, and of the same form as the first."""
    if any(x.dtype.kind not in "fiu" or x.ndim != 1 + (key in LISTS) for key, x in part.items()):
        return None
    first = _checked({key: x[:1].tolist()[0] for key, x in part.items()})
    block = {key: x.astype(float, copy=False) for key, x in part.items() if key not in _LABELS}
    for_s = readings(block, "current_for_s")
    if (
        not isinstance(first, Sample)
        or not all(np.isfinite(block[key]).all() for key in _REQUIRED)
        or ((for_s < 0) | (for_s > MAX_INTERVAL_S)).any()
        or any(len(np.unique(part[key])) > 1 for key in _LABELS if key in part)
    ):
        return None
    labels = {key: x for key, x in as_block([first]).items() if key in _LABELS}
    return block | {key: x.repeat(len(for_s)) for key, x in labels.items()}


def _checked(row: dict[str, Any]) -> Sample | Answers:
    values = dict.fromkeys(_KEYS) | {key: x for key, x in row.items() if key in _REQUIRED or not _is_missing(x)}
    try:
        return checked_sample(**values)
    except SampleRefused as refusal:
        stamp = {key: np.full(1, math.nan) for key in _REQUIRED}
        for key, column in stamp.items():
            with suppress(InputError):
                column[0] = reading(key, values[key])
        return refused(stamp, refusal)


def _is_missing(value: object) -> bool:
    """A table marks an empty place with NaN, or with pandas' NA, whatever its column holds."""
    return value != value if isinstance(value, float | np.floating) else type(value).__name__ == "NAType"


class CellsColumn(np.ndarray):
    """Each row's `cells`. Indexing it with a key gives that key's array of shape (row, cell)."""

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return super().__getitem__(index)
        rows = self.tolist()
        return rows[0].tables[index][[x.row for x in rows]] if rows else np.empty((0, 0))


def _warn_of_distrust(flags_by_row: Iterable[tuple[str, ...]], rows: int) -> None:
    """Few who plot a table's SOC would think to look at its flags."""
    distrust, combinations = set(flags.names(flags.UNTRUSTED)), Counter(flags_by_row)
    if count := sum(n for raised, n in combinations.items() if distrust.intersection(raised)):
        names = sorted(distrust.intersection(chain.from_iterable(combinations)))
        causes = " ".join(f"{name}: {flags.MEANINGS[name]}" for name in names)
        log.warning("SOC is not to be trusted in %d of %d rows; see the column `flags`. %s", count, rows, causes)


def as_table(
    blocks: Iterable[Answers], rows: int, cell_keys: Collection[str], advance: Callable[[int], object]
) -> dict[str, np.ndarray]:
    """Join the answers to so many rows. A row that lacks a value has NaN, None or an empty list."""
    columns: dict[str, np.ndarray] = {key: np.empty(rows) for key in _REQUIRED}
    cells: dict[str, np.ndarray] = {}
    events, refusals = filled((rows,), ()), filled((rows,), None)
    start = 0
    for samples, is_taken, estimates, notable in blocks:
        places = start + is_taken.nonzero()[0]
        kept = {key: estimates.cells[key] for key in estimates.cells if key in cell_keys}
        for whole, parts in ((columns, estimates.columns), (cells, kept)):
            for key, part in parts.items():
                if key not in whole:
                    blank = () if key == "flags" else None if part.dtype == object else math.nan
                    whole[key] = filled((rows, *part.shape[1:]), blank)
                whole[key][places] = part
        for key in _REQUIRED:
            columns[key][start : start + len(is_taken)] = samples[key]
        for row, found in notable.items():
            events[start + row] = found
            if not is_taken[row]:
                refusals[start + row] = found[0].kind
        start += len(is_taken)
        advance(len(is_taken))
    if len(lost := refusals.nonzero()[0]):
        log.warning(
            "%d of %d rows were refused, and have no estimate; see the column `refused`. The first is row %d: %s",
            len(lost),
            rows,
            lost[0],
            events[lost[0]][0].message,
        )
    _warn_of_distrust(columns.get("flags", ()), rows)
    for key in {"flags", "outlier_cells"} & columns.keys():
        columns[key] = objects(None if x is None else list(x) for x in columns[key])
    for key in {"weakest_cell", "hottest_cell"} & columns.keys():
        columns[key] = columns[key] if np.isnan(columns[key]).any() else columns[key].astype(int)
    if cells:
        columns["cells"] = objects(RowOfCells(cells, row) for row in range(rows)).view(CellsColumn)
    return columns | {"events": events, "refused": refusals}
