"""Putting stamped messages back in order.

A device that connects again may publish a new reading before those that it could not send meanwhile. So a reading that
follows missing ones waits a moment for them, and so does all that comes after it.
"""

from __future__ import annotations

from p2d_bms.bridging.link import KEPT_SAMPLES
from p2d_bms.mqtt.payloads import Readings

_WAIT_S = 1.0  # the wait ends when none of the missing readings has come for this long


class ReorderBuffer:
    def __init__(self, first: Readings, last_s: float, first_s: float) -> None:
        """`first` has the stamp `first_s`, and the readings between `last_s` and that are missing."""
        self._last_s, self._first_s = last_s, first_s
        self._held, self._until = [(first_s, first)], first.at + _WAIT_S

    def __len__(self) -> int:
        return len(self._held)

    def add(self, readings: Readings) -> None:
        order_s = self._held[-1][0]  # a message without a new stamp stays behind the one that it followed
        if readings.stamp_s is not None and readings.stamp_s > self._last_s:
            order_s = readings.stamp_s
            if order_s < self._first_s:
                self._until = readings.at + _WAIT_S
        self._held.append((order_s, readings))

    def is_due(self, now: float) -> bool:
        return now >= self._until or len(self._held) >= KEPT_SAMPLES

    def in_order(self) -> list[Readings]:
        return [readings for _, readings in sorted(self._held, key=lambda pair: pair[0])]
