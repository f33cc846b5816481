"""The number of cells in series, as far as a log's voltages show it."""

from __future__ import annotations

import math

import numpy as np

_GAIN_ERROR = 0.003  # the fraction by which a pack's voltage sensor is expected to differ from the sum of its cells'
_LARGE_GAIN_ERROR = 0.03  # the most by which it may differ
_TYPICAL_CELL_V = 3.9  # stands in for the cell's own voltages where no cell is given


class Bounds:
    """The counts N for which N times the lowest cell's voltage <= the sum <= N times the highest cell's."""

    def __init__(self, total: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> None:
        # The rows in which the cells are closest bound N best. A quantile leaves out readings that are stale.
        self.least, self.most = _ratio(total, highest, 0.7, 0.0), _ratio(total, lowest, 0.3, math.inf)

    def counts(self) -> range:
        """Return the whole numbers that fit. There are none unless both extremes are known."""
        if not self.least or math.isinf(self.most):
            return range(0)
        return range(math.ceil(self.least * (1 - _GAIN_ERROR)), math.floor(self.most * (1 + _GAIN_ERROR)) + 1)

    def allow(self, count: int) -> bool:
        if counts := self.counts():
            return count in counts
        return self.least * (1 - _LARGE_GAIN_ERROR) <= count <= self.most * (1 + _LARGE_GAIN_ERROR)

    def __str__(self) -> str:
        if counts := self.counts():
            return f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])
        if math.isinf(self.most):
            return f"at least {self.least:.1f}"
        return f"about {(self.least + self.most) / 2:.1f}" if self.least else f"at most {self.most:.1f}"


def _ratio(total: np.ndarray, cell: np.ndarray, quantile: float, default: float) -> float:
    known = (total > 0) & (cell > 0)
    return float(np.quantile(total[known] / cell[known], quantile)) if known.any() else default


def likely_count(pack_v: float, cell_v: float | None) -> int:
    """Return the count that a pack's typical voltage suggests. `cell_v` is the cell's OCV at half charge, if known."""
    return round(pack_v / (cell_v or _TYPICAL_CELL_V))
