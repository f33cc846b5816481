"""Whether the voltage agrees with the current's sign. `inspect` and `replay` warn by this check, and `fit` stops."""

from __future__ import annotations

import numpy as np

from p2d_bms.logs.checks.intervals import Intervals
from p2d_bms.logs.columns.spool import CURRENT, VOLTAGE

_LEAST_SWING_V = 0.02  # a voltage that moves less than this shows nothing
_SWING_ROWS = 100  # the number of rows in each block within which current and voltage are correlated
_OPPOSED = -0.4  # a correlation of current and voltage below this means that the current's sign is wrong
_DRIFTS_AGAINST = -0.6  # so does one of charge and voltage below this, if the current's steps do not say otherwise
_ONE_WAY = 0.2  # that counts only if the net charge ranges over this fraction of the throughput


class SignCheck:
    """The voltage steps in the direction of a step of current, and drifts in the direction in which charge flows."""

    def __init__(self) -> None:
        self._along = self._against = self._drift = self._movement = self._passed = 0.0
        self._skewed, self._swings = np.zeros(2), np.zeros(3)
        self._low, self._high = np.full(3, np.inf), np.full(3, -np.inf)  # of current, voltage and net charge
        self._last: np.ndarray | None = None  # the last row with a voltage
        self._ends = np.zeros(2)  # the net charge and the number of holes so far
        self._path_v = 0.0  # the sum of the voltage's changes outside holes
        self._moments = np.zeros((3, 3))  # the sums of the products of 1, the net charge, and that sum

    def add(self, x: Intervals, charges: np.ndarray) -> None:
        has_holes = x.is_long.any()
        charges = charges * ~x.is_long if has_holes else charges
        net = self._ends[0] + np.cumsum(charges)
        holes = self._ends[1] + (np.cumsum(x.is_long) if has_holes else np.zeros(len(net)))
        columns = np.array([x.rows[:, CURRENT], x.rows[:, VOLTAGE], net, holes])
        self._ends, self._passed = columns[2:, -1], self._passed + np.abs(charges).sum()
        self._low = np.fmin(self._low, np.fmin.reduce(columns[:3], axis=1))
        self._high = np.fmax(self._high, np.fmax.reduce(columns[:3], axis=1))
        if not (has_voltage := np.isfinite(columns[1])).all():
            columns = columns.compress(has_voltage, axis=1)
        if not columns.size:
            return
        di, dv, _, holes = np.diff(columns, prepend=columns[:, :1] if self._last is None else self._last)
        current, dv, self._last = columns[0], dv.clip(-1, 1) * (holes == 0), columns[:, -1:]
        response = di * dv * (np.abs(di) > 0.1 * np.abs(current).max())
        self._along += response[response > 0].sum()
        self._against -= response[response < 0].sum()
        self._drift += current @ dv
        self._movement += np.abs(current) @ np.abs(dv)
        self._skewed += [di[:-1] @ dv[1:], di[1:] @ dv[:-1]]
        terms = np.array([np.ones(len(dv)), columns[2], self._path_v + np.cumsum(dv)])
        self._moments += terms @ terms.T
        self._path_v = terms[2, -1]
        # The correlation within blocks of rows shows the sign even where the voltage lags the current by a few rows.
        blocks = columns[:2, : len(dv) // _SWING_ROWS * _SWING_ROWS].reshape(2, -1, _SWING_ROWS)
        blocks = blocks[:, (np.diff(np.sign(np.diff(blocks[0]))) != 0).sum(axis=1) > _SWING_ROWS / 8]
        amps, volts = (blocks - blocks.mean(axis=2, keepdims=True)).reshape(2, -1)
        self._swings += [amps @ volts, amps @ amps, volts @ volts]

    @property
    def _largest_a(self) -> float:
        return float(max(-self._low[0], self._high[0]))

    @property
    def _is_unsigned(self) -> bool:
        return bool(min(-self._low[0], self._high[0]) < 0.01 * self._largest_a)

    @property
    def _is_skewed(self) -> bool:
        """Whether the voltage responds a row early or late."""
        return bool(self._skewed.max() > 3 * (self._along + self._against) > 0)

    def lacks_a_sign(self) -> bool:
        """Whether the current has one sign, although the voltage shows both charge and discharge."""
        weaker, stronger = sorted([self._along, self._against])
        is_mixed = weaker > 0.1 * stronger > 0.01 * self._largest_a
        return bool(
            self._high[1] - self._low[1] > _LEAST_SWING_V and self._is_unsigned and is_mixed and not self._is_skewed
        )

    def is_wrong(self) -> bool:
        if not self._high[1] - self._low[1] > _LEAST_SWING_V:
            return False
        along, against, least = self._along, self._against, 0.01 * self._largest_a
        both, amps, volts = self._swings
        if both < _OPPOSED * np.sqrt(amps * volts) and along < 3 * against:
            return True
        if self._is_skewed or along > 3 * against + least:
            return False
        falls = self._is_unsigned and not along and self._drift < -0.5 * self._movement
        lags = self._skewed[0] < -3 * (along + against) - least
        return bool(against > 3 * along + least or falls or lags or self._drifts_against())

    def _drifts_against(self) -> bool:
        count, sums = self._moments[0, 0], self._moments[0, 1:]
        (charge, both), (_, volts) = self._moments[1:, 1:] - np.outer(sums, sums) / count
        is_one_way = self._high[2] - self._low[2] > _ONE_WAY * self._passed > 0
        return bool(is_one_way and both < _DRIFTS_AGAINST * np.sqrt(max(charge * volts, 0)) < 0)
