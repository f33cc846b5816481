"""A DataFrame or a dict of columns, read as a file with the same headings would be, and so with the same checks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.blocks import objects
from p2d_bms.logs.formats.columnar import held_table
from p2d_bms.logs.formats.table import Table

# The keys of a sample that hold a value for each cell, and the heading of one cell's column.
_OF_EACH_CELL = {
    "cell_voltages_v": "Cell {} Voltage / V",
    "cell_temperatures_c": "Cell {} Temperature / degC",
    "cell_balancing_a": "Cell {} Balancing Current / A",
}


class InMemory(NamedTuple):
    table: Table
    current_for_s: dict[float, float]  # by the time stamp of each row that states one


def is_table(value: Any) -> bool:
    return hasattr(value, "keys") and getattr(value, "ndim", 2) == 2


def in_memory(table: Any, name: str) -> InMemory:
    keys = list(table.keys())
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{name} has several columns named {twice[0]}")
    columns: dict[str, np.ndarray] = {}
    index: Any = getattr(table, "index", None)
    if hasattr(index, "dtype") and index.name not in keys and (index.name or index.dtype.kind in "mM"):
        columns[str(index.name or "Time")] = _column(index)
    for key in keys:
        if key in _OF_EACH_CELL:
            each = _of_each_cell(table[key], f"{key} of {name}")
            columns |= {_OF_EACH_CELL[key].format(k): column for k, column in enumerate(each.T, 1)}
        elif is_table(table[key]):
            raise InputError(f"'{key}' of {name} is itself a table, not a column; give several logs as a list")
        elif isinstance(table[key], list | tuple) or np.ndim(table[key]) == 1:
            columns[str(key)] = _column(table[key])
    if len(lengths := {len(column) for column in columns.values()}) != 1 or lengths == {0}:
        found = ", ".join(f"{len(column)} of {key}" for key, column in list(columns.items())[:12])
        raise InputError(f"{name} must have rows, and as many in each column; it has {found or 'no column'}")
    if "id" in columns and len(ids := set(map(str, columns["id"]))) > 1:
        raise InputError(f"{name} has rows of {len(ids)} ids; give each id's rows as a table of their own")
    stated = {}
    if (for_s := columns.pop("current_for_s", None)) is not None and "time_s" in columns and for_s.dtype.kind == "f":
        stated = dict(zip(columns["time_s"][for_s >= 0].tolist(), for_s[for_s >= 0].tolist(), strict=True))
    series = _series(columns.pop("series"), name) if "series" in columns else None
    settled = None if "cell_voltages_v" in keys else {"series": series}
    return InMemory(held_table(columns)._replace(stated=settled), stated)


def _series(column: np.ndarray, name: str) -> int | None:
    """Return the number of cells that the voltage is the sum of, if that is several."""
    counts = np.unique(column[~np.isnan(column)]) if column.dtype.kind == "f" else np.empty(0)
    if len(counts) != 1 or counts[0] < 1 or not counts[0].is_integer():
        raise InputError(f"the column `series` of {name} counts cells, so it must hold one whole number throughout")
    return int(counts[0]) if counts[0] > 1 else None


def _column(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if getattr(getattr(values, "dtype", None), "tz", None):  # pandas' time stamps with a zone, which are given in UTC
        return np.asarray(values, "datetime64[ns]")
    has_lists = isinstance(values, list | tuple) and any(isinstance(x, list | tuple | np.ndarray) for x in values)
    column = objects(values) if has_lists else np.asarray(values)
    if column.dtype.kind in "iu":
        return column.astype(float)
    if column.dtype.kind != "O":
        return column
    items = [None if type(x).__name__ == "NAType" or x != x else x for x in column.tolist() if np.ndim(x) == 0]
    if len(items) < len(column):  # a column of lists, such as an estimate's flags, holds no reading
        return np.full(len(column), np.nan)
    is_numeric = all(x is None or isinstance(x, int | float | np.number) for x in items)
    return np.array(items, float if is_numeric else object)


def _of_each_cell(values: Any, name: str) -> np.ndarray:
    """Return an array of shape (row, cell). A row that holds no list has no readings."""
    rows = list(values)
    try:
        (cells,) = {len(row) for row in rows if np.ndim(row)}
        return np.array([row if np.ndim(row) else [None] * cells for row in rows], float).reshape(len(rows), cells)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold a list of numbers in each row, and all of one length") from None
