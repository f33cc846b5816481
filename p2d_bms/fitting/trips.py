"""Logs from the road: cut into trips at their holes, placed on one rest curve, and sampled.

Nobody knows what flowed in a hole, so each trip has a start of its own. They are found together with the capacity and
the rest curve, with a plain circuit for the polarisation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from p2d_bms.cells.cell import Cell
from p2d_bms.constants import HOUR
from p2d_bms.errors import InputError
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.rest_curve import RELAXATIONS_S, RestCurve, hats, lagged

_LEAST_ROWS = 10
_LONGEST_S, _MOST_ROWS = 6 * HOUR, 20_000  # of one trip
_MOST_PLACED, _PLACED_ROWS = 120, 6000
MOST_FITTED, _FITTED_ROWS = 16, 60_000
_SOC = np.linspace(-0.1, 1.1, 481)
_KNOTS = np.linspace(0, 1, 26)
_ERROR_V, _ERROR_S = 0.008, 300.0  # of the circuit, and how long that lasts
_CURVE_V, _CURVE_SPAN = 0.03, 0.15  # by which a cell's rest voltage differs from the start's, and over which SOC
_V_PER_C = 0.03  # typical, for each of the circuit's parts
_SPARSE_S, _LEAD_IN_S = 5.0, 600.0
_LEAST_SPAN = 0.08


class Placed(NamedTuple):
    start: Cell
    curve: RestCurve
    trips: list[Series]
    depths_ah: np.ndarray  # at which each begins, on that curve


def between_holes(series: Series, resumes_s: np.ndarray) -> list[Series]:
    """Those that can teach anything. Each is named for the time at which it begins."""
    stretches = map(series.rows, np.split(np.arange(len(series.time_s)), np.searchsorted(series.time_s, resumes_s)))
    return [
        x._replace(name=f"{series.name} at {(x.time_s[0] - series.time_s[0]) / HOUR:.1f} h")
        for x in stretches
        if np.isfinite(x.voltage_v).sum() >= _LEAST_ROWS and x.charge_ah.any()
    ]


def shortened(series: Series) -> list[Series]:
    """In pieces, if it is so long that a small offset of its current would add up."""
    pieces = round(max(np.ptp(series.time_s) / _LONGEST_S, len(series.time_s) / _MOST_ROWS))
    return between_holes(series, np.quantile(series.time_s, np.arange(1, pieces) / pieces)) if pieces > 1 else [series]


def is_sparse(trip: Series) -> bool:
    return bool(np.median(trip.dt) > _SPARSE_S)


def with_lead_in(trip: Series) -> Series:
    """Sparse telemetry mostly resumes on the move. A trip that began at rest would sag, and so seem to hold more."""
    if not is_sparse(trip):
        return trip
    early = trip.time_s <= trip.time_s[0] + 2 * _LEAD_IN_S
    time_s = trip.time_s[0] - np.geomspace(_LEAD_IN_S, np.median(trip.dt), 6)
    values = time_s, np.average(trip.current_a[early], weights=trip.dt[early] + 1), np.nan, *(x[0] for x in trip[4:])
    return Series(trip.name, *(np.append(np.broadcast_to(x, 6), own) for x, own in zip(values, trip[1:], strict=True)))


class _Rows(NamedTuple):
    """Of all trips together, thinned."""

    trip: np.ndarray
    charge_ah: np.ndarray  # since its start
    currents: np.ndarray  # through each of the circuit's parts
    voltage_v: np.ndarray
    weight: np.ndarray  # the inverse of its error
    progress_s: np.ndarray  # the time from the trip's middle, with the sign of its net charge


def _thinned(trips: Sequence[Series]) -> _Rows:
    parts, sizes = [], np.sqrt([len(trip.time_s) for trip in trips])
    for number, (trip, share) in enumerate(zip(trips, sizes / sizes.sum(), strict=True)):
        known = np.flatnonzero(np.isfinite(trip.voltage_v))
        rows = known[:: -(-len(known) // int(_PLACED_ROWS * share + _LEAST_ROWS))]
        currents = np.column_stack([lagged(trip, seconds)[rows] for seconds in RELAXATIONS_S])
        weight = np.sqrt(min((1 + np.ptp(trip.time_s) / _ERROR_S) / len(rows), 1.0)) / _ERROR_V
        progress_s = (trip.time_s[rows] - trip.time_s[rows].mean()) * np.sign(trip.charge_ah[-1])
        numbers, weights = (np.full(len(rows), x) for x in (number, weight))
        parts.append(_Rows(numbers, trip.charge_ah[rows], currents, trip.voltage_v[rows], weights, progress_s))
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


def place(trips: Sequence[Series], starts: Sequence[Cell]) -> Placed:
    """With the start whose rest curve needs the least change."""
    if not trips:
        raise InputError(f"between its holes, no stretch of the log has current and {_LEAST_ROWS} voltages")
    # The longest in use. Those that count the most charge would be those that miscount the most.
    usual_a = np.median([np.abs(trip.current_a).mean() for trip in trips]) / 4
    trips = sorted(trips, key=lambda trip: -np.abs(trip.current_a).clip(max=usual_a) @ trip.dt)[:_MOST_PLACED]
    rows = _thinned(trips)
    (_, capacity_ah, socs, ocv), start = min(((_solved(rows, x), x) for x in starts), key=lambda found: found[0][0])
    seen = socs[rows.trip] + rows.charge_ah / capacity_ah
    top, bottom = min(seen.max(), 1.0), max(seen.min(), 0.0)
    if top - bottom < _LEAST_SPAN:
        raise InputError(
            f"the log spans only about {100 * max(top - bottom, 0):.0f} points of SOC, too few to show the capacity. "
            "Give a longer one, best with a charge; or use a cell file and --parallel"
        )
    soc = np.linspace(top, bottom, 60)
    curve = RestCurve(0, (top - soc) * capacity_ah, np.minimum.accumulate(np.interp(soc, _SOC, ocv)), None, True)
    return Placed(start, curve, trips, (top - socs) * capacity_ah)


def _solved(rows: _Rows, start: Cell) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The cost, the capacity, each trip's first SOC, and the rest voltage at `_SOC`."""
    inside = _SOC.clip(0, 1)
    own, basis = start.open_circuit_voltage(inside) + 3 * (_SOC - inside), hats(_SOC, _KNOTS)
    apart = np.abs(_KNOTS[:, None] - _KNOTS) / _CURVE_SPAN
    shapes = basis @ np.linalg.cholesky(_CURVE_V**2 * ((1 + apart) * np.exp(-apart) + 1e-3 * np.eye(len(_KNOTS))))
    capacity_ah, socs = _first_guess(rows, own)
    rates, trips, parts = rows.currents / capacity_ah, len(socs), len(RELAXATIONS_S)
    # The unknowns: the logarithm of the capacity's factor, the circuit, the curve's changes, and the starts.
    splits = np.cumsum([1, parts, len(_KNOTS)])
    pull = np.eye(splits[-1], splits[-1] + trips) * np.r_[0.5, [0.5 / _V_PER_C] * parts, [1] * len(_KNOTS)][:, None]
    first = np.r_[0.0, [_V_PER_C] * parts, np.zeros(len(_KNOTS)), socs]

    def unpacked(x: np.ndarray) -> tuple[np.ndarray, ...]:
        growth, circuit, changes, socs = np.split(x, splits)
        moved = rows.charge_ah / (capacity_ah * np.exp(growth))
        return moved, socs[rows.trip] + moved, own + shapes @ changes, circuit

    def residuals(x: np.ndarray) -> np.ndarray:
        _, soc, ocv, circuit = unpacked(x)
        return np.append(
            (np.interp(soc, _SOC, ocv) + rates @ circuit - rows.voltage_v) * rows.weight, pull @ (x - first)
        )

    def jacobian(x: np.ndarray) -> np.ndarray:
        moved, soc, ocv, _ = unpacked(x)
        slope, nearest = np.interp(soc, _SOC, np.gradient(ocv, _SOC)), np.searchsorted(_SOC[:-1], soc)
        by_start = slope[:, None] * (rows.trip[:, None] == np.arange(trips))
        return np.vstack(
            [np.column_stack([-slope * moved, rates, shapes[nearest], by_start]) * rows.weight[:, None], pull]
        )

    low = np.r_[-3, np.zeros(parts), np.full(len(_KNOTS) + trips, -np.inf)]
    found = least_squares(residuals, first, jacobian, (low, np.inf), loss="soft_l1", x_scale="jac", max_nfev=30)
    # Sparse rows miscount the charge, and least squares then makes the cell too large. Time is free of that error,
    # so the capacity is set to leave the residuals without a trend in it.
    count, trend = len(rows.trip), rows.progress_s * rows.weight
    by_growth = jacobian(found.x)[:count, 0] @ trend
    more_moved = float(np.clip((found.fun[:count] @ trend) * by_growth / (by_growth**2 + 1e-30), -0.2, 0.6))
    moved, _, ocv, _ = unpacked(found.x)
    socs = found.x[splits[-1] :] - more_moved * np.bincount(rows.trip, moved) / np.bincount(rows.trip)
    return found.cost, capacity_ah * float(np.exp(found.x[0])) / (1 + more_moved), socs, ocv


