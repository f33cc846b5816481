"""The first stage of a fit: capacity, electrode balance and the shape of the OCV, from the slow discharge.

Where the OCV is steeper than the starting OCPs in their best balance, both steepen alike. Where it is
flatter, the positive one gives way first. So the starting cell may be of another chemistry, though then
only the difference of the two curves means anything.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression, least_squares

from p2d_bms.cells.cell import Cell, Electrode, Hysteresis, LumpedThermal
from p2d_bms.cells.curves import Curve, Table, continue_ocp
from p2d_bms.fitting.data import Series
from p2d_bms.model.equilibrium import typical_resistance

_POINTS = 400
_KNOTS = np.unique(
    np.concatenate([np.linspace(0, 1, 41), np.geomspace(1e-3, 0.08, 12), 1 - np.geomspace(5e-4, 0.02, 7)])
)
_MISFIT_V = 0.002
_WINDOW_STD = np.array([0.02, 0.08, 0.06, 0.06])  # the negative electrode's ends, then the positive's
_STEADY_OVER_INSTANT = 1.8  # polarisation; the second stage corrects this guess
_MOST_NEGATIVE = 0.9  # the negative electrode's share of the OCV's slope
_LEAST_SLOPE_V = 1e-3  # so that a plateau still falls


def hats(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix that interpolates values at `knots` to `x`, holding the ends."""
    return np.column_stack([np.interp(x, knots, row) for row in np.eye(len(knots))])


def scaled(cell: Cell, capacity_ah: float) -> Cell:
    """The same cell in another size, with a lumped temperature."""
    factor, thermal = capacity_ah / cell.capacity_ah, cell.thermal
    if not isinstance(thermal, LumpedThermal):
        layers = (thermal.collector_thicknesses_m[0], cell.negative.thickness_m, cell.separator.thickness_m)
        layers += (cell.positive.thickness_m, thermal.collector_thicknesses_m[1])  # type: ignore[assignment]
        thermal = LumpedThermal(float(np.dot(layers, thermal.heat_capacities)) * cell.area_m2, 2 * cell.area_m2)
    return replace(
        cell,
        area_m2=cell.area_m2 * factor,
        nominal_capacity_ah=float(f"{capacity_ah:.3g}"),
        thermal=LumpedThermal(thermal.heat_capacity_j_k * factor, thermal.surface_area_m2 * factor ** (2 / 3)),
        soh=1.0,
    )


def fit_balance(start: Cell, slow: Series) -> Cell:
    """SOC 1 is where the slow discharge begins, and SOC 0 where it ends."""
    capacity_ah = -slow.charge_ah[-1]
    cell, known = scaled(start, capacity_ah), np.isfinite(slow.voltage_v)
    soc = np.unique(np.concatenate([np.linspace(0, 1, _POINTS), _KNOTS]))
    rest_v = slow.voltage_v - _STEADY_OVER_INSTANT * typical_resistance(cell) * slow.current_a
    target = np.interp(soc, (1 + slow.charge_ah / capacity_ah)[known][::-1], rest_v[known][::-1])

    # The correction is linear in its values at the knots, so it is solved for inside the search over windows.
    basis, widths = hats(soc, _KNOTS), np.diff(_KNOTS)
    bends = (
        np.diff(np.diff(np.eye(len(_KNOTS)), axis=0) / widths[:, None], axis=0)
        * np.sqrt(widths[1:] + widths[:-1])[:, None]
    )
    system = np.vstack([basis / _MISFIT_V / 4, bends / 0.1, np.eye(len(_KNOTS)) / 0.5])
    solve = np.linalg.pinv(system)[:, : len(soc)] / _MISFIT_V / 4
    materials = [electrode.material for electrode in cell.electrodes]
    prior = np.array([end for m in materials for end in (m.empty_stoichiometry, m.full_stoichiometry)]).clip(
        2e-3, 0.995
    )

    def potentials(ends: np.ndarray) -> list[np.ndarray]:
        thetas = (np.interp(soc, (0, 1), pair) for pair in ends.reshape(2, 2))
        return [m.branch_ocp(theta, branch) for m, theta, branch in zip(materials, thetas, (1.0, -1.0), strict=True)]

    def unexplained(ends: np.ndarray) -> np.ndarray:
        anode, cathode = potentials(ends)
        return target - cathode + anode

    def residual(ends: np.ndarray) -> np.ndarray:
        gap = unexplained(ends)
        wanted = np.append(gap / _MISFIT_V / 4, np.zeros(len(system) - len(soc)))
        return np.append(system @ (solve @ gap) - wanted, (ends - prior) / _WINDOW_STD)

    reach = 3 * _WINDOW_STD
    ends = least_squares(
        residual, prior, bounds=((prior - reach).clip(1e-3), (prior + reach).clip(max=0.998)), loss="soft_l1"
    ).x
    # Smooth in the middle, but exact at the two ends, where a cliff is no noise.
    gap = unexplained(ends)
    near_end = np.exp(-np.minimum(soc, 1 - soc) / 0.03)
    ocv = isotonic_regression(target - (1 - near_end) * (gap - basis @ (solve @ gap))).x + _LEAST_SLOPE_V * (soc - 0.5)
    anode, cathode = potentials(ends)
    own = np.maximum(-np.diff(anode), 0.0)
    steeper = np.maximum(np.diff(ocv) / (own + np.maximum(np.diff(cathode), 1e-9)), 1.0)
    new_anode = anode[-1] + np.append(
        np.cumsum(np.minimum(own * steeper, _MOST_NEGATIVE * np.diff(ocv))[::-1])[::-1], 0
    )
    negative = _reshaped(cell.negative, ends[:2], soc, new_anode - anode)
    positive = _reshaped(cell.positive, ends[2:], soc, ocv + new_anode - cathode)
    # The positive electrode is made as thick as it must be to hold the same charge.
    thickness_m = (
        positive.thickness_m
        * negative.sites_mol_m2
        * negative.material.window
        / -(positive.sites_mol_m2 * positive.material.window)
    )
    balanced = replace(cell, negative=negative, positive=replace(positive, thickness_m=thickness_m))
    return replace(balanced, area_m2=cell.area_m2 * capacity_ah / balanced.capacity_ah)


def _reshaped(electrode: Electrode, ends: np.ndarray, soc: np.ndarray, change_v: np.ndarray) -> Electrode:
    """With a window between these stoichiometries, and its OCP changed by so much at each SOC."""
    theta = np.interp(soc, (0, 1), ends)
    order = np.argsort(theta)
    x = np.unique(np.concatenate([np.linspace(0, min(ends), 40), theta, np.linspace(max(ends), 1, 40)]).round(7))

    def changed(curve: Curve) -> Curve:
        falling = isotonic_regression(curve(x) + np.interp(x, theta[order], change_v[order]), increasing=False).x
        return continue_ocp(Table(tuple(x.tolist()), tuple(falling.tolist())), (min(ends), max(ends)))

    ocp = each_branch(electrode.material.ocp, changed)
    return with_material(electrode, empty_stoichiometry=float(ends[0]), full_stoichiometry=float(ends[1]), ocp=ocp)


def each_branch(ocp: Curve, change: Callable[[Curve], Curve]) -> Curve:
    if isinstance(ocp, Hysteresis):
        return replace(ocp, lithiation=change(ocp.lithiation), delithiation=change(ocp.delithiation))
    return change(ocp)


def with_material(electrode: Electrode, **changes: object) -> Electrode:
    return replace(electrode, material=replace(electrode.material, **changes))  # type: ignore[arg-type]
