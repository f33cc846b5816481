"""From readings, which come in any order and at any pace, to samples.

Each reading of the current makes a sample, and has flowed since the one before. Any other reading joins the sample
that is nearest in time, and only that one, so that an old value is never passed as new.

A name that ends in `at` is a time by `elapsed_s`. Samples are timed by the device's stamps if the map names them, and
otherwise by the host's Unix time on arrival.
"""

from __future__ import annotations

import logging
import math
from collections import Counter, deque
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

from p2d_bms import gaps
from p2d_bms.live.records import Sample
from p2d_bms.logs.map_keys import ROLES, sample_of
from p2d_bms.mqtt.payloads import Readings
from p2d_bms.mqtt.reorder import ReorderBuffer
from p2d_bms.mqtt.stamps import DeviceClock
from p2d_bms.mqtt.topic_map import Source, TopicMap

log = logging.getLogger(__name__)

_PERIOD_S = 5.0  # the interval between readings of the current, until one has been seen
_INTERVALS = 5  # the usual interval is the median of so many
_MISSED_INTERVALS = 4  # a pause that lacks more readings than this is a gap, unless it is within gaps.NEVER_A_GAP_S
_SKIPPED_INTERVALS = 1.5  # a stamp that is more usual intervals than this after the last one has skipped a reading
_SLOWEST_S = 120.0  # gaps that keep coming become the usual interval, but only up to this
_TOGETHER_S = 0.05  # unstamped readings of the current that arrive within this time of each other were held up
_LONGEST_BURST_S = 1.0  # the longest that such readings are collected for
_TEMPERATURE_SKEW_S = 30.0  # a temperature changes slowly, so it may be this much older than its current
_AFTER_BIRTH_S = 2.0  # ESPHome repeats each sensor's last value just after its birth message
_HOLD_PERIOD_S = 1.0  # the interval between samples while a current is held
_STALE_INTERVALS, _STALE_S = 3, (5.0, 900.0)  # a reading is stale after so many intervals, within these bounds


class Made(NamedTuple):
    sample: Sample
    read_at: float  # when the device read its current, or minus infinity if that is unknown


class _Reading(NamedTuple):
    time_s: float
    value: float


@dataclass
class _Pending:
    """A reading of the current that waits for the other values, or several readings that arrived together."""

    time_s: float
    first_at: float
    last_at: float
    read_at: float
    currents_a: list[float]
    others: dict[Source, _Reading] = field(default_factory=dict)


