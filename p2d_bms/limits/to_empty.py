"""Running the model down under the recent load, to the SOC at which a peak of that load meets the cut-off.

The model takes long time steps at the mean current. After each, a copy of it takes a burst, which is made of the recent
peaks, from the longest to the sharpest. The current's ripple about its mean costs energy too, and warms the cell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import HOUR
from p2d_bms.limits.allowance import VoltageError
from p2d_bms.limits.load import PEAK_S, Discharge
from p2d_bms.limits.margins import TOLERANCE, polarisation
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import shift
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import shared_advance
from p2d_bms.solver import timestep

_STEP_SOC, _HALVINGS, MAX_STEPS = 0.08, 3, 40
_HELD_S = 0.75 * PEAK_S  # each peak is held for less than the time that it was smoothed over, as they seldom coincide
_LEAST_COOLING = 1e-3  # W/(m² K). The ripple's heat enters as a warmer ambient, which needs some heat transfer
_MAX_RIPPLE_LOSS = 0.2  # of the energy. A load that loses more hardly discharges the cell at all


class Empty(NamedTuple):
    charge_ah: Array  # that is still to come
    mean_v: Array  # the energy that comes with it, over that charge


class _Trial(NamedTuple):
    stepped: State  # after the time step
    bursting: State  # after the latest part of the burst
    mean_v: Array  # at the mean current
    voltage_v: Array  # after the latest part of the burst
    ripple_ohms: Array  # the resistance that the burst has met


class Run(NamedTuple):
    """A run that is under way. It keeps what it began with, so that it can be spread over several samples."""

    around: Drive
    error: VoltageError
    load: Discharge
    state: State
    earlier: State
    last_dt: Array = 0.0
    steps: Array = 0.0
    halvings: Array = 0.0
    elapsed_s: Array = 0.0
    volt_seconds: Array = 0.0
    useful_v: Array = 0.0  # the mean power over the mean current, which is the voltage less the ripple's loss
    ripple_ohms: Array = 0.0
    margin_v: Array = 0.0  # above the cut-off, in the last burst that was held
    failed_s: Array = math.inf  # the earliest time at which a burst was not held
    failed_margin_v: Array = -math.inf

    def is_over(self) -> Array:
        return (self.halvings >= _HALVINGS) | (self.steps >= MAX_STEPS)

    def result(self) -> Empty:
        bracket_s = jnp.where(jnp.isinf(self.failed_s), 0.0, self.failed_s - self.elapsed_s)
        beyond_s = bracket_s * self.margin_v / (self.margin_v - self.failed_margin_v) + 1e-9
        mean_v = (self.volt_seconds + beyond_s * self.useful_v) / (self.elapsed_s + beyond_s)
        return Empty(self.load.drawn_a * (self.elapsed_s + beyond_s) / HOUR, mean_v)


def _peak_currents(load: Discharge, mean_v: Array, floor_v: Array) -> Array:
    """A peak is a power. Return the currents of a burst in which the highest one just reaches the cut-off.

    They are exact where it matters, at the end of the run. The voltage is taken to sag in proportion to the power. A
    load with hardly any peaks may as well be a constant current, so its mean does not grow as the voltage sags.
    """
    volts = jnp.maximum(mean_v, floor_v)
    sags_v = load.excess_w / (load.excess_w.max() + 1e-9) * jnp.minimum(volts - floor_v, volts / 2)
    growing_a = jnp.minimum(load.drawn_a, load.excess_w.max() / volts)
    return load.drawn_a + (load.excess_w + growing_a * sags_v) / (volts - sags_v)


def run_down(model: Equations, begun: Run, floor_v: Array, steps: Array) -> Run:
    """Take at most so many more steps of the run."""
    (around, error, load, state, *_), last_step = begun, begun.steps + steps
    around = around._replace(isothermal=around.isothermal > 0)
    capacity_as = HOUR * model.cell.capacity_ah * model.soh(state)
    heat_transfer = jnp.maximum(around.heat_transfer, _LEAST_COOLING)
    cooling_w_k = heat_transfer * 2 * model.grid.thermal.cooled_area * model.cell.area_m2

    def attempt(run: Run, dt: Array) -> _Trial:
        warmer_k = jnp.where(around.isothermal, 0.0, load.variance * run.ripple_ohms / cooling_w_k)
        warmed = around._replace(ambient_k=around.ambient_k + warmer_k, heat_transfer=heat_transfer)
        start, shortened = timestep.second_order(run.state, run.earlier, dt, run.last_dt)
        moved_soc = (run.elapsed_s + dt) * load.drawn_a / capacity_as

        def part(number: Array, trial: _Trial) -> _Trial:
            """Part 0 is the time step, and the others are the burst. They share a loop, so the model compiles once."""
            is_step, peak = number == 0, jnp.arange(1, len(PEAK_S) + 1) == number
            drawn_a = jnp.where(is_step, load.drawn_a, jnp.sum(peak * _peak_currents(load, trial.mean_v, floor_v)))
            held_s = jnp.where(is_step, shortened, jnp.sum(peak * _HELD_S))
            # Each part of the burst ends at the time step's SOC, as if it had been that step's last moments.
            before = shift(model, trial.bursting, ~is_step * drawn_a * held_s / capacity_as)
            drive = warmed._replace(current_a=-drawn_a)
            after, reading = shared_advance(model)(before, drive, held_s, jnp.inf, TOLERANCE)
            polarisation_v = polarisation(model, after, reading)
            voltage_v = reading.voltage_v + error.expected_v(-drawn_a, polarisation_v, polarisation_v, moved_soc)
            mean_v = jnp.where(is_step, voltage_v, trial.mean_v)
            ohms = jnp.maximum(mean_v - voltage_v, 0.0) / jnp.maximum(drawn_a - load.drawn_a, load.drawn_a / 10)
            return _Trial(select(is_step, after, trial.stepped), after, mean_v, voltage_v, ohms)

        return jax.lax.fori_loop(0, len(PEAK_S) + 1, part, _Trial(start, start, 1.0, 0.0, 0.0))

    def step(run: Run) -> Run:
        """The first step is only a moment long, and those after a failure halve the distance to it."""
        is_first, longest_s = run.steps == 0, _STEP_SOC * capacity_as / load.drawn_a
        dt = jnp.where(is_first, longest_s / 100, jnp.minimum(longest_s, jnp.maximum(3 * run.last_dt, longest_s / 3)))
        dt = jnp.where(jnp.isinf(run.failed_s), dt, (run.failed_s - run.elapsed_s) / 2)
        trial = attempt(run, dt)
        margin_v = jnp.minimum(trial.voltage_v, trial.mean_v) - floor_v
        lost_v = jnp.minimum(load.variance * trial.ripple_ohms / load.drawn_a, _MAX_RIPPLE_LOSS * trial.mean_v)
        useful_v = trial.mean_v - lost_v
        run = run._replace(steps=run.steps + 1, halvings=run.halvings + jnp.isfinite(run.failed_s))
        held = run._replace(
            state=trial.stepped,
            earlier=run.state,
            last_dt=dt * ~is_first,
            elapsed_s=run.elapsed_s + dt,
            volt_seconds=run.volt_seconds + dt * (jnp.where(is_first, useful_v, run.useful_v) + useful_v) / 2,
            useful_v=useful_v,
            ripple_ohms=trial.ripple_ohms,
            margin_v=margin_v,
        )
        failed = run._replace(
            halvings=jnp.where(is_first, _HALVINGS, run.halvings),
            useful_v=jnp.where(is_first, floor_v, run.useful_v),
            failed_s=run.elapsed_s + dt,
            failed_margin_v=jnp.where(jnp.isnan(margin_v), -jnp.inf, margin_v),
        )
        return select(margin_v >= 0, held, failed)

    return jax.lax.while_loop(lambda run: ~run.is_over() & (run.steps < last_step), step, begun)
