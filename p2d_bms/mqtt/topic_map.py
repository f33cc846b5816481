"""A topic map: which topics, and which keys of their JSON, are the pack's readings. See docs/guides/mqtt.md."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.errors import InputError, number
from p2d_bms.live.records import MAX_CELLS, charge_positive, count_of_cells
from p2d_bms.logs.map_keys import COUNTS, EXTREMES, ROLES, SINGLE, checked_keys, in_use, stated_unit
from p2d_bms.logs.options import UNITS, ZEROS
from p2d_bms.mqtt.access import checked_text
from p2d_bms.toml import read_toml, unknown_key

_OWN_KEYS = (
    "topic",
    "key",
    "topic_prefix",
    "time",
    "time_unit",
    "max_skew_s",
    "current_hold_s",
    "status_topic",
    "keepalive_topic",
)
_SOURCE_KEYS = "topic", "key", "unit", "scale", "offset"
_RANGE = re.compile(r"\{(\d{1,4})\.\.(\d{1,4})\}")
_MAX_SKEW_S = 2.0  # the default of max_skew_s


class Source(NamedTuple):
    role: str
    place: int  # its index among the role's sources
    topic: str
    key: str  # the path to the value within a JSON payload, such as cells.3.voltage; empty for the whole payload
    scale: float
    shift: float

    def __str__(self) -> str:
        return f"'{self.key}' in {self.topic}" if self.key else self.topic


class TopicMap(NamedTuple):
    sources: list[Source]  # the current comes first
    series: int | None  # the cells that the voltage is the sum of
    time_key: str | None  # the path to a payload's time stamp
    time_unit: str | None
    period_s: float | None
    max_skew_s: float
    current_hold_s: float | None
    status_topic: str | None
    keepalive_topic: str | None

    def topics(self) -> list[str]:
        """Return the topics to subscribe to."""
        return list(dict.fromkeys([x.topic for x in self.sources] + ([self.status_topic] if self.status_topic else [])))


def read_map(path: Path) -> TopicMap:
    table = read_toml(path)
    try:
        return _topic_map(checked_keys(table, _OWN_KEYS, "bms/current"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def checked_topic(name: str, topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise InputError(
            f"{name}: '{topic}' has a wildcard, which could mix up two batteries. Name the topic in full; "
            "a range such as {1..16} names several"
        )
    if not topic or not topic.isprintable() or topic != topic.strip():
        raise InputError(f"{name}: {topic[:80]!r} is no topic; it must be printable, with no space at either end")
    return checked_text(name, topic)


def _topic_map(table: dict[str, Any]) -> TopicMap:
    if "cell_balancing" in table:
        raise InputError("cell_balancing is not read over MQTT; remove that line")
    if "topic" in table and "key" in table:
        raise InputError("give topic if all values are in one topic's JSON, or key if each has a topic, but not both")
    if "time" in table and "current_hold_s" in table:
        raise InputError("current_hold_s times the readings by their arrival, so it cannot go with time; remove one")
    found = in_use({role: _sources(role, table) for role in ROLES if role in table}, table)
    sources = [x._replace(role=role, place=k) for role, listed in found.items() for k, x in enumerate(listed)]
    _refuse_repeats(sources)
    series = None
    if "series" in table and "cell_voltages" not in found:
        series = count_of_cells("series", table["series"], MAX_CELLS)
    elif found.keys() & EXTREMES[:2]:
        raise InputError("the extremes of the cells' voltages need series, the number of cells, as in series = 16")
    for key in ("time", "status_topic", "keepalive_topic"):
        if key in table and not _text(table, key):
            raise InputError(f"{key} is empty; fill it in, or remove that line")
    if "time" in table and not sources[0].key:
        raise InputError("time names a key in the JSON that holds the current, so the current needs a key too")
    status, keepalive = (
        checked_topic(key, _text(table, "topic_prefix") * is_prefixed + _text(table, key)) if key in table else None
        for key, is_prefixed in (("status_topic", True), ("keepalive_topic", False))
    )
    period_s, hold_s = (
        number(key, table[key], 0.001, 3600) if key in table else None for key in ("period_s", "current_hold_s")
    )
    return TopicMap(
        sources,
        series,
        _path(_text(table, "time")) or None,
        stated_unit(table, "time"),
        period_s,
        number("max_skew_s", table.get("max_skew_s", _MAX_SKEW_S), 0.001, 600),
        hold_s,
        status,
        keepalive,
    )


def _text(table: dict[str, Any], key: str) -> str:
    if not isinstance(value := table.get(key, ""), str):
        raise InputError(f"{key} must be text, in quotes")
    return value


def _path(key: str) -> str:
    """Spell cells[3].voltage as cells.3.voltage."""
    return re.sub(r"\[([^]]*)]", r".\1", key).removeprefix(".")


def _sources(role: str, table: dict[str, Any]) -> list[Source]:
    try:
        entries = table[role] if isinstance(table[role], list) else [table[role]]
        sources = [source for entry in entries for source in _entry(role, entry, table)]
    except InputError as error:
        raise InputError(f"{role}: {error}") from None
    if not sources or (role in SINGLE and len(sources) > 1):
        raise InputError(f"{role} takes {'one' if role in SINGLE else 'at least one'} value, not {len(sources)}")
    if role in COUNTS and len(sources) == 1 and not isinstance(table[role], list):
        return _items(sources[0], table)
    if starred := next((x for x in sources if "*" in x.key.split(".")), None):
        raise InputError(f"{role}: write a range such as [{{0..3}}] in place of the * of {starred}")
    return sources


def _items(whole: Source, table: dict[str, Any]) -> list[Source]:
    """Return a source for each item of a JSON list. The map gives its length, so a list cut short can't set it."""
    count_key = COUNTS[whole.role]
    if count_key not in table or "*" in whole.topic:
        raise InputError(
            f"{whole.role} names only {whole}. If that is a JSON list, give its length, as in {count_key} = 4. "
            "For numbered topics or keys, write a range such as {1..4} in place of the number"
        )
    steps = whole.key.split(".") if whole.key else []
    steps += ["*"] * ("*" not in steps)
    return [
        whole._replace(key=".".join(str(k) if step == "*" else step for step in steps))
        for k in range(count_of_cells(count_key, table[count_key], MAX_CELLS))
    ]


