"""The wanted columns of a table of texts, in runs of rows, without the rows that are cut short or too long."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from statistics import mode

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.columns.layout import Layout, check_idle_lines
from p2d_bms.logs.formats import text
from p2d_bms.logs.formats.blocks import Block
from p2d_bms.logs.formats.fields import MARGIN, SPACE, Fields
from p2d_bms.logs.formats.table import Cells, Row, cell, filled_length

Run = tuple[Sequence[int] | np.ndarray, list[Cells]]  # the rows' line numbers, and each wanted column


class TextRuns:
    def __init__(self, layout: Layout, wanted: list[int], drop: Callable[[int, Row], None]) -> None:
        """`drop` is told the line number and the fields of each row that is left out for its length."""
        self._layout, self._wanted, self._drop = layout, wanted, drop
        self._width = width = mode(map(filled_length, layout.sample))
        if width > len(layout.header) and any(layout.header):
            raise InputError(
                f"its rows have {width} fields under {len(layout.header)} headings. If commas both separate "
                "and mark decimals, export it with another separator"
            )
        self._most = max(width, len(layout.header))
        self._last_line = layout.first_row  # the number of the last line with data
        self._short: Row | None = None  # that line's fields, if they are too few for the last row of a file

    def by_rows(self, run_rows: int) -> Iterator[Run]:
        rows = self._layout.rows()
        lines: list[int] = []
        batch: list[Row] = []
        following = next(rows, None)
        while following:
            (line, row), following = following, next(rows, None)
            if self._is_too_long(row) or (not following and len(row) < self._width):
                self._drop(line, row)
            else:
                lines.append(line)
                batch.append([cell(row, k) for k in self._wanted])
            if batch and (len(batch) == run_rows or not following):
                yield lines, list(zip(*batch, strict=True))
                lines, batch = [], []

    def by_blocks(self, blocks: Iterator[Block]) -> Iterator[Run]:
        """Yield the same rows as `by_rows`. Each run is held back until it is known not to end the file."""
        held: Run | None = None
        done = 0
        for block in blocks:
            run = self._run(block, done + 1)
            done += len(block.lines)
            if len(run[0]):
                yield from [held] if held else []
                held = run
        if held and self._short:
            self._drop(self._last_line, self._short)
            held = held[0][:-1], [cells[:-1] for cells in held[1]]
        if held and len(held[0]):
            yield held

    def _is_too_long(self, row: Row) -> bool:
        return len(row) > self._most and filled_length(row) > self._most

    def _surely_data(self, block: Block) -> np.ndarray:
        """Mark the plain lines that cannot be blank, a repeated header, a row above indented ones, or too long."""
        layout, lines, at = self._layout, np.arange(len(block.lines)), self._layout.columns["current"]
        data, is_sure = block.fields.data, block.is_plain.copy()
        for k, starts, ends in zip(keys := [at, *range(layout.indent)], *block.columns(lines, keys), strict=True):
            field = Fields(data, starts, ends).stripped()
            is_sure &= (field.starts < field.ends) == (k == at)
            if k == at:
                first, of_header = data.take(field.starts), (cell(layout.header, at).lstrip(" ") + " ").encode()[0]
                is_sure &= (first > SPACE) & (first < 127) & (first != of_header)
        if len(long := np.flatnonzero(block.counts > self._most)):
            first, counts = block.first[long], block.counts[long]
            beyond = block.fields.ends[first + counts - 1] - block.fields.starts[first + self._most]
            is_sure[long] &= beyond == counts - self._most - 1  # they end in nothing but separators
        return is_sure

    def _run(self, block: Block, first_line: int) -> Run:
        """Take the lines that are surely data in bulk, and the others one by one."""
        layout, is_kept = self._layout, self._surely_data(block)
        skipped = max(layout.first_row + 1 - first_line, 0)
        is_kept[:skipped] = False
        sure, doubtful = np.flatnonzero(is_kept), skipped + np.flatnonzero(~is_kept[skipped:])
        sure_before = np.append(0, first_line + sure)[np.searchsorted(sure, doubtful)]
        others: dict[int, Row] = {}
        for k, line, before in zip(doubtful.tolist(), block.lines[doubtful], sure_before.tolist(), strict=True):
            if not layout.may_be_data(row := text.split(line, block.separator)):
                check_idle_lines(first_line + k - max(self._last_line, before))
                continue
            self._last_line, self._short = first_line + k, row if len(row) < self._width else None
            if self._is_too_long(row):
                self._drop(first_line + k, row)
            else:
                others[k] = row
        if len(sure) and first_line + (k := int(sure[-1])) > self._last_line:
            row = text.split(block.lines[k], block.separator)
            self._last_line, self._short = first_line + k, row if len(row) < self._width else None
        is_kept[list(others)] = True
        kept, data = np.flatnonzero(is_kept), block.fields.data
        starts, ends = block.columns(kept, self._wanted)
        if others:  # their fields are put after the block's bytes
            added = [cell(row, k).encode() for k in self._wanted for row in others.values()]
            lengths, places = np.array([*map(len, added)]), np.searchsorted(kept, list(others))
            ends[:, places] = (len(data) + np.cumsum(lengths)).reshape(len(ends), -1)
            starts[:, places] = ends[:, places] - lengths.reshape(len(ends), -1)
            data = np.frombuffer(b"".join([data.tobytes(), *added, MARGIN]), np.uint8)
        return first_line + kept, [Fields(data, *edges) for edges in zip(starts, ends, strict=True)]
