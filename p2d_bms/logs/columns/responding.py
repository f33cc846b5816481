"""Choosing among several currents or voltages: the battery's voltage responds to its own current, and to no other."""

from __future__ import annotations

from itertools import islice, product
from typing import NamedTuple

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.checks.response import RESPONDS, response
from p2d_bms.logs.columns.headings import PLAINLY_NAMED
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.options import UNITS

_MAX_BLOCKS = 200  # the most blocks of rows that are read in search of a response
_MAX_CANDIDATES = 24
_FAINT = 0.3  # the least response that can tell one column from others that show none
_BETTER = 0.05  # one response must exceed another by this much, and leave half as much unexplained, to be preferred


class _Current(NamedTuple):
    """A column of current, or a column of charging current with one of discharging current."""

    column: int
    discharge: int | None = None

    @property
    def columns(self) -> list[int]:
        return [k for k in self if k is not None]

    def of(self, block: dict[int, np.ndarray]) -> np.ndarray:
        own = block[self.column]
        return own if self.discharge is None else net_current(own, block[self.discharge])


def net_current(charge: np.ndarray, discharge: np.ndarray) -> np.ndarray:
    """Join the two columns. The one that is idle may be empty, and discharge may have either sign."""
    net = np.nan_to_num(charge) - np.abs(np.nan_to_num(discharge))
    return np.where(np.isnan(charge) & np.isnan(discharge), np.nan, net)


def choose_current(layout: Layout) -> None:
    """Take the current that the voltage responds to. Where the data do not tell, take the best heading, or ask."""
    headings, candidates = layout.headings, _candidates(layout)
    if not candidates:
        return
    named = [x for x in candidates if headings[x.column].role == "current" and x.discharge is None]
    top = [x for x in named if headings[x.column].rank == headings[named[0].column].rank]
    is_plain = len(top) == 1 and headings[top[0].column].rank >= PLAINLY_NAMED
    if len(candidates) == 1 and not headings[candidates[0].column].is_foreign:
        chosen, why = candidates[0], "" if named else "as the only one"
    else:
        scores, live = _responses(layout, candidates, 1 if is_plain else _MAX_BLOCKS)
        best = _clearly_best(scores)
        if len(top) == 1 and scores[top[0]] and (is_plain or not best) and 2 * scores[top[0]] > max(scores.values()):
            chosen, why = top[0], ""
        elif best and (not is_plain or scores[best] >= RESPONDS):
            chosen, why = best, "" if [best] == top else "since the voltage responds to it"
        else:
            chosen, why = top[0] if is_plain else _by_heading(layout, candidates, top, live), ""
    layout.columns["current"] = chosen.column
    layout.other_currents = [k for x in candidates for k in x.columns if k not in chosen]
    if chosen.discharge is not None:
        layout.columns["discharge current"] = chosen.discharge
        layout.notes.append(f"the current is '{layout.title(chosen.column)}' less '{layout.title(chosen.discharge)}'")
    elif why:
        layout.notes.append(f"'{layout.name('current')}' is taken for the current, {why}; --current-column chooses")


def responding_voltage(layout: Layout, candidates: list[int]) -> tuple[int | None, dict[int, float]]:
    """Return the column that clearly responds best to the current, if there is one, and the response of each."""
    current = _Current(layout.columns["current"], layout.columns.get("discharge current"))
    amperes = current.of({k: layout.numbers(k) for k in current.columns})
    scores = {_Current(k): abs(response(amperes, layout.numbers(k))) for k in candidates[:_MAX_CANDIDATES]}
    best = _clearly_best(scores)
    return best.column if best and scores[best] >= RESPONDS else None, {x.column: y for x, y in scores.items()}


