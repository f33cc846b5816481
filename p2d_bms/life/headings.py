"""Which columns of a table of ageing hold what, and in which unit."""

from __future__ import annotations

import re
from typing import NamedTuple

from p2d_bms.constants import DAY
from p2d_bms.life.ageing import MODES
from p2d_bms.logs.columns.headings import unit_of
from p2d_bms.logs.formats.table import Row
from p2d_bms.logs.options import UNITS

NAMES = ("vehicle", "cell")
# The results of `replay` are known by having all of these. Only they are read for usage and modes.
OF_RESULTS = ("days", "soh", "soh_std", "capacity_ah", "current_a", "voltage_v", "soc", "temperature_c", "flags")
_MORE_OF_RESULTS = ("temperature_max_c", "imbalance", "resistance_growth", *MODES, *(f"{x}_std" for x in MODES))

# Each pattern matches a heading without its case, spaces and punctuation.
_SPELLINGS = {
    "vehicle": r"vehicle(id|name)?",
    "cell": r"(cell|battery)(id|name|no|number)?",
    "soh": r"(soh|stateofhealth|capacityretention)(in)?(percent|pct|fraction)?",
    "capacity_ah": r"(discharge)?capacity(in)?(?P<milli>m)?(ah)?",
    "cycles": r"cycles?(index|number|count|no)?|efc|equivalentfullcycles",
    "date": r"date|datetime|timestamp|time",
    "days": r"(test|total|elapsed)?(time|age)?(in(?=..))?(?P<unit>[a-z]+)",
    **{key: key.replace("_", "") for key in (*OF_RESULTS[2:], *_MORE_OF_RESULTS) if key != "capacity_ah"},
}
_CAPACITY_IN_PERCENT = r"(discharge)?capacity(in)?(percent|pct)"  # that is an SOH, if no column is named so


class Column(NamedTuple):
    place: int
    scale: float = 1.0  # to the unit of its key


def recognised(header: Row) -> dict[str, list[Column]]:
    """Return the columns that may hold each quantity."""
    found: dict[str, list[Column]] = {}
    in_percent = []
    for place, text in enumerate(header):
        plain = re.sub(r"[\W_]", "", text.casefold())
        if re.fullmatch(_CAPACITY_IN_PERCENT, plain + "percent" * ("%" in text)):
            in_percent.append(Column(place))
            continue
        for key, spelling in _SPELLINGS.items():
            if (match := re.fullmatch(spelling, plain)) and (scale := _scale(match)):
                found.setdefault(key, []).append(Column(place, scale))
                break
    if in_percent:
        found.setdefault("soh", in_percent)
    if "days" in found:
        found.pop("date", None)
    if all(key in found for key in OF_RESULTS):
        return found
    plain_keys = (*NAMES, "soh" if "soh" in found else "capacity_ah", "soh_std", "cycles", "days", "date")
    return {key: found[key] for key in plain_keys if key in found}


def _scale(match: re.Match[str]) -> float | None:
    if "unit" not in match.groupdict():
        return 1e-3 if match.groupdict().get("milli") else 1.0
    kind, unit = unit_of(match["unit"]) or (None, "")
    is_lone_letter = len(match[0]) == 1
    return UNITS["time"][unit] / DAY if kind == "time" and not is_lone_letter else None


def lacking(found: dict[str, list[Column]]) -> list[str]:
    """Describe each kind of column that a table needs and does not have."""
    needs = {"soh or capacity_ah": {"soh", "capacity_ah"}, "cycles or time_s": {"cycles", "days", "date"}}
    return [text for text, keys in needs.items() if keys.isdisjoint(found)]
