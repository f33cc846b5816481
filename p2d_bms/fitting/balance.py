"""The first stage of a fit: the starting cell, sized and with its electrodes balanced to the measured OCV.

Where the OCV is steeper than the starting OCPs in their best balance, both steepen alike. Where it is
flatter, the positive OCP is flattened first. The anode keeps its potential at full charge.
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
from p2d_bms.fitting.ocv_curve import OcvCurve, hats
from p2d_bms.model.equilibrium import typical_resistance

# The SOC grid of every OCV curve. It is denser at the ends, where the OCV is steep.
SOC = np.unique(
    np.concatenate([np.linspace(0, 1, 126), np.geomspace(6e-4, 0.05, 20), 1 - np.geomspace(6e-4, 0.02, 10)]).round(4)
)
# The SOC knots of the smooth correction to the starting cell's OCV.
_KNOTS = np.unique(np.r_[np.linspace(0, 1, 41), np.geomspace(1e-3, 0.08, 12), 1 - np.geomspace(5e-4, 0.02, 7)])
_RESIDUAL_STD_V = 0.008  # the standard deviation of the OCV's residual
# The prior standard deviations of the stoichiometry limits: negative empty and full, then positive empty and full.
_WINDOW_STD = np.array([0.02, 0.08, 0.06, 0.06])
_MAX_NEGATIVE = 0.9  # the largest fraction of the OCV's slope that the negative electrode may have
_MIN_SLOPE_V = 1e-3  # the least slope of the OCV per unit of SOC, so that a plateau is still monotonic


class Balance(NamedTuple):
    cell: Cell  # with the fitted size and stoichiometry windows, but still the starting cell's OCPs
    ocv: np.ndarray  # at `SOC`, on discharge
    anode_share: np.ndarray  # the anode's fraction of the OCV's rise over each interval of `SOC`
    seen: tuple[float, float]  # the range of SOC that the measured OCV spans
    counted: bool  # whether a slow discharge has counted the capacity


def rising(volts: np.ndarray) -> np.ndarray:
    """Return the rising curve over `SOC` that is nearest to `volts`."""
    return isotonic_regression(volts - _MIN_SLOPE_V * SOC).x + _MIN_SLOPE_V * SOC


def as_activated(value: Property) -> Activated:
    """Narrow the type of a balanced cell's property, all of which are `Activated`."""
    assert isinstance(value, Activated)
    return value


def with_material(electrode: Electrode, **changes: Any) -> Electrode:
    return replace(electrode, material=replace(electrode.material, **changes))


def _placed(start: Cell, curve: OcvCurve) -> tuple[float, float, float]:
    """Place the measured OCV on the starting cell's.

    Return the SOC at its top, the capacity, and the mean absolute difference between the two curves in volts.
    """
    depth = np.linspace(0, curve.depth_ah[-1], 100)
    volts = np.interp(depth, curve.depth_ah, curve.voltage_v)

    def difference(ends: np.ndarray) -> np.ndarray:
        return start.open_circuit_voltage(np.linspace(ends[0], ends[1], len(depth))) - volts

    ends = np.array([1.0, 0.0])
    if curve.slow_current_a is None:
        pairs = [(top, bottom) for top in np.linspace(0.1, 1, 46) for bottom in np.arange(0, top - 0.02, 0.005)]
        # The ends are weighted most, since a cell's voltage window is much the same whatever its chemistry.
        ends = np.array(min(pairs, key=lambda pair: _misplacement(difference(np.array(pair)), curve.from_trips)))
    return float(ends[0]), float(depth[-1] / np.ptp(ends)), float(np.abs(difference(ends)).mean())


def _misplacement(difference: np.ndarray, from_trips: bool) -> float:
    """Score a placement of the measured OCV by its difference from the starting cell's.

    Trips show only a part of the curve, whose shape may be another cathode's, so for them the ends are weighted more.
    """
    top, bottom = (2.0, 0.5) if from_trips else (0.5, 0.1)
    return float(
        np.std(difference) + 0.3 * abs(difference.mean()) + top * abs(difference[0]) + bottom * abs(difference[-1])
    )


