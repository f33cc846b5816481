"""What the second stage of a fit may change, with priors and bounds, and the cell that a set of values makes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, clip, namespace
from p2d_bms.cells.cell import Cell, Electrode, LumpedThermal, Material, Property
from p2d_bms.cells.curves import Activated, Curve
from p2d_bms.fitting.balance import each_branch, with_material

OCV_KNOTS = np.array([0.0, 0.03, 0.07, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])  # of SOC
COARSE_KNOTS = np.array([0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0])
_ENDS = ("empty", "full")
SIDES = ("negative", "positive")

# What a property usually has, for a starting cell that gives none.
_TYPICAL_J_MOL = {
    "reaction rate": 45e3,
    "diffusivity": 30e3,
    "electrolyte conductivity": 12e3,
    "electrolyte diffusivity": 17e3,
}
_MAX_J_MOL = 110e3


class Parameter(NamedTuple):
    """One value or several. A `factor` is fitted as its logarithm, which keeps it positive."""

    kind: str  # factor, value or shape
    prior: np.ndarray
    std: Array
    low: float
    high: float
    unit: str = ""


def _factor(std: float, most: float) -> Parameter:
    return Parameter("factor", np.zeros(1), std, -np.log(most), np.log(most))


def value(prior: float, std: float, low: float, high: float, unit: str = "") -> Parameter:
    return Parameter("value", np.array([np.clip(prior, low + 0.01 * std, high - 0.01 * std)]), std, low, high, unit)


def _shape(knots: np.ndarray, std: float, most: float) -> Parameter:
    return Parameter("shape", np.zeros(len(knots)), std, -most, most)


def _activated(cell: Cell) -> dict[str, Property]:
    found = {
        "electrolyte conductivity": cell.electrolyte.conductivity,
        "electrolyte diffusivity": cell.electrolyte.diffusivity,
    }
    for side, electrode in zip(SIDES, cell.electrodes, strict=True):
        found |= {
            f"{side} reaction rate": electrode.material.rate_constant,
            f"{side} diffusivity": electrode.material.diffusivity,
        }
    return found


def parameters(cell: Cell, spans_temperatures: bool, measured_temperature: bool) -> dict[str, Parameter]:
    found = {
        "OCV shape": _shape(OCV_KNOTS, 0.015, 0.1),
        **{
            f"{side} stoichiometry when {end}": value(theta, 0.08, max(theta - 0.15, 1e-3), min(theta + 0.15, 0.999))
            for side, electrode in zip(SIDES, cell.electrodes, strict=True)
            for end, theta in zip(_ENDS, electrode.material.stoichiometry(np.array([0, 1])), strict=True)
        },
        **{name: _factor(1.2, 300 if name.split()[0] in SIDES else 10) for name in _activated(cell)},
        # Known better than the rest. Left free, it passes depletion off as resistance, which fails at higher loads.
        "electrolyte diffusivity": _factor(0.4, 4),
        **{f"{side} diffusivity shape": _shape(COARSE_KNOTS, 0.8, 3.5) for side in SIDES},
        **{f"{side} conductivity": _factor(1.5, 1000) for side in SIDES},
        "separator transport efficiency": _factor(0.8, 20)._replace(
            high=-np.log(cell.separator.transport_efficiency) + 1e-6
        ),
        "transference number": value(cell.electrolyte.transference, 0.08, 0.05, 0.7),
    }
    if spans_temperatures:
        for name, old in _activated(cell).items():
            typical = next(energy for key, energy in reversed(_TYPICAL_J_MOL.items()) if name.endswith(key))
            assert isinstance(old, Activated)
            found[f"{name} activation energy"] = value(old.energy_j_mol or typical, typical / 2, 0, _MAX_J_MOL, "J/mol")
    if measured_temperature:
        found |= {"heat capacity": _factor(0.5, 10), "heat transfer": _factor(1.2, 300)}
    return found


@dataclass(frozen=True, eq=False)
class Shaped:
    """A curve plus, or times the exponential of, a polygon over the stoichiometries `knots`."""

    curve: Curve
    knots: Array
    values: Array
    multiplies: bool = False

    def __call__(self, x: Array) -> Array:
        xp, polygon = namespace(x, self.values, self.knots), self.values[0]
        for k in range(len(self.knots) - 1):
            along = (x - self.knots[k]) / (self.knots[k + 1] - self.knots[k])
            polygon = polygon + (self.values[k + 1] - self.values[k]) * clip(along, 0.0, 1.0)
        return self.curve(x) * xp.exp(polygon) if self.multiplies else self.curve(x) + polygon


@dataclass(frozen=True, eq=False)
class Scaled:
    curve: Curve
    factor: Array

    def __call__(self, x: Array) -> Array:
        return self.curve(x) * self.factor


@dataclass(frozen=True, eq=False)
class Moved:
    """A curve of stoichiometry that has gone along with its material's window."""

    curve: Curve
    old: Material
    new: Material

    def __call__(self, x: Array) -> Array:
        return self.curve(self.old.stoichiometry((x - self.new.empty_stoichiometry) / self.new.window))


