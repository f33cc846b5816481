"""Running the model up to a full charge: at the charger's current at first, and then at the most that is allowed."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import HOUR
from p2d_bms.limits.allowance import Allowance
from p2d_bms.limits.bounds import BOUND_NAMES, TAPER_HOURS, Bounds
from p2d_bms.limits.caution import cautious_start, voltage_margin
from p2d_bms.limits.margins import MARGINS, TOLERANCE, margins, polarisation
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import shared_advance
from p2d_bms.solver import search, timestep

_STEP_SOC, _MAX_STEPS = 0.05, 120
_FIRST_S = 2.0  # the first time step finds what the cell takes now, and no later one is shorter
_LOG_FALL = 0.2  # steps are sized so that the current's logarithm falls by this much. One with twice that is retried
_OVERFULL_SOC = 1.05  # a run ends here, should the upper cut-off be out of the cell's reach
_LEAST_TAPER_S = 120.0  # the time constant of a quick taper among measured LFP cells; see docs/explanation/limits.md
_VOLTAGE = BOUND_NAMES.index("voltage")


class Charger(NamedTuple):
    present_a: Array
    most_a: Array  # that it can give
    is_at_limit: Array  # it is following the charge limit, so the run keeps that limit's voltage margin
    obeys_limit: Array  # otherwise only the upper cut-off holds it back


class _Run(NamedTuple):
    state: State
    earlier: State
    last_dt: Array
    dt: Array  # of the next step
    steps: Array
    elapsed_s: Array
    current_a: Array
    done: Array


def run_up(
    model: Equations, state: State, around: Drive, allowed: Allowance, bounds: Bounds, charger: Charger
) -> Array:
    """Return the seconds until the cell takes no more than the taper current."""
    capacity_as = HOUR * model.cell.capacity_ah * model.soh(state)
    first_soc, most_a = model.state_of_charge(state), charger.most_a
    usual_taper_a = model.cell.nominal_capacity_ah / TAPER_HOURS
    taper_a = jnp.where(bounds.taper_current_a > 0, bounds.taper_current_a, usual_taper_a)
    # Near full, an anode that may be smaller is as much further along its OCP as in a cell that is that much fuller.
    least_a = jnp.minimum(taper_a, most_a) / 2
    soc_std = jnp.hypot(allowed.fuller, allowed.smaller_anode) / (bounds.limit_sigmas + 1e-9)
    fuller = cautious_start(model, state, allowed, bounds, True)
    margin = voltage_margin(model, state, fuller, charger.present_a, allowed, bounds.limit_sigmas)
    # However well SOC is known now, by the end it is known only as well as the model's error lets the voltage show it.
    margin = margin._replace(by_state_v=jnp.maximum(margin.by_state_v, 2 * margin.by_model_v))

    def most_allowed(run: _Run) -> tuple[State, Array, Array]:
        """Return the state after the next step, its current, and the bound on that."""
        start, shortened = timestep.second_order(run.state, run.earlier, run.dt, run.last_dt)

        def attempt(carry: tuple[search.Search, State, Array]) -> tuple[search.Search, State, Array]:
            so_far = carry[0]
            current_a = jnp.where(so_far.done, jnp.maximum(search.edge(so_far)[0], least_a), so_far.x)
            drive = around._replace(current_a=current_a)
            after, reading = shared_advance(model)(start, drive, shortened, jnp.inf, TOLERANCE)
            polarisation_v, moved_soc = polarisation(model, after, reading), reading.soc - first_soc
            volts = reading.voltage_v + allowed.error.expected_v(current_a, polarisation_v, polarisation_v, moved_soc)
            volts += charger.is_at_limit * margin.total_v(polarisation_v)
            hottest_c = reading.temperature_max_c + allowed.hotter_k
            found = margins(
                model, bounds, after, reading, polarisation_v, True, volts, hottest_c, allowed.resistance, soc_std
            )
            found = jnp.where(charger.obeys_limit | (jnp.arange(MARGINS) == _VOLTAGE), found, 1.0)
            recorded = search.record(so_far, search.Trial(current_a, found, 0.0), least_a, most_a)
            # Once the search has ended between two trials, one more takes the model to its result.
            return select(so_far.done, so_far, recorded), after, so_far.done | (recorded.good.x >= most_a)

        guess_a = jnp.where(run.current_a >= most_a, 2 * most_a, run.current_a * (1 - _LOG_FALL / 2))
        first = search.start(guess_a, least_a, most_a, MARGINS), start, jnp.bool_(False)
        end, after, _ = jax.lax.while_loop(lambda carry: ~carry[2], attempt, first)
        edge_a, bound = search.edge(end)
        return after, jnp.where(end.good.x >= most_a, most_a, jnp.maximum(edge_a, least_a)), bound

    def step(run: _Run) -> _Run:
        after, current_a, bound = most_allowed(run)
        soc, fall = model.state_of_charge(after), jnp.log(run.current_a / current_a) * (run.steps > 0)
        has_tapered = current_a < jnp.minimum(taper_a, most_a)
        share = jnp.clip(jnp.log(run.current_a / taper_a) / (fall + 1e-9), 0.0, 1.0) * (run.steps > 0)
        # A cell that is too cold or too hot to take the taper current is not full. It will take longer still.
        further_s = (bound != _VOLTAGE) * jnp.maximum(1 - soc, 0.0) * capacity_as / jnp.minimum(taper_a, most_a)
        elapsed_s = run.elapsed_s + jnp.where(has_tapered, share * run.dt + further_s, run.dt)
        dt = jnp.minimum(run.dt * _LOG_FALL / jnp.maximum(fall, _LOG_FALL / 3), _STEP_SOC * capacity_as / current_a)
        done = has_tapered | (soc > _OVERFULL_SOC)
        moved = _Run(after, run.state, run.dt, jnp.maximum(dt, _FIRST_S), run.steps + 1, elapsed_s, current_a, done)
        retried = run._replace(dt=jnp.maximum(run.dt / 3, _FIRST_S), steps=run.steps + 1)
        return select((fall > 2 * _LOG_FALL) & (run.dt > _FIRST_S), retried, moved)

    first = _Run(state, state, 0.0, _FIRST_S, 0, 0.0, most_a, jnp.bool_(False))
    end = jax.lax.while_loop(lambda run: ~run.done & (run.steps < _MAX_STEPS), step, first)
    reached_soc = model.state_of_charge(end.state)
    end_soc = jnp.where(end.done, reached_soc, jnp.maximum(reached_soc, 1.0))
    seconds = end.elapsed_s + (end_soc - reached_soc) * capacity_as / end.current_a
    if not model.cell.fit_record:
        return seconds
    # A discharge does not show how slowly the last particles fill, so a fitted LFP cell tapers far too abruptly. No
    # charge is taken to be quicker than one at constant current that ends in an exponential taper.
    tapering_a = jnp.maximum(jnp.minimum(charger.present_a, most_a), taper_a)
    constant_s = jnp.maximum((end_soc - first_soc) * capacity_as - _LEAST_TAPER_S * tapering_a, 0.0) / most_a
    return jnp.maximum(seconds, constant_s + _LEAST_TAPER_S * jnp.log(tapering_a / taper_a))
