"""The live table of estimates. Each id has one row, and its flags get a line of their own so that none is cut off."""

from __future__ import annotations

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

from rich.cells import cell_len, chop_cells, set_cell_size
from rich.text import Text

from p2d_bms.cli.terminal import one_line, shortened

_INDENT = "  "  # the prefix of the lines that belong to the id above
_ID_WIDTHS = 9, 64  # the least and the most
# Each column's least width. One grows if a value needs it, and the ids get what is left.
_COLUMNS = {"time s": 12, "A": 7, "V": 5, "SOC %": 10, "°C": 5, "anode mV": 8, "limits A": 9}
_BARS = "▁▂▃▄▅▆▇█"
_BARS_A_GROUP = 12
_MIN_SPREAD = 0.02  # the least range of SOC that the bars span, since a smaller one would show only noise

Estimate = Mapping[str, Any]


def estimate_table(
    estimates: Sequence[Estimate], width: int, height: int, stale: Mapping[str, str] | None = None
) -> list[Text]:
    """Lay out the estimates in at most `height` lines. An estimate may have only the fields of the daemon's status.

    `stale` maps the ids whose values are old to the words that stand in place of their time.

    If the lines do not fit, first the details go. Then ids are left out, beginning with those that have no flags and
    are not stale.
    """
    stale, shown = stale or {}, list(estimates)
    if len(shown) + sum(bool(e["flags"]) for e in shown) >= height:
        shown.sort(key=lambda e: (not e["flags"], e["id"] not in stale))
    layout = _Layout(shown[:height], width, stale)
    for in_detail in (True, False):
        blocks = [layout.block(e, in_detail) for e in shown[:height]]
        if sum(map(len, blocks)) < height:
            break
    else:
        while len(blocks) > 1 and sum(map(len, blocks)) >= height - 1:
            blocks.pop()
        if left_out := shown[len(blocks) :]:
            blocks.append([Text(_left_out(left_out, stale), "dim")])
    return [layout.row("id", _COLUMNS, "bold"), *(line for block in blocks for line in block)][:height]


def _left_out(estimates: Sequence[Estimate], stale: Mapping[str, str]) -> str:
    counts = {"flagged": sum(bool(e["flags"]) for e in estimates), "stale": sum(e["id"] in stale for e in estimates)}
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return f"and {len(estimates)} more{f' ({kinds})' if kinds else ''}; --id shows one"


