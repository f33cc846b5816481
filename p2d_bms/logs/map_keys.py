"""The keys that a CAN map and an MQTT map share, and the sample that their readings make."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

from p2d_bms.errors import InputError, number
from p2d_bms.live.records import CHARGE_POSITIVE, DISCHARGE_POSITIVE, MAX_CELLS, Sample
from p2d_bms.logs.options import UNITS
from p2d_bms.toml import unknown_key

# The map's keys that name signals, each with the quantity that its signals measure.
ROLES = {
    "current": "current",
    "voltage": "voltage",
    "temperature": "temperature",
    "ambient": "temperature",
    "cell_voltages": "voltage",
    "cell_temperatures": "temperature",
    "cell_balancing": "current",
    "cell_voltage_min_v": "voltage",
    "cell_voltage_max_v": "voltage",
    "cell_temperature_min_c": "temperature",
    "cell_temperature_max_c": "temperature",
}
LISTS = ("cell_voltages", "cell_temperatures", "cell_balancing")  # the roles with a reading for each cell or sensor
EXTREMES = tuple(ROLES)[-4:]  # these are also the keys of a sample
SINGLE = ("current", "voltage", "ambient", *EXTREMES)  # the roles that take exactly one signal
COUNTS = {"cell_voltages": "cells", "cell_balancing": "cells", "cell_temperatures": "thermometers"}  # each list's size
_SETTINGS = "cells", "thermometers", "series", "period_s", "current_sign"
_UNIT_KEYS = "current_unit", "voltage_unit", "temperature_unit"

Signal = TypeVar("Signal")


def checked_keys(table: dict[str, Any], own_keys: Collection[str], example: str) -> dict[str, Any]:
    """Check a map's keys, and return it with `current_sign` set. `example` shows how its kind names a signal."""
    table = {next((x for x in EXTREMES if x[:-2] == key), key): value for key, value in table.items()}
    known = [*ROLES, *_SETTINGS, *own_keys, *_UNIT_KEYS]
    for key in table.keys() - known:
        raise InputError(unknown_key(key, known, f"the keys are {', '.join(known)}"))
    if "current" not in table:
        raise InputError(f'it names no current; add a line such as current = "{example}"')
    if table.setdefault("current_sign", CHARGE_POSITIVE) not in (CHARGE_POSITIVE, DISCHARGE_POSITIVE):
        raise InputError(f"current_sign must be {CHARGE_POSITIVE} or {DISCHARGE_POSITIVE}")
    return table


def stated_unit(table: dict[str, Any], quantity: str) -> str | None:
    stated = table.get(f"{quantity}_unit")
    if stated is not None and stated not in list(UNITS[quantity]):
        raise InputError(f"{quantity}_unit must be one of {', '.join(UNITS[quantity])}")
    return stated


def in_use(found: dict[str, list[Signal]], table: dict[str, Any]) -> dict[str, list[Signal]]:
    """Return the signals to read, by role. Beside readings of each cell, their sum and extremes are not used."""
    found = dict(found)
    for role, key in COUNTS.items():
        if role in found and key in table:
            found[role] = found[role][: int(number(key, table[key], 1, len(found[role])))]
    cells = len(found.get("cell_voltages", ()))
    if cells > MAX_CELLS:
        raise InputError(f"cell_voltages names {cells} signals, and a string may have {MAX_CELLS} cells")
    if len(found.get("cell_balancing", [0] * cells)) != cells:
        raise InputError(f"cell_balancing must name one signal for each of the {cells} cell voltages")
    if not cells and "cell_temperatures" in found:
        found["temperature"] = found.pop("cell_temperatures")
    unused = ("voltage", *EXTREMES[:2]) * bool(cells) + EXTREMES[2:] * ("cell_temperatures" in found)
    return {role: named for role, named in found.items() if role not in unused}


def sample_of(time_s: float, current_a: float, readings: dict[str, list[float]], **more: Any) -> Sample:
    """Make a sample from each role's readings, in which NaN is one not taken. Several temperatures give their mean."""
    roles = "voltage", "temperature", "ambient", *EXTREMES
    taken = [[x for x in readings.get(role, ()) if x == x] for role in roles]
    voltage_v, temperature_c, ambient_c, *extremes = (sum(x) / len(x) if x else None for x in taken)
    more.update(zip(EXTREMES, extremes, strict=True))
    return Sample(
        time_s,
        current_a,
        voltage_v,
        temperature_c,
        ambient_c,
        cell_voltages_v=readings.get("cell_voltages") or None,
        cell_temperatures_c=readings.get("cell_temperatures") or None,
        **more,
    )