def nearest(starts: Sequence[Cell], curve: OcvCurve) -> Cell:
    return min(starts, key=lambda start: _placed(start, curve)[2])


def _scaled(cell: Cell, capacity_ah: float) -> Cell:
    """Scale the cell to a capacity, in the form that a fit writes: single materials and a lumped temperature."""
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
    """Reduce an electrolyte property to the form that BPX allows, which is a curve times an Arrhenius factor."""
    if isinstance(function, Activated):
        return function
    salt, kelvin = np.float64(cell.electrolyte.concentration), cell.reference_k
    energy = math.log(function(salt, kelvin + 1) / function(salt, kelvin)) * GAS_CONSTANT * kelvin * (kelvin + 1)
    return Activated(lambda x: function(x, kelvin), energy, kelvin)


def _target(cell: Cell, curve: OcvCurve, top: float) -> np.ndarray:
    """Return the measured OCV on the `SOC` grid. Beyond the measured range, it blends into the starting cell's OCV."""
    soc = (top - curve.depth_ah / cell.capacity_ah)[::-1]
    if curve.slow_current_a is not None:
        polarisation = typical_resistance(cell) * curve.slow_current_a * (curve.depth_ah > 0)
        return np.interp(SOC, soc, (curve.voltage_v - polarisation)[::-1])
    difference = curve.voltage_v[::-1] - cell.open_circuit_voltage(soc)
    inside = (soc[0] <= SOC) & (soc[-1] >= SOC)
    beyond = cell.open_circuit_voltage(SOC) + np.interp(SOC, [soc[0] - 0.2, *soc, soc[-1] + 0.2], [0, *difference, 0])
    return np.where(inside, np.interp(SOC, soc, curve.voltage_v[::-1]), beyond)


def fit_balance(start: Cell, curve: OcvCurve) -> Balance:
    """SOC 1 is where a slow discharge begins, and SOC 0 where it ends."""
    top, capacity_ah, _ = _placed(start, curve)
    cell = _scaled(start, capacity_ah)
    target = _target(cell, curve, top)

    # The part of the OCV that the OCPs do not explain should be smooth. That correction is linear in its values at the
    # knots, so it is solved for directly within the search.
    basis, widths = hats(SOC, _KNOTS), np.diff(_KNOTS)
    slopes = np.diff(np.eye(len(_KNOTS)), axis=0) / widths[:, None]
    bends = np.diff(slopes, axis=0) * np.sqrt(widths[1:] + widths[:-1])[:, None]
    system = np.vstack([basis / _RESIDUAL_STD_V, bends / 0.1, np.eye(len(_KNOTS)) / 0.5])
    solve = np.linalg.pinv(system)[:, : len(SOC)] / _RESIDUAL_STD_V
    materials = [electrode.material for electrode in cell.electrodes]
    prior = np.array([m.stoichiometry(soc) for m in materials for soc in (0, 1)]).clip(2e-3, 0.995)

    def potentials(ends: np.ndarray) -> list[np.ndarray]:
        thetas = (np.interp(SOC, (0, 1), pair) for pair in ends.reshape(2, 2))
        return [m.branch_ocp(theta, branch) for m, theta, branch in zip(materials, thetas, (1.0, -1.0), strict=True)]

    def residual(ends: np.ndarray) -> np.ndarray:
        anode, cathode = potentials(ends)
        difference = target - cathode + anode
        wanted = np.append(difference / _RESIDUAL_STD_V, np.zeros(len(system) - len(SOC)))
        return np.append(system @ (solve @ difference) - wanted, (ends - prior) / _WINDOW_STD)

    bounds = (prior - 3 * _WINDOW_STD).clip(1e-3), (prior + 3 * _WINDOW_STD).clip(max=0.998)
    ends = least_squares(residual, prior, bounds=bounds, loss="soft_l1").x
    ocv, (anode, cathode) = rising(target), potentials(ends)
    own = np.maximum(-np.diff(anode), 0.0)
    share = np.minimum(own / np.minimum(own + np.maximum(np.diff(cathode), 1e-9), np.diff(ocv)), _MAX_NEGATIVE)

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
