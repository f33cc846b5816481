"""From frames, whose signals come at different rates, to samples. A capture and the live bridge share this.

Each reading of the current has flowed since the one before, and a sample has their mean. Any other reading goes into
one sample only, so that an old one is never passed as new.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from p2d_bms import gaps
from p2d_bms.live.records import Sample
from p2d_bms.logs.captures.dbc import Key
from p2d_bms.logs.captures.mapping import Mapping
from p2d_bms.logs.captures.senders import LiveChoice, Router, Sender, left_out
from p2d_bms.logs.captures.sources import MessageReader, Source
from p2d_bms.logs.map_keys import EXTREMES, ROLES, sample_of

_GAP_INTERVALS = 5  # a pause in the current's readings of more than this many usual intervals is a gap


class Sampler:
    """Collects the readings in frames into samples.

    A sample's `cell_temperatures_c` has a value for each temperature sensor, and its `current_for_s` is always set.
    `choose` gives the sender to be read, from a message, the sender of its latest frame, and that frame's time.
    """

    def __init__(self, mapping: Mapping, choose: Callable[[Key, Sender, float], Sender] | None = None) -> None:
        self._mapping, self._router, self._choose = mapping, Router(mapping), choose or LiveChoice(mapping)
        self.faults: Counter[str] = Counter()
        self._readers = {key: MessageReader(sources, self.faults) for key, sources in mapping.by_message().items()}
        self._currents_key = mapping.sources[0].named.key
        # With an extreme of the cells' voltages, a sample has the string's voltage. Otherwise it has one cell's.
        has_extremes = any(source.role in EXTREMES[:2] for source in mapping.sources)
        self._series = mapping.series if has_extremes or mapping.series is None else 1
        self._sizes = Counter(source.role for source in mapping.sources)
        # The time and value of each reading since the last sample, by role and index.
        self._fresh: dict[str, dict[int, tuple[float, float]]] = {role: {} for role in ROLES}
        self._bled = np.zeros(self._sizes["cell_balancing"])
        self._bled_as = self._bled.copy()
        self._readings: list[float] = []  # the readings of the current that have the latest time stamp
        self._stamp_s = self._counted_to_s = self._sampled_s = math.nan
        self._charge_as = self._usual_s = 0.0
        self.heard: set[tuple[str, int]] = set()  # the role and index of each signal that has arrived

    def take(self, frame: Any, time_s: float) -> list[Sample]:
        """Take one python-can frame, and return the samples that it completes."""
        if not (routed := self._router.route(frame)):
            return []
        key, sender = routed
        if self._mapping.channel is not None and sender.channel not in (None, self._mapping.channel):
            return []
        if (chosen := self._choose(key, sender, time_s)) != sender:
            self.faults[left_out(sender, chosen)] += 1
            return []
        # A reading is paired with the nearer reading of the current, which may be the one just before it.
        is_later = abs(time_s - self._stamp_s) > (key != self._currents_key) * self._usual_s / 2
        samples = self._count() if self._readings and is_later else []
        for source, value in self._readers[key].read(frame.data):
            self._store(source, time_s, value)
        return samples

    def _store(self, source: Source, time_s: float, value: float) -> None:
        self.heard.add((source.role, source.place))
        if source.role == "current":
            self._stamp_s = time_s
            self._readings.append(value)
        elif source.role == "cell_balancing":
            self._bled[source.place] = value
        else:
            self._fresh[source.role][source.place] = time_s, value

    def _count(self) -> list[Sample]:
        """Integrate the pending readings of the current, and return the samples that are then due.

        A coarse clock can give several readings the same time stamp, and their mean is used.
        """
        current_a, dt = sum(self._readings) / len(self._readings), self._stamp_s - self._counted_to_s
        self._readings, samples = [], []
        if -gaps.NEVER_A_GAP_S < dt <= 0:
            self.faults["reading(s) of the current came out of order, and are left out"] += 1
            return []
        resumes = not 0 < dt <= max(gaps.NEVER_A_GAP_S, _GAP_INTERVALS * (self._usual_s or math.inf))
        if resumes:
            samples = self._sample() if self._counted_to_s > self._sampled_s else []
            dt = self._usual_s or self._mapping.period_s
            self._sampled_s = self._stamp_s - dt
        else:
            self._usual_s += (dt - self._usual_s) * (0.1 if self._usual_s else 1)
        self._counted_to_s, self._charge_as = self._stamp_s, self._charge_as + current_a * dt
        if self._bled.size:
            self._bled_as += self._bled * dt
        is_due = self._stamp_s - self._sampled_s + self._usual_s / 2 > self._mapping.period_s
        return samples + (self._sample() if resumes or is_due else [])

    def finish(self) -> list[Sample]:
        """Return the pending samples, when the frames have ended or paused."""
        samples = self._count() if self._readings else []
        return samples + (self._sample() if self._counted_to_s > self._sampled_s else [])

    @property
    def interval_s(self) -> float:
        """The interval between samples."""
        return max(self._mapping.period_s, self._usual_s)

    def _sample(self) -> list[Sample]:
        time_s, seconds = self._counted_to_s, self._counted_to_s - self._sampled_s
        readings = {role: self._new(role, time_s) for role in ROLES}
        readings["voltage"] = [x * (self._series or 1) for x in readings["voltage"]]
        sample = sample_of(
            time_s,
            self._charge_as / seconds,
            readings,
            cell_balancing_a=(self._bled_as / seconds).tolist() or None,
            current_for_s=min(seconds, gaps.MAX_INTERVAL_S),
            series=self._series,
        )
        self._sampled_s, self._charge_as, self._bled_as = time_s, 0.0, self._bled_as * 0
        return [sample]

    def _new(self, role: str, time_s: float) -> list[float]:
        """Return the role's readings since the last sample, with NaN for any that is missing or from before a gap."""
        values, fresh, reach_s = [math.nan] * self._sizes[role], self._fresh[role], 2 * self.interval_s
        for place, (read_s, value) in fresh.items():
            if abs(time_s - read_s) <= reach_s:
                values[place] = value
        fresh.clear()
        return values

    def unheard(self) -> dict[str, list[Source]]:
        """Return the map's signals that have never arrived, by role."""
        missing = defaultdict(list)
        for source in self._mapping.sources:
            if (source.role, source.place) not in self.heard:
                missing[source.role].append(source)
        return missing
