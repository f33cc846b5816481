"""A DBC file's likely signals, as a map to start from."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.dbc import Named

_OURS = re.compile("batt|pack|bms|cell|brick|module", re.IGNORECASE)
_NOT_A_READING = re.compile("max|min(?!al)|limit|_[mr][so]l|thresh|request|target|rest|regen|12v", re.IGNORECASE)
_SHOWN = 6  # the most candidates that are listed for each key


def suggestion(database: Any) -> str:
    """Return a signal map as TOML, with the less likely signals as comments."""
    named = dbc.signals(database)
    voltages, temperatures = (_families(database, named, quantity) for quantity in ("voltage", "temperature"))
    if any(x.measures == "temperature" and _OURS.search(str(x)) for x in named):
        temperatures = [family for family in temperatures if _OURS.search(family[0])]
    lines = ["# A map to start from. Check each line; those behind a # are the other likely signals."]
    lines += _choices("current", _ranked(named, "current"))
    lines.append('# current_sign = "discharge-positive"')
    if voltages:
        lines += _choices("cell_voltages", voltages)
        lines.append("# cells = 96  # only the first so many are in the pack")
    else:
        lines += _choices("voltage", _ranked(named, "voltage"))
        lines.append("# series = 96  # if that is a whole pack's")
    if voltages and temperatures:
        lines += _choices("cell_temperatures", temperatures)
    else:
        lines += _choices("temperature", _ranked(named, "temperature"))
    if any(
        dbc.validity_flags(message).keys() & {x.name for x in message.signals if x.unit}
        for message in database.messages
    ):
        lines.append("validity_flags = true")
    return "\n".join(lines)


def _choices(key: str, candidates: list[tuple[str, str]]) -> list[str]:
    lines = [f'{"# " * (k > 0)}{key} = "{name}"  # {about}' for k, (name, about) in enumerate(candidates[:_SHOWN])]
    return lines or [f"# {key}: no signal has such a unit"]


def _score(named: Named) -> tuple[bool, bool, bool, bool, int]:
    """Return a sort key that puts the likeliest signal first."""
    signal, message = named.signal, named.message
    is_doubtful = bool(
        (named.measures != "temperature" and _NOT_A_READING.search(signal.name))
        or re.search("debug|config|afe_", message.name, re.IGNORECASE)
    )
    return (
        is_doubtful,
        not _OURS.search(str(named)),
        named.measures != "current" and "cell" not in signal.name.lower(),
        not signal.is_signed,
        message.frame_id,
    )


def _ranked(named: list[Named], quantity: str) -> list[tuple[str, str]]:
    return [(str(x), x.signal.unit) for x in sorted((x for x in named if x.measures == quantity), key=_score)]


def _families(database: Any, named: list[Named], quantity: str) -> list[tuple[str, str]]:
    """Find families of signals whose names differ only in their numbers. The largest family comes first."""
    families = defaultdict(list)
    for x in named:
        if x.measures == quantity and x.numbers:
            families[re.sub(r"\d+", "*", x.message.name), re.sub(r"\d+", "*", x.signal.name)].append(x)
    found = []
    for (message, signal), members in sorted(families.items(), key=lambda x: (_score(x[1][0])[:2], -len(x[1]))):
        is_one_message = len({x.message.name for x in members}) == 1
        pattern = f"{members[0].message.name if is_one_message else message}.{signal}"
        is_exact = sum(x.measures == quantity for x in dbc.matching(database, pattern)) == len(members)
        if len(members) > 2 and is_exact:
            found.append((pattern, f"{len(members)} signals, in {members[0].signal.unit}"))
    return found
