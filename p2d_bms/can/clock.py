"""The time of a frame, from the interface's time stamps and the host's clock."""

from __future__ import annotations

import math
import time

from p2d_bms.bridging.clock import elapsed_s

_STEP_S = 2.0  # a time stamp that is further than this from its expected value means that a clock has stepped


class BusClock:
    """Converts the interface's time stamps, which are more precise than the host's, to Unix time without steps."""

    def __init__(self) -> None:
        self._offset_s, self._last_s, self._last_at, self._last_awake_at = math.nan, 0.0, 0.0, 0.0
        self._behind_s = 0.0  # how long the last frame had waited to be read. Later stamps may catch up by so much

    def time_of(self, stamp_s: float) -> float:
        now, awake_at = elapsed_s(), time.monotonic()
        moved_s, waited_s = stamp_s + self._offset_s - self._last_s, now - self._last_at
        suspended_s = waited_s - (awake_at - self._last_awake_at)  # an adapter's own clock may have stopped then
        if math.isnan(moved_s):
            self._offset_s = 0.0 if abs(time.time() - stamp_s) < _STEP_S else time.time() - stamp_s
        elif suspended_s - _STEP_S < moved_s < waited_s + self._behind_s + _STEP_S and stamp_s != 0:
            self._behind_s = max(self._behind_s + waited_s - moved_s, 0.0)
        else:  # the interface's clock has stepped or stopped, or it gives no stamps
            self._offset_s = self._last_s + waited_s - stamp_s
        self._last_s, self._last_at, self._last_awake_at = stamp_s + self._offset_s, now, awake_at
        return self._last_s
