"""The priors of a cell's parameters. docs/explanation/fitting.md says how they were chosen."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from p2d_bms.cells.cell import Cell, Material, Property
from p2d_bms.cells.curves import Constant
from p2d_bms.fitting import survival
from p2d_bms.fitting.balance import Balance, as_activated
from p2d_bms.fitting.ends import Ends
from p2d_bms.fitting.parameters import (
    ANODE_GAP_KNOTS,
    ANODE_KNOTS,
    COARSE_KNOTS,
    OCV_KNOTS,
    SHAPE_KNOTS,
    CellValues,
    ElectrodeValues,
    Evidence,
    Parameter,
    Rate,
    RelaxationValues,
)
from p2d_bms.fitting.tables import SOC

_MAX_J_MOL = 110e3  # the upper bound of every activation energy
_MAX_PRIOR_J_MOL = 60e3  # some published values are far higher, but hold only near room temperature
_GENTLE_J_MOL = 45e3  # the upper bound for solid diffusion, where no log is cold enough to show what more would do
# The activation energy of graphite's reaction. It is a floor on the prior, since a lower one would make the anode look
# safer in the cold.
_GRAPHITE_J_MOL = 45e3
# Each RC element's typical voltage at 1C, and its time constant in seconds.
_RELAXATIONS = ((0.015, 1.0), (0.01, 15.0), (0.01, 200.0))


def _factor(label: str, std: float, most: float) -> Parameter:
    return Parameter(label, 0.0, std, -np.log(most), np.log(most), "×", True)


def _positive(label: str, typical: float, std: float, unit: str, most: float = 100) -> Parameter:
    return Parameter(label, np.log(typical), std, np.log(typical / most), np.log(typical * most), unit, True)


def _shape(label: str, knots: np.ndarray, std: float) -> Parameter:
    return Parameter(f"{label} shape", np.zeros(len(knots)), std, -4, 4, "×", True, knots)


def _surviving(level: Parameter, start: Any, least: float) -> Parameter:
    """Keep a diffusivity's factor so high that the cell survives; see `survival`."""
    low = float(np.log(least / start))
    return replace(level, prior=max(low, 0.0), low=max(low, level.low), high=level.high + max(low, 0.0))


def _solid_diffusivity(level: Parameter, material: Material, rate: float) -> Parameter:
    least = survival.min_solid_diffusivity(material, rate)
    start = np.maximum(as_activated(material.diffusivity).curve(material.stoichiometry(SOC)), least)
    return _surviving(level, np.exp(np.log(start).mean()), least)


def _energy(start: Property, typical_j_mol: float) -> float:
    """Return the starting cell's activation energy, or the typical one if it gives none."""
    return float(np.clip(as_activated(start).energy_j_mol or typical_j_mol, 0, _MAX_PRIOR_J_MOL))


def _rate(evidence: Evidence, level: Parameter, j_mol: float, std: float, shape: Parameter | None = None) -> Rate:
    energy = Parameter(f"{level.label} activation energy", j_mol, std, 0, _MAX_J_MOL, "J/mol")
    return Rate(level, energy.held_unless(evidence.temperatures), shape)


def _diffusion(rate: Rate, evidence: Evidence) -> Rate:
    """Unless the logs show the frost, the particles' surfaces must not run empty in it."""
    if evidence.frost:
        return rate
    return rate._replace(energy=replace(rate.energy, prior=min(rate.energy.prior, _GENTLE_J_MOL), high=_GENTLE_J_MOL))


def _hysteresis(evidence: Evidence, side: str, start: Material, knots: np.ndarray, std: Any) -> list[Parameter]:
    """Return the priors of the voltage between the hysteresis branches, and of the decay constant."""
    theta, branches = start.stoichiometry(knots), start.hysteresis
    gap_v = np.clip(start.branch_ocp(theta, 1.0) - start.branch_ocp(theta, -1.0), 0, 0.4)
    gap = Parameter(f"{side} hysteresis", gap_v, std, 0, 0.4, "V", knots=knots, correlation=0.3)
    decay = _positive(f"{side} hysteresis decay", np.clip(branches.decay, 1, 500) if branches else 20.0, 1.0, "", 20)
    return [gap.held_unless(evidence.charging), decay.held_unless(evidence.charging)]


