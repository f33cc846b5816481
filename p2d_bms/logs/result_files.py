"""Writing result files."""

from __future__ import annotations

import csv
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, TextIO

import orjson

from p2d_bms.errors import InputError
from p2d_bms.logs.libraries import library

WIDE = 100  # a CSV file with more columns than this is written by the faster method
GROUP_VALUES = 1 << 20  # values in each row group of a Parquet file
# A spreadsheet takes text that begins with one of these signs for a formula, and an apostrophe before it prevents that.
# Where a field may begin depends on the separator that the spreadsheet expects, which is a semicolon in many countries.
_FIELD_START, _FORMULA = r"(?<![^;\t\r\n])", r"""(?=['"\s]*[=+\-@])"""


@lru_cache(maxsize=1024)
def as_spreadsheet_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return re.sub(_FIELD_START + _FORMULA, "'", text)


@lru_cache(maxsize=1024)
def from_spreadsheet_text(text: str) -> str:
    """Undo `as_spreadsheet_text`."""
    return re.sub(f"{_FIELD_START}'{_FORMULA}", "", text)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | str] = ()) -> None:
    """Find out before a long run that its results could not be written, or would overwrite an input."""
    taken = {Path(path).resolve() for path in inputs if os.path.isfile(path)}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} would overwrite another file of this command; choose another name")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}: " + ("it is a folder" if path.is_dir() else "no such folder"))
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
        if is_parquet(path):
            library("pyarrow", "Parquet")
        taken.add(path.resolve())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def open_output(path: Path) -> Iterator[TextIO]:
    with _writing(path), path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield file


def write_whole(path: Path, content: str | bytes) -> None:
    """Write a file by renaming a draft, so that a failure midway leaves any earlier file as it was."""
    if path.exists() and not (path.is_file() and os.access(path.resolve().parent, os.W_OK)):
        draft = target = path
    else:
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        if draft != target:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        if draft != target:
            draft.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def _write(file: TextIO, row: list[Any]) -> None:
    csv.writer(file, lineterminator="\n").writerow(row)


def _write_wide(file: TextIO, row: list[Any]) -> None:
    """Write a row with orjson, which prints the same digits ten times as fast, unless a field needs quotes."""
    line = orjson.dumps(row)[1:-1]
    if line.count(b",") != len(row) - 1 or b"\\" in line:
        _write(file, row)
    else:
        file.write((b"," + line).replace(b",null", b",")[1:].replace(b'"', b"").decode() + "\n")


@contextmanager
def open_table(
    path: Path, columns: dict[str, type], suffix: str | None = None
) -> Iterator[Callable[[list[Any]], object]]:
    """Yield a function that writes a row: as Parquet if the suffix says so, and else as CSV. None is an empty cell."""
    if not is_parquet(path.with_suffix(suffix) if suffix else path):
        texts = [place for place, kind in enumerate(columns.values()) if kind is str]
        write_fields = _write_wide if len(columns) > WIDE else _write

        def write_line(row: list[Any]) -> None:
            row = list(row)
            for place in texts:
                row[place] = row[place] and as_spreadsheet_text(row[place])
            write_fields(file, row)

        with open_output(path) as file:
            _write(file, [*map(as_spreadsheet_text, columns)])
            yield write_line
        return
    rows: list[list[Any]] = []

    def flush() -> None:
        if rows:
            write_group([list(column) for column in zip(*rows, strict=True)])
            rows.clear()

    def write(row: list[Any]) -> None:
        rows.append(row)
        if len(rows) * len(row) >= GROUP_VALUES:
            flush()

    with open_parquet(path, columns) as write_group:
        try:
            yield write
        finally:  # a run that fails keeps its rows
            flush()


@contextmanager
def open_parquet(path: Path, columns: dict[str, type]) -> Iterator[Callable[[list[Any]], object]]:
    """Yield a function that writes a row group, given the values of each column."""
    arrow, parquet = (library(module, "Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    types = {float: arrow.float64(), int: arrow.int64(), str: arrow.string()}
    schema = arrow.schema([(name, types[kind]) for name, kind in columns.items()])
    with _writing(path), path.open("wb") as binary, parquet.ParquetWriter(binary, schema) as writer:
        yield lambda values: writer.write_table(arrow.table(values, schema=schema))
