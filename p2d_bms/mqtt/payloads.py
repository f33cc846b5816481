"""From a message's payload to readings, and what to tell the user when it holds none."""

from __future__ import annotations

import difflib
import json
import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

from p2d_bms.logs.options import UNITS
from p2d_bms.mqtt.stamps import is_date
from p2d_bms.mqtt.topic_map import Source, TopicMap

log = logging.getLogger(__name__)

_MAX_BYTES = 256 * 1024  # a longer payload is not parsed
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NOT_AVAILABLE = {"", "nan", "-nan", "none", "null", "unavailable", "unknown"}  # the ways to say "no value"
_STATUS_WORDS = {"online": True, "true": True, "1": True, "offline": False, "false": False, "0": False}
_KEYS_SEARCHED, _KEYS_SHOWN = 500, 12  # of a payload that lacks a key of the map
_MISSING = object()

Receipt = tuple[int, int]  # the numbers of a connection and of a packet on it


class Message(NamedTuple):
    topic: str
    payload: bytes
    at: float  # when it was read, by `elapsed_s`
    is_retained: bool = False
    is_queued: bool = False  # it may have waited for an unknown time, at the broker or in the socket
    is_from_session: bool = False  # it came before the subscription was renewed, as the broker's queue does
    receipt: Receipt | None = None  # only if it must be acknowledged


class Readings(NamedTuple):
    """What one message says."""

    at: float
    is_queued: bool
    values: dict[Source, float]  # NaN where the device says that it has no value
    stamp_s: float | None = None
    is_online: bool | None = None  # from the device's birth message or last will
    is_retained: bool = False  # they are new only if their stamp follows the last sample's


class Decoder:
    def __init__(self, topic_map: TopicMap, faults: Counter[str]) -> None:
        self._map, self._faults = topic_map, faults
        self._sources: dict[str, list[Source]] = defaultdict(list)
        for source in topic_map.sources:
            self._sources[source.topic].append(source)
        self._heard: set[Source] = set()  # those that have given a number
        self._topics_heard: set[str] = set()
        self._topics_retained: set[str] = set()
        self._told: set[tuple[str, str]] = set()  # each topic, with each kind of fault that has been explained for it

    def read(self, message: Message) -> Readings:
        nothing, topic = Readings(message.at, message.is_queued, {}, is_retained=message.is_retained), message.topic
        (self._topics_retained if message.is_retained else self._topics_heard).add(topic)
        if topic == self._map.status_topic and not message.is_retained:
            word = message.payload[:20].decode(errors="replace").strip().lower()
            nothing = nothing._replace(is_online=_STATUS_WORDS.get(word))
        # Some brokers, such as amqtt, set the retain flag on all that they have queued.
        if topic not in self._sources or (message.is_retained and not message.is_from_session):
            return nothing
        if (document := self._parse(message)) is _MISSING:
            return nothing
        values = {x: value for x in self._sources[topic] if (value := self._value(x, document)) is not None}
        if not (values and self._map.time_key):
            return nothing._replace(values=values)
        stamp = _find(document, self._map.time_key)
        if stamp is _MISSING and self._map.sources[0] not in values:  # only the current must have a stamp
            return nothing._replace(values=values)
        stamp_s = self._seconds(topic, stamp, document)
        return nothing if stamp_s is None else nothing._replace(values=values, stamp_s=stamp_s)

    def unheard(self) -> Iterator[str]:
        """Describe the map's values that have not come yet, in a sentence for each role."""
        for role in dict.fromkeys(x.role for x in self._map.sources):
            sources = [x for x in self._map.sources if x.role == role]
            if not (missing := [x for x in sources if x not in self._heard]):
                continue
            first = missing[0]
            if first.topic in self._topics_heard:
                cause = f"no message has had a number for {first}"
            elif first.topic in self._topics_retained:
                cause = f"{first.topic} has only a retained value, of unknown age. Is the device publishing?"
            else:
                cause = f"nothing has come on {first.topic}. Compare it with what `mosquitto_sub -v -t '#'` shows"
            count = f"{len(missing)} of {len(sources)} values are missing; " * (len(sources) > 1)
            yield f"{role}: {count}{cause}"
        if (topic := self._map.status_topic) and topic not in self._topics_heard | self._topics_retained:
            yield f"status_topic: nothing has come on {topic}"

    def _leave_out(self, topic: str, fault: str, explanation: str) -> None:
        self._faults[f"{fault}, and are left out"] += 1
        if (topic, fault) not in self._told:
            self._told.add((topic, fault))
            log.warning("%s", explanation, extra={"repeats": fault})

    def _parse(self, message: Message) -> Any:
        """Return the payload's JSON, or its text if it is not JSON."""
        if len(message.payload) > _MAX_BYTES:
            explanation = f"{message.topic} has a payload of {len(message.payload)} bytes, and {_MAX_BYTES} are allowed"
            self._leave_out(message.topic, "message(s) were too long", explanation)
            return _MISSING
        text = message.payload.decode("utf-8-sig", "replace").rstrip("\0")  # some firmware sends a C string's end
        try:
            return json.loads(text, parse_int=float)
        except (ValueError, RecursionError):
            return text

    def _value(self, source: Source, document: Any) -> float | None:
        found = document if _is_not_available(document) else _find(document, source.key)
        if found is _MISSING:
            # A device may send only some of its keys in each message, so a key that has been seen is not missed.
            if source not in self._heard and (source.topic, source.role) not in self._told:
                self._told.add((source.topic, source.role))
                log.warning("%s: %s", source.role, _lacks(source.topic, source.key, document))
            if not isinstance(document, dict | list):
                self._faults["reading(s) were in a payload that is no JSON object or list, and are left out"] += 1
            return None
        if _is_not_available(found):
            explanation = f"{source.role}: the device has no value for {source}"
            self._leave_out(source.topic, "reading(s) were marked as not available", explanation)
            return math.nan
        if not math.isfinite(value := _number(found) * source.scale + source.shift):
            cure = ". Name the value within it by a key" * isinstance(found, dict | list)
            explanation = f"{source.role}: {source} is {_shown(found)}, which is no number{cure}"
            self._leave_out(source.topic, "reading(s) were not numbers", explanation)
            return None
        if source not in self._heard:
            self._heard.add(source)
            self._check_for_more_cells(source, document)
        return value

    def _check_for_more_cells(self, source: Source, document: Any) -> None:
        """Warn if the payload has a cell after the map's last, which the limits would not allow for."""
        cells = [x for x in self._map.sources if x.role == "cell_voltages"]
        if cells[-1:] == [source]:
            key = re.sub(r"[0-9]+(?=[^0-9]*$)", lambda x: f"{int(x[0]) + 1:0{len(x[0])}}", source.key)
            if all(x.key != key for x in cells) and _number(_find(document, key)) > 0:
                log.warning("cell_voltages: the map names %d cells, but %s has '%s' too", len(cells), source.topic, key)

    def _seconds(self, topic: str, stamp: Any, document: Any) -> float | None:
        """Return a time stamp in seconds. Without `time_unit`, a number is Unix time, whose size tells its unit."""
        cause = f"{topic} has the stamp {_shown(stamp)}, which is neither a number nor an ISO 8601 date and time"
        if stamp is _MISSING:
            cause = _lacks(topic, self._map.time_key or "", document)
        elif math.isfinite(value := _number(stamp)):
            as_dates = [x for unit in ("s", "ms", "us", "ns") if is_date(x := value * UNITS["time"][unit])]
            if self._map.time_unit is None:
                if as_dates:
                    return as_dates[0]
                cause = f'{topic} has the stamp {value:g}, which is no Unix time. Give its unit, as in time_unit = "s"'
            elif is_date(seconds := value * UNITS["time"][self._map.time_unit]) or abs(seconds) < 1e9:
                return seconds
            else:
                cause = f"{topic} has the stamp {value:g}, which is too large for time_unit = {self._map.time_unit}"
        elif isinstance(stamp, str) and ":" in stamp:
            with suppress(ValueError, OverflowError, OSError):
                # A local time comes twice on the night that summer time ends.
                date, now_s = datetime.fromisoformat(stamp), datetime.now().timestamp()
                return min((date.replace(fold=k).timestamp() for k in (0, 1)), key=lambda x: abs(x - now_s))
        self._leave_out(topic, "message(s) had no usable time stamp", f"time: {cause}")
        return None


