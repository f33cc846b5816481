"""Files as rows of cells: delimited text in any encoding, gzip, xlsx and MATLAB."""

from __future__ import annotations

import codecs
import csv
import datetime
import gzip
import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from p2d_bms.errors import InputError

Row = list[str]
Table = Callable[[], Iterator[Row]]  # reads the rows from the start, one for each line

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old Excel file; save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file; export it as CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it with -v7",
    b"PAR1": "a Parquet file; export it as CSV",
    b"BIO-LOGIC MODULAR": "BioLogic's binary format; export it as text (.mpt)",
    b"NEWARE": "Neware's binary format; export it as CSV or xlsx",
}


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# What is not UTF-8 is most often a degree or micro sign from Windows. Digits are the same in every code page.
codecs.register_error("p2d_bms.windows", _as_windows_text)


@contextmanager
def _open(path: Path) -> Iterator[BinaryIO]:
    import zlib

    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if packed else file
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', None) or error}") from None


def tables(path: Path, sheet: str | None) -> dict[str, Table]:
    """The ways to see the file as a table, by name: its sheets or structs, or one for each separator."""
    with _open(path) as file:
        start = file.read(4096)
    for magic, kind in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise InputError(f"it is {kind}")
    if start.startswith((b"PK\x03\x04", b"MATLAB")):
        found = _sheets(path) if start.startswith(b"PK") else _structs(path)
        if sheet is not None and sheet not in found:
            raise InputError(f"it has no sheet '{sheet}', only {', '.join(found)}")
        return found if sheet is None else {sheet: found[sheet]}
    encoding = next((name for bom, name in _BOMS.items() if start.startswith(bom)), "utf-8-sig")
    if encoding == "utf-8-sig" and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return {separator: partial(_text_rows, path, encoding, separator) for separator in ("\t", ";", ",", "|", "  ", " ")}


def _text_rows(path: Path, encoding: str, separator: str) -> Iterator[Row]:
    with _open(path) as file:
        for line in io.TextIOWrapper(file, encoding, "p2d_bms.windows"):
            line = line.rstrip("\n").replace("\0", "")
            if separator.isspace() and separator != "\t":
                yield re.split(r"\s{2,}" if len(separator) == 2 else r"\s+(?![\[(/])(?<!/ )", line.strip())
            elif '"' in line:  # line by line, so that a stray quote in a comment can't swallow the data
                yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            else:
                yield line.split(separator)


def _sheets(path: Path) -> dict[str, Table]:
    from zipfile import BadZipFile

    import openpyxl

    @contextmanager
    def workbook() -> Iterator[Any]:
        with _open(path) as file, warnings.catch_warnings(action="ignore"):
            try:
                yield openpyxl.load_workbook(file, read_only=True, data_only=True)
            except (BadZipFile, KeyError, SyntaxError):
                raise InputError("it is a zip archive, but not a whole xlsx workbook; unpack or export it") from None

    def rows(name: str) -> Iterator[Row]:
        with workbook() as book:
            book[name].reset_dimensions()  # many writers state them wrongly
            for row in book[name].iter_rows(values_only=True):
                yield [_cell_text(value) for value in row]

    with workbook() as book:
        return {sheet.title: partial(rows, sheet.title) for sheet in book.worksheets}


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else str(value)


def _structs(path: Path) -> dict[str, Table]:
    """Vectors of one length, in one struct or at the top, make a table."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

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
            elif isinstance(value, np.ndarray) and value.ndim == 2:
                groups[f"{where}.{name}".lstrip(".")] = {str(k + 1): column for k, column in enumerate(value.T)}

    with _open(path) as file:
        try:
            gather("", loadmat(file, simplify_cells=True))
        except (MatReadError, ValueError, TypeError, IndexError) as error:
            raise InputError(f"it is not a whole MATLAB file: {error}") from None

    def rows(columns: dict[str, np.ndarray]) -> Iterator[Row]:
        lengths = [len(column) for column in columns.values()]
        kept = {name: x.tolist() for name, x in columns.items() if len(x) == max(lengths, key=lengths.count)}
        yield ["" if name.isdigit() else name for name in kept]
        yield from (list(map(str, row)) for row in zip(*kept.values(), strict=True))

    return {name: partial(rows, columns) for name, columns in groups.items()}