def _entry(role: str, entry: Any, table: dict[str, Any]) -> list[Source]:
    """Return the sources of one entry: text or an inline table, either of which may hold a range."""
    if isinstance(entry, str):
        entry = {"key" if "topic" in table else "topic": entry}
    if not isinstance(entry, dict):
        raise InputError('give a topic or key in quotes, a table such as { topic = "bms", key = "amps" }, or a list')
    for key in entry.keys() - _SOURCE_KEYS:
        raise InputError(unknown_key(key, _SOURCE_KEYS, f"the keys of a value's table are {', '.join(_SOURCE_KEYS)}"))
    topic, key = (_text(table | entry, name) for name in ("topic", "key"))
    if not topic:
        raise InputError("it names no topic")
    topics, keys = _expanded(_text(table, "topic_prefix") + topic), _expanded(key)
    if len(topics) * len(keys) > MAX_CELLS:
        raise InputError(f"it names {len(topics) * len(keys)} values, and a string may have {MAX_CELLS} cells")
    scaling = _scaling(role, entry, table)
    return [Source(role, 0, checked_topic("topic", x), _path(key), *scaling) for x in topics for key in keys]


def _expanded(text: str) -> list[str]:
    """Expand a range as a shell does, so that {01..16} keeps its leading zeros."""
    found = _RANGE.search(text)
    before, after = (text[: found.start()], text[found.end() :]) if found else (text, "")
    if re.search("[{}]", before + after):
        raise InputError(f"'{text}' may hold one range, written as {{1..16}}")
    if not found:
        return [text]
    first, last = int(found[1]), int(found[2])
    step, width = 1 if last >= first else -1, min(len(found[1]), len(found[2]))
    return [f"{before}{k:0{width}}{after}" for k in range(first, last + step, step)]


def _scaling(role: str, entry: dict[str, Any], table: dict[str, Any]) -> tuple[float, float]:
    """Return the factor and the shift that give amperes that charge, volts or °C."""
    quantity = ROLES[role]
    stated = stated_unit({f"{quantity}_unit": entry["unit"]} if "unit" in entry else table, quantity)
    unit = stated or next(iter(UNITS[quantity]))
    factor = charge_positive(UNITS[quantity][unit], table["current_sign"] if role == "current" else None)
    scale, offset = number("scale", entry.get("scale", 1)), number("offset", entry.get("offset", 0))
    if scale == 0:
        raise InputError("scale must not be 0")
    return scale * factor, offset * factor + ZEROS.get(unit, 0.0)


def _refuse_repeats(sources: list[Source]) -> None:
    """Refuse a value that stands for two cells, or for two different quantities."""
    first: dict[tuple[str, str], Source] = {}
    for source in sources:
        other = first.setdefault((source.topic, source.key), source)
        if other is not source and (other.role == source.role or ROLES[other.role] != ROLES[source.role]):
            roles = " and ".join(dict.fromkeys([other.role, source.role]))
            raise InputError(f"{source} is named twice, under {roles}")
