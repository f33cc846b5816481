"""Formats that store columns: Parquet, MATLAB and Neware's."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from p2d_bms.logs.columns.headings import read_heading
from p2d_bms.logs.formats.archives import MAX_BYTES_IN_MEMORY, Unpacked, check_size
from p2d_bms.logs.formats.table import Cells, Channels, Row, Table, duration_text
from p2d_bms.logs.libraries import library, reading

_RUN_VALUES = 1 << 17  # values read at a time, over all chosen columns
_TEXT_ROWS = 500  # rows that are turned into text at a time, since mostly only the first are asked for
_MAX_COLUMNS = 4096  # a matrix with more columns than this is taken to hold one signal in each row
_MATLAB_HEADER = 128  # the length of a MAT file's header, in bytes
_MATLAB_COMPRESSED = 15  # the type tag of a compressed variable in a MAT file

_Runs = Callable[[Sequence[int]], Iterator[list[np.ndarray]]]


def _table(names: Sequence[str], runs: _Runs) -> Table:
    def cells(chosen: Sequence[int]) -> Iterator[list[Cells]]:
        for run in runs(chosen):
            yield [x.astype(float) if x.dtype.kind in "fiub" else _texts(x) for x in run]

    def rows() -> Iterator[Row]:
        yield list(names)
        for run in runs(range(len(names))):
            for start in range(0, len(run[0]), _TEXT_ROWS):
                yield from map(list, zip(*(_texts(x[start : start + _TEXT_ROWS]) for x in run), strict=True))

    return Table(rows, cells)


def _texts(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "m":
        return [duration_text(x) for x in (column / np.timedelta64(1, "s")).tolist()]
    if column.dtype.kind == "M":
        return [x if x != "NaT" else "" for x in column.astype(str).tolist()]
    return ["" if x is None else str(x) for x in column.tolist()]


def held_table(columns: dict[str, np.ndarray]) -> Table:
    """Make a table of the arrays of one length: the current's, or else the commonest.

    An array whose name is a number gets no heading.
    """
    roles: dict[int, dict[str, str | None]] = {}
    for name, column in columns.items():
        roles.setdefault(len(column), {})[name] = read_heading(name).role
    length = max(roles, key=lambda x: ("current" in roles[x].values(), "time" in roles[x].values(), len(roles[x]), x))
    kept = {name: columns[name] for name in roles[length]}
    readings = {"voltage", "temperature", "ambient"} - {*roles[length].values()}
    lacking = [name for x in roles.values() for name, role in x.items() if role in readings]
    if lacking and (channels := _channels(columns, roles, {length, *(len(columns[name]) for name in lacking)})):
        return Table(lambda: iter(()), channels=channels)
    warnings = tuple(f"'{x}' has {len(columns[x])} values where the log has {length}, and is left out" for x in lacking)

    def runs(chosen: Sequence[int]) -> Iterator[list[np.ndarray]]:
        arrays, step = list(kept.values()), max(_RUN_VALUES // len(chosen), 1)
        return ([arrays[k][start : start + step] for k in chosen] for start in range(0, length, step))

    return _table(["" if name.isdigit() else name for name in kept], runs)._replace(warnings=warnings[:3])


def _channels(
    columns: dict[str, np.ndarray], roles: dict[int, dict[str, str | None]], lengths: set[int]
) -> Channels | None:
    """Make channels of the arrays of these lengths, if each length has one array of time, and all are in one unit."""
    numeric = {name: x for name, x in columns.items() if x.dtype.kind in "fiu" and len(x) in lengths}
    clocks = [name for name, x in numeric.items() if roles[len(x)][name] == "time"]
    times = {len(numeric[name]): numeric[name].astype(float) for name in clocks}
    if not len(clocks) == len(times) == len(lengths) or len({read_heading(name).unit for name in clocks}) > 1:
        return None
    names = [name for name in numeric if name not in clocks]
    return Channels(clocks[0], names, lambda k: (times[len(numeric[names[k]])], numeric[names[k]].astype(float)))


def parquet(source: Unpacked) -> dict[str, Table]:
    arrow = library("pyarrow.parquet", "Parquet")
    with source.open() as file, reading("Parquet file"):
        whole = arrow.ParquetFile(file)
        names = [x.name for x in whole.schema_arrow if not x.type.num_fields]  # no lists or structs
        groups = [whole.metadata.row_group(k) for k in range(whole.num_row_groups)]
        check_size(max(8 * whole.metadata.num_rows, sum(group.total_byte_size for group in groups)), source.size())

    def runs(chosen: Sequence[int]) -> Iterator[list[np.ndarray]]:
        wanted = [names[k] for k in chosen]
        with source.as_path() as path, reading("Parquet file"):
            # With a buffer, pyarrow streams each row group instead of loading it whole.
            opened = arrow.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False)
            for batch in opened.iter_batches(max(_RUN_VALUES // len(chosen), 1), columns=wanted, use_threads=False):
                yield [_array(batch.column(name)) for name in wanted]

    return {"table": _table(names, runs)} if names else {}


def _array(column: Any) -> np.ndarray:
    # `to_numpy` imports pandas where that is installed, which takes longer than reading most logs.
    if not column.null_count and str(column.type) in ("double", "float", "int64", "int32"):
        return np.from_dlpack(column)
    plain = column.dictionary_decode() if hasattr(column, "dictionary_decode") else column
    return np.asarray(plain.to_numpy(zero_copy_only=False))


def neware(source: Unpacked) -> dict[str, Table]:
    check_size(source.size(), source.size(), MAX_BYTES_IN_MEMORY)
    standard = zlib.decompress, zlib.decompressobj
    try:
        fastnda = library("fastnda", "Neware's format")
        with source.as_path() as path, reading("Neware file"):
            frame = fastnda.read(path)
    finally:  # fastnda replaces these for the whole process, by ones that raise other errors
        zlib.decompress, zlib.decompressobj = standard
    return {"records": held_table({name: frame[name].to_numpy() for name in frame.columns})}


def matlab(source: Unpacked) -> dict[str, Table]:
    from scipy.io import loadmat

    with source.open() as file, reading("MATLAB file"):
        _check_inflation(file, source.size())
        file.seek(0)
        return _structs(loadmat(file, simplify_cells=True))


def _check_inflation(file: IO[bytes], size: int) -> None:
    """Check the unpacked size of a MAT file, in which each variable may be compressed separately."""
    order, total = "<" if file.read(_MATLAB_HEADER).endswith(b"IM") else ">", 0
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        inflater = zlib.decompressobj() if kind == _MATLAB_COMPRESSED else None
        while length and (block := file.read(min(length, 1 << 16))):
            length -= len(block)
            total += len(inflater.decompress(block) if inflater else block)
            check_size(total, size, MAX_BYTES_IN_MEMORY)


def hdf5(source: Unpacked) -> dict[str, Table]:
    """Read a MATLAB 7.3 file, which is HDF5 with its matrices transposed."""
    h5py, total = library("h5py", "MATLAB 7.3"), 0
    variables: dict[str, Any] = {}

    def take(path: str, item: Any) -> None:
        nonlocal total
        is_numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu" and item.ndim
        if not is_numbers or path.startswith("#") or item.attrs.get("MATLAB_class") in (b"char", "char"):
            return
        if item.attrs.get("MATLAB_empty"):  # an empty array is stored as its dimensions
            return
        total += item.nbytes
        check_size(total, source.size(), MAX_BYTES_IN_MEMORY)
        *parents, name = path.split("/")
        fields = variables
        for parent in parents:
            fields = fields.setdefault(parent, {})
        fields[name] = np.squeeze(item[()].T if "MATLAB_class" in item.attrs else item[()])

    with source.as_path() as path, reading("MATLAB 7.3 file"), h5py.File(path, "r") as file:
        file.visititems(take)
    return _structs(variables)


def _structs(variables: dict[str, Any]) -> dict[str, Table]:
    """Make a table of each matrix, and of the vectors of one length in each struct or at the top level."""
    groups: dict[str, dict[str, np.ndarray]] = {}

    def gather(where: str, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if isinstance(value, dict):
                gather(f"{where}.{name}".lstrip("."), value)
            elif isinstance(value, list) and value and isinstance(value[0], dict):
                for k, element in enumerate(value):
                    gather(f"{where}.{name}({k + 1})".lstrip("."), element)
            elif isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 1:
                groups.setdefault(where or "variables", {})[name] = value
            elif isinstance(value, np.ndarray) and value.ndim == 2 and 0 < min(value.shape) <= _MAX_COLUMNS:
                columns = value if value.shape[1] > _MAX_COLUMNS else value.T
                groups[f"{where}.{name}".lstrip(".")] = {str(k + 1): column for k, column in enumerate(columns)}

    gather("", variables)
    return {name: held_table(columns) for name, columns in groups.items()}