def _first_guess(rows: _Rows, ocv: np.ndarray) -> tuple[float, np.ndarray]:
    """The capacity and the starts that suit the unchanged curve, from a grid."""
    socs, firsts = np.linspace(0, 1, 101), np.flatnonzero(np.diff(rows.trip, prepend=-1))
    widest_ah = (np.maximum.reduceat(rows.charge_ah, firsts) - np.minimum.reduceat(rows.charge_ah, firsts)).max()
    guesses = []
    for capacity_ah in widest_ah * np.geomspace(1, 60, 30):
        rest_v = rows.voltage_v - _V_PER_C * rows.currents.sum(axis=1) / capacity_ah
        errors = np.interp(socs[:, None] + rows.charge_ah / capacity_ah, _SOC, ocv) - rest_v
        costs = np.add.reduceat(np.abs(errors) * rows.weight**2, firsts, axis=1)
        guesses.append((costs.min(axis=0).sum(), capacity_ah, socs[costs.argmin(axis=0)]))
    return min(guesses, key=lambda guess: guess[0])[1:]


def sample(placed: Placed) -> list[int]:
    """The trips to fit. Each next one adds the most time at charges, loads and temperatures that are still rare."""
    span_ah, counts = placed.curve.depth_ah[-1], []
    for trip, depth_ah in zip(placed.trips, placed.depths_ah, strict=True):
        place = ((depth_ah - trip.charge_ah) / span_ah * 12).astype(int).clip(0, 11)
        load = np.digitize(lagged(trip, 60.0) / span_ah, [-0.5, -0.1, 0.1, 0.7])
        warmth = (np.nan_to_num(trip.cell_c, nan=25.0) // 8 + 4).astype(int).clip(0, 11)
        counts.append(np.bincount((place * 5 + load) * 12 + warmth, trip.dt, 720))
    chosen: list[int] = []
    have, rows = np.zeros(720), 0
    while len(chosen) < min(MOST_FITTED, len(counts)) and rows < _FITTED_ROWS:
        gains = np.log1p((have + counts) / _ERROR_S).sum(axis=1)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        have, rows = have + counts[best], rows + len(placed.trips[best].time_s)
    return sorted(chosen, key=lambda k: placed.trips[k].time_s[0])
