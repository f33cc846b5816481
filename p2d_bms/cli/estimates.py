"""The live table of estimates. It fits 80 columns, and flags get a line of their own so that none is cut off."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

from rich.text import Text

from p2d_bms.cli.logs import printable

_WIDTH = 79  # characters in a line
_INDENT = "  "  # the prefix of the lines that belong to the id above
_ID_WIDTH = 11
_COLUMNS = {"time s": 12, "A": 8, "V": 7, "SOC %": 11, "°C": 5, "anode mV": 8, "limits A": 10}
_BARS = "▁▂▃▄▅▆▇█"
_BARS_A_LINE = 48
_MIN_SPREAD = 0.02  # the least range of SOC that the bars span, since a smaller one would show only noise


def estimate_table(estimates: Sequence[dict[str, Any]], height: int) -> Text:
    """Lay out the estimates within `height` lines.

    If they do not fit, strings first lose their detail. Then ids are left out, beginning with those that have no flags.
    """
    blocks = [_block(estimate, in_detail=True) for estimate in estimates]
    if sum(map(len, blocks)) >= height:
        blocks = [_block(estimate, in_detail=False) for estimate in estimates]
    if sum(map(len, blocks)) >= height:
        blocks.sort(key=lambda block: -len(block))
        while len(blocks) > 1 and sum(map(len, blocks)) >= height - 1:
            blocks.pop()
        blocks.append([Text(f"and {len(estimates) - len(blocks)} more; --id shows one", "dim")])
    return Text("\n").join([_row("id", *_COLUMNS, style="bold"), *(line for block in blocks for line in block)])


def _row(name: str, *cells: str, style: str = "") -> Text:
    numbers = (cell.rjust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=False))
    return Text(" ".join([name.ljust(_ID_WIDTH), *numbers]), style)


def _soc(soc: float, soc_std: float) -> str:
    return f"{100 * soc:.1f} ±{100 * soc_std:.1f}"


def _amperes(limit: float) -> str:
    return f"{limit:.1f}" if limit < 9.95 else f"{limit:.0f}"


def _block(e: dict[str, Any], in_detail: bool) -> list[Text]:
    name = printable(e["id"])
    lines = [Text(name)] * (len(name) > _ID_WIDTH)
    lines.append(
        _row(
            "" if lines else name,
            f"{e['time_s']:.1f}",
            f"{e['current_a']:.2f}",
            f"{e['voltage_v']:.3f}" if e["voltage_v"] < 100 else f"{e['voltage_v']:.1f}",
            _soc(e["soc"], e["soc_std"]),
            f"{e['temperature_c']:.1f}",
            f"{e['anode_potential_v'] * 1e3:.0f}",
            f"-{_amperes(e['discharge_limit_a'])} +{_amperes(e['charge_limit_a'])}" if "charge_limit_a" in e else "off",
        )
    )
    flags = textwrap.wrap(", ".join(e["flags"]), _WIDTH - len(_INDENT))
    lines += [Text(_INDENT + line, "bold yellow") for line in flags]
    return lines + (_string(e) if in_detail and "cells" in e else [])


def _string(e: dict[str, Any]) -> list[Text]:
    cells, socs = e["cells"], e["cells"]["soc"]
    lines = [
        _row(
            f"{_INDENT}{title}",
            f"cell {k}",
            "",
            f"{cells['voltage_v'][k]:.3f}",
            _soc(socs[k], cells["soc_std"][k]),
            f"{cells['temperature_max_c'][k]:.1f}",
            f"{cells['anode_potential_v'][k] * 1e3:.0f}",
            style="dim",
        )
        for title, k in (("weakest", e["weakest_cell"]), ("hottest", e["hottest_cell"]))
    ]
    low, high = min(socs), max(socs)
    span = max(high - low, _MIN_SPREAD)
    bars = "".join(_BARS[round((len(_BARS) - 1) * (0.5 + (soc - (low + high) / 2) / span))] for soc in socs)
    lines.append(
        Text(f"{_INDENT}SOC of each of the {len(socs)} cells, from {100 * low:.1f} to {100 * high:.1f} %", "dim")
    )
    for first in range(0, len(socs), _BARS_A_LINE):
        part = bars[first : first + _BARS_A_LINE]
        lines.append(
            Text(f"{_INDENT}{first:>3} to {first + len(part) - 1:<3} {' '.join(textwrap.wrap(part, 12))}", "dim")
        )
    return lines
