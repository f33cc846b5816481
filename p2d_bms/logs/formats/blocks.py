"""Splitting thousands of lines of delimited text into fields at once.

Only plain lines are split here. `text.split` is the rule for all lines, and takes those that are not plain.
"""

from __future__ import annotations

import numpy as np

from p2d_bms.logs.formats.fields import MARGIN, NEWLINE, SPACE, Fields

_QUOTE = ord('"')
_LONGEST_PLAIN = 100_000  # bytes in a line; Python's `csv` refuses a field that is not much longer


class Block:
    """Whole lines. A plain line's fields are the `counts[line]` of `fields` that begin at `first[line]`."""

    def __init__(self, text: str, separator: str) -> None:
        self.separator = separator
        self._data = data = np.frombuffer(b"".join([MARGIN, text.encode(), MARGIN]), np.uint8)
        is_newline = data == NEWLINE
        if separator.startswith(" "):
            odd = self._split_at_blanks(is_newline)
        elif '"' in text:
            odd = self._split_with_quotes(is_newline)
        else:
            self._end_fields(np.flatnonzero(is_newline | (data == ord(separator))))
            odd = np.zeros(0, int)
        self.is_plain = self.lines.ends - self.lines.starts <= _LONGEST_PLAIN
        if "\0" in text:
            odd = np.append(odd, len(MARGIN) + np.flatnonzero(data[len(MARGIN) : -len(MARGIN)] == 0))
        self.is_plain[np.searchsorted(self.lines.ends, odd)] = False

    def columns(self, lines: np.ndarray, wanted: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and ends of fields, by column and line. Those beyond the end of a line are empty."""
        columns, counts = np.array(wanted)[:, None], self.counts[lines]
        places = columns + self.first[lines]
        starts, ends = (x.take(places, mode="clip") for x in (self.fields.starts, self.fields.ends))
        if (counts <= max(wanted)).any():
            ends = np.where(columns < counts, ends, starts)
        return starts, ends

    def _end_fields(self, ends: np.ndarray) -> None:
        """Set the fields and the lines from the places of the separators and newlines."""
        last = np.flatnonzero(self._data.take(ends) == NEWLINE)
        self.fields, self.lines = self._up_to(ends), self._up_to(ends[last])
        self.counts = np.diff(last, prepend=-1)
        self.first = last + 1 - self.counts

    def _up_to(self, ends: np.ndarray) -> Fields:
        starts = np.empty_like(ends)
        starts[0] = len(MARGIN)
        np.add(ends[:-1], 1, out=starts[1:])
        return Fields(self._data, starts, ends)

    def _split_with_quotes(self, is_newline: np.ndarray) -> np.ndarray:
        """Split lines whose quotes each begin or end a field. Return a place in each of the other lines."""
        data = self._data
        is_quote, is_end = data == _QUOTE, is_newline | (data == ord(self.separator))
        self._end_fields(np.flatnonzero(is_end))
        quoted = self._quoted()
        if 2 * np.count_nonzero(quoted) == np.count_nonzero(is_quote) and self._has_no_indented_field():
            is_odd = (self.counts == 1) & quoted[self.first]
        else:
            quotes = np.flatnonzero(is_quote)
            before = np.searchsorted(quotes, self.lines.starts)
            in_line, ends = np.diff(before, append=len(quotes)), self.fields.ends
            is_inside = (np.searchsorted(quotes, ends) - np.repeat(before, self.counts)) & 1 == 1
            self._end_fields(ends[~is_inside | is_newline[ends]])
            # In a line with a quote, the spaces that follow a separator belong to no field.
            starts = np.minimum(self.fields.stripped().starts, self.fields.ends)
            self.fields.starts = np.where(np.repeat(in_line > 0, self.counts), starts, self.fields.starts)
            quoted = self._quoted()
            is_odd = (2 * np.add.reduceat(quoted, self.first, dtype=int) != in_line) | (self.counts == 1)
        self.fields = Fields(data, self.fields.starts + quoted, self.fields.ends - quoted)
        return self.lines.ends[is_odd]

    def _quoted(self) -> np.ndarray:
        starts, last = self.fields.starts, self.fields.ends - 1
        return (self._data.take(starts) == _QUOTE) & (self._data.take(last) == _QUOTE) & (last > starts)

    def _has_no_indented_field(self) -> bool:
        return not (self._data.take(self.fields.starts) == SPACE).any()

    def _split_at_blanks(self, is_newline: np.ndarray) -> np.ndarray:
        """Split at runs of spaces. Return the places of the characters that call for the full rule."""
        data = self._data
        is_blank = data <= SPACE
        is_odd = (is_blank & ~is_newline & (data != SPACE) & (data != 0)) | (data > 126)
        if self.separator == " ":  # a space before a unit, or next to a slash, separates nothing
            is_slash = data == ord("/")
            is_odd[1:] |= is_blank[:-1] & (is_slash | (data == ord("[")) | (data == ord("(")))[1:]
            is_odd[:-1] |= is_slash[:-1] & is_blank[1:]
        else:
            is_blank[1:-1] &= is_blank[:-2] | is_blank[2:] | is_newline[1:-1]
        # An empty field at the end keeps the arrays from being empty. It belongs to no line.
        edges = np.append(np.flatnonzero(is_blank[1:] != is_blank[:-1]) + 1, [len(data) - len(MARGIN)] * 2)
        self.fields, self.lines = Fields(data, edges[::2], edges[1::2]), self._up_to(np.flatnonzero(is_newline))
        self.first = np.searchsorted(self.fields.starts, self.lines.starts)
        self.counts = np.diff(self.first, append=len(self.fields) - 1)
        return np.flatnonzero(is_odd)
