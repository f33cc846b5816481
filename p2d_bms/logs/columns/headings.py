"""What a column's heading says: its quantity, its unit, and how surely it is the column that we want."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from p2d_bms.logs.options import UNITS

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
    "voltage": {"V": "v volt volts", "mV": "mv mvolts millivolt millivolts", "uV": "uv microvolt microvolts"},
    "temperature": {"C": "c degc oc celsius degreec degreesc degcelsius", "K": "k kelvin", "F": "f degf fahrenheit"},
}  # fmt: skip
_UNITS = {
    word: (kind, unit) for kind, units in _SPELLINGS.items() for unit, words in units.items() for word in words.split()
}
_OTHER_UNITS = re.compile(r"m?ah(r|g)?|amphr|m?whr?|[mk]?w|m?ohms?|hz|[vack]s|m?acm|percent|kmh|ms2")
_LEADING_UNITS = ("ms", "us", "millis", "milliseconds", "sec", "secs", "seconds")  # as in ms_today
LONGEST = 300  # the most characters in a heading
PLAINLY_NAMED = 6  # the least rank of a heading that names just a current or voltage, or the battery's
_HIGHEST_RANK = 8  # the rank of a heading that leaves no doubt, such as Ecell


def words_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


NAMES = {
    "time": words_of(
        "time t zeit temps tiempo tijd timestamp datetime date datum elapsed runtime testtime totaltime uptime 时间"
    ),
    "current": words_of("current i cur curr strom courant corriente stroom ibat ibatt icell ipack im 电流"),
    "voltage": words_of(
        "voltage u v e ecell ewe potential spannung tension voltaje vbat vbatt ubat vcell ucell vpack vol vf vfas 电压"
    ),
    "temperature": words_of("temperature temp t temperatur temperatura tcell tbat tamb tenv thermocouple 温度"),
    "mode": words_of("mode md state status type"),
}
OF_THE_CELL = words_of(
    "battery batt bat cell pack terminal measured meas actual surface skin can case dut string total bms monitor shunt "
    "probe"
)
PLAIN = words_of("in of log value deg data vec vector")  # words that say nothing about a column's role
_PLACES = words_of("p s m mod module")  # words for a cell's position in a pack, as in P1S12
_TOTAL_TIME = words_of("test total prog program elapsed run runtime testtime totaltime relative rel passed")
_CALENDAR = words_of("date datum datetime timestamp stamp unix epoch utc dpt real absolute abs system")
_BALANCING = words_of("balancing balance bal bleed")
_STEP = words_of("step")
AMBIENT = words_of("ambient amb tamb tenv env environment chamber oven room umgebung")
_ANODE = words_of("anode negative neg")
_AGAINST = words_of("electrode vs versus li lithium na sodium ref reference")  # as in "Anode potential vs Li"
NOT_OURS = words_of(
    "max maximum highest heater coolant cabin cpu board limit set setpoint requested control range min "
    "minimum ave avg average density oneset onset end start ocv open reference anode cathode motor inverter exchanger "
    "delta dv dt chg dchg charge discharge load cycle offset solar pv mppt grid tx mos fet mosfet"
)
# Words for a current that is a setting or a statistic, and not a reading.
_NO_READING = words_of(
    "max maximum highest min minimum lowest peak limit lim set setpoint requested request target allowed control range "
    "density oneset onset end start offset delta threshold"
)
_QUALIFIERS = words_of("ave avg average chg dchg charge discharge")  # the battery's own current may have these
_CHARGING = words_of("chg charge charging")
_DISCHARGING = words_of("dis dchg dsg dischg discharge discharging load")
_NAMES_A_COUNTER = re.compile(r"\b(m?ah(r|rs)?|cap|capa|capa ?city|kapazität|q|qo|amp ?(hr|hour)s?|coulombs?)\b|容量")
_NO_COUNTER = re.compile(
    r"\b(rated|nominal|design|full|prev|limit|specific|retention|loss|dq|dv|g|kg|cm|efficiency|percent|m?wh|m?w h)\b|%"
)
_DRAWN = re.compile(r"\b(dis|dchg|dsg|dch|discharg\w*|used|consumed|drawn)\b")
_CHARGED = re.compile(r"\b(chg|charge|charged|charging)\b")


class Heading(NamedTuple):
    text: str
    # The role is time, calendar, current, voltage, temperature, ambient, anode, mode, counter or balancing. The role
    # "counter electrode" is that electrode's potential in a three-electrode cell.
    role: str | None
    unit: str | None
    rank: int = 0  # among the columns of one role, the highest is taken
    numbers: tuple[int, ...] = ()  # as in "Cell 12 voltage"
    of_cell: bool = False
    unknown_unit: str | None = None
    may_be: str | None = None  # the role that its unit allows, where its name says nothing
    way: int = 0  # 1 for a counter or a current that is named for charging, and -1 for one named for discharging
    measures: str | None = None  # the quantity that its name or its unit gives, whatever it is a quantity of
    may_be_current: bool = False
    is_foreign: bool = False  # it is named for something other than the battery, such as a motor or a solar panel


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("μ", "u").casefold()


def unit_of(text: str) -> tuple[str, str] | None:
    """Return the quantity and the unit, if this text is nothing but a unit."""
    letters = re.sub(r"\s(vs|versus)\b.*", "", _plain(text))  # a potential may name its reference electrode
    # Whatever stands before C or F and is not ASCII is a degree sign in the wrong code page.
    letters = re.sub(r"^\W*[^\x00-\x7f]+\W*(?=[cf]\W*$)|ï¿1⁄2|[^a-z]", "", letters)
    return _UNITS.get(letters)


@lru_cache(maxsize=4096)
def read_heading(text: str, unit_below: str = "") -> Heading:
    if len(text) > LONGEST or len(unit_below) > LONGEST:
        return Heading(text, None, None)
    name, unit_text = text.strip(), unit_below.strip()
    if parts := re.fullmatch(r"(.*\S)\s*[\[({]([^\[({]*)[\])}]\W*|([^/]+)/(.+)", name):
        inner = parts[2] if parts[1] else parts[4]
        if not re.fullmatch(r"\s*\d+\s*|time", inner, re.IGNORECASE):
            name, unit_text = parts[1] or parts[3], inner
    words, unit = split(name), unit_of(unit_text)
    if unit is None and words:
        if words[-1] in _UNITS and (len(words) > 1 or len(words[0]) > 3 or words[0] in ("ma", "mv")):
            unit = _UNITS[words.pop()]
        elif words[0] in _LEADING_UNITS:
            unit = _UNITS[words.pop(0)]
    if counter := _as_counter(text, unit_below, unit):
        return counter
    unit_letters = re.sub(r"[^a-z]", "", _plain(unit_text))
    if unit is None and (
        _OTHER_UNITS.fullmatch(unit_letters) or "%" in unit_text or _OTHER_UNITS.fullmatch("".join(words[-1:]))
    ):
        return Heading(text, None, None)
    numbers = tuple(int(word) for word in words if word.isdecimal())
    said = frozenset(word for word in words if not word.isdecimal()) - PLAIN
    said -= _PLACES if numbers and "cell" in said else set()
    role, rank = _role(said, unit[0] if unit else None, bool(numbers))
    odd = unit is None and role in ("current", "voltage") and unit_letters and not numbers
    of_cell = bool(said & {"cell", "vcell", "ucell", "tcell"})
    may_be = unit[0] if unit and not role and not said & NOT_OURS else None
    measures = unit[0] if unit else next((x for x in UNITS if said & NAMES[x] - {"i", "u", "v", "e", "t"}), role)
    heading = Heading(text, role, unit and unit[1], rank, numbers, of_cell, unit_text if odd else None, may_be)
    if measures != "current" or (role != "current" and (role or said & (_NO_READING | _BALANCING))):
        return heading._replace(measures=measures)
    return heading._replace(
        unknown_unit=unit_text if unit is None and unit_letters and not numbers else None,
        way=bool(said & _CHARGING) - bool(said & _DISCHARGING),
        measures=measures,
        may_be_current=True,
        is_foreign=bool(said & NOT_OURS - _QUALIFIERS),
    )


def split(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|(?<=Tx)(?=[A-Z])", " ", name)
    return [part for word in re.findall(r"\d+|[^\W\d_]+", _plain(spaced)) for part in _unglue(word)]


def _as_counter(text: str, unit_below: str, unit: tuple[str, str] | None) -> Heading | None:
    """Read the heading as a charge counter's, if it may be one. This errs towards yes, since the data decide later."""
    both = re.sub(r"(?<=A)[.·*\- ]h\b", "h", f"{text} {unit_below}")
    said = " ".join(split(both)) + "%" * ("%" in both)
    if not _NAMES_A_COUNTER.search(said) or _NO_COUNTER.search(said) or (unit and unit[1] != "h"):
        return None
    stated = "mAh" if re.search(r"\bmah", said) else "Ah" if re.search(r"\bah|\bamp", said) else None
    return Heading(text, "counter", stated, way=bool(_CHARGED.search(said)) - bool(_DRAWN.search(said)))