def _negative(start: Material, evidence: Evidence, rate: float) -> ElectrodeValues:
    """Return the negative electrode's priors.

    Without a reference electrode they are narrow, since the terminal voltage cannot tell the anode from the rest of the
    cell, whose priors are wide instead.
    """
    width = 2.5 if evidence.loaded_reference else 1.0
    reaction = _factor("negative reaction rate", 0.5 * width, 300)
    diffusivity = _solid_diffusivity(_factor("negative diffusivity", 0.4 * width, 300), start, rate)
    shape = _shape(diffusivity.label, COARSE_KNOTS, 0.25 * width)
    reaction_j_mol = max(_energy(start.rate_constant, 0), _GRAPHITE_J_MOL)
    return ElectrodeValues(
        _rate(evidence, reaction, reaction_j_mol, 6e3, _shape(reaction.label, COARSE_KNOTS, 0.3 * width)),
        _diffusion(_rate(evidence, diffusivity, _energy(start.diffusivity, 30e3), 6e3, shape), evidence),
        _factor("negative conductivity", 0.7, 100),
        # Graphite's hysteresis, and above all silicon's, is widest near empty.
        *_hysteresis(evidence, "negative", start, ANODE_GAP_KNOTS, np.array([0.06, 0.045, 0.022, 0.01, 0.001])),
    )


def _positive_electrode(start: Material, evidence: Evidence, rate: float) -> ElectrodeValues:
    reaction = _factor("positive reaction rate", 1.2, 300)
    diffusivity = _solid_diffusivity(_factor("positive diffusivity", 1.2, 300), start, rate)
    shape = _shape(diffusivity.label, SHAPE_KNOTS, 0.8)
    return ElectrodeValues(
        _rate(evidence, reaction, _energy(start.rate_constant, 45e3), 20e3, _shape(reaction.label, SHAPE_KNOTS, 0.8)),
        _diffusion(_rate(evidence, diffusivity, _energy(start.diffusivity, 30e3), 15e3, shape), evidence),
        _factor("positive conductivity", 0.7, 100),
        *_hysteresis(evidence, "positive", start, COARSE_KNOTS, 0.015),
    )


def _relaxation(cell: Cell, evidence: Evidence, number: int, volts: float, seconds: float) -> RelaxationValues:
    name, seen = f"relaxation {number}", evidence.loaded_reference
    resistance = _positive(f"{name} resistance", volts / cell.capacity_ah, 1.2, "Ω")
    # Resistance grows towards empty, often tenfold. If the prior did not allow that, the fit would deplete the anode's
    # surface instead.
    towards_empty = [np.exp(-SHAPE_KNOTS / reach) for reach in (0.15, 0.3, 0.08)]
    shape = replace(
        _shape(resistance.label, SHAPE_KNOTS, 0.7),
        prior=towards_empty[0],
        trends=(1.5 * towards_empty[1], 1.5 * towards_empty[2]),
        high=7,
    )
    return RelaxationValues(
        _rate(evidence, resistance, 40e3, 18e3, shape),
        _rate(evidence, _positive(f"{name} time constant", seconds, 0.8, "s", 20), 10e3, 15e3),
        _positive(f"{name} voltage scale", 0.25, 0.8, "V", 10),
        Parameter(f"{name} surface share", 0.6, 0.2, 0, 1),
        Parameter(f"{name} anode share", 0.3 * seen, 0.3, 0, 1).held_unless(seen),
    )


def _ocv(balance: Balance) -> Parameter:
    """Return the prior of the OCV's correction, which is widest where the OCV is steep or was not measured."""
    slopes = np.diff(np.interp([OCV_KNOTS - 0.01, OCV_KNOTS + 0.01], SOC, balance.ocv), axis=0)[0] / 0.02
    unseen = (balance.ends.empty.soc - 0.01 > OCV_KNOTS) | (balance.ends.full.soc + 0.01 < OCV_KNOTS)
    std = np.hypot(0.01 + 0.02 * unseen, np.minimum(0.02 * slopes, 0.03 + 2 * balance.ocv_std_v))
    # The first voltage is at rest, so only the others depend on the polarisation that was taken out.
    unsure = balance.ocv_std_v * (OCV_KNOTS < 1)
    std, prior = np.hypot(std, unsure / 2), np.zeros(len(OCV_KNOTS))
    # The OCV bends within a few percent of either end, so its errors there are correlated over as little.
    places = OCV_KNOTS + 0.15 * (np.exp((OCV_KNOTS - 1) / 0.015) - np.exp(-OCV_KNOTS / 0.015))
    return Parameter("OCV shape", prior, std, -0.4, 0.4, "V", knots=places, correlation=0.1, trends=(unsure,))


