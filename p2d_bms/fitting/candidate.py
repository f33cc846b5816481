"""From a fit's values to a cell, in two steps.

`tabulate` runs in NumPy, where it may do anything, and leaves plain arrays. `assemble` only puts those in
their places, so JAX can trace it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.cells.cell import Cell, Hysteresis, LumpedThermal, Material, Relaxation
from p2d_bms.cells.curves import Activated, Constant, Curve, Falling, Held, Scaled, Table, tail_slopes
from p2d_bms.fitting.balance import SOC, Balance, as_activated, rising, with_material
from p2d_bms.fitting.parameters import ANODE_GAP_KNOTS, COARSE_KNOTS, OCV_KNOTS, SHAPE_KNOTS, CellValues, Rate

# The stoichiometry grid of the material properties.
_THETA = np.unique(np.r_[np.linspace(0, 0.1, 21), np.linspace(0, 1, 51)].round(4))
_SOC = np.linspace(0, 1, 41)  # the SOC grid of the relaxations' resistances
_KELVIN = np.linspace(200, 400, 81)  # the temperature grid of the contact resistance
# Grid points beyond an end of the SOC window, as fractions of the way to stoichiometry 0 or 1.
_BEYOND = np.geomspace(0.02, 1, 16)
_PAST_EMPTY_V = 0.1  # the most that the negative OCP may move past empty; the positive may move five times as far
_FLAT_V = 0.5  # an anode OCP whose slope is well below this, in V per unit of stoichiometry, counts as flat
_SHAPE_KNOTS = COARSE_KNOTS, SHAPE_KNOTS  # the SOC knots of the negative and of the positive electrode's curves


class Tabulated(NamedTuple):
    values: Array
    energy_j_mol: Array


class ElectrodeTables(NamedTuple):
    branches: tuple[Array, ...]  # the OCP; or its lithiation and delithiation branches
    tails: tuple[Array, ...]  # each branch's slopes beyond stoichiometries 0 and 1
    decay: Array
    entropic: Array
    reaction: Tabulated
    diffusivity: Tabulated
    conductivity: Array
    max_concentration: Array


class Tables(NamedTuple):
    electrodes: tuple[ElectrodeTables, ...]
    salt: tuple[Tabulated, ...]  # factors on the electrolyte's conductivity and diffusivity
    separator: Array
    transference: Array
    contact: Array
    relaxations: tuple[tuple[Tabulated, Tabulated, Array], ...]
    heat_capacity_j_k: Array
    heat_transfer: Array


class _Start:
    """One electrode of the starting cell, on the grids that the fit uses."""

    def __init__(self, material: Material, discharge_branch: float) -> None:
        low, high = sorted((material.empty_stoichiometry, material.full_stoichiometry))
        self.order = slice(None, None, 1 if material.window > 0 else -1)  # from `SOC` to rising stoichiometry
        self.within = material.stoichiometry(SOC)[self.order]
        self.theta = np.concatenate([low * (1 - _BEYOND[::-1]), self.within, high + (1 - high) * _BEYOND])
        self.ocp = np.minimum.accumulate(material.branch_ocp(self.theta, discharge_branch))
        # Past empty, a real cell's voltage falls gradually, since its particles differ. A sharp knee there would turn a
        # small error in diffusion into an error of volts.
        empty = material.branch_ocp(np.float64(material.empty_stoichiometry), discharge_branch)
        past = (self.theta - material.empty_stoichiometry) * material.window < 0
        room = abs(material.empty_stoichiometry - (material.window < 0))
        reach = (
            _PAST_EMPTY_V
            * np.abs(self.theta - material.empty_stoichiometry)
            / max(room, 0.03)
            * (1 if material.window > 0 else 5)
        )
        self.ocp = np.where(past, np.clip(self.ocp, empty - reach, empty + reach), self.ocp)
        self.soc = (_THETA - material.empty_stoichiometry) / material.window
        self.entropic = material.entropic(_THETA)
        self.reaction, self.diffusivity = (
            as_activated(start).curve(_THETA) for start in (material.rate_constant, material.diffusivity)
        )

    def continued(self, volts: np.ndarray) -> np.ndarray:
        """Extend a potential on the `SOC` grid beyond the window, with the shape of the starting cell's OCP."""
        return self.ocp + np.interp(self.theta, self.within, volts[self.order] - self.ocp[len(_BEYOND) : -len(_BEYOND)])


