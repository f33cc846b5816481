"""Samples and estimates for many rows at a time, as arrays."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from types import NoneType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from p2d_bms.errors import SampleRefused
from p2d_bms.live.records import Event, Sample

T = TypeVar("T")
Rows = slice | np.ndarray

# From keys of `Sample` to arrays with a row for each sample. NaN stands for None, and so does a key that is left out.
# A list has a column for each cell, and `series` is the same in every row. `ADDED` marks each `Bridge`.
Samples = dict[str, np.ndarray]
ADDED = "is_added"
LISTS = ("cell_voltages_v", "cell_temperatures_c", "cell_balancing_a")

_MAX_ROWS = 4096
_MAX_CELL_ROWS = 16_384  # rows times cells. It bounds a block's memory, and the time for which Ctrl-C must wait
_MAX_GATHERED = 256  # rows, which are Python objects until their block is made


class Bridge(Sample):
    """A sample that is not a row of the log. It is added to carry the charge of a hole, or of sparse rows."""

    __slots__ = ()


class Lazy(Mapping[str, Any]):
    """A mapping whose values are computed each time that they are asked for."""

    __slots__ = "_keys", "_value"

    def __init__(self, keys: Collection[str], value: Callable[[str], Any]) -> None:
        self._keys, self._value = keys, value

    def __getitem__(self, key: str) -> Any:
        return self._value(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class RowOfCells(Mapping[str, list[Any]]):
    """One estimate's `cells`, read from arrays of shape (row, cell)."""

    __slots__ = "row", "tables"

    def __init__(self, tables: Mapping[str, np.ndarray], row: int) -> None:
        self.tables, self.row = tables, row

    def __getitem__(self, key: str) -> list[Any]:
        values = self.tables[key][self.row].tolist()
        return [*map(list, values)] if key == "flags" else values

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def __len__(self) -> int:
        return len(self.tables)

    def __repr__(self) -> str:
        return repr(dict(self))


class Estimates:
    """Arrays with a row for each estimate. NaN stands for None, and a tuple for a list."""

    def __init__(self, columns: dict[str, np.ndarray], cells: Mapping[str, np.ndarray] | None = None) -> None:
        """`cells` has a string's arrays of shape (row, cell)."""
        self.columns, self.cells = columns, cells or {}

    @staticmethod
    def of(rows: Sequence[dict[str, Any]]) -> Estimates:
        """Gather estimates that have the form of the wire protocol."""
        keys = dict.fromkeys(key for row in rows for key in row if key not in ("cells", "events"))

        def of_cells(key: str) -> np.ndarray:
            return _as_column([x for row in rows for x in row["cells"][key]]).reshape(len(rows), -1)

        columns = {key: _as_column([row.get(key) for row in rows]) for key in keys}
        return Estimates(columns, Lazy(rows[0].get("cells", ()), of_cells))

    def __len__(self) -> int:
        return len(self.columns.get("time_s", ()))

    def __getitem__(self, key: str) -> np.ndarray:
        return self.columns[key]

    def rows(self, rows: Rows) -> Estimates:
        return Estimates(rows_of(self.columns, rows), Lazy(self.cells, lambda key: self.cells[key][rows]))

    def row(self, row: int) -> dict[str, Any]:
        """Return one estimate, as `Estimate.as_dict` does."""
        values = ((key, column.item(row)) for key, column in self.columns.items())
        result = {key: list(x) if type(x) is tuple else x if x == x else None for key, x in values}
        return result | ({"cells": RowOfCells(self.cells, row)} if self.cells else {})

    def flagged(self, *names: str) -> np.ndarray:
        """Return which rows have any of these flags."""
        return ~np.fromiter(map(frozenset(names).isdisjoint, self["flags"].tolist()), bool, len(self))


def _as_column(values: list[Any]) -> np.ndarray:
    if (types := set(map(type, values))) <= {float, int, NoneType}:
        return np.array(values, int if types == {int} else float)
    return objects(tuple(x) if type(x) is list else x for x in values)


class Answers(NamedTuple):
    samples: Samples
    is_taken: np.ndarray  # false for a sample that was refused
    estimates: Estimates  # of the samples that were taken
    events: dict[int, tuple[Event, ...]]  # by the sample's row. A refused sample has one, which gives the reason


def refused(samples: Samples, refusal: SampleRefused) -> Answers:
    """Return the answer to a block of one sample that never reached the kernel."""
    return Answers(samples, np.zeros(1, bool), Estimates({}), {0: (Event(refusal.kind, str(refusal)),)})


def objects(values: Iterable[Any]) -> np.ndarray:
    """Return an array with one dimension, even if the values are sequences."""
    return np.fromiter(values, object)


def filled(shape: tuple[int, ...], value: object) -> np.ndarray:
    array = np.empty(shape, float if isinstance(value, float) else object)
    array.fill(value)
    return array


def rows_of(columns: Mapping[str, np.ndarray], rows: Rows) -> dict[str, np.ndarray]:
    return {key: column[rows] for key, column in columns.items()}


def rows_in_a_block(cells: int) -> int:
    return min(_MAX_ROWS, _MAX_CELL_ROWS // cells)


def readings(samples: Samples, key: str) -> np.ndarray:
    return samples[key] if key in samples else np.full(len(samples["time_s"]), np.nan)


def one_by_one(samples: Samples) -> Iterator[Sample]:
    fields = (_as_field(samples.get(key), Sample._field_defaults.get(key)) for key in Sample._fields)
    for is_added, values in zip(_as_field(samples.get(ADDED), False), zip(*fields, strict=False), strict=False):
        yield (Bridge if is_added else Sample)._make(values)


def sample_at(samples: Samples, row: int) -> Sample:
    values = {key: x.item(row) if x.ndim == 1 else x[row].tolist() for key, x in samples.items() if key != ADDED}
    return Sample(**{key: x for key, x in values.items() if x == x or key in ("time_s", "current_a")})


def _as_field(column: np.ndarray | None, default: object) -> Iterable[object]:
    if column is None:
        return repeat(default)
    is_missing = column != column
    return (np.where(is_missing, np.array(None), column) if column.ndim == 1 and is_missing.any() else column).tolist()


def form(sample: Sample) -> object:
    """Return what the samples of one block must have in common."""
    return sample.series, [len(getattr(sample, key) or ()) for key in LISTS]


def as_block(samples: Sequence[Sample]) -> Samples:
    """Return the block of these samples, which have one form."""
    block = {ADDED: np.array([isinstance(sample, Bridge) for sample in samples])}
    for key, values in zip(Sample._fields, zip(*samples, strict=True), strict=True):
        if values.count(None) < len(values):
            block[key] = np.array(values, {"epoch": object, "inside": bool, "series": int}.get(key, float))
    return block


def gathered(samples: Iterable[Sample]) -> Iterator[Samples]:
    return map(as_block, batches(samples, form))


def batches(items: Iterable[T], key: Callable[[T], object], period_s: float = math.inf) -> Iterator[list[T]]:
    """Yield lists of neighbours whose keys are equal. A list also ends once `period_s` has passed since the last.

    If the items end in an error, those before it are yielded first.
    """
    batch: list[T] = []
    last_key, due_s = None, time.monotonic() + period_s
    try:
        for item in items:
            if (own_key := key(item)) != last_key and batch:
                yield batch
                batch = []
            batch.append(item)
            last_key = own_key
            if len(batch) == _MAX_GATHERED or time.monotonic() >= due_s:
                yield batch
                batch, due_s = [], time.monotonic() + period_s
    except (Exception, KeyboardInterrupt):
        if batch:
            yield batch
        raise
    if batch:
        yield batch
