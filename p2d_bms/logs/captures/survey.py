"""A first pass over a capture, in which its data choose the sender of each of the map's messages."""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.captures.dbc import Key
from p2d_bms.logs.captures.frames import format_of, frames
from p2d_bms.logs.captures.mapping import Mapping
from p2d_bms.logs.captures.senders import Router, Sender, question, rank
from p2d_bms.logs.captures.sources import MessageReader, Source
from p2d_bms.logs.captures.text_formats import Frame
from p2d_bms.logs.formats.archives import Unpacked

HIGHEST_CELL_V = 5.5
_FIRST_FRAMES = 500  # so many of a sender's frames are decoded, and after them one in _THINNING
_THINNING = 101  # a prime, so that it does not keep step with a multiplexer
_MOST_SENDERS = 4096
_BRIEF = 0.1  # a sender that is heard for less than this fraction of another's time is a stray
_PLAUSIBLE = {"voltage": (0.5, 1500.0), "temperature": (-45.0, 100.0), "current": (-3000.0, 3000.0)}


def is_plausible(source: Source, value: float) -> bool:
    low, high = _PLAUSIBLE[source.quantity]
    is_a_cells = source.quantity == "voltage" and source.role != "voltage"
    return low < value < (HIGHEST_CELL_V if is_a_cells else high)


class _Heard:
    """What one sender's frames of one message hold."""

    def __init__(self, sources: list[Source], first_s: float) -> None:
        self._faults: Counter[str] = Counter()
        self._reader, self._plausible, self._implausible = MessageReader(sources, self._faults), 0, 0
        self._frames, self._first_s, self.span_s = 0, first_s, 0.0
        self.first: list[tuple[float, bytes]] = []  # the time and the data of the first frames
        self.currents: list[float] = []  # in the first frames

    def take(self, frame: Frame) -> None:
        self._frames, self.span_s = self._frames + 1, max(self.span_s, frame.timestamp - self._first_s)
        if self._frames <= _FIRST_FRAMES or self._frames % _THINNING == 0:
            before, readings = self._faults.total(), self._reader.read(frame.data)
            weight = 1 if self._frames <= _FIRST_FRAMES else _THINNING
            plausible = sum(is_plausible(*x) for x in readings)
            self._plausible += weight * plausible
            self._implausible += weight * (len(readings) - plausible + self._faults.total() - before)
            if self._frames <= _FIRST_FRAMES:
                self.first.append((frame.timestamp, frame.data))
                self.currents += [value for source, value in readings if source.role == "current"]

    @property
    def plausibility(self) -> float:
        return self._plausible / max(self._plausible + self._implausible, 1)

    def mirrors(self, other: _Heard) -> bool:
        """Whether the two send the same bytes, as when a gateway copies a message to another bus."""
        end_s = min(self.first[-1][0], other.first[-1][0])
        ours, theirs = ([data for time_s, data in x.first if time_s <= end_s] for x in (self, other))
        fewer, known = (ours, set(theirs)) if len(ours) < len(theirs) else (theirs, set(ours))
        return sum(data in known for data in fewer) > 0.9 * len(fewer)