@dataclass(frozen=True)
class Candidates:
    """The family of cells that a fit can make from one electrode balance."""

    balance: Balance
    hysteresis: bool

    @cached_property
    def _starts(self) -> list[_Start]:
        return [_Start(e.material, way) for e, way in zip(self.balance.cell.electrodes, (1.0, -1.0), strict=True)]

    @cached_property
    def _steepness(self) -> np.ndarray:
        """A factor for the anode's diffusivity: one where its OCP is flat, and growing with the slope towards empty.

        Lithium diffuses down the slope of its potential, so it is faster where that is steep. With a
        constant diffusivity the surface would run empty under a load that the real cell carries.
        """
        material, rises = self.balance.cell.negative.material, self.balance.anode_share * np.diff(self.balance.ocv)
        soc, reach = self._starts[0].soc.clip(0.01, 0.99), 0.01
        ends = np.interp([soc - reach, soc + reach], SOC, np.cumsum([0, *rises]))
        slopes = np.diff(ends, axis=0)[0] / (2 * reach * material.window)
        return 1 + np.maximum.accumulate((slopes * (soc < 0.5))[::-1])[::-1] / _FLAT_V

    def _potentials(self, values: CellValues) -> list[list[np.ndarray]]:
        """Return each electrode's OCP branches on the `SOC` grid, with lithiation first.

        All are monotonic, which keeps the model stable.
        """
        stretched = SOC + values.stretch * (1 - SOC) * (1 - np.exp(-SOC / 0.04))
        ocv = rising(np.interp(stretched, SOC, self.balance.ocv) + np.interp(SOC, OCV_KNOTS, values.ocv))
        full_v = self._starts[0].ocp[-len(_BEYOND) - 1]
        anode = full_v + np.append(np.cumsum((self.balance.anode_share * np.diff(ocv))[::-1])[::-1], 0)
        if not self.hysteresis:
            return [[anode], [ocv + anode]]
        negative, positive = values.electrodes
        charging_anode = -rising(np.interp(SOC, ANODE_GAP_KNOTS, negative.gap) - anode)
        charging_cathode = rising(ocv + anode + np.interp(SOC, COARSE_KNOTS, positive.gap))
        return [[charging_anode, anode], [ocv + anode, charging_cathode]]

    def tabulate(self, values: CellValues, capacity: float = 0.0, resistance: float = 0.0) -> Tables:
        """Turn values into tables. `capacity` and `resistance` are the logarithms of one log's ageing factors."""
        cell, slower = self.balance.cell, np.exp(resistance)

        def scaled(base: Any, rate: Rate, soc: Any = None, knots: Any = None) -> Tabulated:
            shape = 0.0 if rate.shape is None else np.interp(soc, knots, rate.shape)
            return Tabulated(base * np.exp(rate.level + shape), rate.energy)

        electrodes = []
        for side, potentials in enumerate(self._potentials(values)):
            start, own, knots = self._starts[side], values.electrodes[side], _SHAPE_KNOTS[side]
            branches = tuple(map(start.continued, potentials))
            electrodes.append(
                ElectrodeTables(
                    branches=branches,
                    tails=tuple(tail_slopes(start.theta[[0, 1, -2, -1]], volts[[0, 1, -2, -1]]) for volts in branches),
                    decay=np.exp(own.decay),
                    entropic=start.entropic + side * np.interp(start.soc, SHAPE_KNOTS, values.entropic),
                    reaction=scaled(start.reaction / slower, own.reaction, start.soc, knots),
                    diffusivity=scaled(
                        start.diffusivity * self._steepness ** (values.steepness * (side == 0)),
                        own.diffusivity,
                        start.soc,
                        knots,
                    ),
                    conductivity=cell.electrodes[side].conductivity * np.exp(own.conductivity),
                    max_concentration=cell.electrodes[side].material.max_concentration
                    * np.exp(values.capacity + capacity),
                )
            )
        film = Activated(Constant(1.0), -float(values.film.energy), cell.reference_k)(_KELVIN, _KELVIN)
        assert isinstance(cell.thermal, LumpedThermal)
        return Tables(
            electrodes=tuple(electrodes),
            salt=(scaled(1.0, values.salt_conductivity), scaled(1.0, values.salt_diffusivity)),
            separator=min(cell.separator.transport_efficiency * np.exp(values.separator), 1.0),
            transference=values.transference,
            contact=slower * (np.exp(values.contact) + np.exp(values.film.level) * film),
            relaxations=tuple(
                (scaled(slower, r.resistance, _SOC, SHAPE_KNOTS), scaled(1.0, r.time_constant), np.exp(r.voltage_scale))
                for r in values.relaxations
            ),
            heat_capacity_j_k=cell.thermal.heat_capacity_j_k * np.exp(values.heat_capacity),
            heat_transfer=cell.heat_transfer * np.exp(values.heat_transfer),
        )

    def assemble(self, tables: Tables) -> Cell:
        cell = self.balance.cell

        def interpolated(x: np.ndarray, y: Array) -> Curve:
            return Held(Table(tuple(x.tolist()), y), x[0], x[-1])

        def activated(curve: Curve, energy_j_mol: Array) -> Activated:
            return Activated(curve, energy_j_mol, cell.reference_k)

        electrodes = []
        for old, start, new in zip(cell.electrodes, self._starts, tables.electrodes, strict=True):
            first, *second = (
                Falling(Table(tuple(start.theta.tolist()), volts), 0.0, 1.0, *slopes)
                for volts, slopes in zip(new.branches, new.tails, strict=True)
            )
            electrode = with_material(
                old,
                max_concentration=new.max_concentration,
                ocp=Hysteresis(first, second[0], new.decay) if second else first,
                entropic=interpolated(_THETA, new.entropic),
                rate_constant=activated(interpolated(_THETA, new.reaction.values), new.reaction.energy_j_mol),
                diffusivity=activated(interpolated(_THETA, new.diffusivity.values), new.diffusivity.energy_j_mol),
            )
            electrodes.append(replace(electrode, conductivity=new.conductivity))
        conductivity, diffusivity = (
            activated(Scaled(as_activated(old).curve, new.values), new.energy_j_mol)
            for old, new in zip((cell.electrolyte.conductivity, cell.electrolyte.diffusivity), tables.salt, strict=True)
        )
        assert isinstance(cell.thermal, LumpedThermal)
        return replace(
            cell,
            negative=electrodes[0],
            positive=electrodes[1],
            separator=replace(cell.separator, transport_efficiency=tables.separator),
            electrolyte=replace(
                cell.electrolyte, transference=tables.transference, conductivity=conductivity, diffusivity=diffusivity
            ),
            contact_resistance=interpolated(_KELVIN, tables.contact),
            relaxations=tuple(
                Relaxation(
                    activated(interpolated(_SOC, ohms.values), -ohms.energy_j_mol),
                    activated(Constant(seconds.values), -seconds.energy_j_mol),
                    scale_v,
                )
                for ohms, seconds, scale_v in tables.relaxations
            ),
            thermal=replace(cell.thermal, heat_capacity_j_k=tables.heat_capacity_j_k),
            heat_transfer=tables.heat_transfer,
        )
