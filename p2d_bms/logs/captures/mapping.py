"""A signal map: which of a DBC file's signals are the pack's readings. docs/can.md lists its keys."""

from __future__ import annotations

import difflib
import logging
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.errors import InputError, number
from p2d_bms.live.records import CHARGE_POSITIVE, DISCHARGE_POSITIVE, MAX_CELLS, charge_positive
from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.dbc import Named
from p2d_bms.logs.captures.suggestion import suggestion
from p2d_bms.logs.columns.headings import unit_of
from p2d_bms.logs.options import UNITS, ZEROS
from p2d_bms.toml import read_toml, unknown_key

log = logging.getLogger(__name__)

# The map's keys that name signals, each with the quantity that its signals measure.
ROLES = {
    "current": "current",
    "voltage": "voltage",
    "temperature": "temperature",
    "ambient": "temperature",
    "cell_voltages": "voltage",
    "cell_temperatures": "temperature",
    "cell_balancing": "current",
}
_SINGLE = ("current", "voltage", "ambient")  # the roles that take exactly one signal
_OTHER_KEYS = (
    "cells",
    "thermometers",
    "series",
    "period_s",
    "current_sign",
    "balancing_a",
    "validity_flags",
    "channel",
)
_UNIT_KEYS = ("current_unit", "voltage_unit", "temperature_unit")
_PERIOD_S = 0.1  # the default interval between samples


class Source(NamedTuple):
    """One signal as a reading: `scale` times its value, plus `shift`."""

    named: Named
    role: str
    place: int  # the signal's index among those of its role
    scale: float
    shift: float
    no_readings: set[float]
    flag: tuple[str, set[float]] | None


class Mapping(NamedTuple):
    database: Any
    sources: list[Source]
    period_s: float  # the interval between samples
    channel: str | None
    current_sign: str

    def of(self, role: str) -> list[Source]:
        return [source for source in self.sources if source.role == role]


def read_mapping(dbc_path: Path | None, map_path: Path | None, current_sign: str | None = None) -> Mapping:
    """Read a DBC file and its signal map. A given `current_sign` overrides the map's."""
    if dbc_path is None:
        raise InputError("--map names the signals of a DBC file; give that with --dbc")
    database = dbc.load(dbc_path)
    if map_path is None:
        raise InputError(f"--dbc needs --map, a TOML file that names the pack's signals.\n{suggestion(database)}")
    table = read_toml(map_path)
    try:
        return _mapping(database, table | ({"current_sign": current_sign} if current_sign else {}))
    except InputError as error:
        raise InputError(f"{map_path}: {error}") from None


def _mapping(database: Any, table: dict[str, Any]) -> Mapping:
    known = [*ROLES, *_OTHER_KEYS, *_UNIT_KEYS]
    for key in table.keys() - known:
        raise InputError(unknown_key(key, known, f"the keys are {', '.join(known)}"))
    if "current" not in table:
        raise InputError('it names no current; add a line such as current = "Message.Signal"')
    if table.setdefault("current_sign", CHARGE_POSITIVE) not in (CHARGE_POSITIVE, DISCHARGE_POSITIVE):
        raise InputError(f"current_sign must be {CHARGE_POSITIVE} or {DISCHARGE_POSITIVE}")
    if type(table.get("validity_flags", False)) is not bool:
        raise InputError("validity_flags must be true or false")
    found = {role: _find(database, role, table[role]) for role in ROLES if role in table}  # the current comes first
    for key, roles in (("cells", ("cell_voltages", "cell_balancing")), ("thermometers", ("cell_temperatures",))):
        for role in found.keys() & roles if key in table else ():
            found[role] = found[role][: int(number(key, table[key], 1, len(found[role])))]
    cells = len(found.get("cell_voltages", ()))
    if cells > MAX_CELLS:
        raise InputError(f"cell_voltages names {cells} signals, and a string may have {MAX_CELLS} cells")
    if len(found.get("cell_balancing", [0] * cells)) != cells:
        raise InputError(f"cell_balancing must name one signal for each of the {cells} cell voltages")
    if cells:
        found.pop("voltage", None)
    elif "cell_temperatures" in found:
        found["temperature"] = found.pop("cell_temperatures")
    messages = {x.message.name: x.message for named in found.values() for x in named}
    flags = {name: dbc.validity_flags(message) for name, message in messages.items()}
    sources = [
        Source(
            x, role, k, *_scaling(x, role, table), dbc.no_readings(x.signal), flags[x.message.name].get(x.signal.name)
        )
        for role, named in found.items()
        for k, x in enumerate(named)
    ]
    if not table.get("validity_flags"):
        if "validity_flags" not in table and (flag := next((x.flag for x in sources if x.flag), None)):
            log.warning("flags such as %s are not heeded; validity_flags = true in the map would", flag[0])
        sources = [source._replace(flag=None) for source in sources]
    channel = str(table["channel"]) if "channel" in table else None
    period_s = number("period_s", table.get("period_s", _PERIOD_S), 0.001, 10)
    return Mapping(database, sources, period_s, channel, table["current_sign"])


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
    if role in _SINGLE and len(found) > 1:
        raise InputError(f"{role} takes one signal, not {', '.join(map(str, found[:4]))}")
    return found


def _scaling(named: Named, role: str, table: dict[str, Any]) -> tuple[float, float]:
    if role == "cell_balancing" and "balancing_a" in table:
        return number("balancing_a", table["balancing_a"], 0), 0.0
    quantity = ROLES[role]
    stated = table.get(f"{quantity}_unit")
    if stated is not None and stated not in list(UNITS[quantity]):
        raise InputError(f"{quantity}_unit must be one of {', '.join(UNITS[quantity])}")
    measures, unit = unit_of(named.signal.unit or "") or (quantity, stated)
    if measures != quantity or unit is None:
        cure = (
            "for switches, give their current as balancing_a" if role == "cell_balancing" else f"give {quantity}_unit"
        )
        cure = cure if measures == quantity else f"that is no {quantity}"
        raise InputError(f"{role}: the DBC file gives {named} the unit '{named.signal.unit or ''}'; {cure}")
    scale = UNITS[quantity][unit] / (number("series", table.get("series", 1), 1) if role == "voltage" else 1)
    return charge_positive(scale, table["current_sign"]) if role == "current" else scale, ZEROS.get(unit, 0.0)
