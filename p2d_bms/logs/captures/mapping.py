"""A signal map: which of a DBC file's signals are the pack's readings. docs/guides/can.md lists its keys."""

from __future__ import annotations

import difflib
import logging
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.errors import InputError, number
from p2d_bms.live.records import charge_positive
from p2d_bms.logs.captures import dbc, validity
from p2d_bms.logs.captures.dbc import Key, Named
from p2d_bms.logs.captures.sources import Source, decodable
from p2d_bms.logs.columns.headings import unit_of
from p2d_bms.logs.map_keys import ROLES, SINGLE, checked_keys, in_use, stated_unit
from p2d_bms.logs.options import UNITS, ZEROS
from p2d_bms.toml import read_toml

log = logging.getLogger(__name__)

_OWN_KEYS = "balancing_a", "validity_flags", "ranges", "channel", "source_address", "instance"
_PERIOD_S = 0.1  # the default interval between samples


class Mapping(NamedTuple):
    database: Any
    sources: list[Source]  # the current comes first
    period_s: float  # the interval between samples
    channel: str | None
    current_sign: str
    series: int | None  # the cells that the bus's voltage is the sum of. Its source is scaled to one of them
    source_address: int | None
    # For each message that says which battery it is about: that signal, and its raw value for ours, if that is given.
    instances: dict[Key, tuple[Any, float | None]]
    notes: list[str]

    def of(self, role: str) -> list[Source]:
        return [source for source in self.sources if source.role == role]

    def by_message(self) -> dict[Key, list[Source]]:
        found = defaultdict(list)
        for source in self.sources:
            found[source.named.key].append(source)
        return dict(found)


def read_mapping(dbc_path: Path | None, map_path: Path | None, current_sign: str | None = None) -> Mapping:
    """Read a DBC file and its signal map. A given `current_sign` overrides the map's."""
    if dbc_path is None:
        raise InputError("--map names the signals of a DBC file; give that with --dbc")
    notes: list[str] = []
    database = dbc.load(dbc_path, notes)
    if map_path is None:
        raise InputError(
            "--dbc needs --map, a TOML file that names the pack's signals. "
            "`p2d-bms inspect CAPTURE --dbc FILE`, with no other option, prints one to start from"
        )
    table = read_toml(map_path)
    try:
        return _mapping(database, table | ({"current_sign": current_sign} if current_sign else {}), notes)
    except InputError as error:
        raise InputError(f"{map_path}: {error}") from None


def _mapping(database: Any, table: dict[str, Any], notes: list[str]) -> Mapping:
    table = checked_keys(table, _OWN_KEYS, "Message.Signal")
    for key in ("validity_flags", "ranges"):
        if type(table.get(key, False)) is not bool:
            raise InputError(f"{key} must be true or false")
    # The current comes first.
    found = in_use({role: _find(database, role, table[role]) for role in ROLES if role in table}, table)
    messages = {x.key: x.message for named in found.values() for x in named}
    flags = {key: validity.flags(message) for key, message in messages.items()}
    sources = [
        source_of(x, role, table)._replace(place=k, flag=flags[x.key].get(x.signal.name))
        for role, named in found.items()
        for k, x in enumerate(named)
    ]
    if not table.get("validity_flags"):
        if "validity_flags" not in table and (flag := next((x.flag for x in sources if x.flag), None)):
            log.warning("flags such as %s are not heeded; validity_flags = true in the map would", flag[0].name)
        sources = [source._replace(flag=None) for source in sources]
    address = table.get("source_address")
    if address is not None and not (type(address) is int and 0 <= address <= 0xFF):
        raise InputError("source_address must be a number from 0 to 255, such as 0xF3, without quotes")
    is_a_sum = "series" in table and "cell_voltages" not in found and number("series", table["series"], 1).is_integer()
    return Mapping(
        database,
        sources,
        number("period_s", table.get("period_s", _PERIOD_S), 0.001, 10),
        str(table["channel"]) if "channel" in table else None,
        table["current_sign"],
        int(table["series"]) if is_a_sum else None,
        address,
        _instances(messages, found["current"][0].key, table.get("instance")),
        notes,
    )


def _instances(messages: dict[Key, Any], currents: Key, given: Any) -> dict[Key, tuple[Any, float | None]]:
    """Interpret the map's `instance`: nothing, a value, or a table with one signal's name and its value."""
    signals = {key: dbc.instance_signal(message, key == currents) for key, message in messages.items()}
    name = getattr(signals[currents], "name", None)
    if isinstance(given, dict) and len(given) == 1:
        [(name, given)] = given.items()
        signals = dict.fromkeys(messages)
    signals = {key: next((x for x in messages[key].signals if x.name == name), own) for key, own in signals.items()}
    if given is not None and not any(signals.values()):
        raise InputError("instance: name a signal of the map's messages and its value, as in instance = { Index = 1 }")
    value = None if given is None else number("instance", given)
    return {
        key: (decodable(x), None if value is None else round((value - x.offset) / (x.scale or 1), 6))
        for key, x in signals.items()
        if x
    }


def source_of(named: Named, role: str, table: dict[str, Any]) -> Source:
    """Make a signal the source of a role, under a map's settings."""
    quantity, (scale, shift) = ROLES[role], _scaling(named, role, table)
    decodable(named.signal)
    measured = None if role == "cell_balancing" else quantity
    valid = validity.validity(named, measured, scale, shift, table.get("ranges", True))
    return Source(named, role, quantity, 0, scale, shift, valid, None)


def _find(database: Any, role: str, given: Any) -> list[Named]:
    patterns = given if isinstance(given, list) else [given]
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{role} must be a signal's name or a pattern, in quotes; or a list of them")
    found: list[Named] = []
    for pattern in patterns:
        named = dbc.matching(database, pattern)
        if not named:
            names = [str(x) if "." in pattern else x.signal.name for x in dbc.signals(database)]
            hint = "".join(f"; is '{x}' meant?" for x in difflib.get_close_matches(pattern, names, n=1))
            raise InputError(f"{role}: the DBC file has no signal '{pattern}'{hint}")
        named = [x for x in named if x.measures == ROLES[role]] or named  # a pattern may catch flags and counters too
        name, count = Counter(x.signal.name for x in named).most_common(1)[0]
        if count > 1 and "." not in pattern:
            listed = " or ".join([f"{x.message.name}.{pattern}" for x in named if x.signal.name == name][:4])
            raise InputError(f"{role}: '{name}' is in {count} messages; write {listed}")
        found += named
    if role in SINGLE and len(found) > 1:
        raise InputError(f"{role} takes one signal, not {', '.join(map(str, found[:4]))}")
    return found


def _scaling(named: Named, role: str, table: dict[str, Any]) -> tuple[float, float]:
    if role == "cell_balancing" and "balancing_a" in table:
        return number("balancing_a", table["balancing_a"], 0), 0.0
    quantity = ROLES[role]
    stated = stated_unit(table, quantity)
    measures, unit = unit_of(named.signal.unit or "") or (quantity, stated)
    if measures != quantity or unit is None:
        cure = (
            "for switches, give their current as balancing_a" if role == "cell_balancing" else f"give {quantity}_unit"
        )
        cure = cure if measures == quantity else f"that is no {quantity}"
        raise InputError(f"{role}: the DBC file gives {named} the unit '{named.signal.unit or ''}'; {cure}")
    scale = UNITS[quantity][unit] / (number("series", table.get("series", 1), 1) if role == "voltage" else 1)
    return charge_positive(scale, table.get("current_sign")) if role == "current" else scale, ZEROS.get(unit, 0.0)