def _candidates(layout: Layout) -> list[_Current]:
    """Return each way to read the current, the best headings first. Columns that repeat another are left out."""
    headings, taken = layout.headings, {*layout.columns.values()}
    columns = [k for k, x in enumerate(headings) if x.may_be_current and k not in taken]
    columns.sort(key=lambda k: (headings[k].role != "current", -headings[k].rank, headings[k].is_foreign))
    columns = columns[:_MAX_CANDIDATES]
    numbers = {k: layout.numbers(k) for k in columns}
    pairs = [
        _Current(a, b)
        for a, b in product(columns, columns)
        if (headings[a].way, headings[b].way, headings[a].unit) == (1, -1, headings[b].unit)
        and headings[a].numbers == headings[b].numbers
        and not headings[a].is_foreign
        and not (numbers[a] < 0).any()
        and not ((numbers[b] < 0).any() and (numbers[b] > 0).any())
    ]
    # A load's current may or may not be part of a column that is named for charge, so that stays a candidate.
    joined = {k for pair in pairs if not headings[pair.columns[1]].is_foreign for k in pair}
    found: list[_Current] = []
    for k in columns:
        if k not in joined and not any(_repeats(layout, x.column, k, numbers) for x in found):
            found.append(_Current(k))
    return found + pairs


def _repeats(layout: Layout, a: int, b: int, numbers: dict[int, np.ndarray]) -> bool:
    if not np.nan_to_num(numbers[a]).any():
        return False
    return np.array_equal(numbers[a], numbers[b], equal_nan=True) or same_in_another_unit(layout, "current", a, b)


def same_in_another_unit(layout: Layout, role: str, *columns: int) -> bool:
    a, b = (layout.numbers(k) * UNITS[role].get(layout.headings[k].unit or "", np.nan) for k in columns)
    is_idle = (a == 0) & (b == 0)
    return bool(is_idle.all() or np.isclose(a, b, rtol=0.01)[~is_idle].mean() > 0.9)


def _voltages(layout: Layout) -> list[int]:
    """Return the columns that are likeliest to hold the battery's voltage."""
    if "voltage" in layout.columns:
        return [layout.columns["voltage"]]
    named = [k for k in layout.with_role("voltage") if np.nan_to_num(layout.numbers(k)).any()]
    top = max((layout.headings[k].rank for k in named), default=0)
    extremes = [layout.columns[role] for role in ("voltage_min", "voltage_max") if role in layout.columns]
    by_unit = [k for k, x in enumerate(layout.headings) if x.may_be == "voltage"]
    return ([k for k in named if layout.headings[k].rank == top] or extremes or by_unit)[:4]


def _responses(layout: Layout, candidates: list[_Current], blocks: int) -> tuple[dict[_Current, float], set[_Current]]:
    """Return the size of each candidate's response, and the candidates that are not zero throughout.

    A log may begin with a long rest, so blocks of rows are read until one shows a clear response.
    """
    voltages, scores, live = _voltages(layout), dict.fromkeys(candidates, 0.0), set()
    for block in islice(layout.blocks([*voltages, *(k for x in candidates for k in x.columns)]), blocks):
        for x in candidates:
            amperes = x.of(block)
            scores[x] = max([scores[x], *(abs(response(amperes, block[k])) for k in voltages)])
            live |= {x} if np.nan_to_num(amperes).any() else set()
        if max(scores.values()) >= RESPONDS or (live and not voltages):
            break
    return scores, live


def _clearly_best(scores: dict[_Current, float]) -> _Current | None:
    best = max(scores, key=scores.__getitem__)
    first, second = scores[best], max((y for x, y in scores.items() if x != best), default=0.0)
    is_ahead = first > 2 * second or (first > second + _BETTER and 2 * (1 - first**2) < 1 - second**2)
    return best if first >= _FAINT and is_ahead else None


def _by_heading(layout: Layout, candidates: list[_Current], top: list[_Current], live: set[_Current]) -> _Current:
    possible = [x for x in candidates if not layout.headings[x.column].is_foreign]
    possible = [x for x in possible if x in live] or possible[:1]
    if any(x in top for x in possible):  # a heading that is worse than another of its kind is no rival
        possible = [x for x in possible if x in top or layout.headings[x.column].role != "current"]
    if len(possible) == 1:
        return possible[0]
    columns = list(dict.fromkeys(k for x in possible or candidates for k in x.columns))
    could = "could each be" if len(columns) > 1 else "could be"
    raise InputError(
        f"{layout.listed(columns)} {could} the current, and the voltage does not tell; choose with --current-column"
    )
