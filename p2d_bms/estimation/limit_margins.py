"""When to look ahead, and what to allow for then, of all that the filters are unsure of or have learned."""

from __future__ import annotations

from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.predict import SLOW_S, surroundings
from p2d_bms.estimation.soc import gaussian_sum as bank
from p2d_bms.estimation.soc.process import CURVE, OHMIC, POLARISATION, SLOW, SOC, TRANSIENT, VOLTMETER
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.stream_state import Common
from p2d_bms.flags import UNTRUSTED, Flag, any_of
from p2d_bms.limits.lookahead import Allowance, look_ahead
from p2d_bms.limits.outlook import Outlook

_LEAST_PROBABILITY = 0.005  # of a member that the limits allow for
_GENTLE_C_RATE = 0.1  # energy is reckoned at no less than this load
_SUDDEN_K = 3.0  # a change of temperature that calls for new limits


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
    """Look ahead when it is due, or when the estimate has just changed by more than a period would explain."""
    bounds = settings.bounds
    sudden = any_of(result.flags, Flag.SOC_REVISED) | (any_of(old.flags, UNTRUSTED) & ~any_of(result.flags, UNTRUSTED))
    chilled = (jnp.abs(result.temperature_c - old.temperature_c) > _SUDDEN_K) | (state.thermal.jumps == 1)
    limits_due, energy_due = (limits_due | sudden | chilled) & (bounds.horizon_s > 0), energy_due | sudden

    def refreshed() -> Outlook:
        load_a = jnp.minimum(common.load_a, -_GENTLE_C_RATE * design.model.cell.capacity_ah)
        drive = surroundings(state, settings, common.ambient(settings)[0], load_a)
        allowed = _allowance(design, state, result.soc_std, bounds.limit_sigmas)
        ahead = look_ahead(design.model, state.model, drive, allowed, bounds, limits_due, energy_due, outlook.guesses())
        return outlook.updated(ahead, limits_due, energy_due, result.soc, result.capacity_ah, bounds.fallback_current_a)

    return jax.lax.cond(limits_due | energy_due, refreshed, lambda: outlook)


def _allowance(design: Design, state: CellState, soc_std: Array, sigmas: Array) -> Allowance:
    learned, memory = bank.mean(state.bank), state.memory
    soc, reach = learned[SOC], sigmas * soc_std
    # The band is symmetric, but the belief need not be: on a plateau, the voltage says that the cell is not empty.
    lowest, highest = bank.soc_range(state.bank, sigmas, _LEAST_PROBABILITY)
    beyond_members = sigmas * jnp.maximum(soc_std - jnp.sqrt(bank.soc_error(state.bank)), 0.0)
    fuller, emptier = (
        jnp.clip(jnp.minimum(reach, members + beyond_members), 0.0, jnp.maximum(room, 0.0)) * (1 - memory.lost)
        for members, room in ((highest - soc, 1 - soc), (soc - lowest, soc))
    )
    return Allowance(
        fuller=fuller,
        emptier=emptier,
        colder_k=thermal.chill_k(state.thermal, sigmas),
        resistance_ratio=1 + learned[OHMIC] + learned[POLARISATION],
        error_v=learned[VOLTMETER] + learned[CURVE] + learned[TRANSIENT],
        error_ohm=learned[OHMIC] * design.resistance,
        polarisation_error=learned[POLARISATION],
        slow_error=learned[SLOW],
        slow_v=memory.slow,
        slow_s=SLOW_S,
    )
