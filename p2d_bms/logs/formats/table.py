"""What every format is read into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Row = list[str]
Cells = Sequence[str] | np.ndarray  # a run of one column: texts, or numbers

UNCALCULATED = "#FORMULA"  # stands for a spreadsheet's formula whose value was never stored


class Table(NamedTuple):
    rows: Callable[[], Iterator[Row]]  # from the start, one for each line
    # A format that stores columns can give runs of the chosen ones, so that numbers need not pass through text.
    runs: Callable[[Sequence[int]], Iterator[list[Cells]]] | None = None


def cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def filled_length(row: Row) -> int:
    """Without the empty cells at its end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length
