"""Writing estimates as a table, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from p2d_bms.estimation.pack.summary import Modes
from p2d_bms.live.blocks import Estimates, filled
from p2d_bms.logs.libraries import library
from p2d_bms.logs.result_files import GROUP_VALUES, WIDE, as_spreadsheet_text, is_parquet, open_output, open_parquet

# A daemon's message may have these keys. They are left out, so that its results equal those of a replay in process.
_NOT_COLUMNS = {"version", "id", "seq", "inside", "measured_voltage_v", "measured_temperature_c"}
# These are later additions, which follow all else so that no column changes its place.
_LAST = ("anode_potential_std_v", *Modes._fields, "cell_soc_mean", "cell_soc_min", "cell_soc_max")
_OF_EACH_CELL = ("voltage_v", "soc", "soc_std", "temperature_c", "anode_potential_v", "soh", "flags")
_PLAIN = 1e-4, 1e16  # Python and orjson spell a number alike if its magnitude lies between these

# It takes arrays with a row for each estimate. One with two dimensions stands for several neighbouring columns.
_Write = Callable[[list[np.ndarray]], None]


class EstimateTable(ExitStack):
    """Estimates under their field names, at full precision. Lists are separated by spaces."""

    def __init__(self, path: Path, constants: dict[str, str] | None = None, suffix: str | None = None) -> None:
        """`constants` are extra columns of fixed text. `suffix` chooses the format in place of the path's suffix."""
        super().__init__()
        self._path, self._constants = path, constants or {}
        self._open = _parquet if is_parquet(path.with_suffix(suffix) if suffix else path) else _csv
        self._keys: list[str] = []

    def write(self, estimates: Estimates) -> None:
        """The first estimates decide the columns."""
        if not self._keys:
            self._keys = [key for key in estimates.columns if key not in _NOT_COLUMNS and key not in _LAST]
            self._last = [key for key in _LAST if key in estimates.columns]
            self._cells = estimates.cells["soc"].shape[1] if estimates.cells else 0
            own = [f"cell_{k}_{key}" for key in _OF_EACH_CELL for k in range(self._cells)]
            columns = {key: _type_of(key) for key in self._keys + own} | dict.fromkeys(self._constants, str)
            self._write = self.enter_context(self._open(self._path, columns | dict.fromkeys(self._last, float)))
        rows = len(estimates)

        def blank(key: str, *cells: int) -> np.ndarray:
            return filled((rows, *cells), None if _type_of(key) is str else np.nan)

        arrays = [estimates[key] if key in estimates.columns else blank(key) for key in self._keys + self._last]
        has_cells = estimates.cells and estimates.cells["soc"].shape[1] == self._cells
        own_arrays = [estimates.cells[x] if has_cells else blank(x, self._cells) for x in _OF_EACH_CELL if self._cells]
        constants = [filled((rows,), text) for text in self._constants.values()]
        self._write([*arrays[: len(self._keys)], *own_arrays, *constants, *arrays[len(self._keys) :]])


def _type_of(field: str) -> type:
    return str if field.endswith(("flags", "_by", "_cells")) else int if field.endswith("_cell") else float


@lru_cache(maxsize=4096)
def _text(value: str | tuple[object, ...] | None) -> str | None:
    return " ".join(map(str, value)) if isinstance(value, tuple) else value


@lru_cache(maxsize=4096)
def _field(value: str | tuple[object, ...] | None) -> str:
    text = as_spreadsheet_text(_text(value) or "")
    return text if set(text).isdisjoint(',"\r\n') else '"' + text.replace('"', '""') + '"'


def _fields(array: np.ndarray, as_python_does: bool) -> list[str]:
    """Return each row's text. orjson prints the same digits as Python, ten times as fast."""
    if array.dtype == object:
        rows = array.tolist()
        return [*map(_field, rows)] if array.ndim == 1 else [",".join(map(_field, row)) for row in rows]
    text = orjson.dumps(np.ascontiguousarray(array), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    if not np.isfinite(array).all():
        text = text.replace("null", "")
    if not as_python_does and array.ndim == 2:
        return text[2:-2].split("],[")
    fields = text.replace("[", "").replace("]", "").split(",")
    if as_python_does:
        size = np.abs(values := array.ravel())
        (places,) = (((size > 0) & (size < _PLAIN[0])) | (size >= _PLAIN[1])).nonzero()
        for place, value in zip(places.tolist(), values[places].tolist(), strict=True):
            fields[place] = repr(value)
    width = array[0].size
    return fields if width == 1 else [",".join(fields[k : k + width]) for k in range(0, len(fields), width)]


@contextmanager
def _csv(path: Path, columns: dict[str, type]) -> Iterator[_Write]:
    def write(arrays: list[np.ndarray]) -> None:
        rows = zip(*(_fields(array, len(columns) <= WIDE) for array in arrays), strict=True)
        file.write("\n".join([*map(",".join, rows), ""]))

    with open_output(path) as file:
        file.write(",".join(map(_field, columns)) + "\n")
        yield write


@contextmanager
def _parquet(path: Path, columns: dict[str, type]) -> Iterator[_Write]:
    arrow = library("pyarrow", "Parquet")
    waiting: list[list[np.ndarray]] = []

    def as_arrow(column: np.ndarray) -> Any:
        return [*map(_text, column.tolist())] if column.dtype == object else arrow.array(column, from_pandas=True)

    def flush() -> None:
        if waiting:
            joined = [np.concatenate(parts) for parts in zip(*waiting, strict=True)]
            waiting.clear()
            write_group([as_arrow(column) for array in joined for column in array.reshape(len(array), -1).T])

    def write(arrays: list[np.ndarray]) -> None:
        waiting.append([array.copy() for array in arrays])  # a view would keep all the kernel's outputs alive
        if sum(len(block[0]) for block in waiting) * len(columns) >= GROUP_VALUES:
            flush()

    with open_parquet(path, columns) as write_group:
        try:
            yield write
        finally:  # a run that fails keeps its rows
            flush()
