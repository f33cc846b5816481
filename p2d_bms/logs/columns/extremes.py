"""The columns of a string's highest and lowest cell voltage and temperature, which most BMSs log in place of all."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from p2d_bms.logs.columns import headings
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.options import EXTREMES, UNITS

CELL_V = (0.5, 5.5)  # the range of a cell's voltage
_ENDS = {
    "min": headings.words_of("min minimum minimal lowest low lo coldest 最低"),
    "max": headings.words_of("max maximum maximal highest high hi hottest 最高"),
    "mean": headings.words_of("mean avg ave average 平均"),
}
_QUANTITIES = {
    "voltage": headings.NAMES["voltage"] | headings.words_of("volt volts voltages mv"),
    "temperature": headings.NAMES["temperature"] | headings.words_of("temps tmp temperatures hottest coldest"),
}
_OF_CELLS = headings.words_of("cell cells bcell vcell ucell tcell single zelle zell 单体")
_OF_A_BATTERY = headings.OF_THE_CELL | _OF_CELLS | headings.words_of("module hv hvb 电池")
# Words for the number of the extreme cell, for a limit or an alarm, and for a record over time.
_NO_READING = headings.words_of(
    "id no nr num number index idx pos position location loc addr address code which limit lim allowed allowable "
    "permitted threshold cutoff cut protection protect alarm warning warn fault flag error status setting config "
    "design rated diff difference spread today yesterday daily history lifetime ever outside outdoor air 号"
)
_ALL_ENDS = frozenset().union(*_ENDS.values())
_FOREIGN = (headings.NOT_OURS | headings.AMBIENT | _NO_READING) - _ALL_ENDS
_KNOWN = _ALL_ENDS.union(_OF_A_BATTERY, headings.PLAIN, *_QUANTITIES.values())
# The parts of a heading that has lost its case and its spaces, such as vmax or maxcellvoltage.
_PARTS = "maximum|minimum|max|min|highest|lowest|high|low|avg|cell|batt?|bms|temperature|temp|voltage|volt|[vut]"
_CHINESE = "最高|最低|平均|单体|电池|电压|温度|号"


class _Reading(NamedTuple):
    role: str  # such as voltage_min or temperature_mean
    rank: tuple[bool, ...]  # among the columns of one role, the highest is taken


def choose_extremes(layout: Layout, ignored: set[str]) -> dict[str, int]:
    """Give the extremes their columns. Return the columns of the cells' mean voltage and temperature, by quantity."""
    free = [k for k in range(len(layout.headings)) if k not in layout.columns.values()]
    found = {k: reading for k in free if (reading := _read(layout, k))}
    has_hottest = "temperature_max" in layout.columns or any(x.role == "temperature_max" for x in found.values())
    # T_min is a time in minutes, unless there is a T_max.
    found = {k: x for k, x in found.items() if has_hottest or layout.headings[k].role != "time"}
    best = {}
    for role in sorted({x.role for x in found.values()} - {*layout.columns}):
        top = max(x.rank for x in found.values() if x.role == role)
        first, *others = tied = [k for k, x in found.items() if x == (role, top)]
        is_wanted = role in EXTREMES and not {role, role.partition("_")[0]} & ignored
        if is_wanted and any(layout.texts(k) != layout.texts(first) for k in others):
            option = f"--{role.replace('_', '-')}-column"
            layout.warnings.append(
                f"{layout.listed(tied)} could each be the {EXTREMES[role]}, so none is used; {option} chooses"
            )
        elif is_wanted:
            layout.columns[role] = first
        best[role] = first
    layout.of_extremes = [k for k, x in found.items() if x.role in EXTREMES]
    return {kind: best[f"{kind}_mean"] for kind in _QUANTITIES if f"{kind}_mean" in best}


def is_named_for_cells(layout: Layout, column: int) -> bool:
    return bool(_OF_CELLS.intersection(_words(layout.headings[column].text)))


def series_column(layout: Layout) -> int | None:
    """Return the number of cells in series, if a column states it."""
    for k, heading in enumerate(layout.headings):
        name = " ".join(word for word in _words(heading.text) if word not in ("1", "of", "in"))
        if re.fullmatch(r"((number|num|n) )?(cells? )?series( cells)?|cell count|(number|num|n) cells", name):
            count = layout.typical(k)
            return int(count) if count > 1 and count.is_integer() else None
    return None


def _words(text: str) -> list[str]:
    words = []
    for word in headings.split(text):
        is_glued = re.fullmatch(f"({_PARTS})+", word)
        words += re.findall(_PARTS, word) if is_glued else re.findall(_CHINESE, word) or [word]
    return words


def _read(layout: Layout, column: int) -> _Reading | None:
    heading = layout.headings[column]
    words = _words(heading.text[: headings.LONGEST])
    said = frozenset(word for word in words if not word.isdecimal())
    ends = [end for end, names in _ENDS.items() if said & names]
    if len(ends) != 1 or said & _FOREIGN or "#" in heading.text or re.search(r"[/(\[]\s*min\b", heading.text):
        return None
    measured = [kind for kind, units in UNITS.items() if heading.unit in units and heading.unit != "min"]
    kinds = measured or [kind for kind, names in _QUANTITIES.items() if said & names]
    kind, *others = kinds or ["voltage" if said & _OF_CELLS else ""]
    unknown = {word for word in said - _KNOWN if not headings.unit_of(word) and word not in ("sensor", "值")}
    if others or kind not in _QUANTITIES or (unknown and not said & _OF_A_BATTERY):
        return None
    numbers = layout.numbers(column)
    numbers = numbers[np.abs(numbers) > 0]
    is_whole = bool((numbers == numbers.round()).all())
    if kind == "voltage" and len(numbers):
        typical = float(np.median(numbers))
        is_in_volts = CELL_V[0] < typical < CELL_V[1] and (bool(measured) or not is_whole)
        if not (is_in_volts or 1200 < typical < 1e3 * CELL_V[1] or 1.2e6 < typical < 1e6 * CELL_V[1]):
            return None
    elif kind == "voltage" and not said & _OF_CELLS:
        return None
    elif is_whole and not measured and re.search(r"^m\w+ temp\w* (cell|probe|sensor|module)$", " ".join(words[-3:])):
        return None  # "Max temp cell" says which cell is the hottest
    is_numbered = any(word.isdecimal() for word in words)
    return _Reading(
        f"{kind}_{ends[0]}", (bool(len(numbers)), not is_numbered, bool(said & _OF_CELLS), not unknown, bool(measured))
    )
