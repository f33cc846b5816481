"""When the limits are refreshed, and the margins that they take from the filters' estimates and uncertainties."""

from __future__ import annotations

from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.predict import surroundings
from p2d_bms.estimation.soc.process import (
    OCV_ERROR,
    OHMIC_ERROR,
    POLARISATION_ERROR,
    SLOW_ERROR,
    SOC,
    TRANSIENT,
    VOLTAGE_OFFSET,
    resistance_growth,
)
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.stream_state import Common
from p2d_bms.estimation.tuning import KNEE_POINTS
from p2d_bms.flags import UNTRUSTED, Flag, any_of
from p2d_bms.limits.lookahead import Allowance, look_ahead
from p2d_bms.limits.outlook import Outlook


def refresh(
    design: Design,
    settings: Settings,
    common: Common,
    state: CellState,
    result: Result,
    old: Result,
    outlook: Outlook,
    limits_due: Array,
    energy_due: Array,
) -> Outlook:
    """Look ahead when that is due, or when the estimate has changed suddenly since the `old` result."""
    t, bounds = design.tuning, settings.bounds
    sudden = any_of(result.flags, Flag.SOC_REVISED) | (any_of(old.flags, UNTRUSTED) & ~any_of(result.flags, UNTRUSTED))
    temperature_jumped = (jnp.abs(result.temperature_c - old.temperature_c) > t.sudden_k) | (state.thermal.jumps == 1)
    limits_due, energy_due = (limits_due | sudden | temperature_jumped) & (bounds.horizon_s > 0), energy_due | sudden

    def refreshed() -> Outlook:
        load_a = jnp.minimum(common.load_a, -t.min_energy_rate * design.model.cell.capacity_ah)
        drive = surroundings(state, settings, common.ambient(settings)[0], load_a)
        allowed = _allowance(design, state, result.soc_std, bounds.limit_sigmas)
        ahead = look_ahead(design.model, state.model, drive, allowed, bounds, limits_due, energy_due, outlook.guesses())
        return outlook.updated(ahead, limits_due, energy_due, result.soc, result.capacity_ah, bounds.fallback_current_a)

    return jax.lax.cond(limits_due | energy_due, refreshed, lambda: outlook)


def _allowance(design: Design, state: CellState, soc_std: Array, sigmas: Array) -> Allowance:
    mean, history = state.filter.mean(), state.history
    emptier, fuller = _soc_margins(design, state, soc_std, sigmas) * (1 - history.lithium_loss)
    return Allowance(
        fuller=fuller,
        emptier=emptier,
        colder_k=thermal.cold_margin_k(state.thermal, sigmas, design.tuning),
        resistance_ratio=1 + resistance_growth(mean),
        error_v=mean[VOLTAGE_OFFSET] + mean[OCV_ERROR] + mean[TRANSIENT],
        error_ohm=mean[OHMIC_ERROR] * design.resistance,
        polarisation_error=mean[POLARISATION_ERROR],
        slow_error=mean[SLOW_ERROR],
        slow_v=history.mean_polarisation_v,
        slow_s=design.tuning.polarisation_mean_s,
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
