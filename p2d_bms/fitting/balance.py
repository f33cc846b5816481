"""The first stage of a fit: the starting cell, sized and balanced to the rest curve.

Where the OCV is steeper than the starting OCPs in their best balance, both steepen alike. Where it is
flatter, the positive one gives way first. The anode keeps its potential at full charge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression, least_squares

from p2d_bms.cells.cell import Cell, Electrode, LumpedThermal, Property
from p2d_bms.cells.curves import Activated
from p2d_bms.constants import GAS_CONSTANT
from p2d_bms.fitting.rest_curve import RestCurve, hats
from p2d_bms.model.equilibrium import typical_resistance

# Every curve of the OCV is held at these. They crowd at the ends, where it is steep.
SOC = np.unique(
    np.concatenate([np.linspace(0, 1, 126), np.geomspace(6e-4, 0.05, 20), 1 - np.geomspace(6e-4, 0.02, 10)]).round(4)
)
_KNOTS = np.unique(np.r_[np.linspace(0, 1, 41), np.geomspace(1e-3, 0.08, 12), 1 - np.geomspace(5e-4, 0.02, 7)])
_MISFIT_V = 0.008
_WINDOW_STD = np.array([0.02, 0.08, 0.06, 0.06])  # the negative electrode's ends, then the positive's
_MOST_NEGATIVE = 0.9  # the negative electrode's share of the OCV's slope
_LEAST_SLOPE_V = 1e-3  # so that a plateau still falls


class Balance(NamedTuple):
    cell: Cell  # sized, and with its windows; its OCPs are still the start's
    ocv: np.ndarray  # at `SOC`, on discharge
    anode_share: np.ndarray  # of its rise over each interval
    seen: tuple[float, float]  # the SOC that the rest curve spans
    counted: bool  # whether a slow discharge has counted the capacity


def rising(volts: np.ndarray) -> np.ndarray:
    """The nearest curve over `SOC` that does."""
    return isotonic_regression(volts - _LEAST_SLOPE_V * SOC).x + _LEAST_SLOPE_V * SOC


def as_activated(value: Property) -> Activated:
    """Every property of a balanced cell is."""
    assert isinstance(value, Activated)
    return value


def with_material(electrode: Electrode, **changes: Any) -> Electrode:
    return replace(electrode, material=replace(electrode.material, **changes))


def _placed(start: Cell, curve: RestCurve) -> tuple[float, float, float]:
    """The SOC at the top of the curve, the capacity, and the volts by which the start's OCV typically misses it."""
    depth = np.linspace(0, curve.depth_ah[-1], 100)
    volts = np.interp(depth, curve.depth_ah, curve.voltage_v)

    def gap(ends: np.ndarray) -> np.ndarray:
        return start.open_circuit_voltage(np.linspace(ends[0], ends[1], len(depth))) - volts

    ends = np.array([1.0, 0.0])
    if curve.slow_current_a is None:
        pairs = [(top, bottom) for top in np.linspace(0.1, 1, 46) for bottom in np.arange(0, top - 0.02, 0.005)]
        # The ends say most, since a cell's voltage window is much the same whatever its chemistry.
        ends = np.array(min(pairs, key=lambda pair: _misplacement(gap(np.array(pair)), curve.from_trips)))
    return float(ends[0]), float(depth[-1] / np.ptp(ends)), float(np.abs(gap(ends)).mean())


def _misplacement(gap: np.ndarray, from_trips: bool) -> float:
    """Trips show a part of the curve, whose shape may be another cathode's. Then its ends count the more."""
    top, bottom = (2.0, 0.5) if from_trips else (0.5, 0.1)
    return float(np.std(gap) + 0.3 * abs(gap.mean()) + top * abs(gap[0]) + bottom * abs(gap[-1]))


def nearest(starts: Sequence[Cell], curve: RestCurve) -> Cell:
    return min(starts, key=lambda start: _placed(start, curve)[2])


def _scaled(cell: Cell, capacity_ah: float) -> Cell:
    """The same cell in another size, in the form that a fit writes: single materials and one temperature."""
    factor, thermal, electrolyte = capacity_ah / cell.capacity_ah, cell.thermal, cell.electrolyte
    if not isinstance(thermal, LumpedThermal):
        first, last = thermal.collector_thicknesses_m
        layers = first, cell.negative.thickness_m, cell.separator.thickness_m, cell.positive.thickness_m, last
        thermal = LumpedThermal(float(np.dot(layers, thermal.heat_capacities)) * cell.area_m2, 2 * cell.area_m2)
    negative, positive = (replace(e, blend=(), blend_stoichiometries=()) for e in cell.electrodes)
    return replace(
        cell,
        negative=negative,
        positive=positive,
        electrolyte=replace(
            electrolyte,
            conductivity=_arrhenius(electrolyte.conductivity, cell),
            diffusivity=_arrhenius(electrolyte.diffusivity, cell),
        ),
        area_m2=cell.area_m2 * factor,
        thermal=LumpedThermal(thermal.heat_capacity_j_k * factor, thermal.surface_area_m2 * factor ** (2 / 3)),
        soh=1.0,
        fit_record=None,
    )


