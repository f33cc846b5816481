"""The life left of every cell in a table, from the oldest to the youngest, so that each can inform the next."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from p2d_bms.life.ageing import AXES, LEFT_KEYS, QUANTILES, Ageing, spread_evenly
from p2d_bms.life.curve import AS_NEW, FadeCurve
from p2d_bms.life.features import features
from p2d_bms.life.mixture import Mixture
from p2d_bms.life.prior import prior
from p2d_bms.life.regression import Examples, pooled, posterior

LEAST_ROWS = 3  # that a cell needs if no older cell informs it
_MOST_EXAMPLES = 80  # the cost of a forecast grows with the cube of their number
_LEAST_PROGRESS = 0.3  # an older cell must have gone this share of the way from the younger one's SOH to the end
_LEAST_OVERLAP = 0.5  # and must have been observed over this share of the younger one's fade

FORECAST, ENDED, NO_FADE, TOO_SHORT, SOH_UNKNOWN = STATUSES = (
    "forecast",
    "ended",
    "no_fade",
    "too_short",
    "soh_unknown",
)


class Left(NamedTuple):
    median: float
    low: float
    high: float


class Forecast(NamedTuple):
    status: str
    left: dict[str, Left]  # for each axis on which there is an answer
    older_cells: int = 0
    ignores_last: bool = False  # the last reading was taken for an outlier, though it may be a sudden failure

    def figures(self) -> dict[str, float | None]:
        values = (value for axis in AXES for value in self.left.get(axis, (None,) * len(QUANTILES)))
        return dict(zip(LEFT_KEYS, values, strict=True))


class _Life(NamedTuple):
    """An older cell's whole life, of which the last part may be a forecast."""

    curve: FadeCurve
    ends: float  # the age at the end
    error: float  # the standard deviation of that


def forecasts(cells: Mapping[str, Ageing], end: float) -> dict[str, Forecast]:
    """Forecast in cycles and in days separately, since either may be what ages a cell."""
    by_axis = [_along(axis, cells, end) for axis in AXES]
    result = {}
    for name in cells:
        own = [found[name] for found in by_axis if name in found]
        if any(x.status == ENDED for x in own):  # the rows that show the end may have only one of the two ages
            result[name] = Forecast(
                ENDED, {axis: Left(0.0, 0.0, 0.0) for axis, found in zip(AXES, by_axis, strict=True) if name in found}
            )
            continue
        result[name] = Forecast(
            min((x.status for x in own), key=STATUSES.index, default=SOH_UNKNOWN),
            {axis: left for x in own for axis, left in x.left.items()},
            max((x.older_cells for x in own), default=0),
            any(x.ignores_last for x in own),
        )
    return result


def _along(axis: str, cells: Mapping[str, Ageing], end: float) -> dict[str, Forecast]:
    curves = {
        name: FadeCurve(cell.columns[axis][known], cell.columns["soh"][known], cell.latest("soh_std"))
        for name, cell in zip(cells, map(Ageing.settled, cells.values()), strict=True)
        if (known := np.isfinite(cell.columns.get(axis, np.nan))).any()
    }
    result: dict[str, Forecast] = {}
    lives: list[_Life] = []
    tops, levels = np.empty((2, len(curves)))
    for name, curve in sorted(curves.items(), key=lambda item: (item[1].level, item[0])):
        if curve.level <= end:
            result[name], life = Forecast(ENDED, {axis: Left(0.0, 0.0, 0.0)}), _Life(curve, curve.reached(end), 0.0)
        else:
            older = [lives[k] for k in _informative(curve, tops[: len(lives)], levels[: len(lives)], end)]
            belief, count = _belief(curve, older, end)
            if belief is None:
                result[name] = Forecast(
                    TOO_SHORT if len(curve.age) < LEAST_ROWS else NO_FADE, {}, 0, curve.ignores_last
                )
                continue
            now = float(np.nanmax(cells[name].columns[axis]))
            left = _left(curve, belief, now, end)
            result[name] = Forecast(FORECAST, {axis: left}, count, curve.ignores_last)
            error = left.median * np.log(left.high / left.low) / (2 * ndtri(QUANTILES["_high"]))
            life = _Life(curve, now + left.median, error)
        if curve.has_faded:
            tops[len(lives)], levels[len(lives)] = curve.top, curve.level
            lives.append(life)
    return result


def _informative(curve: FadeCurve, tops: np.ndarray, levels: np.ndarray, end: float) -> np.ndarray:
    """Choose the older cells that were observed both before and after the SOH that `curve` has now."""
    needed = _LEAST_OVERLAP * curve.fade if curve.has_faded else -AS_NEW
    places = np.flatnonzero(
        (tops - curve.level >= needed) & (curve.level - levels >= _LEAST_PROGRESS * (curve.level - end))
    )
    return places[spread_evenly(len(places), _MOST_EXAMPLES)]


def _belief(curve: FadeCurve, older: list[_Life], end: float) -> tuple[Mixture | None, int]:
    """Return the belief about the logarithm of the life left, if there is one, and how many older cells it rests on."""
    starts = [(life, start) for life in older if (start := _start(life.curve, curve)) < life.ends]
    if not starts:
        is_enough = curve.has_faded and len(curve.age) >= LEAST_ROWS
        return prior(curve, features(curve, curve, end), end) if is_enough else None, 0
    left = np.array([life.ends - start for life, start in starts])
    examples = Examples(
        np.array([features(life.curve, curve, end) if curve.has_faded else [] for life, _ in starts]),
        np.log(left),
        np.array([life.error for life, _ in starts]) / left,
    )
    if not curve.has_faded:
        return pooled(examples), len(starts)
    own = features(curve, curve, end)
    return posterior(examples, own, prior(curve, own, end)), len(starts)


def _start(older: FadeCurve, curve: FadeCurve) -> float:
    """Return the age at which an older cell was as `curve` is now, or infinity if it never was.

    A cell that shows no fade is matched by its age, with the cells that had lost little by then.
    """
    if curve.has_faded:
        return older.reached(curve.level)
    start = older.began(curve.top) + np.ptp(curve.age)
    return start if start < older.reached(min(older.top, curve.level) - AS_NEW - curve.soh_std) else np.inf


def _left(curve: FadeCurve, belief: Mixture, now: float, end: float) -> Left:
    """Count the life from `now`. The belief counts it from the lowest SOH that is known, which was `elapsed` ago."""
    elapsed = now - (curve.reached(curve.level) + curve.stall() if curve.has_faded else curve.age[-1])
    level_error = min(curve.soh_std / (curve.level - end), 1.0)
    belief = belief._replace(variance=belief.variance + level_error**2)
    logs = belief.quantiles(tuple(QUANTILES.values()), np.log(elapsed) if elapsed > 0 else -np.inf)
    return Left(*(np.exp(logs) - elapsed).tolist())
