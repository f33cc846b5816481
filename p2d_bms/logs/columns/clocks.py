"""Reading many dates or durations at once, however they are spelled.

Neighbouring rows mostly differ only in their minutes and seconds. So the full rules of `values` read the hour once, and
the minutes and seconds are added in bulk.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from p2d_bms.constants import HOUR
from p2d_bms.logs.columns.decimals import POWERS, plain_numbers
from p2d_bms.logs.formats.fields import WIDEST, Fields
from p2d_bms.logs.formats.table import Cells

_ZERO, _COLON, _POINT, _COMMA = b"0:.,"
_MOST_DECIMALS = 12  # of a second
_FEWEST_ROWS = 6  # an hour with fewer rows is read faster row by row
_PROBE, _PROBE_S = ":12:34{}5", 754.5  # a reader that adds this much for this text takes it for minutes and seconds

_Read = Callable[[str], float | tuple[float, float]]


def seconds(read: _Read, texts: Cells, days: Cells | None = None) -> np.ndarray:
    """Return a row for each text, with what `read` gives for it. `days` are dates that are to precede the texts."""

    def whole(row: int, text: str) -> float | tuple[float, float]:
        return read(text if days is None else f"{str(days[row]).strip()} {text.strip()}")

    if not isinstance(texts, Fields) or not isinstance(days, Fields | None):
        return np.array([whole(row, str(text)) for row, text in enumerate(texts)]).reshape(len(texts), -1)
    before, after, marks, minutes_s, seconds_s = _parts(texts)
    is_new = before.changes() | after.changes() | (days.changes() if days else False)
    is_new[1:] |= marks[1:] != marks[:-1]
    found = np.empty((np.size(read("")), len(texts)))
    single: list[int] = []
    for start, end in pairwise([*np.flatnonzero(is_new).tolist(), len(texts)]):
        if marks[start] and end - start >= _FEWEST_ROWS:
            head, tail, mark = before[start], after[start], chr(marks[start])
            hour, probe = (np.ravel(whole(start, head + x.format(mark) + tail)) for x in (":00:00{}0", _PROBE))
            if np.isfinite(hour).any() and np.array_equal(hour + _PROBE_S, probe, equal_nan=True):
                # The time of day is summed first, as `read` does, so that the result is rounded alike.
                hours_s = HOUR * int(re.split(r"\D", head)[-1] or 0)
                found[:, start:end] = (hour[:, None] - hours_s) + (
                    hours_s + minutes_s[start:end] + seconds_s[start:end]
                )
                continue
        single += range(start, end)
    if single:
        found[:, single] = np.array([*map(whole, single, texts[np.array(single)])]).T
    return found.T


def _parts(texts: Fields) -> tuple[Fields, Fields, np.ndarray, np.ndarray, np.ndarray]:
    """Cut the :mm:ss.f out of each text.

    Return what is before it, what is after it, its decimal mark, its minutes in seconds, and its seconds. The mark is
    zero where the text has no such part.
    """
    data, ends = texts.data, texts.ends
    colon = texts.starts + (texts.matrix() == _COLON).argmax(axis=1)
    first, tens_min, ones_min, second, tens_s, ones_s, mark = (data.take(colon + k) for k in range(7))
    tens_min, ones_min, tens_s, ones_s = (x - _ZERO for x in (tens_min, ones_min, tens_s, ones_s))
    fits = (first == _COLON) & (second == _COLON) & (tens_min < 6) & (ones_min < 10) & (tens_s < 6) & (ones_s < 10)
    decimals = (Fields(data, colon + 7, ends).matrix() - _ZERO < 10).argmin(axis=1)
    decimals *= (mark == _POINT) | (mark == _COMMA) | (mark == _COLON)
    stop = colon + 6 + decimals + (decimals > 0)
    following = data.take(stop)
    fits &= (stop == ends) | ((stop < ends) & (following - _ZERO >= 10) & (following != _POINT) & (following != _COLON))
    fits &= (decimals <= _MOST_DECIMALS) & (ends - texts.starts < WIDEST)
    seconds_s = 10.0 * tens_s + ones_s
    if decimals.any():
        power = POWERS.take(decimals, mode="clip")
        fraction = np.where(decimals > 0, plain_numbers(Fields(data, stop - decimals, stop), "."), 0)
        seconds_s = (seconds_s * power + fraction) / power
    before, after = Fields(data, texts.starts, colon), Fields(data, stop, np.maximum(stop, ends))
    return before, after, np.where(decimals > 0, mark, _POINT) * fits, 600.0 * tens_min + 60.0 * ones_min, seconds_s
