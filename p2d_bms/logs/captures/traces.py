"""What each current, voltage and temperature of a DBC file does in a capture, before there is a map."""

from __future__ import annotations

from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.records import CHARGE_POSITIVE
from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.dbc import Key, Named
from p2d_bms.logs.captures.frames import frames
from p2d_bms.logs.captures.mapping import Mapping, source_of
from p2d_bms.logs.captures.senders import Router, Sender
from p2d_bms.logs.captures.sources import MessageReader
from p2d_bms.logs.captures.survey import is_plausible
from p2d_bms.logs.checks.response import response
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.map_keys import ROLES

_CLOSEST_S = 0.05  # a reading that follows a signal's last one sooner than this is skipped
_MOST_FRAMES = 50_000  # of one message


class Trace(NamedTuple):
    time_s: np.ndarray
    values: np.ndarray  # in our units

    @property
    def typical(self) -> float:
        return float(np.median(self.values))

    def at(self, time_s: np.ndarray) -> np.ndarray:
        return np.interp(time_s, self.time_s, self.values, left=np.nan, right=np.nan)

    def response_to(self, current: Trace) -> float:
        """Compare this voltage with a current, at the times of the one that comes less often."""
        time_s = min(self.time_s, current.time_s, key=len)
        return response(current.at(time_s), self.at(time_s))


def traces(database: Any, file: Unpacked) -> dict[Named, Trace]:
    """Return the plausible readings of each signal that has any. Of several senders, the one with most is taken."""
    sources = []
    for named in dbc.signals(database):
        if named.measures and named.measures in ROLES:
            with suppress(InputError):  # the signal can't be decoded, and so is no candidate
                sources.append(source_of(named, named.measures, {}))
    if not sources:
        return {}
    messages = {x.named.key: x.named.message for x in sources}
    instances: dict[Key, tuple[Any, float | None]] = {
        key: (x, None) for key, message in messages.items() if (x := dbc.instance_signal(message, has_current=True))
    }
    mapping = Mapping(database, sources, 0.0, None, CHARGE_POSITIVE, None, None, instances, [])
    router, by_message, counts = Router(mapping), mapping.by_message(), Counter[Key]()
    readers: dict[tuple[Key, Sender], MessageReader] = {}
    rows: dict[tuple[Named, Sender], list[tuple[float, float]]] = defaultdict(list)
    for frame in frames(file, Counter()):
        if (routed := router.route(frame)) and counts[routed[0]] < _MOST_FRAMES:
            key, sender = routed
            counts[key] += 1
            if routed not in readers:
                readers[routed] = MessageReader(by_message[key], Counter())
            for source, value in readers[routed].read(frame.data):
                kept = rows[source.named, sender]
                if is_plausible(source, value) and (not kept or frame.timestamp >= kept[-1][0] + _CLOSEST_S):
                    kept.append((frame.timestamp, value))
    by_length = sorted(rows.items(), key=lambda x: len(x[1]))
    return {named: Trace(*np.array(kept).T) for (named, _), kept in by_length if kept}