def _with_window(electrode: Electrode, empty: Array, full: Array) -> Electrode:
    """The OCP goes along and the capacity stays, so what changes is how the kinetics vary with SOC."""
    old = electrode.material
    sites = old.max_concentration * old.window / (full - empty)
    new = replace(old, empty_stoichiometry=empty, full_stoichiometry=full, max_concentration=sites)
    return replace(electrode, material=replace(new, ocp=each_branch(old.ocp, lambda curve: Moved(curve, old, new))))


def fitted_cell(cell: Cell, values: Mapping[str, Array]) -> Cell:
    """The values may be JAX's tracers. The capacity stays what the slow discharge gave."""
    xp, old = namespace(*values.values()), _activated(cell)

    def factor(name: str) -> Array:
        return xp.exp(values[name][0]) if name in values else 1.0

    def activated(name: str, electrode: Electrode | None = None) -> Activated:
        was = old[name]
        assert isinstance(was, Activated)
        curve: Curve = Scaled(was.curve, factor(name))
        if electrode:
            curve = Shaped(
                curve, electrode.material.stoichiometry(COARSE_KNOTS), values[f"{name} shape"], multiplies=True
            )
        return Activated(curve, values.get(f"{name} activation energy", [was.energy_j_mol])[0], was.reference_k)

    ends = ([values[f"{side} stoichiometry when {end}"][0] for side in SIDES] for end in _ENDS)
    negative, positive = (
        with_material(
            e, rate_constant=activated(f"{side} reaction rate"), diffusivity=activated(f"{side} diffusivity", e)
        )
        for side, e in zip(SIDES, map(_with_window, cell.electrodes, *ends), strict=True)
    )
    material = positive.material

    def shaped(curve: Curve) -> Curve:
        return Shaped(curve, material.stoichiometry(OCV_KNOTS), values["OCV shape"])

    positive = with_material(positive, ocp=each_branch(material.ocp, shaped))
    assert isinstance(cell.thermal, LumpedThermal)
    return replace(
        cell,
        negative=replace(negative, conductivity=negative.conductivity * factor("negative conductivity")),
        positive=replace(positive, conductivity=positive.conductivity * factor("positive conductivity")),
        separator=replace(
            cell.separator,
            transport_efficiency=cell.separator.transport_efficiency * factor("separator transport efficiency"),
        ),
        electrolyte=replace(
            cell.electrolyte,
            transference=values["transference number"][0],
            conductivity=activated("electrolyte conductivity"),
            diffusivity=activated("electrolyte diffusivity"),
        ),
        thermal=replace(cell.thermal, heat_capacity_j_k=cell.thermal.heat_capacity_j_k * factor("heat capacity")),
        heat_transfer=cell.heat_transfer * factor("heat transfer"),
    )
