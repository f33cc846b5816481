"""Noticing a clock that has passed through a float32, so that its stamps repeat and then leap."""

from __future__ import annotations

import math

from p2d_bms.live.records import Event

_COARSE_FROM_S = 2.0**24  # from here on, a float32 can't hold every second
_REPEATS = 2
_AGAIN_TICKS = 30


class Float32Stamps:
    def __init__(self) -> None:
        self._last_s, self._repeats, self._told_s, self._is_ruled_out = math.nan, 0, -math.inf, False

    def check(self, time_s: float) -> tuple[Event, ...]:
        if abs(time_s) < _COARSE_FROM_S:
            self._is_ruled_out = False
            return ()
        if self._is_ruled_out:
            return ()
        tick_s = math.ulp(time_s) * 2**29
        self._is_ruled_out |= time_s % tick_s != 0
        self._last_s, self._repeats = time_s, (self._repeats + 1) * (time_s == self._last_s)
        if self._is_ruled_out or self._repeats < _REPEATS or abs(time_s - self._told_s) < _AGAIN_TICKS * tick_s:
            return ()
        self._told_s = time_s
        message = (
            f"time_s repeats, and moves in steps of {tick_s:g} s, as a float32 of this size does. "
            "Charge is miscounted. Pack it as a float64, or count from the producer's start"
        )
        return (Event("coarse_time", message),)