class Sampler:
    def __init__(self, topic_map: TopicMap, faults: Counter[str], unix_offset_s: float) -> None:
        """`unix_offset_s` converts a time by `elapsed_s` to Unix time."""
        self._map, self._faults, self._unix_offset_s = topic_map, faults, unix_offset_s
        self._current = topic_map.sources[0]
        self._clock: DeviceClock[Readings] | None = DeviceClock(faults) if topic_map.time_key else None
        self._offset_s = math.nan if self._clock else unix_offset_s  # from `elapsed_s` to the samples' time
        self._reordering: ReorderBuffer | None = None
        self._pending: _Pending | None = None
        self._early: dict[Source, _Reading] = {}  # readings that wait for the next current
        self._used: dict[Source, float] = {}  # the time of each source's last reading that went into a sample
        self._intervals: deque[float] = deque(maxlen=_INTERVALS)
        self._sampled_s = math.nan
        self._epoch: str | None = None
        self._held_a: float | None = None
        self._heard_at = self._current_at = self._born_at = -math.inf
        self.is_offline = False  # the device's last will has come, and no reading of the current since

    def resume_after(self, last_s: float) -> None:
        """Carry on from the daemon's last sample, so that a message that the broker sends again is known as old."""
        if self._clock:
            self._clock.last_s = self._sampled_s = last_s

    @property
    def waiting(self) -> int:
        """The most samples that can still come from the messages that have been taken."""
        return (len(self._pending.currents_a) if self._pending else 0) + len(self._reordering or ())

    @property
    def stale_s(self) -> float:
        """The age at which a reading, and the estimate that follows from it, is no longer live."""
        return min(max(_STALE_INTERVALS * self._longest_usual_s, _STALE_S[0]), _STALE_S[1])

    @property
    def _usual_s(self) -> float:
        return median_low(self._intervals) if self._intervals else self._map.period_s or _PERIOD_S

    @property
    def _longest_usual_s(self) -> float:
        return max(self._usual_s, self._map.period_s or 0.0)

    @property
    def _wait_s(self) -> float:
        """How long after a reading of the current another value still belongs to it."""
        return min(self._map.max_skew_s, self._usual_s / 2)

    @property
    def _together_s(self) -> float:
        return 0.0 if self._clock else min(_TOGETHER_S, self._usual_s / 4)

    def take(self, readings: Readings) -> list[Made]:
        """Take one message's readings, and return the samples that are then complete."""
        made, stamp_s = self._reorder_if_due(readings.at), readings.stamp_s
        if readings.is_retained and not (self._clock and stamp_s is not None and stamp_s > self._clock.last_s):
            return made
        if self._reordering:
            self._reordering.add(readings)
        elif (
            self._clock
            and stamp_s is not None
            and self._current in readings.values
            and stamp_s - self._clock.last_s > _SKIPPED_INTERVALS * (self._usual_s if self._intervals else 0)
        ):
            self._reordering = ReorderBuffer(readings, self._clock.last_s, stamp_s)
        else:
            made += self._take_in_order(readings)
        return made

    def _reorder_if_due(self, now: float) -> list[Made]:
        if not (self._reordering and self._reordering.is_due(now)):
            return []
        held, self._reordering = self._reordering.in_order(), None
        return [made for readings in held for made in self._take_in_order(readings)]

    def _take_in_order(self, readings: Readings) -> list[Made]:
        made = self._close_if_due(readings.at)
        if readings.is_online is False:
            self.is_offline = True
            return made + self.interrupt()
        if readings.is_online and not self._clock:
            self._born_at = readings.at
        if not readings.values:
            return made
        if readings.at - self._born_at < _AFTER_BIRTH_S:
            self._faults["message(s) followed the device's birth message, may repeat old values, and are left out"] += 1
            return made
        self._heard_at = readings.at
        if math.isnan(readings.values.get(self._current, math.nan)):
            if self._current in readings.values:
                self._held_a = None
            self._take_others(readings)
            return made
        admitted = [readings]
        if self._clock and readings.stamp_s is not None:
            admitted = self._clock.admit(readings.stamp_s, readings.at + self._unix_offset_s, readings)
        for each in admitted:
            made += self._take_current(each)
            self._take_others(each)
        return made

    def poll(self, now: float) -> list[Made]:
        """Return the samples that the passing of time completes."""
        made, hold_s = self._reorder_if_due(now) + self._close_if_due(now), self._map.current_hold_s
        if hold_s is None or now - self._heard_at > hold_s:
            self._held_a = None
        if self._held_a is not None and now - self._current_at >= _HOLD_PERIOD_S:
            made += self._take_current(Readings(now, False, {self._current: self._held_a}))
        return made

    def interrupt(self) -> list[Made]:
        """Return the pending samples, when messages may be missed from here on."""
        self._held_a = None
        made = self._reorder_if_due(math.inf) + self._close()
        self._early.clear()
        return made

    def _take_current(self, readings: Readings) -> list[Made]:
        at, current_a, pending = readings.at, readings.values[self._current], self._pending
        time_s, read_at = at + self._unix_offset_s, -math.inf if readings.is_queued else at
        if self._clock and readings.stamp_s is not None:
            time_s, read_at = readings.stamp_s, read_at - self._clock.age_s(readings.stamp_s, time_s)
            self._offset_s = time_s - at
        self._held_a, self._current_at, self.is_offline = current_a, at, False
        made = []
        if pending and at - pending.last_at < self._together_s and at - pending.first_at < _LONGEST_BURST_S:
            pending.currents_a.append(current_a)
            pending.time_s, pending.last_at, pending.read_at = time_s, at, read_at
        else:
            made = self._close()
            pending = self._pending = _Pending(time_s, at, at, read_at, [current_a])
        if self._clock and self._clock.epoch != self._epoch:  # no time on the old clock can be compared with this one
            self._epoch, self._sampled_s = self._clock.epoch, math.nan
            self._used.clear()
            self._early.clear()
        for source, reading in list(self._early.items()):
            is_slow = ROLES[source.role] == "temperature"
            if reading.time_s - time_s > self._wait_s:  # stamped topics need not arrive in the order of their stamps
                continue
            del self._early[source]
            if time_s - reading.time_s <= max(self._map.max_skew_s, _TEMPERATURE_SKEW_S * is_slow):
                pending.others[source] = reading
            else:
                fault = f"reading(s) of {source.role} were more than max_skew_s from any current, and are left out"
                self._faults[fault] += 1
        return made

    def _take_others(self, readings: Readings) -> None:
        if readings.stamp_s is None and readings.is_queued:
            return
        time_s = readings.at + self._offset_s if readings.stamp_s is None else readings.stamp_s
        for source, value in readings.values.items():
            if source is self._current or math.isnan(value + time_s) or time_s <= self._used.get(source, -math.inf):
                continue
            if self._pending and self._belongs(self._pending, source, time_s):
                self._pending.others[source] = _Reading(time_s, value)
            else:
                self._early[source] = _Reading(time_s, value)

    def _belongs(self, pending: _Pending, source: Source, time_s: float) -> bool:
        """Return whether a reading is the one of its source that is nearest to the pending current."""
        skew_s, other = abs(time_s - pending.time_s), pending.others.get(source)
        if len(pending.currents_a) > 1 and skew_s < self._together_s:
            return True  # of readings that were held up, the last to arrive is the newest
        return skew_s <= self._wait_s and (other is None or skew_s < abs(other.time_s - pending.time_s))

    def _close_if_due(self, now: float) -> list[Made]:
        if not (pending := self._pending):
            return []
        waited_s = now - pending.last_at
        near = sum(abs(x.time_s - pending.time_s) <= self._wait_s / 4 for x in pending.others.values())
        is_complete = near == len(self._map.sources) - 1
        return self._close() if waited_s >= (self._together_s if is_complete else self._wait_s) else []

    def _close(self) -> list[Made]:
        pending, self._pending = self._pending, None
        if pending is None:
            return []
        *earlier_a, current_a = pending.currents_a
        if math.isnan(self._sampled_s):
            earlier_a = []
        step_s = self._step_s(pending.time_s - self._sampled_s, len(earlier_a) + 1)
        self._sampled_s = pending.time_s
        self._used |= {source: reading.time_s for source, reading in pending.others.items()}
        readings: dict[str, list[float]] = {}
        for source in self._map.sources[1:]:
            reading = pending.others.get(source)
            readings.setdefault(source.role, []).append(reading.value if reading else math.nan)
        unread = {role: [math.nan] * len(values) for role, values in readings.items()}
        more = {"current_for_s": min(step_s, gaps.MAX_INTERVAL_S), "series": self._map.series, "epoch": self._epoch}
        return [
            *(
                Made(sample_of(pending.time_s - (len(earlier_a) - k) * step_s, x, unread, **more), -math.inf)
                for k, x in enumerate(earlier_a)
            ),
            Made(sample_of(pending.time_s, current_a, readings, **more), pending.read_at),
        ]

    def _step_s(self, pause_s: float, count: int) -> float:
        """Return the time that each of `count` readings stands for, which came together after a pause.

        They share the pause evenly, unless they are too few for it. Then each stands for the usual interval, and the
        daemon takes the rest as a gap.
        """
        usual_s, longest_s = self._usual_s, self._longest_usual_s
        if math.isnan(pause_s):
            return longest_s
        is_gap = pause_s - count * longest_s > max(gaps.NEVER_A_GAP_S, _MISSED_INTERVALS * longest_s)
        self._intervals.append(min(pause_s / count, _SLOWEST_S if is_gap else math.inf))
        if is_gap:
            log.warning(
                "no current came for %.0f s, which is a gap. If the device is only slow, give period_s in the map, "
                "or current_hold_s if it sends only changes",
                pause_s - count * usual_s,
            )
            return usual_s
        if count > 1 and pause_s > _STALE_S[0] + longest_s:
            log.warning("%d readings of the current came at once, and are spread over the last %.0f s", count, pause_s)
        return pause_s / count
