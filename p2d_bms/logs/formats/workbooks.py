"""Spreadsheets. xlsx is read row by row; the other formats whole."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

from p2d_bms.logs.formats.archives import MAX_BYTES_IN_MEMORY, Unpacked, check_size
from p2d_bms.logs.formats.table import UNCALCULATED, Row, Table, duration_text
from p2d_bms.logs.libraries import reading

_ROWS_WITH_FORMULAS = 200  # the number of leading rows that are checked for formulas without a stored value


def xlsx_sheets(source: Unpacked) -> dict[str, Table]:
    import openpyxl

    def cells(name: str, stored_values: bool) -> Iterator[tuple[Any, ...]]:
        with source.open() as file:
            with reading("xlsx workbook"):
                sheet = openpyxl.load_workbook(file, read_only=True, data_only=stored_values)[name]
                sheet.reset_dimensions()  # many programs write a sheet's dimensions wrongly
                remaining = sheet.iter_rows(values_only=True)
            while True:
                with reading("xlsx workbook"):
                    batch = list(islice(remaining, _ROWS_WITH_FORMULAS))
                if not batch:
                    return
                yield from batch

    def rows(name: str) -> Iterator[Row]:
        written = chain(list(islice(cells(name, False), _ROWS_WITH_FORMULAS)), repeat(()))
        for stored, formulas in zip(cells(name, True), written, strict=False):
            row = [_text(value) for value in stored]
            for k, (value, formula) in enumerate(zip(stored, formulas, strict=False)):
                if value is None and formula is not None:
                    row[k] = UNCALCULATED
            yield row

    with source.open() as file, reading("xlsx workbook"):
        names = [sheet.title for sheet in openpyxl.load_workbook(file, read_only=True).worksheets]
    return {name: Table(partial(rows, name)) for name in names}


def other_sheets(source: Unpacked) -> dict[str, Table]:
    from python_calamine import CalamineWorkbook

    def rows(sheet: list[list[Any]]) -> Iterator[Row]:
        return ([_text(value) for value in row] for row in sheet)

    check_size(source.size(), source.size(), MAX_BYTES_IN_MEMORY)
    with source.open() as file, reading(f"{source.format} workbook"):
        book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    return {name: Table(partial(rows, sheet)) for name, sheet in sheets.items()}


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.year <= 1904:
        # This is a time of day that has run past 24 hours. Excel counts days from 1904, or from 1900 with a leap day
        # that did not exist.
        day_zero = datetime.datetime(1899, 12, 31 if value < datetime.datetime(1900, 3, 1) else 30)
        value -= datetime.datetime(1904, 1, 1) if value.year == 1904 else day_zero
    if isinstance(value, datetime.timedelta):
        return duration_text(value.total_seconds())
    if type(value) is datetime.date:  # calamine gives a time stamp at midnight as a plain date
        return f"{value} 00:00:00"
    return "" if value is None else str(value)
