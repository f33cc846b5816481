"""When the limits, the energy left and the time to full are worked out anew."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.limit_margins import allowance, voltage_error
from p2d_bms.estimation.pack.extremes import Spread
from p2d_bms.estimation.predict import surroundings
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.stream_state import Common
from p2d_bms.flags import UNTRUSTED, Flag, any_of
from p2d_bms.limits.current_limits import current_limits
from p2d_bms.limits.load import SETTLED_CHARGE_S
from p2d_bms.limits.outlook import Outlook
from p2d_bms.limits.to_empty import run_down
from p2d_bms.limits.to_full import Charger, run_up
from p2d_bms.model.equilibrium import cell_ocv


class Due(NamedTuple):
    """What the clock calls for, in every cell of a string."""

    limits: Array
    energy: Array
    interrupted: Array  # nothing that was found before this sample still holds
    elapsed_s: Array  # since the last sample


def refresh(
    design: Design,
    settings: Settings,
    common: Common,
    state: CellState,
    result: Result,
    old: Result,
    outlook: Outlook,
    spread: Spread,
    due: Due,
) -> Outlook:
    """Look ahead when that is due, or when the estimate has changed suddenly since the `old` result."""
    t, model, bounds = design.tuning, design.model, settings.bounds
    sudden = any_of(result.flags, Flag.SOC_REVISED) | (any_of(old.flags, UNTRUSTED) & ~any_of(result.flags, UNTRUSTED))
    temperature_jumped = (jnp.abs(result.temperature_c - old.temperature_c) > t.sudden_k) | (state.thermal.jumps == 1)
    limits_due, energy_due = (due.limits | sudden | temperature_jumped) & (bounds.horizon_s > 0), due.energy | sudden
    around = surroundings(state, settings, common.ambient(settings)[0], 0.0)
    current_a, charger_a = common.clock.last.current_a, common.charger_a(design)

    def with_limits(outlook: Outlook) -> Outlook:
        allowed = allowance(design, state, result, spread, bounds.limit_sigmas)
        found = current_limits(model, state.model, around, allowed, bounds, outlook.guesses())
        return outlook.with_limits(found, cell_ocv(model, state.model, 0.0), bounds.fallback_current_a)

    def with_energy(outlook: Outlook) -> Outlook:
        load = common.load.discharge(design.idle_a)
        load = load._replace(drawn_a=jnp.maximum(load.drawn_a, t.min_energy_rate * model.cell.capacity_ah))
        empty = run_down(model, state.model, around, voltage_error(design, state), load, bounds.voltage_min_v)
        empty_soc = result.soc - empty.charge_ah / result.capacity_ah
        found = outlook._replace(found_empty_soc=empty_soc, found_mean_v=empty.mean_v)
        return select(jnp.isfinite(empty_soc + empty.mean_v), found, outlook)

    def with_time_to_full(outlook: Outlook) -> Outlook:
        # A charger at the limit would give more if it were allowed, and one far above it does not go by it.
        of_limit = current_a / (outlook.charge_a + 1e-300)
        obeys_limit = (bounds.horizon_s > 0) & (of_limit < t.beyond_limit_ratio)
        is_at_limit = obeys_limit & (of_limit > t.at_limit_ratio)
        charger = Charger(
            current_a, jnp.maximum(charger_a, is_at_limit * bounds.rated_charge_a), is_at_limit, obeys_limit
        )
        allowed = allowance(design, state, result, spread, bounds.limit_sigmas)
        seconds = run_up(model, state.model, around, allowed, bounds, charger)
        return select(jnp.isfinite(seconds), outlook._replace(to_full_s=seconds, charger_a=charger_a), outlook)

    has_settled = energy_due | (common.load.steady_s >= SETTLED_CHARGE_S[1])
    has_changed = ~outlook.is_for_charger(charger_a, t.charger_change) & has_settled
    has_risen = jnp.floor(result.soc / t.charge_period_soc) > jnp.floor(old.soc / t.charge_period_soc)
    charge_due = has_changed | has_risen | sudden | due.interrupted | (energy_due & (outlook.to_full_s == 0))
    outlook = outlook._replace(
        to_full_s=jnp.maximum(outlook.to_full_s - due.elapsed_s, 0.0), charger_a=outlook.charger_a * (charger_a > 0)
    )
    jobs = {
        with_limits: limits_due,
        with_energy: energy_due,
        with_time_to_full: charge_due & (charger_a > 0),
    }
    for job, is_due in jobs.items():
        outlook = jax.lax.cond(is_due, job, lambda outlook: outlook, outlook)
    outlook = outlook.followed(due.elapsed_s, due.interrupted | sudden)

    # A cell that has just reached its cut-off under load has nothing left at that load, whatever the model says.
    is_believed = ~any_of(result.flags, Flag.VOLTAGE_JUMPED) & ~state.history.is_provisional(t)
    has_cut_off = any_of(result.flags, Flag.VOLTAGE_LOW) & is_believed & (current_a < 0)
    return outlook._replace(empty_soc=jnp.maximum(outlook.empty_soc, jnp.where(has_cut_off, result.soc, -jnp.inf)))