def _unglue(word: str) -> list[str]:
    """Split a heading that has lost its case or its spaces, such as LOGTEMP, cellvoltage or Iavg."""
    if short := re.fullmatch(r"([iuv])(tot|total|sum|avg|mean|inst|bus|dc|stack|meas|chg|dchg|dis|load)", word):
        return ["current" if short[1] == "i" else "voltage", short[2]]
    glued = re.fullmatch(r"(log|cell|batt|battery|pack|aux|step|ambient|chamber)(temp\w*|volt\w*|current|time)", word)
    return list(glued.groups()) if glued else [word]


def _role(said: frozenset[str], measures: str | None, numbered: bool) -> tuple[str | None, int]:
    kinds = [kind for kind, names in NAMES.items() if said & names and measures in (None, kind)]
    if said == {"t"} and measures is None:
        kinds = ["temperature" if numbered else "time"]
    if (said & NAMES["mode"] and said <= NAMES["mode"] | _STEP) or said == {"step", "name"}:
        return "mode", 0
    if said & _BALANCING and numbered and (measures == "current" or (said & NAMES["current"] and not measures)):
        return "balancing", 0
    if said & _ANODE and not numbered and measures in (None, "voltage"):
        # "Negative voltage" may well be a terminal's, so that word needs another which speaks of an electrode.
        is_electrode = "anode" in said or bool(said & _AGAINST)
        if is_electrode and (measures or kinds) and said <= _ANODE | _AGAINST | NAMES["voltage"] | {"measured"}:
            return "anode", 0
    if said == {"ece"}:
        return "counter electrode", 0
    if said == {"ewe", "ece"} or said == {"ecell"}:
        return "voltage", _HIGHEST_RANK
    if said == {"duration"} and measures in (None, "time"):
        return "time", 0
    # A unit alone can name a column: Amps, Test (Sec), Chamber / degC.
    context = OF_THE_CELL | _TOTAL_TIME | _STEP | AMBIENT
    kind = kinds[0] if kinds else measures if said <= context else None
    if kind is None or kind == "mode":
        return None, 0
    rest = said - NAMES[kind]
    if rest & NOT_OURS and not (kind == "time" and rest & _CALENDAR):
        return None, 0
    if kind == "time":
        if said & _CALENDAR:
            return "calendar", len(said & {"time", "datetime", "timestamp"})
        return kind, 0 if said & _STEP else 3 if said & _TOTAL_TIME else 1 if rest else 2
    if kind == "temperature" and said & AMBIENT:
        return "ambient", -len(rest - AMBIENT - OF_THE_CELL)
    if kind != "temperature" and len(said - rest) == 1 and len(min(said - rest)) == 1 and rest - OF_THE_CELL:
        return None, 0  # a lone I or V among unknown words could mean anything
    rank = 0 if rest - OF_THE_CELL else 2 if rest else 1
    if kind == "temperature":
        return kind, 2 * rank + (not numbered)
    return kind, 4 * (not numbered) + 2 * min(rank, 1) + (rank == 2)
