"""A device's own time stamps: which readings are new, how old they are on arrival, and when its clock starts again."""

from __future__ import annotations

import logging
import math
import uuid
from collections import Counter, deque
from typing import Generic, TypeVar

from p2d_bms.bridging.link import KEPT_SAMPLES

log = logging.getLogger(__name__)

_DATES_S = 1e9, 1e10  # a stamp in this range, from 2001 on, is Unix time. Any other counts from the device's own zero
_CLOCK_ERROR_S = 10.0  # a device that sends Unix time may be this far behind the host without its readings being old
_FAR_OFF_S = 3600.0  # a stamp that leaps this far ahead of the last one, and of the host's clock, needs confirming
_LAG_CREEP = 0.1  # the usual lag of the stamps may grow by this fraction of the time that passes, as for a slow clock
# A new clock is accepted once so many readings agree on it, and have kept coming for so long. Readings that are only
# sent again come at once, and end at the last stamp.
_CONFIRMATIONS, _CONFIRMING_S = 3, 5.0

Item = TypeVar("Item")


def is_date(stamp_s: float) -> bool:
    return _DATES_S[0] <= stamp_s < _DATES_S[1]


class DeviceClock(Generic[Item]):
    """Follows the stamps of the current. Each `now_s` is the host's Unix time when that reading arrived."""

    def __init__(self, faults: Counter[str]) -> None:
        self._faults = faults
        self.last_s = math.nan
        self.epoch: str | None = None
        self._strays: deque[tuple[float, float, Item]] = deque(maxlen=KEPT_SAMPLES)  # perhaps those of a new clock
        self._usual_lag_s, self._lag_known_s = math.inf, 0.0

    def admit(self, stamp_s: float, now_s: float, item: Item) -> list[Item]:
        """Return the items that are now known to be new: this one, none, or all those of a new clock."""
        leaps = stamp_s - self.last_s > _FAR_OFF_S and stamp_s - now_s > _FAR_OFF_S
        if not (stamp_s <= self.last_s or leaps):
            self.last_s = stamp_s
            self._strays.clear()
            return [item]
        fault = "reading(s) of the current had a stamp that is repeated or out of order, and are left out"
        self._faults[fault] += 1
        if self._strays and stamp_s == self._strays[-1][0]:
            return []
        if self._strays and stamp_s < self._strays[-1][0]:
            self._strays.clear()
        if stamp_s == self.last_s or (is_date(stamp_s) and now_s - stamp_s > _CLOCK_ERROR_S):
            self._strays.clear()
            return []
        self._strays.append((stamp_s, now_s, item))
        if len(self._strays) < _CONFIRMATIONS or now_s - self._strays[0][1] < _CONFIRMING_S:
            return []
        log.warning("the device's clock has moved by %+.0f s, and is followed", self._strays[0][0] - self.last_s)
        items = [item for _, _, item in self._strays]
        self._faults[fault] -= len(items)
        self.last_s, self.epoch, self._usual_lag_s = stamp_s, uuid.uuid4().hex, math.inf
        self._strays.clear()
        return items

    def age_s(self, stamp_s: float, now_s: float) -> float:
        """Return how long a reading took to arrive, beyond the usual difference between the two clocks."""
        lag_s = now_s - stamp_s
        allowed_s = self._usual_lag_s + _LAG_CREEP * (now_s - self._lag_known_s)
        self._usual_lag_s = min(lag_s, allowed_s, _CLOCK_ERROR_S if is_date(stamp_s) else math.inf)
        self._lag_known_s = now_s
        return lag_s - self._usual_lag_s