def _find(node: Any, key: str) -> Any:
    """Return the value at a dotted path. A key of the JSON may hold dots itself."""
    if not key:
        return node
    steps = key.split(".")
    if isinstance(node, list) and steps[0].isdecimal() and int(steps[0]) < len(node):
        return _find(node[int(steps[0])], ".".join(steps[1:]))
    for count in range(1, len(steps) + 1) if isinstance(node, dict) else ():
        name, rest = ".".join(steps[:count]), ".".join(steps[count:])
        if name in node and (found := _find(node[name], rest)) is not _MISSING:
            return found
    return _MISSING


def _is_not_available(value: Any) -> bool:
    return value is None or value != value or (isinstance(value, str) and value.strip().lower() in _NOT_AVAILABLE)


def _number(value: Any) -> float:
    is_number = isinstance(value, float) or (isinstance(value, str) and _NUMBER.fullmatch(value.strip()))
    return float(value) if is_number else math.nan


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a JSON list" if isinstance(value, list) else f"a JSON object with {', '.join(value)[:200] or 'no key'}"
    return repr(value[:40] + "..." * (len(value) > 40) if isinstance(value, str) else value)


def _paths(node: Any, before: str = "", depth: int = 8) -> Iterator[str]:
    if depth and isinstance(node, dict | list):
        for step, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _paths(child, f"{before}{step}.", depth - 1)
    else:
        yield before[:-1][:80]


def _lacks(topic: str, key: str, document: Any) -> str:
    if not isinstance(document, dict | list):
        return f"the map seeks the key '{key}' in {topic}, but its payload {_shown(document)} is no JSON object or list"
    whole, _, index = key.rpartition(".")
    if index.isdecimal() and isinstance(items := _find(document, whole), list):
        return f"the list {f'{whole!r} ' * bool(whole)}in {topic} has {len(items)} item(s), and the map names more"
    paths = list(islice(_paths(document), _KEYS_SEARCHED))
    close = difflib.get_close_matches(key, paths, n=1)
    hint = f"is '{close[0]}' meant?" if close else f"it has {', '.join(paths[:_KEYS_SHOWN]) or 'none'}"
    return f"a message on {topic} has no key '{key}'; {hint}"
