"""Choosing the reader for a file's format, which gives its content as tables of rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from p2d_bms.errors import InputError
from p2d_bms.logs.formats import columnar, recorders, text, workbooks
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.formats.table import Table

_READERS: dict[str, Callable[[Unpacked], dict[str, Table]]] = {
    "xlsx": workbooks.xlsx_sheets,
    **dict.fromkeys(("xls", "xlsb", "ods"), workbooks.other_sheets),
    "mat": columnar.matlab,
    "hdf5": columnar.hdf5,
    "mf4": recorders.mdf,
    "ulg": recorders.ulog,
    "parquet": columnar.parquet,
    **dict.fromkeys(("nda", "ndax"), columnar.neware),
}


def tables(path: Path, sheet: str | None) -> dict[str, Table]:
    """Return the file's possible tables by name: its sheets or structs, or for text one for each separator."""
    file = Unpacked(path, sheet)
    if file.format == "text":
        return {x: Table(partial(text.rows, file, x), blocks=partial(text.blocks, file, x)) for x in text.SEPARATORS}
    found = _READERS[file.format](file)
    if file.sheet is None:
        return found
    if file.sheet not in found:
        raise InputError(f"it has no sheet '{file.sheet}', only {', '.join(found)}")
    return {file.sheet: found[file.sheet]}