class _Layout:
    def __init__(self, estimates: Sequence[Estimate], width: int, stale: Mapping[str, str]) -> None:
        self._width, self._stale = width, stale
        self._numbers = {e["id"]: _numbers(e, stale.get(e["id"])) for e in estimates}
        by_column = zip(_COLUMNS.values(), *([*map(len, row)] for row in self._numbers.values()), strict=True)
        self._widths = [*map(max, by_column)]
        least, most = _ID_WIDTHS
        while (room := width - sum(self._widths) - len(self._widths)) < least and self._widths:
            self._widths.pop()  # a narrow terminal loses whole columns, from the right
        names = {e["id"]: one_line(e["id"]) for e in estimates}
        self._id_width = min(max(room, least), max([least, *map(cell_len, names.values())]), most)
        self._names = _distinct(names, self._id_width)

    def row(self, name: str, cells: Iterable[str], style: str = "") -> Text:
        numbers = (cell.rjust(width) for cell, width in zip(cells, self._widths, strict=False))
        return Text(" ".join([set_cell_size(name, self._id_width), *numbers]), style)

    def block(self, e: Estimate, in_detail: bool) -> list[Text]:
        is_stale, name, room = e["id"] in self._stale, self._names[e["id"]], max(self._width - len(_INDENT), 2)
        lines = [self.row(name, self._numbers[e["id"]], "dim" if is_stale else "")]
        if is_stale:
            lines[0].highlight_words([self._stale[e["id"]]], "not dim bold red")
        if in_detail and name != one_line(e["id"]):
            lines += [Text(_INDENT + part, "dim") for part in chop_cells(f"id: {one_line(e['id'])}", room)]
        flags = textwrap.wrap(one_line(", ".join(e["flags"])), room)
        lines += [Text(_INDENT + line, "dim" if is_stale else "bold yellow") for line in flags]
        return lines + (self._string(e) if in_detail and "cells" in e else [])

    def _string(self, e: Estimate) -> list[Text]:
        cells, socs = e["cells"], e["cells"]["soc"]
        lines = [
            self.row(
                f"{_INDENT}{title}",
                [
                    f"cell {k}",
                    "",
                    f"{cells['voltage_v'][k]:.3f}",
                    _soc(socs[k], cells["soc_std"][k]),
                    f"{cells['temperature_max_c'][k]:z.1f}",
                    f"{cells['anode_potential_v'][k] * 1e3:.0f}",
                ],
                "dim",
            )
            for title, k in (("weakest", e["weakest_cell"]), ("hottest", e["hottest_cell"]))
        ]
        low, high = min(socs), max(socs)
        span = max(high - low, _MIN_SPREAD)
        bars = "".join(_BARS[round((len(_BARS) - 1) * (0.5 + (soc - (low + high) / 2) / span))] for soc in socs)
        lines.append(
            Text(f"{_INDENT}SOC of each of the {len(socs)} cells, from {100 * low:.1f} to {100 * high:.1f} %", "dim")
        )
        groups = min(max((self._width - len(_INDENT + "000 to 000")) // (_BARS_A_GROUP + 1), 1), 4)
        for first in range(0, len(socs), groups * _BARS_A_GROUP):
            part = bars[first : first + groups * _BARS_A_GROUP]
            spaced = " ".join(textwrap.wrap(part, _BARS_A_GROUP))
            lines.append(Text(f"{_INDENT}{first:>3} to {first + len(part) - 1:<3} {spaced}", "dim"))
        return lines


def _distinct(names: Mapping[str, str], width: int) -> dict[str, str]:
    """Shorten each id's name to a width, so that no two look alike."""
    short = {stream_id: shortened(name, width) for stream_id, name in names.items()}
    for group in _alike(short):
        short |= zip(group, _differences([names[stream_id] for stream_id in group], width), strict=True)
    for group in _alike(short):
        for k, stream_id in enumerate(group, 1):
            short[stream_id] = f"{shortened(names[stream_id], width - len(f'#{k}'))}#{k}"
    return short


def _alike(names: Mapping[str, str]) -> list[list[str]]:
    groups = defaultdict(list)
    for stream_id, name in sorted(names.items()):
        groups[name].append(stream_id)
    return [group for group in groups.values() if len(group) > 1]


def _differences(names: Sequence[str], width: int) -> list[str]:
    """Keep the characters in which the names differ, with as many of those before each as fit."""
    differing = [k for k, column in enumerate(zip_longest(*names)) if len(set(column)) > 1]
    for before in range(width, -1, -1):
        kept = {k - back for k in differing for back in range(before + 1)}
        marked = ("".join(x if k in kept else "…" for k, x in enumerate(name)) for name in names)
        parts = [re.sub("…+", "…", name) for name in marked]
        if max(map(cell_len, parts)) <= width:
            break
    return [shortened(part, width) for part in parts]


def _numbers(e: Estimate, stale: str | None) -> list[str]:
    is_whole = "current_a" in e
    limits = f"-{_limit(e['discharge_limit_a'])} +{_limit(e['charge_limit_a'])}" if "charge_limit_a" in e else "off"
    return [
        stale or f"{e['time_s']:.1f}",
        _current(e["current_a"]) if is_whole else "",
        f"{e['voltage_v']:.{3 if e['voltage_v'] < 10 else 2 if e['voltage_v'] < 100 else 1}f}",
        _soc(e["soc"], e["soc_std"]),
        f"{e['temperature_c']:z.1f}",
        f"{e['anode_potential_v'] * 1e3:.0f}" if is_whole else "",
        limits if is_whole else "",
    ]


def _soc(soc: float, soc_std: float) -> str:
    return f"{100 * soc:z.1f} ±{100 * soc_std:.{1 if soc_std < 0.0995 else 0}f}"


def _current(amperes: float) -> str:
    size = abs(amperes)
    return f"{amperes:z.{4 if 0 < size < 0.0995 else 2 if size < 99.5 else 1}f}"


def _limit(amperes: float) -> str:
    return f"{amperes:.{0 if not 0 < amperes < 9.95 else 3 if amperes < 0.0995 else 1}f}"
