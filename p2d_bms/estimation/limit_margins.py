"""The margins that the limits take from the filters' estimates and uncertainties."""

from __future__ import annotations

from p2d_bms.arrays import Array, jnp
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.health.process import NEGATIVE_LOSS
from p2d_bms.estimation.pack.extremes import Spread
from p2d_bms.estimation.soc import model_error
from p2d_bms.estimation.soc.process import (
    OCV_ERROR,
    OHMIC_ERROR,
    POLARISATION_ERROR,
    SLOW_ERROR,
    SOC,
    TRANSIENT,
    VOLTAGE_OFFSET,
)
from p2d_bms.estimation.state import CellState, Design
from p2d_bms.estimation.tuning import KNEE_POINTS
from p2d_bms.limits import anode
from p2d_bms.limits.allowance import Allowance, Resistance, VoltageError
from p2d_bms.limits.binding import Conditions
from p2d_bms.limits.bounds import Bounds
from p2d_bms.model.equilibrium import open_circuit, typical_surfaces


def allowance(design: Design, state: CellState, result: Result, spread: Spread, sigmas: Array) -> Allowance:
    emptier, fuller = _soc_margins(design, state, result.soc_std, sigmas)
    t, emptier, fuller = design.tuning, emptier + spread.emptier, fuller + spread.fuller

    # The model's errors grow steeply towards empty, so a discharge takes those of the SOC that its run starts from.
    emptiest = result.soc - emptier

    def model_error_v(current_a: Array) -> Array:
        here = jnp.where(current_a < 0, emptiest, result.soc), current_a, result.temperature_c + ZERO_CELSIUS
        return t.limit_model_error * model_error.error_v(design.model.cell, *here, t)

    anode_std = (
        jnp.sqrt(state.health.estimate.loss_variances[NEGATIVE_LOSS]) / design.model.ageing(state.model).shares[0]
    )
    error = voltage_error(design, state)
    return Allowance(
        fuller=fuller,
        emptier=emptier,
        smaller_anode=sigmas * anode_std,
        colder_k=thermal.cold_margin_k(state.thermal, sigmas, t) + spread.colder_k,
        hotter_k=spread.hotter_k,
        polarisation_v=state.history.polarisation_v,
        resistance=_resistance(design, state, spread.resistance),
        error=error._replace(polarisation=error.polarisation + spread.resistance),
        model_error_v=model_error_v,
    )


def conditions(
    design: Design, bounds: Bounds, state: CellState, result: Result, spread: Spread
) -> tuple[Conditions, Conditions]:
    """Return what the charge limit depends on, and what the discharge limit does."""
    t, signs = design.tuning, jnp.array([1.0, -1.0])
    margins = signs * (bounds.limit_sigmas * result.soc_std + jnp.stack([spread.fuller, spread.emptier]))
    surfaces = typical_surfaces(design.model, state.model)
    negative, positive = open_circuit(design.model, state.model, surfaces, margins + signs * t.pulse_soc)
    volts = positive - negative + voltage_error(design, state).constant_v
    headroom_v = jnp.maximum(
        signs * (jnp.stack([bounds.voltage_max_v, bounds.voltage_min_v]) - volts), t.min_headroom_v
    )
    colder_k = thermal.cold_margin_k(state.thermal, bounds.limit_sigmas, t) + spread.colder_k
    headroom_k = jnp.maximum(bounds.temperature_max_c - result.temperature_max_c - spread.hotter_k, t.temperature_std_k)
    temperature = t.limit_per_k * (result.temperature_c - colder_k) - jnp.log(headroom_k) / 2
    resistance = t.limit_per_resistance * (design.polarisation_growth(state) + spread.resistance)
    up, down = (
        Conditions(jnp.log(headroom_v[way]), t.limit_per_soc * (result.soc + margins[way]), temperature, resistance)
        for way in range(2)
    )
    return up, down


def voltage_error(design: Design, state: CellState) -> VoltageError:
    t, mean = design.tuning, state.filter.mean()
    return VoltageError(
        constant_v=mean[VOLTAGE_OFFSET] + mean[OCV_ERROR] + mean[TRANSIENT],
        ohms=mean[OHMIC_ERROR] * design.resistance,
        polarisation=mean[POLARISATION_ERROR],
        slow=mean[SLOW_ERROR],
        mean_polarisation_v=state.history.mean_polarisation_v,
        mean_s=t.polarisation_mean_s,
        span_soc=t.polarisation_error_span,
    )


def anode_bound(design: Design, state: CellState, result: Result, sigmas: Array) -> anode.AnodeBound:
    modelled = result.anode_potential_v, state.history.polarisation_v
    return anode.bound(design.model, state.model, *modelled, result.soc_std, _resistance(design, state), sigmas)


def _resistance(design: Design, state: CellState, unseen: Array = 0.0) -> Resistance:
    """The filter's prior of the resistance is wide, so that it can follow a cell of any age.

    So the size of the uncertainty comes from the cell's file, and the filter says what share of it is left.
    """
    t, mean = design.tuning, state.filter.mean()
    left = state.filter.member_variance(OHMIC_ERROR, POLARISATION_ERROR) / (
        t.ohmic_error_std**2 + t.polarisation_error_std**2
    )
    return Resistance(
        jnp.maximum(design.polarisation_growth(state) + unseen, 0.0),
        model_error.response_error(design.model.cell, mean[SOC], t) * jnp.sqrt(left),
        design.instant_share * design.model.ageing(state.model).ohms / design.resistance,
    )


def _soc_margins(design: Design, state: CellState, soc_std: Array, sigmas: Array) -> Array:
    """Return how much emptier and how much fuller the cell may be: `sigmas` times the published `soc_std`.

    That interval is symmetric, but what the voltage allows is not. A cell that reads as on a plateau may be anywhere
    on it, but is not in the knee at its end. So a margin stops at a knee, unless a member of the filter reaches
    further, or no voltage vouches for the estimate.
    """
    t, ocv, soc = design.tuning, design.model.cell.open_circuit_voltage, state.filter.mean()[SOC]
    lowest, highest = state.filter.soc_range(sigmas, t.min_member_probability)
    has_voltage = ~state.history.awaits_voltage() & (state.repeats.stale == 0)
    here = jnp.clip(soc, 0, 1)
    below, centre, above = ocv(jnp.clip(here + t.slope_step_soc * jnp.arange(-1.0, 2.0), 0, 1))
    slope = jnp.abs(above - below) / (2 * t.slope_step_soc)

    def margin(direction: float, room: Array, of_members: Array) -> Array:
        wanted = jnp.minimum(sigmas * soc_std, room)
        distances = wanted * jnp.arange(KNEE_POINTS + 1.0) / KNEE_POINTS
        excess_v = jnp.abs(ocv(here + direction * distances) - centre) - slope * distances - t.knee_v
        # The margin is the length over which the excess is negative, so it changes smoothly with the estimate.
        shares = jnp.clip(-excess_v[:-1] / jnp.maximum(jnp.diff(excess_v), 1e-12), 0, 1)
        to_knee = jnp.where(has_voltage, shares.mean() * wanted, wanted)
        return jnp.minimum(jnp.maximum(to_knee, of_members), wanted)

    return jnp.stack([margin(-1.0, here, soc - lowest), margin(1.0, 1 - here, highest - soc)])
