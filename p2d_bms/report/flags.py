"""The flags of a run: shaded on its plots, and explained in a section of their own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from p2d_bms.flags import MEANINGS, UNTRUSTED, WARNINGS, Flag, names
from p2d_bms.replay.thinning import Raised, joined
from p2d_bms.report import digits
from p2d_bms.report.figures import ALARM, TimeAxis
from p2d_bms.report.page import Section

_SENSOR_FAULTS = (
    Flag.VOLTAGE_IMPLAUSIBLE
    | Flag.VOLTAGE_STUCK
    | Flag.VOLTAGE_JUMPED
    | Flag.TEMPERATURE_IMPLAUSIBLE
    | Flag.AMBIENT_IMPLAUSIBLE
    | Flag.CURRENT_HELD
    | Flag.CURRENT_NOISY
)
_ON_EVERY_PLOT = names(UNTRUSTED | Flag.GAP | Flag.CLOCK_RESTART)
_UNKNOWN = "This flag is from a later release."  # which a daemon may be


class _Kind(NamedTuple):
    label: str
    colour: str
    flags: tuple[str, ...]


# There are too many flags for each to have a colour.
_DISTRUST = _Kind("SOC not trusted", ALARM, names(UNTRUSTED))
_KINDS = (
    _DISTRUST,
    _Kind("at a bound", "#f9a825", names(WARNINGS | Flag.EMPTY | Flag.FULL | Flag.SALT_DEPLETED)),
    _Kind("sensor faults", "#6a1b9a", names(_SENSOR_FAULTS)),
    _Kind("gap or new clock", "#78909c", names(Flag.GAP | Flag.CLOCK_RESTART)),
    _Kind("other flags", "#00897b", ()),
)


def _kind(flag: str) -> _Kind:
    return next((kind for kind in _KINDS if flag in kind.flags), _KINDS[-1])


def _in_order(flags: Iterable[str]) -> list[str]:
    return sorted(flags, key=lambda flag: (_KINDS.index(_kind(flag)), flag))


def shade_flags(time: TimeAxis, axes: Sequence[Axes], raised: Mapping[str, Raised], *own: str) -> str:
    """Shade the flags that bear on every plot, and those of `own`. Return a sentence that names them."""
    shown = _in_order(flag for flag in raised if flag in _ON_EVERY_PLOT + own)
    for kind in _KINDS:
        if flags := [flag for flag in shown if _kind(flag) is kind]:
            spans = joined(np.concatenate([raised[flag].spans for flag in flags]))
            time.shade(axes, spans, kind.colour, label=flags[0] if len(flags) == 1 else kind.label)
            if kind is _DISTRUST:  # a bar along the top stays in sight where other flags are shaded over it
                time.shade(axes, spans, kind.colour, 0.98, facecolor=kind.colour, linewidth=0, zorder=0.5)
    return f" Shaded: {', '.join(shown)}." * bool(shown)


def flags_section(time: TimeAxis, raised: Mapping[str, Raised], samples: int) -> Section:
    shown = _in_order(raised)
    figure, (panel,) = time.panels("", height=0.3 * len(shown), legend=False)
    for lane, flag in enumerate(shown):
        bars = [(start, end - start) for start, end in time.place(raised[flag].spans).tolist()]
        panel.broken_barh(bars, (lane - 0.3, 0.6), color=_kind(flag).colour, linewidth=1.2)
    panel.set_yticks(range(len(shown)), [flag.replace("_", "_\n", len(flag) > 12) for flag in shown], fontsize=7.5)
    panel.tick_params(axis="y", length=0)
    panel.set_ylim(len(shown) - 0.5, -0.5)
    rows = [
        [
            flag,
            f"{raised[flag].samples} ({digits.share(raised[flag].samples / samples)})",
            digits.duration(raised[flag].seconds),
            f"{digits.significant(time.place(raised[flag].spans)[0, 0], 4, time.span_s / time.unit_s)} {time.unit}",
            MEANINGS.get(flag, _UNKNOWN),
        ]
        for flag in shown
    ]
    text = "When each flag was up. The plots below are shaded in the same colours, by the flags that bear on them."
    if any(_kind(flag) is _DISTRUST for flag in shown):
        text += " Under a red one, SOC is not to be trusted."
    return Section("Flags", text, figure, [["Flag", "Samples", "Duration", "First", "Meaning"], *rows])
