"""The current limits: a search for the largest current that the model can hold for the horizon, in each direction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.limits.allowance import Allowance
from p2d_bms.limits.bounds import BOUND_NAMES, Bounds
from p2d_bms.limits.caution import cautious_start, voltage_margin
from p2d_bms.limits.margins import MARGINS, TOLERANCE, margins, polarisation
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import shared_advance
from p2d_bms.solver import search, timestep

CHARGE, DISCHARGE = range(2)

# The ends of the look-ahead's steps, as fractions of the horizon. They are short at first, where the cell changes fast.
_STEP_ENDS = np.array([0.01, 0.03, 0.07, 0.14, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0])
_BACK_OFF = 0.012  # a limit is lowered by this fraction, which exceeds the error of the steps and of the search
_LEAST_C_RATE = 1e-3


class Limit(NamedTuple):
    amperes: Array
    voltage_v: Array  # the lowest within the horizon
    bound: Array  # an index of BOUND_NAMES
    found: Array


class _Run(NamedTuple):
    state: State
    earlier: State
    last_dt: Array
    elapsed: Array
    margins: Array
    lowest_v: Array


def _hold(model: Equations, state: State, begin: State, drive: Drive, allowed: Allowance, bounds: Bounds) -> _Run:
    """Hold a current from `begin`, which is the `state` with its margin of SOC."""
    margin = voltage_margin(model, state, begin, drive.current_a, allowed, bounds.limit_sigmas)
    sign, start_c = jnp.sign(drive.current_a), begin.temperature.max() - ZERO_CELSIUS

    def step(number: Array, run: _Run) -> _Run:
        elapsed = jnp.take(_STEP_ENDS, number, mode="clip") * bounds.horizon_s
        dt = elapsed - run.elapsed
        start, shortened = timestep.second_order(run.state, run.earlier, dt, run.last_dt)
        stepped, reading = shared_advance(model)(start, drive, shortened, jnp.inf, TOLERANCE)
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
        return _Run(stepped, run.state, dt, elapsed, jnp.minimum(run.margins, found), lowest_v)

    return jax.lax.fori_loop(
        0, len(_STEP_ENDS), step, _Run(begin, begin, 0.0, 0.0, jnp.full(MARGINS, jnp.inf), jnp.inf)
    )


def _limit(
    model: Equations, state: State, around: Drive, allowed: Allowance, bounds: Bounds, charging: Array, guess: Array
) -> Limit:
    begin = cautious_start(model, state, allowed, bounds, charging)
    around = around._replace(ambient_k=around.ambient_k - allowed.colder_k)

    rated = jnp.where(charging, bounds.rated_charge_a, bounds.rated_discharge_a)
    least = _LEAST_C_RATE * model.cell.capacity_ah
    most = jnp.maximum(rated / (1 - _BACK_OFF), least)

    def attempt(so_far: search.Search) -> search.Search:
        run = _hold(
            model, state, begin, around._replace(current_a=jnp.where(charging, so_far.x, -so_far.x)), allowed, bounds
        )
        return search.record(so_far, search.Trial(so_far.x, run.margins, run.lowest_v), least, most)

    start = search.start(jnp.where(guess >= rated, 2 * most, guess / (1 - _BACK_OFF)), least, most, MARGINS)
    end = jax.lax.while_loop(lambda so_far: ~so_far.done, attempt, start)
    edge, bound = search.edge(end)
    found, is_rated = search.closed(end.good, end.bad, least, most), end.good.x >= most
    return Limit(
        amperes=jnp.where(is_rated, rated, jnp.minimum(jnp.where(found, edge, end.good.x) * (1 - _BACK_OFF), rated)),
        voltage_v=end.good.extra,
        bound=jnp.where(is_rated, BOUND_NAMES.index("rated_current"), bound),
        found=found & (is_rated | (bound != BOUND_NAMES.index("solver"))),
    )


def current_limits(
    model: Equations, state: State, around: Drive, allowed: Allowance, bounds: Bounds, guesses_a: tuple[Array, Array]
) -> Limit:
    """Return a row for `CHARGE` and one for `DISCHARGE`. Both go through one loop, so that the model compiles once."""

    def turn(way: Array, limits: Limit) -> Limit:
        limit = _limit(model, state, around, allowed, bounds, way == CHARGE, jnp.where(way == CHARGE, *guesses_a))
        return select(jnp.arange(2) == way, limit, limits)

    return jax.lax.fori_loop(CHARGE, DISCHARGE + 1, turn, Limit(*[jnp.zeros(2)] * len(Limit._fields)))
