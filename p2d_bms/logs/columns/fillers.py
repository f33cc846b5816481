"""The values that loggers write where they have no reading, such as 6553.5 for a 16-bit field of all ones.

Any of them could also be a true reading. So one counts as a filler only if it lies far outside all the column's other
values.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

# The ends of 16-bit and 32-bit integers, and their neighbours, which stand for an error. Any power of ten scales them.
_ENDS = (32767, 32768, 65534, 65535, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1)
# All ones in fields with other scales: SAE J1939's current and voltage, and an 11-bit current in half amperes.
_OTHER_ENDS = (1676.75, 3276.75, 511.5)
# The ends of a byte, with and without the usual offset of 40 K; a DS18B20's error; J1939's all ones; absolute zero.
_TEMPERATURES = (127, -127, -128, 214, 215, 254, 255, -40, -50, -99, -99.9, 1774.96875, -273, -273.1, -273.15)
_BEYOND = 1.25  # a filler is more than this many times as large as any reading
_FAR_BEYOND = 3.0  # the same for a row of nines, since a current may well be set to 999 mA
_BRIEF = 0.02  # a voltage of zero is a filler if it makes up at most this fraction of the readings
_BEYOND_K = 20.0  # a temperature's filler is further than this from any reading


def _is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"9{3,}(\.9+)?", f"{abs(value):.12g}"))


@lru_cache(maxsize=1024)
def _may_be_filler(value: float, quantity: str | None) -> bool:
    size = abs(value)
    if size == 0:
        return quantity == "voltage"
    if (quantity == "temperature" and round(value, 5) in _TEMPERATURES) or _is_nines(value) or size in _OTHER_ENDS:
        return True
    if 1000 < size < 6553 and round(size % 100, 3) in (53.4, 53.5):
        return True  # 6553.5 less a round offset, as in GB/T 32960
    return size > 3 and any(math.isclose(size * 10**k, end, rel_tol=1e-7) for k in range(7) for end in _ENDS)


class Range:
    """The range of one column's readings, and the possible fillers outside it."""

    def __init__(self, quantity: str | None) -> None:
        self.low, self.high = math.inf, -math.inf
        self._quantity, self._not_zero = quantity, 0
        self._suspects: Counter[float] = Counter()

    def add(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        while len(values):
            low, high = float(values.min()), float(values.max())
            suspect = next((x for x in (low, high) if _may_be_filler(x, self._quantity)), None)
            if suspect is None:
                self.low, self.high = min(self.low, low), max(self.high, high)
                self._not_zero += int(np.count_nonzero(values))
                return
            others = values[values != suspect]
            self._suspects[suspect] += len(values) - len(others)
            values = others

    def add_with_ends(self, values: np.ndarray, low: float, high: float, not_zero: int) -> None:
        """Add values whose ends and count are known. A value within the range so far cannot be a filler."""
        if (low < self.low and _may_be_filler(low, self._quantity)) or (
            high > self.high and _may_be_filler(high, self._quantity)
        ):
            self.add(values)
        elif low <= high:  # they are NaN if all values are
            self.low, self.high, self._not_zero = min(self.low, low), max(self.high, high), self._not_zero + not_zero

    def fillers(self) -> dict[float, int]:
        """Return each filler, and the number of times that it came."""
        return {value: count for value, count in self._suspects.items() if self._is_filler(value, count)}

    def _is_filler(self, value: float, count: int) -> bool:
        if value == 0:  # a voltage that stays at zero for long is a sensor's fault, which the estimator flags
            return self.low > self.high / 3 and count <= _BRIEF * self._not_zero
        if self._quantity == "temperature":
            return not self.low - _BEYOND_K <= value <= self.high + _BEYOND_K if self._not_zero else abs(value) > 50
        largest = max(-self.low, self.high, 0.0)
        if _is_nines(value):
            return abs(value) > _FAR_BEYOND * largest and count < self._not_zero
        return abs(value) > _BEYOND * largest


def add_columns(ranges: Iterable[Range], columns: np.ndarray) -> None:
    """Add each row of `columns` to its range."""
    if columns.size:
        lows, highs = np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)
        counts = ((columns > 0) | (columns < 0)).sum(axis=1, dtype=np.int32)
        for found, *column in zip(ranges, columns, lows.tolist(), highs.tolist(), counts.tolist(), strict=True):
            found.add_with_ends(*column)


def without_fillers(values: np.ndarray) -> np.ndarray:
    found = Range(None)
    found.add(values)
    return np.where(np.isin(values, list(found.fillers())), np.nan, values)
