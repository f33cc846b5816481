"""What the reports' figures share: colours, axes, and how lines, bands and errors are drawn."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from p2d_bms.constants import DAY, HOUR
from p2d_bms.replay.thinning import Line

MODEL = "#1565c0"  # the colour of modelled and estimated values
MEASURED = "#e8871e"  # the colour of measurements and references
ALARM = "#c62828"  # the colour of a bound or a fault
CURRENT = "#455a64"  # the colour of the current

_LEGEND_COLUMNS = 4
_SHORTEST_LINE = 0.002  # of the axis. A shorter piece of a line would be too thin to see, so it gets a dot
_OUTLYING = 15  # errors get a logarithmic axis where the largest is this many times the usual


def panels(*labels: str, xlabel: str, height: float = 2.3, legend: bool = False) -> tuple[Figure, list[Axes]]:
    """Axes one above the other, with margins that line up from figure to figure. `legend` leaves room above."""
    above = 0.6 if legend else 0.1
    total = height * len(labels) + 0.5 + above
    figure = Figure(figsize=(10, total))
    axes = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    figure.subplots_adjust(left=0.1, right=0.9, top=1 - above / total, bottom=0.5 / total, hspace=0.12)
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(label)
        panel.grid(alpha=0.25)
        panel.margins(x=0)
        panel.ticklabel_format(useOffset=False)
        panel.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel(xlabel)
    figure.align_ylabels()
    return figure, axes


def legend_above(figure: Figure) -> None:
    """Name each label once, above the panels, where it hides no data."""
    once = {label: handle for x in figure.axes for handle, label in zip(*x.get_legend_handles_labels(), strict=True)}
    if once:
        columns = len(once) if sum(len(label) + 8 for label in once) < 115 else _LEGEND_COLUMNS
        style: dict[str, Any] = {"ncols": columns, "frameon": False, "labelspacing": 0.2, "borderaxespad": 0.1}
        figure.legend(once.values(), once, loc="lower center", bbox_to_anchor=(0.5, figure.subplotpars.top), **style)


class TimeAxis(NamedTuple):
    """Draws against time since the start, in a unit that suits the length of the run."""

    start_s: float
    span_s: float
    unit_s: float
    unit: str

    @classmethod
    def between(cls, start_s: float, end_s: float) -> Self:
        units = ((DAY, "days"), (HOUR, "h"), (60, "min"))
        return cls(start_s, end_s - start_s, *next((x for x in units if end_s - start_s > 5 * x[0]), (1, "s")))

    def place(self, time_s: np.ndarray) -> np.ndarray:
        return (time_s - self.start_s) / self.unit_s

    def panels(self, *labels: str, height: float = 2.3, legend: bool = True) -> tuple[Figure, list[Axes]]:
        figure, axes = panels(*labels, xlabel=f"Time / {self.unit}", height=height, legend=legend)
        if span := self.span_s / self.unit_s:
            axes[0].set_xlim(-0.005 * span, 1.005 * span)  # so that a peak in the first or last row is seen
        return figure, axes

    def line(self, panel: Axes, line: Line | None, colour: str = MODEL, scale: float = 1.0, **style: Any) -> None:
        if line is None or not len(line[0]):
            return
        time_s, values = line
        breaks = np.flatnonzero(np.isnan(values))
        firsts, lasts = np.append(0, breaks + 1), np.append(breaks, len(values)) - 1
        dots = firsts[time_s[lasts] - time_s[firsts] <= _SHORTEST_LINE * self.span_s].tolist()
        style = {"linewidth": 0.9, "markersize": 3} | ({"marker": ".", "markevery": dots} if dots else {}) | style
        panel.plot(self.place(time_s), scale * values, color=colour, **style)

    def band(self, panel: Axes, low: Line, high: Line, scale: float = 1.0, **style: Any) -> None:
        time_s = np.union1d(low[0], high[0])
        edges = (scale * np.interp(time_s, *line) for line in (low, high))
        style = {"facecolor": (MODEL, 0.18), "linewidth": 0, **style}
        panel.fill_between(self.place(time_s), *edges, **style)

    def shade(self, axes: Iterable[Axes], spans_s: np.ndarray, colour: str, bottom: float = 0, **style: Any) -> None:
        """Shade from each start to its end, behind the lines. The outline keeps a brief span visible.

        The tint is opaque, since two that mixed could pass for a third.
        """
        bars = [(start, end - start) for start, end in self.place(spans_s).tolist()]
        face, edge = (1 - strength * (1 - np.array(to_rgb(colour))) for strength in (0.15, 0.4))
        style = {"facecolor": face, "edgecolor": edge, "linewidth": 0.7, "zorder": 0, **style}
        for panel in axes:
            panel.broken_barh(bars, (bottom, 1 - bottom), transform=panel.get_xaxis_transform(), **style)


def error_axis(panel: Axes, errors: np.ndarray, at_least: float = 0.0) -> None:
    """Centre an axis on zero, and make it reach the largest error.

    If that would flatten the usual errors, the axis is linear only as far as those, and its label says so.
    """
    sizes = np.abs(errors[np.isfinite(errors)])
    if not sizes.any():
        return
    largest, usual = max(sizes.max(), at_least), max(np.percentile(sizes, 85), at_least, sizes.max() / 1e4)
    linear = 10.0 ** math.ceil(math.log10(usual))
    if largest <= max(_OUTLYING * usual, 3 * linear):
        panel.set_ylim(-1.1 * largest, 1.1 * largest)
        return
    panel.set_yscale("symlog", linthresh=linear)
    panel.minorticks_off()
    panel.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))
    panel.set(ylim=(-1.5 * largest, 1.5 * largest), ylabel=f"{panel.get_ylabel()}\nlog beyond ±{linear:g}")
