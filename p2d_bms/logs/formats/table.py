"""What every format is read into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Row = list[str]
Cells = Sequence[str] | np.ndarray  # consecutive values of one column, as texts or as numbers

UNCALCULATED = "#FORMULA"  # stands for a spreadsheet's formula whose value was never stored


class Table(NamedTuple):
    rows: Callable[[], Iterator[Row]]  # yields a row for each line, from the start of the file
    # A format that stores columns can give runs of the chosen ones, so that numbers need not pass through text.
    runs: Callable[[Sequence[int]], Iterator[list[Cells]]] | None = None


def cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def filled_length(row: Row) -> int:
    """Return the row's length without the empty fields at its end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length
