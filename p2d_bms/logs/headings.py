"""What a column's heading says: its quantity, its unit, and how surely it is the column that we want."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

_SPELLINGS = {
    "time": {
        "s": "s sec secs second seconds sek ssxxx", "ms": "ms msec millis millisecond milliseconds",
        "us": "us microsecond microseconds", "ns": "ns nanosecond nanoseconds", "min": "min mins minute minutes",
        "h": "h hr hrs hour hours", "d": "d day days",
    },
    "current": {
        "A": "a amp amps ampere amperes", "mA": "ma mamps milliamp milliamps milliampere", "uA": "ua microampere",
        "kA": "ka",
    },
    "voltage": {"V": "v volt volts", "mV": "mv mvolts millivolt millivolts"},
    "temperature": {"C": "c degc oc celsius degreec degreesc degcelsius", "K": "k kelvin", "F": "f degf fahrenheit"},
}  # fmt: skip
_UNITS = {
    word: (kind, unit) for kind, units in _SPELLINGS.items() for unit, words in units.items() for word in words.split()
}
_OTHER_UNITS = re.compile(r"m?ah(r|g)?|amphr|m?whr?|[mk]?w|m?ohms?|hz|[vack]s|m?acm|percent|kmh|ms2")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_NAMES = {
    "time": _words(
        "time t zeit temps tiempo tijd timestamp datetime date datum elapsed runtime testtime totaltime 时间"
    ),
    "current": _words("current i cur curr strom courant corriente stroom ibat ibatt icell ipack 电流"),
    "voltage": _words(
        "voltage u v e ecell ewe potential spannung tension voltaje vbat vbatt ubat vcell ucell vpack 电压"
    ),
    "temperature": _words("temperature temp t temperatur temperatura tcell tbat tamb tenv thermocouple 温度"),
    "mode": _words("mode md state status type"),
}
_OF_THE_CELL = _words("battery batt bat cell pack terminal measured meas actual surface skin can case dut string total")
_PLAIN = _words("in of log value deg data")
_TOTAL_TIME = _words("test total prog program elapsed run runtime testtime totaltime relative rel passed")
_CALENDAR = _words("date datum datetime timestamp stamp unix epoch utc dpt real absolute abs system")
_STEP = _words("step")
_AMBIENT = _words("ambient amb tamb tenv env environment chamber oven room umgebung")
_NOT_OURS = _words(
    "heater coolant cabin cpu board limit set setpoint requested control range max min maximum minimum ave avg "
    "average density oneset onset end start ocv open reference anode cathode motor inverter exchanger delta dv dt "
    "chg dchg charge discharge load cycle offset"
)


class Heading(NamedTuple):
    text: str
    role: str | None  # time, calendar, current, voltage, temperature, ambient or mode
    unit: str | None
    rank: int = 0  # among the columns of one role, the highest is taken
    number: int | None = None  # as in "Cell 12 voltage"
    of_cell: bool = False
    unknown_unit: str | None = None


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("μ", "u").casefold()


def unit_of(text: str) -> tuple[str, str] | None:
    """The quantity and the unit, if this text is nothing but a unit."""
    letters = _plain(text)
    # Whatever stands before C or F and is not ASCII is a degree sign in the wrong code page.
    letters = re.sub(r"^\W*[^\x00-\x7f]+\W*(?=[cf]\W*$)|ï¿1⁄2|[^a-z]", "", letters)
    return _UNITS.get(letters)


def read_heading(text: str, unit_below: str = "") -> Heading:
    name, unit_text = text.strip(), unit_below.strip()
    if split := re.fullmatch(r"(.*\S)\s*[\[({]([^\[({]*)[\])}]\W*|([^/]+)/(.+)", name):
        inner = split[2] if split[1] else split[4]
        if not re.fullmatch(r"\s*\d+\s*|time", inner, re.IGNORECASE):
            name, unit_text = split[1] or split[3], inner
    words = re.findall(r"\d+|[^\W\d_]+", _plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))
    words = [part for word in words for part in _unglue(word)]
    unit = unit_of(unit_text)
    if (
        unit is None
        and words
        and words[-1] in _UNITS
        and (len(words) > 1 or len(words[0]) > 3 or words[0] in ("ma", "mv"))
    ):
        unit = _UNITS[words.pop()]
    unit_letters = re.sub(r"[^a-z]", "", _plain(unit_text))
    if unit is None and (
        _OTHER_UNITS.fullmatch(unit_letters) or "%" in unit_text or _OTHER_UNITS.fullmatch("".join(words[-1:]))
    ):
        return Heading(text, None, None)
    numbers = [int(word) for word in words if word.isdecimal()]
    said = frozenset(word for word in words if not word.isdecimal()) - _PLAIN
    kind, rank = _role(said, unit[0] if unit else None, bool(numbers))
    odd = unit is None and kind in ("current", "voltage") and unit_letters and not numbers
    of_cell = bool(said & {"cell", "vcell", "ucell", "tcell"})
    return Heading(
        text, kind, unit and unit[1], rank, numbers[-1] if numbers else None, of_cell, unit_text if odd else None
    )


def _unglue(word: str) -> list[str]:
    """Headings that have lost their case or their spaces: LOGTEMP, cellvoltage."""
    glued = re.fullmatch(r"(log|cell|batt|battery|pack|aux|step|ambient|chamber)(temp\w*|volt\w*|current|time)", word)
    return list(glued.groups()) if glued else [word]


def _role(said: frozenset[str], measures: str | None, numbered: bool) -> tuple[str | None, int]:
    kinds = [kind for kind, names in _NAMES.items() if said & names and measures in (None, kind)]
    if said == {"t"} and measures is None:
        kinds = ["temperature" if numbered else "time"]
    if (said & _NAMES["mode"] and said <= _NAMES["mode"] | _STEP) or said == {"step", "name"}:
        return "mode", 0
    # A unit alone can name a column: Amps, Test (Sec), Chamber / degC.
    context = _OF_THE_CELL | _TOTAL_TIME | _STEP | _AMBIENT
    kind = kinds[0] if kinds else measures if said <= context else None
    if kind is None or kind == "mode":
        return None, 0
    rest = said - _NAMES[kind]
    if rest & _NOT_OURS and not (kind == "time" and rest & _CALENDAR):
        return None, 0
    if kind == "time":
        if said & _CALENDAR:
            return "calendar", len(said & {"time", "datetime", "timestamp"})
        return kind, 0 if said & _STEP else 3 if said & _TOTAL_TIME else 1 if rest else 2
    if kind == "temperature" and said & _AMBIENT:
        return "ambient", 0
    if kind != "temperature" and len(said - rest) == 1 and len(min(said - rest)) == 1 and rest - _OF_THE_CELL:
        return None, 0  # a lone I or V among unknown words is anything
    rank = 0 if rest - _OF_THE_CELL else 2 if rest else 1
    return kind, 2 * rank + (not numbered) if kind == "temperature" else 2 * min(rank, 1) + 4 * (not numbered) + (
        rank == 2
    )
