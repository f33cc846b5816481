"""A map to start from: a DBC file's likely signals, chosen by their names and by what they do in a capture."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from typing import Any

import numpy as np

from p2d_bms.logs.captures import dbc, validity
from p2d_bms.logs.captures.dbc import Named
from p2d_bms.logs.captures.survey import HIGHEST_CELL_V
from p2d_bms.logs.captures.traces import Trace
from p2d_bms.logs.checks.response import RESPONDS
from p2d_bms.logs.columns.series_count import Bounds
from p2d_bms.logs.map_keys import EXTREMES, ROLES

_OURS = re.compile("batt|pack|bms|cell|brick|module", re.IGNORECASE)
_ENDS = {"min": re.compile("(?<!no)min(?!al)|low|cold", re.I), "max": re.compile("max|high|hot", re.I)}
_EXTREME = re.compile("max|min(?!al)|lowest|highest", re.IGNORECASE)
_MEAN = re.compile("avg|average|mean", re.IGNORECASE)
_SETTING = re.compile(
    r"limit|_[mr][so]l|thresh|request|target|setpoint|allow|avail|rest|regen|12v|nominal|\b(dis)?charge", re.IGNORECASE
)
_SHOWN = 6  # the most candidates that are listed for each key


def suggestion(database: Any, traces: dict[Named, Trace]) -> str:
    """Return a signal map as TOML, with the less likely signals as comments."""
    return "\n".join(re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in _Suggestion(database, traces).lines())


class _Suggestion:
    def __init__(self, database: Any, traces: dict[Named, Trace]) -> None:
        self._database, self._traces = database, traces
        self._named = sorted(traces or dbc.signals(database), key=_score)

    def lines(self) -> list[str]:
        cells, sensors = self._families("voltage"), self._families("temperature")
        if any(_OURS.search(str(x)) for x in self._measuring("temperature")):
            sensors = {pattern: members for pattern, members in sensors.items() if _OURS.search(pattern)}
        extremes = {key: self._extremes(key) for key in EXTREMES}
        taken = {x for found in extremes.values() for x in found}
        voltages = sorted((x for x in self._measuring("voltage") if x not in taken), key=self._as_a_voltage)
        references = [*next(iter(cells.values()), [])[:1], *voltages[:1], *extremes[EXTREMES[0]][:1]]

        lines = ["# A map to start from. Check each line; those behind a # are the other likely signals."]
        if not self._traces:
            lines.append("# The capture holds no reading of these signals, so they are chosen by their names alone.")
        current, said = self._current(references)
        lines += said
        if cells:
            lines += _choices("cell_voltages", [(pattern, _sized(x)) for pattern, x in cells.items()])
            lines.append("# cells = 96  # only the first so many are in the pack")
        else:
            lines += self._signals("voltage", voltages)
            lines.append(self._series([found[:1] for found in (voltages, *map(extremes.__getitem__, EXTREMES[:2]))]))
        if cells and sensors:
            lines += _choices("cell_temperatures", [(pattern, _sized(x)) for pattern, x in sensors.items()])
        elif others := [x for x in self._measuring("temperature") if x not in taken]:
            lines += self._temperature(others, current, any(extremes[key] for key in EXTREMES[2:]))
        for key in EXTREMES[:2] * (not cells) + EXTREMES[2:] * (not (cells and sensors)):
            lines += self._signals(key, extremes[key]) if extremes[key] else []
        if any(x.signal.unit and x.signal.name in validity.flags(x.message) for x in self._named):
            lines.append("validity_flags = true")
        return lines

    def _measuring(self, quantity: str) -> list[Named]:
        return [x for x in self._named if x.measures == quantity]

    def _is_constant(self, named: Named) -> bool:
        return named in self._traces and not np.ptp(self._traces[named].values)

    def _as_a_voltage(self, named: Named) -> tuple[bool, bool, bool, int]:
        """Return a sort key. Of voltages that move, the pack's is the highest."""
        size = round(math.log2(self._traces[named].typical)) if self._traces else 0
        is_doubtful, is_foreign = _score(named)[:2]
        return is_doubtful, self._is_constant(named), is_foreign, -size

    def _current(self, voltages: list[Named]) -> tuple[Named | None, list[str]]:
        """Return the pack's current, which is the one that its voltage responds to, and the lines about it."""
        traces, responses = self._traces, dict.fromkeys(self._measuring("current"), 0.0)
        for x in responses if traces else ():
            responses[x] = max((traces[v].response_to(traces[x]) for v in voltages), key=abs, default=0.0)
        responding = {x: abs(r) for x, r in responses.items() if abs(r) >= RESPONDS}

        def order(x: Named) -> tuple[bool, bool, bool, bool, float]:
            is_doubtful, is_foreign = _score(x)[:2]
            return x not in responding, is_doubtful, self._is_constant(x), is_foreign, -responding.get(x, 0.0)

        ranked = sorted(responses, key=order)
        said = [(str(x), self._about(x) + "; the voltage responds to it" * (x in responding)) for x in ranked]
        lines = _choices("current", said)
        is_reversed = bool(ranked) and responses[ranked[0]] <= -RESPONDS
        lines.append(f'{"# " * (not is_reversed)}current_sign = "discharge-positive"')
        if ranked and (signal := dbc.instance_signal(ranked[0].message, has_current=True)):
            lines.append(f"# instance = 1  # the value of {signal.name}, if several batteries share the message")
        return next(iter(ranked), None), lines

    def _temperature(self, ranked: list[Named], current: Named | None, has_extremes: bool) -> list[str]:
        """Beside the extremes, a temperature is used only if it comes with the current, or is named as their mean."""
        typical = [
            x
            for x in ranked
            if (current and x.key == current.key) or (_OURS.search(str(x)) and _MEAN.search(x.signal.name))
        ]
        lines = self._signals("temperature", list(dict.fromkeys(typical + ranked)))
        return lines if typical or not has_extremes else [f"# {lines[0]}", *lines[1:]]

    def _extremes(self, key: str) -> list[Named]:
        quantity, end = ROLES[key], key.split("_")[2]
        found = [x for x in self._measuring(quantity) if _ENDS[end].search(x.signal.name) and not _is_setting(x)]
        if quantity == "temperature":
            has_ours = any(_OURS.search(str(x)) for x in self._measuring(quantity))
            return [x for x in found if _OURS.search(str(x)) or not has_ours]
        if self._traces:
            return [x for x in found if self._traces[x].typical < HIGHEST_CELL_V]
        return [x for x in found if re.search("cell|brick", str(x), re.IGNORECASE)]

    def _series(self, voltages: list[list[Named]]) -> str:
        """Count the cells from the pack's voltage, the lowest cell's and the highest cell's, if all are known."""
        if self._traces and all(voltages):
            total, lowest, highest = (self._traces[found[0]] for found in voltages)
            counts = Bounds(total.values, lowest.at(total.time_s), highest.at(total.time_s)).counts()
            if len(counts) == 1:
                return f"series = {counts[0]}  # as the lowest and the highest cell show"
        return "# series = 96  # the number of cells, if that is a whole pack's voltage"

    def _about(self, named: Named) -> str:
        if named not in self._traces:
            return str(named.signal.unit)
        low, high = self._traces[named].values.min(), self._traces[named].values.max()
        unit = {"current": "A", "voltage": "V"}.get(named.measures or "", "C")
        return f"{low:.5g} to {high:.5g} {unit}" if low < high else f"always {low:.5g} {unit}"

    def _signals(self, key: str, ranked: list[Named]) -> list[str]:
        return _choices(key, [(str(x), self._about(x)) for x in ranked])

    def _families(self, quantity: str) -> dict[str, list[Named]]:
        """Find signals whose names differ only in their numbers, and their pattern. The largest family comes first."""
        families = defaultdict(list)
        for x in dbc.signals(self._database):
            if x.measures == quantity and x.numbers:
                families[re.sub(r"\d+", "*", x.message.name), re.sub(r"\d+", "*", x.signal.name)].append(x)
        found = {}
        for (message, signal), members in sorted(families.items(), key=lambda x: (_score(x[1][0])[:2], -len(x[1]))):
            heard = [x for x in members if x in self._traces]
            are_cells = quantity != "voltage" or any(self._traces[x].typical < HIGHEST_CELL_V for x in heard)
            if len(members) < 3 or (self._traces and not (heard and are_cells)):
                continue
            is_one_message = len({x.message.name for x in members}) == 1
            pattern = f"{members[0].message.name if is_one_message else message}.{signal}"
            if sum(x.measures == quantity for x in dbc.matching(self._database, pattern)) == len(members):
                found[pattern] = sorted(members, key=lambda x: x not in self._traces)
        return found


def _sized(members: list[Named]) -> str:
    return f"{len(members)} signals, in {members[0].signal.unit}"


def _choices(key: str, candidates: list[tuple[str, str]]) -> list[str]:
    lines = [f"{key} = {json.dumps(name, ensure_ascii=False)}  # {about}" for name, about in candidates[:_SHOWN]]
    lines[1:] = [f"# {line}" for line in lines[1:]]
    return lines or [f"# {key}: no signal with such a unit was found"]


def _is_setting(named: Named) -> bool:
    message = re.search("limit|debug|config|afe_", named.message.name, re.IGNORECASE)
    return bool(message or _SETTING.search(named.signal.name))


def _score(named: Named) -> tuple[bool, bool, bool, bool, int]:
    """Return a sort key that puts first the signal whose name is the likeliest."""
    signal = named.signal
    return (
        _is_setting(named) or bool(named.measures != "temperature" and _EXTREME.search(signal.name)),
        not _OURS.search(str(named)),
        named.measures != "current" and "cell" not in signal.name.lower(),
        not signal.is_signed,
        named.message.frame_id,
    )
