"""When the limits, the energy left and the time to full are worked out anew, and for which of a string's cells.

A look ahead costs as much as tens of samples, so it runs for one cell at a time, and only for those that matter.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jax, jnp, row
from p2d_bms.estimation import energy_runs
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.limit_margins import allowance, conditions
from p2d_bms.estimation.pack.extremes import Spread
from p2d_bms.estimation.predict import surroundings
from p2d_bms.estimation.state import Design, Settings
from p2d_bms.estimation.stream_state import Bindings, Searches, StringState
from p2d_bms.flags import UNTRUSTED, Flag, any_of
from p2d_bms.limits.allowance import Allowance
from p2d_bms.limits.binding import string_limits
from p2d_bms.limits.current_limits import Limit, Slopes, current_limit
from p2d_bms.limits.load import SETTLED_CHARGE_S
from p2d_bms.limits.to_full import Charger, run_up
from p2d_bms.model.state import Drive, State


class Due(NamedTuple):
    """What the clock calls for."""

    limits: Array
    energy: Array
    interrupted: Array  # nothing that was found before this sample still holds
    elapsed_s: Array  # since the last sample


def refresh(
    design: Design, settings: Settings, now: StringState, old: Result, spreads: Spread, due: Due
) -> StringState:
    """Look ahead when that is due, or when an estimate has changed suddenly since the `old` results."""
    t, new, common = design.tuning, now.results, now.common
    sudden = (
        any_of(new.flags, Flag.SOC_REVISED) | (any_of(old.flags, UNTRUSTED) & ~any_of(new.flags, UNTRUSTED))
    ).any()
    temperature_jumped = (jnp.abs(new.temperature_c - old.temperature_c) > t.sudden_k) | (now.cells.thermal.jumps == 1)
    limits_due = (due.limits | sudden | temperature_jumped.any()) & (settings.bounds.horizon_s > 0)
    now = jax.lax.cond(limits_due, lambda: _with_limits(design, settings, now, spreads), lambda: now)

    energy_due, at_once = due.energy | sudden, due.interrupted | sudden
    now = energy_runs.advanced(design, settings, now, spreads.is_mirrored, energy_due, at_once, due.elapsed_s)

    outlooks, charger_a, fullest = now.outlooks, common.charger_a(design), ((1 - new.soc) * new.capacity_ah).argmin()
    has_settled = energy_due | (common.load.steady_s >= SETTLED_CHARGE_S[1])
    has_changed = ~outlooks.is_for_charger(charger_a, t.charger_change).all() & has_settled
    has_risen = jnp.floor(new.soc.max() / t.charge_period_soc) > jnp.floor(old.soc.max() / t.charge_period_soc)
    charge_due = has_changed | has_risen | at_once | (energy_due & (outlooks.to_full_s.min() == 0))
    seconds = jax.lax.cond(
        charge_due & (charger_a > 0), lambda: _time_to_full_s(design, settings, now, spreads, fullest), lambda: jnp.nan
    )
    outlooks = outlooks._replace(
        to_full_s=jnp.where(jnp.isfinite(seconds), seconds, jnp.maximum(outlooks.to_full_s - due.elapsed_s, 0.0)),
        charger_a=jnp.where(jnp.isfinite(seconds), charger_a, outlooks.charger_a * (charger_a > 0)),
    ).followed(due.elapsed_s, at_once)

    # A cell that has just reached its cut-off under load has nothing left at that load, whatever the model says.
    is_believed = ~any_of(new.flags, Flag.VOLTAGE_JUMPED) & ~now.cells.history.is_provisional(t)
    has_cut_off = any_of(new.flags, Flag.VOLTAGE_LOW) & is_believed & (common.clock.last.current_a < 0)
    empty_soc = jnp.maximum(outlooks.empty_soc, jnp.where(has_cut_off, new.soc, -jnp.inf))
    return now._replace(outlooks=outlooks._replace(empty_soc=empty_soc))


def without_searches(now: StringState, is_new: Array) -> StringState:
    """Forget what was found of the limits of cells that have started anew."""
    return now._replace(searched=jax.tree.map(lambda x: jnp.where(is_new, 0.0, x), now.searched))


def _of_cell(
    design: Design, settings: Settings, now: StringState, spreads: Spread, cell: Array
) -> tuple[State, Drive, Allowance]:
    state, result, spread = row((now.cells, now.results, spreads), cell)
    around = surroundings(state, settings, now.common.ambient(settings)[0], 0.0)
    return state.model, around, allowance(design, state, result, spread, settings.bounds.limit_sigmas)


def _with_limits(design: Design, settings: Settings, now: StringState, spreads: Spread) -> StringState:
    """Both directions go through one loop, so that the search compiles once."""
    bounds, outlooks, time_s = settings.bounds, now.outlooks, now.common.clock.last.time_s
    places = each(lambda *cell: conditions(design, bounds, *cell), now.cells, now.results, spreads)
    old = (
        Limit(outlooks.charge_a, outlooks.charge_v, outlooks.charge_by, outlooks.charge_a),
        Limit(outlooks.discharge_a, outlooks.discharge_v, outlooks.discharge_by, outlooks.discharge_a),
    )

    def turn(way: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        """The two directions change places at each turn."""

        def search(cell: Array, guess_a: Array, known: Slopes) -> tuple[Limit, Slopes]:
            begin = _of_cell(design, settings, now, spreads, cell)
            return current_limit(design.model, *begin, bounds, way == 0, guess_a, known)

        here = jax.tree.map(lambda *pair: jnp.where(way == 0, *pair), *places)
        rated_a = jnp.where(way == 0, bounds.rated_charge_a, bounds.rated_discharge_a)
        (limits, searched, binding), waiting = both
        return waiting, string_limits(search, limits, searched, binding, here, time_s, rated_a, spreads.is_mirrored)

    both = jax.lax.fori_loop(0, 2, turn, tuple(zip(old, now.searched, now.bindings, strict=True)))
    (up, down), searched, bindings = zip(*both, strict=True)
    outlooks = outlooks._replace(
        charge_a=up.amperes,
        discharge_a=down.amperes,
        charge_v=up.voltage_v,
        discharge_v=down.voltage_v,
        charge_by=up.bound,
        discharge_by=down.bound,
        ocv_v=now.cells.history.ocv_v,
    )
    return now._replace(bindings=Bindings(*bindings), outlooks=outlooks, searched=Searches(*searched))


def _time_to_full_s(design: Design, settings: Settings, now: StringState, spreads: Spread, cell: Array) -> Array:
    t, bounds, current_a = design.tuning, settings.bounds, now.common.clock.last.current_a
    # A charger at the limit would give more if it were allowed, and one far above it does not go by it.
    of_limit = current_a / (now.outlooks.charge_a.min() + 1e-300)
    obeys_limit = (bounds.horizon_s > 0) & (of_limit < t.beyond_limit_ratio)
    is_at_limit = obeys_limit & (of_limit > t.at_limit_ratio)
    most_a = jnp.maximum(now.common.charger_a(design), is_at_limit * bounds.rated_charge_a)
    charger = Charger(current_a, most_a, is_at_limit, obeys_limit)
    return run_up(design.model, *_of_cell(design, settings, now, spreads, cell), bounds, charger)
