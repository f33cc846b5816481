"""From frames, whose signals come at different rates, to samples. A capture and the live bridge share this.

Each reading of the current has flowed since the one before, and a sample has their mean. Any other reading goes into
one sample only, so that an old one is never passed as new.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from p2d_bms import gaps
from p2d_bms.live.records import Sample
from p2d_bms.logs.captures.mapping import ROLES, Mapping, Source
from p2d_bms.logs.libraries import library

_GAP_INTERVALS = 5  # a pause in the current's readings of more than this many usual intervals is a gap


class Sampler:
    """Collects the readings in frames into samples.

    A sample's `cell_temperatures_c` has a value for each temperature sensor, and its `current_for_s` is always set.
    """

    def __init__(self, mapping: Mapping) -> None:
        self._mapping = mapping
        self._error = library("cantools", "CAN").database.errors.DecodeError
        self._by_frame: dict[tuple[int, bool], list[Source]] = defaultdict(list)
        for source in mapping.sources:
            self._by_frame[source.named.message.frame_id, source.named.message.is_extended_frame].append(source)
        self._by_name = {key: _by_name(sources) for key, sources in self._by_frame.items()}
        self._currents_key = next(key for key, x in self._by_frame.items() if x[0].role == "current")
        self._channels: dict[tuple[int, bool], Any] = {}
        self._sizes = Counter(source.role for source in mapping.sources)
        # The time and value of each reading since the last sample, by role and index.
        self._fresh: dict[str, dict[int, tuple[float, float]]] = {role: {} for role in ROLES}
        self._bled = np.zeros(self._sizes["cell_balancing"])
        self._bled_as = self._bled.copy()
        self._readings: list[float] = []  # the readings of the current that have the latest time stamp
        self._stamp_s = self._counted_to_s = self._sampled_s = math.nan
        self._charge_as = self._usual_s = 0.0
        self.heard: set[tuple[str, int]] = set()  # the role and index of each signal that has arrived
        self.faults: Counter[str] = Counter()

    def take(self, frame: Any, time_s: float) -> list[Sample]:
        """Take one python-can frame, and return the samples that it completes."""
        key = frame.arbitration_id, frame.is_extended_id
        if key not in self._by_name or frame.is_error_frame or frame.is_remote_frame or not self._is_ours(key, frame):
            return []
        # A reading is paired with the nearer reading of the current, which may be the one just before it.
        is_later = abs(time_s - self._stamp_s) > (key != self._currents_key) * self._usual_s / 2
        samples = self._count() if self._readings and is_later else []
        try:
            values = self._by_frame[key][0].named.message.decode(frame.data, False, allow_truncated=True)
        except self._error:  # a multiplexer's value that the DBC file leaves out
            return samples
        by_name = self._by_name[key]
        for name, value in values.items():
            for source in by_name.get(name, ()):
                is_flagged = source.flag is not None and values.get(source.flag[0]) in source.flag[1]
                if is_flagged or value in source.no_readings or value != value:
                    self.faults["reading(s) were marked as invalid, and are left out"] += 1
                else:
                    self._store(source, time_s, value * source.scale + source.shift)
        return samples

    def _is_ours(self, key: tuple[int, bool], frame: Any) -> bool:
        """Whether the frame is from the pack's channel. Another bus may use its identifier for something else."""
        if self._mapping.channel is not None:
            return frame.channel is None or str(frame.channel) == self._mapping.channel
        first = self._channels.setdefault(key, frame.channel)
        if first != frame.channel:
            self.faults[
                f"frame(s) on channel {frame.channel} are left out for those on {first}; `channel` chooses"
            ] += 1
        return first == frame.channel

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
        lists = {role: self._new(role, time_s) for role in ("cell_voltages", "cell_temperatures")}
        means = [[x for x in self._new(role, time_s) if x == x] for role in ("voltage", "temperature", "ambient")]
        voltage_v, temperature_c, ambient_c = (sum(x) / len(x) if x else None for x in means)
        sample = Sample(
            time_s,
            self._charge_as / seconds,
            voltage_v,
            temperature_c,
            ambient_c,
            cell_voltages_v=lists["cell_voltages"] or None,
            cell_temperatures_c=lists["cell_temperatures"] or None,
            cell_balancing_a=(self._bled_as / seconds).tolist() or None,
            current_for_s=min(seconds, gaps.MAX_INTERVAL_S),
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


def _by_name(sources: list[Source]) -> dict[str, list[Source]]:
    by_name = defaultdict(list)
    for source in sources:
        by_name[source.named.signal.name].append(source)
    return dict(by_name)