def _arrhenius(function: Any, cell: Cell) -> Activated:
    """BPX has a curve times an Arrhenius factor. Any other function of the salt is reduced to that."""
    if isinstance(function, Activated):
        return function
    salt, kelvin = np.float64(cell.electrolyte.concentration), cell.reference_k
    energy = math.log(function(salt, kelvin + 1) / function(salt, kelvin)) * GAS_CONSTANT * kelvin * (kelvin + 1)
    return Activated(lambda x: function(x, kelvin), energy, kelvin)


def _target(cell: Cell, curve: RestCurve, top: float) -> np.ndarray:
    """The rest curve at `SOC`. Beyond it comes the cell's own, from where the curve ends to the cell's own ends."""
    soc = (top - curve.depth_ah / cell.capacity_ah)[::-1]
    if curve.slow_current_a is not None:
        polarisation = typical_resistance(cell) * curve.slow_current_a * (curve.depth_ah > 0)
        return np.interp(SOC, soc, (curve.voltage_v - polarisation)[::-1])
    gap = curve.voltage_v[::-1] - cell.open_circuit_voltage(soc)
    inside = (soc[0] <= SOC) & (soc[-1] >= SOC)
    beyond = cell.open_circuit_voltage(SOC) + np.interp(SOC, [soc[0] - 0.2, *soc, soc[-1] + 0.2], [0, *gap, 0])
    return np.where(inside, np.interp(SOC, soc, curve.voltage_v[::-1]), beyond)


def fit_balance(start: Cell, curve: RestCurve) -> Balance:
    """SOC 1 is where a slow discharge begins, and SOC 0 where it ends."""
    top, capacity_ah, _ = _placed(start, curve)
    cell = _scaled(start, capacity_ah)
    target = _target(cell, curve, top)

    # What the OCPs leave unexplained should be smooth. That correction is linear, so the search solves for it.
    basis, widths = hats(SOC, _KNOTS), np.diff(_KNOTS)
    slopes = np.diff(np.eye(len(_KNOTS)), axis=0) / widths[:, None]
    bends = np.diff(slopes, axis=0) * np.sqrt(widths[1:] + widths[:-1])[:, None]
    system = np.vstack([basis / _MISFIT_V, bends / 0.1, np.eye(len(_KNOTS)) / 0.5])
    solve = np.linalg.pinv(system)[:, : len(SOC)] / _MISFIT_V
    materials = [electrode.material for electrode in cell.electrodes]
    prior = np.array([m.stoichiometry(soc) for m in materials for soc in (0, 1)]).clip(2e-3, 0.995)

    def potentials(ends: np.ndarray) -> list[np.ndarray]:
        thetas = (np.interp(SOC, (0, 1), pair) for pair in ends.reshape(2, 2))
        return [m.branch_ocp(theta, branch) for m, theta, branch in zip(materials, thetas, (1.0, -1.0), strict=True)]

    def residual(ends: np.ndarray) -> np.ndarray:
        anode, cathode = potentials(ends)
        gap = target - cathode + anode
        wanted = np.append(gap / _MISFIT_V, np.zeros(len(system) - len(SOC)))
        return np.append(system @ (solve @ gap) - wanted, (ends - prior) / _WINDOW_STD)

    bounds = (prior - 3 * _WINDOW_STD).clip(1e-3), (prior + 3 * _WINDOW_STD).clip(max=0.998)
    ends = least_squares(residual, prior, bounds=bounds, loss="soft_l1").x
    ocv, (anode, cathode) = rising(target), potentials(ends)
    own = np.maximum(-np.diff(anode), 0.0)
    share = np.minimum(own / np.minimum(own + np.maximum(np.diff(cathode), 1e-9), np.diff(ocv)), _MOST_NEGATIVE)

    negative, positive = (
        with_material(electrode, empty_stoichiometry=float(empty), full_stoichiometry=float(full))
        for electrode, (empty, full) in zip(cell.electrodes, ends.reshape(2, 2), strict=True)
    )
    # The positive electrode is made as thick as it must be to hold the same charge.
    cycled = [abs(e.sites_mol_m2 * e.material.window) for e in (negative, positive)]
    positive = replace(positive, thickness_m=positive.thickness_m * cycled[0] / cycled[1])
    cell = replace(cell, negative=negative, positive=positive)
    cell = replace(cell, area_m2=cell.area_m2 * capacity_ah / cell.capacity_ah)
    if curve.slow_current_a is not None:
        cell = replace(cell, voltage_min_v=round(float(curve.voltage_v.min()), 2))
    return Balance(cell, ocv, share, (top - curve.depth_ah[-1] / capacity_ah, top), curve.slow_current_a is not None)