def _anode_ocp(evidence: Evidence) -> Parameter:
    """Return the prior of the anode OCP's correction, which is widest towards empty, where that OCP is steep."""
    std = 0.02 + 0.2 * np.exp(-ANODE_KNOTS / 0.1)
    prior = Parameter("negative OCP shape", np.zeros(len(std)), std, -1, 1, "V", knots=ANODE_KNOTS, correlation=0.05)
    return prior.held_unless(evidence.reference)


def _capacity(ends: Ends, evidence: Evidence) -> Parameter:
    """A counted capacity stays the cell's, but the OCV's knee may lie beyond it, if the logs under load show that."""
    if not ends.counted_ah:
        return _factor("capacity", 0.05, 1.5).held_unless(not evidence.trips and not ends.is_from_sheet)
    reserve = np.log(ends.capacity_ah / ends.counted_ah)
    return replace(_factor("capacity", np.hypot(reserve, 0.01), 1.5), low=-reserve)


def cell_parameters(balance: Balance, evidence: Evidence) -> CellValues:
    cell, salt, rate = balance.cell, balance.cell.electrolyte, balance.survived_rate
    # A starting diffusivity that varies with stoichiometry already includes the effect of the OCP's slope.
    exponent = 0.9 * isinstance(as_activated(cell.negative.material.diffusivity).curve, Constant)
    contact = cell.contact_resistance(np.float64(cell.reference_k)) if cell.contact_resistance else 0.0
    contact = max(contact, 0.015 / cell.capacity_ah)
    entropic = Parameter(
        "entropic shape", np.zeros(len(SHAPE_KNOTS)), 2e-4, -1.5e-3, 1.5e-3, "V/K", knots=SHAPE_KNOTS, correlation=0.15
    )
    separator = _factor("separator transport efficiency", 0.4, 10)
    salt_diffusivity = _surviving(
        _factor("electrolyte diffusivity", 0.5, 10),
        as_activated(salt.diffusivity).curve(np.float64(salt.concentration)),
        survival.min_salt_diffusivity(cell, rate),
    )
    return CellValues(
        capacity=_capacity(balance.ends, evidence),
        ocv=_ocv(balance),
        anode_ocp=_anode_ocp(evidence),
        stretch=Parameter("OCV stretch", 0.0, 0.01, -0.035, 0.035),
        overcharge=Parameter("OCV's rise past the upper cut-off", 0.0, 1.0, -5, 0, "×", True).held_unless(
            evidence.charging
        ),
        entropic=entropic.held_unless(evidence.heat or evidence.temperatures),
        steepness=Parameter("negative diffusivity exponent", exponent, 0.2, 0, 1.2),
        electrodes=(
            _negative(cell.negative.material, evidence, rate),
            _positive_electrode(cell.positive.material, evidence, rate),
        ),
        salt_conductivity=_rate(
            evidence, _factor("electrolyte conductivity", 0.7, 10), _energy(salt.conductivity, 12e3), 6e3
        ),
        salt_diffusivity=_rate(evidence, salt_diffusivity, _energy(salt.diffusivity, 17e3), 6e3),
        separator=replace(separator, low=-np.log(2), high=1e-6 - np.log(cell.separator.transport_efficiency)),
        transference=Parameter("transference number", np.clip(salt.transference, 0.05, 0.7), 0.08, 0.05, 0.7),
        contact=_positive("contact resistance", contact * 2 / 3, 1.5, "Ω"),
        film=_rate(evidence, _positive("film resistance", contact / 3, 1.5, "Ω"), 30e3, 15e3),
        relaxations=tuple(_relaxation(cell, evidence, n, *typical) for n, typical in enumerate(_RELAXATIONS, 1)),
        heat_capacity=_factor("heat capacity", 0.6, 10).held_unless(evidence.heat),
        heat_transfer=_factor("heat transfer", 1.2, 300).held_unless(evidence.heat),
    )