class Survey:
    def __init__(self, file: Unpacked, mapping: Mapping) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._current = mapping.sources[0].named
        self._heard: dict[Key, dict[Sender, _Heard]] = defaultdict(dict)
        self._others: set[int] = set()  # identifiers that differ from the current's in the source address alone
        self._faults: Counter[str] = Counter()
        self._listen(file, mapping)
        self.channel = self._channel(mapping.channel, format_of(file.start) in ("ASC", "BLF"))
        self._require_the_current(mapping)
        self._heard = {key: self._on(self.channel, key) for key in self._heard}
        currents = self._choose(self._current.key, self._current.message.name, None)
        self.chosen = {self._current.key: currents}
        for key, sources in mapping.by_message().items():
            if key not in self.chosen and self._heard.get(key):
                self.chosen[key] = self._choose(key, sources[0].named.message.name, currents)
        step_a = abs(self._current.signal.scale * mapping.sources[0].scale)
        if _alternates(np.array(self._heard[self._current.key][currents].currents), step_a):
            self.warnings.append(
                f"{self._current} jumps between levels from frame to frame, as if several batteries shared it. "
                "If so, name the signal that tells them apart in the map, as in instance = { Index = 1 }"
            )

    def _listen(self, file: Unpacked, mapping: Mapping) -> None:
        router, sources, identifier = Router(mapping), mapping.by_message(), self._current.key[0]
        for frame in frames(file, self._faults):
            if routed := router.route(frame):
                key, sender = routed
                heard = self._heard[key]
                if sender not in heard:
                    if len(heard) == _MOST_SENDERS:
                        raise question(sources[key][0].named.message.name, heard)
                    heard[sender] = _Heard(sources[key], frame.timestamp)
                heard[sender].take(frame)
            elif frame.is_extended_id and (frame.arbitration_id ^ identifier) & 0x3FFFF00 == 0:
                self._others.add(frame.arbitration_id & 0xFF)

    def _on(self, channel: str | None, key: Key) -> dict[Sender, _Heard]:
        return {x: heard for x, heard in self._heard[key].items() if channel is None or x.channel in (None, channel)}

    def _channel(self, channel: str | None, is_vectors: bool) -> str | None:
        """Return the channel that the map means. For Vector's formats, earlier releases counted from 0."""
        if not (is_vectors and channel and channel.isdecimal() and len(channel) < 4):
            return channel
        following = str(int(channel) + 1)
        named, next_one = (self._on(x, self._current.key) for x in (channel, following))
        if next_one and not named:
            self.warnings.append(
                f"the current is not on channel {channel}, so channel {following} is read, as in earlier releases, "
                f"which counted from 0. Write channel = {following} in the map"
            )
            return following
        if next_one:
            self.notes.append(
                f"channel {channel} is the bus that the file numbers so; earlier releases took it for bus {following}"
            )
        return channel

    def _require_the_current(self, mapping: Mapping) -> None:
        if self._on(self.channel, self._current.key):
            return
        cure = "Check the map, and that the DBC file is for this bus"
        if channels := sorted({str(x.channel) for x in self._heard[self._current.key]}):
            cure = f"The map has channel = {self.channel}, but it comes on channel {' and '.join(channels[:8])}"
        elif self._others and mapping.instances.get(self._current.key, (None, None))[1] is not None:
            cure = "Check the map's `instance` and `source_address`"
        elif self._others and self._current.key[1]:
            lines = " or ".join(f"source_address = 0x{x:02X}" for x in sorted(self._others)[:8])
            cure = f"If the bus follows J1939, {lines} in the map would match it"
        cure += "".join(f". {count} {fault}" for fault, count in self._faults.items())
        raise InputError(
            f"no frame holds the current {self._current}, whose identifier is 0x{self._current.key[0]:X}. {cure}"
        )

    def _choose(self, key: Key, name: str, currents: Sender | None) -> Sender:
        heard = self._heard[key]
        best = max(rank(key, x, currents) for x in heard)
        senders = [x for x in heard if rank(key, x, currents) == best]
        most = max(heard[x].plausibility for x in senders)
        senders = [x for x in senders if heard[x].plausibility >= 0.75 * most]
        longest_s = max(heard[x].span_s for x in senders)
        senders = [x for x in senders if heard[x].span_s >= _BRIEF * longest_s]
        # The pack's bus is the one that has most of the map's messages.
        messages = Counter(channel for each in self._heard.values() for channel in {x.channel for x in each})
        senders = [x for x in senders if messages[x.channel] == max(messages[y.channel] for y in senders)]
        first = next((x for x in senders if heard[x].span_s >= 0.99 * longest_s), senders[0])
        if all(x is first or (x.channel != first.channel and heard[x].mirrors(heard[first])) for x in senders):
            return first
        raise question(name, senders)


def _alternates(current_a: np.ndarray, step_a: float) -> bool:
    """Whether readings are far closer to those a few frames before than to their neighbours."""
    if len(current_a) < 40:
        return False
    neighbours, *others = (np.median(np.abs(current_a[lag:] - current_a[:-lag])) for lag in range(1, 9))
    return bool(neighbours > 10 * max(min(others), step_a))
