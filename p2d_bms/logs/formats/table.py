"""What every format is read into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.logs.formats.blocks import Block

Row = list[str]
Cells = Sequence[str] | np.ndarray  # consecutive values of one column, as texts or as numbers

UNCALCULATED = "#FORMULA"  # stands for a spreadsheet's formula whose value was never stored


class Channels(NamedTuple):
    """Signals that each have their own time stamps."""

    time_heading: str
    names: list[str]  # each is read as a column's heading
    load: Callable[[int], tuple[np.ndarray, np.ndarray]]  # gives one channel's times and values, in the file's order
    on_change: bool = False  # a value is recorded only when it changes, and holds until then
    began_s: float | None = None  # the Unix time from which the stamps count, if the file states it
    warnings: tuple[str, ...] = ()


class Table(NamedTuple):
    rows: Callable[[], Iterator[Row]]  # yields a row for each line, from the start of the file
    # A format that stores columns can give runs of the chosen ones, so that numbers need not pass through text.
    runs: Callable[[Sequence[int]], Iterator[list[Cells]]] | None = None
    channels: Channels | None = None  # in place of rows, where the signals do not share their time stamps
    stated: dict[str, Any] | None = None  # fields of `LogOptions` that the format settles, unless the user gives them
    warnings: tuple[str, ...] = ()
    blocks: Callable[[], Iterator[Block]] | None = None  # for delimited text, the lines of `rows`, many at a time


def duration_text(seconds: float) -> str:
    return "" if seconds != seconds else f"{'-' * (seconds < 0)}0:00:{abs(seconds):09.6f}"


def cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def filled_length(row: Row) -> int:
    """Return the row's length without the empty fields at its end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length
