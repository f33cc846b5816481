"""A current limit: a search for the largest current that the model can hold for the horizon."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.limits.allowance import Allowance
from p2d_bms.limits.bounds import BOUND_NAMES, FALLBACK, Bounds
from p2d_bms.limits.caution import cautious_start, voltage_margin
from p2d_bms.limits.margins import MARGINS, TOLERANCE, margins, polarisation
from p2d_bms.model import series
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import cell_kelvin
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import shared_advance
from p2d_bms.solver import search, timestep

# The ends of the look-ahead's steps, as fractions of the horizon. They are short at first, where the cell changes fast.
# The few suffice for a short horizon and a moderate current, unless what an earlier load has left behind decides.
_FEW_STEP_ENDS = np.array([0.05, 0.18, 0.42, 0.7, 1.0])
_MANY_STEP_ENDS = np.array([0.01, 0.03, 0.07, 0.14, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0])
_SHORT_S, _MODERATE_C_RATE = 12.0, 5.5
_MAX_SWING = 2.5  # the polarisation changes by no more than this multiple of what it ends at
_CLOSE, _CLOSE_IF_RISING = 0.03, 0.1  # no margin begins within this fraction of its span
_KNEE_RATIO, _KNEE_V = 1.1, 0.02  # the voltage does not speed up by this factor and these volts a horizon, as in a knee
_BACK_OFF = 0.012  # a limit is lowered by this fraction, which exceeds the error of the steps and of the search
_LEAST_C_RATE = 1e-3

# A limit that has hardly moved is found from one trial, with the margins' slopes from an earlier search.
_NEAR = 0.025  # the edge is within this fraction of the trial
_SLOPE_ERROR = 0.15  # the slopes may be wrong by this fraction, which is allowed for
_SLOPE_LIFE, _SLOPE_WEAR = 0.5, 0.005  # they serve until the edge has moved this far in all; each use adds the second
# By about how much the rated current uses up each margin, which tells how much more current a cell could take.
_SPANS = np.array([0.5, 5.0, 0.1, 0.2, 1.0, 1e-12])


class Limit(NamedTuple):
    amperes: Array
    voltage_v: Array  # the lowest within the horizon
    bound: Array  # an index of BOUND_NAMES
    unrated_a: Array  # about what the limit would be, were it not for the rated current


class Slopes(NamedTuple):
    """What one search leaves for the next."""

    by_current: Array  # of each margin
    life: Array  # how much further the limit may move before they must be found anew


class _Run(NamedTuple):
    state: State
    earlier: State
    last_dt: Array
    elapsed: Array
    margins: Array
    lowest_v: Array
    voltage_v: Array
    fall_v_s: Array  # how fast that is nearing its bound
    needs_more_steps: Array


def _hold(
    model: Equations, state: State, begin: State, drive: Drive, allowed: Allowance, bounds: Bounds, few: Array
) -> _Run:
    """Hold a current from `begin`, which is the `state` with its margin of SOC."""
    margin = voltage_margin(model, state, begin, drive.current_a, allowed, bounds.limit_sigmas)
    sign, start_c = jnp.sign(drive.current_a), begin.temperature.max() - ZERO_CELSIUS

    few &= (bounds.horizon_s <= _SHORT_S) & (jnp.abs(drive.current_a) <= _MODERATE_C_RATE * model.cell.capacity_ah)
    first, last = jnp.where(few, 0, len(_FEW_STEP_ENDS)), len(_FEW_STEP_ENDS) + ~few * len(_MANY_STEP_ENDS)
    here = model.state_of_charge(begin), cell_kelvin(model, begin)
    time_constants = [relaxation.time_constant(*here) for relaxation in model.cell.relaxations]

    def step(number: Array, run: _Run) -> _Run:
        elapsed = jnp.take(np.append(_FEW_STEP_ENDS, _MANY_STEP_ENDS), number, mode="clip") * bounds.horizon_s
        dt = elapsed - run.elapsed
        start, shortened = timestep.second_order(run.state, run.earlier, dt, run.last_dt)
        stepped, reading = shared_advance(model)(start, drive, shortened, jnp.inf, TOLERANCE)
        # The steps are longer than the quickest relaxation, so each is given its exact decay.
        exact = series.exactly(
            time_constants, run.state.relaxations, dt, start.relaxations, shortened, stepped.relaxations
        )
        added = tuple(a - b for a, b in zip(exact, stepped.relaxations, strict=True))
        stepped = stepped._replace(relaxations=exact)
        reading = reading._replace(
            voltage_v=reading.voltage_v + sum(added),
            anode_potential_v=reading.anode_potential_v - series.at_the_anode(model.cell, added),
        )
        polarisation_v = polarisation(model, stepped, reading)
        load = drive.current_a, polarisation_v, allowed.error.mean_polarisation_after(elapsed, polarisation_v)
        expected_v = allowed.error.expected_v(*load)
        margin_v = margin.total_v(polarisation_v) - margin.by_state_v
        # A learned error may lower a limit, but what was learned at a gentler load must not raise it.
        voltage_v = reading.voltage_v + sign * jnp.maximum(sign * expected_v + margin_v, 0.0)
        # Where an extra resistance sits is not known, so all of it heats the cell.
        beyond_model = jnp.maximum(allowed.resistance.extra - allowed.resistance.in_model, 0.0)
        rise_k = (1 + beyond_model) * (reading.temperature_max_c - start_c)
        hottest_c = start_c + allowed.colder_k + allowed.hotter_k + rise_k
        found = margins(
            model, bounds, stepped, reading, polarisation_v, sign > 0, voltage_v, hottest_c, allowed.resistance
        )
        lowest_v = jnp.minimum(run.lowest_v, jnp.minimum(voltage_v, reading.voltage_v + expected_v))
        close = jnp.where(found > run.margins, _CLOSE_IF_RISING, _CLOSE) * _SPANS
        begins_close = (number == first + 1) & (run.margins < close).any()
        swing_v = jnp.abs(polarisation_v - allowed.polarisation_v)
        has_swung = (number == last - 1) & (swing_v > _MAX_SWING * jnp.abs(polarisation_v))
        fall_v_s = sign * (voltage_v - run.voltage_v) / dt
        meets_knee = (number > first + 1) & (
            fall_v_s > _KNEE_RATIO * jnp.abs(run.fall_v_s) + _KNEE_V / bounds.horizon_s
        )
        needs_more_steps = few & (run.needs_more_steps | begins_close | has_swung | meets_knee)
        return _Run(
            stepped,
            run.state,
            dt,
            elapsed,
            jnp.minimum(run.margins, found),
            lowest_v,
            voltage_v,
            fall_v_s,
            needs_more_steps,
        )

    return jax.lax.fori_loop(
        first, last, step, _Run(begin, begin, 0.0, 0.0, jnp.full(MARGINS, jnp.inf), jnp.inf, 0.0, 0.0, jnp.bool_(False))
    )


def current_limit(
    model: Equations,
    state: State,
    around: Drive,
    allowed: Allowance,
    bounds: Bounds,
    charging: Array,
    guess_a: Array,
    known: Slopes,
) -> tuple[Limit, Slopes]:
    """Where the search fails, the limit is at most the fallback current."""
    begin = cautious_start(model, state, allowed, bounds, charging)
    around = around._replace(ambient_k=around.ambient_k - allowed.colder_k)

    rated = jnp.where(charging, bounds.rated_charge_a, bounds.rated_discharge_a)
    least = _LEAST_C_RATE * model.cell.capacity_ah
    most = jnp.maximum(rated / (1 - _BACK_OFF), least)

    def by_known_slopes(so_far: search.Search) -> tuple[Array, Array, Array]:
        """Return whether one trial will do, the fraction by which the edge lies beyond it, and the bound."""
        trial, edges = so_far.last, search.edges(so_far.last, known.by_current)
        beyond = edges.min() / trial.x - 1
        is_explained = (trial.margins >= (known.by_current < 0) * -_NEAR * _SPANS).all()
        is_near = (so_far.trials == 1) & (known.life > 0) & is_explained & (jnp.abs(beyond) < _NEAR)
        return is_near & ~so_far.done, beyond, edges.argmin()

    def attempt(carry: tuple[search.Search, Array]) -> tuple[search.Search, Array]:
        """A trial that shows the need for more steps begins the search anew with them."""
        (so_far, few), x = carry, carry[0].x
        run = _hold(model, state, begin, around._replace(current_a=jnp.where(charging, x, -x)), allowed, bounds, few)
        recorded = search.record(so_far, search.Trial(x, run.margins, run.lowest_v), least, most, known.by_current)
        return select(run.needs_more_steps, start._replace(x=x), recorded), few & ~run.needs_more_steps

    start = search.start(1.0, least, most, MARGINS)
    start = start._replace(x=jnp.clip(guess_a / (1 - _BACK_OFF), least, most))
    end, _ = jax.lax.while_loop(lambda x: ~x[0].done & ~by_known_slopes(x[0])[0], attempt, (start, jnp.bool_(True)))

    is_near, beyond, near_bound = by_known_slopes(end)
    near = end.last.x * (1 + beyond - _SLOPE_ERROR * jnp.abs(beyond)), near_bound, end.last.extra
    edge, bound, voltage_v = select(is_near, near, (*search.edge(end), end.good.extra))
    is_closed, is_rated = search.closed(end.good, end.bad, least, most), end.good.x >= most
    is_found = is_rated | is_near | (is_closed & (bound != BOUND_NAMES.index("solver")))
    amperes = jnp.minimum(jnp.where(is_closed | is_near, edge, end.good.x) * (1 - _BACK_OFF), rated)
    amperes = jnp.where(is_rated, rated, jnp.where(is_found, amperes, jnp.minimum(amperes, bounds.fallback_current_a)))
    bound = jnp.where(is_rated, BOUND_NAMES.index("rated_current"), jnp.where(is_found, bound, FALLBACK))
    room = is_rated * jnp.clip((end.good.margins / _SPANS).min() / 2, 0.0, 1.0)

    has_secant = is_found & ~is_near & ~is_rated & (end.good.x > 0)
    worn = known._replace(life=jnp.where(is_near, known.life - jnp.abs(beyond) - _SLOPE_WEAR, 0.0))
    slopes = select(has_secant, Slopes(search.slopes(end.good, end.bad), _SLOPE_LIFE), worn)
    return Limit(amperes, voltage_v, bound * 1.0, amperes * (1 + room)), slopes
