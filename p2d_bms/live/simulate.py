"""A constant current to the cut-off voltage, with a fixed or an adaptive step, in one compiled loop."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.backends.choice import compiled
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Program
from p2d_bms.constants import HOUR
from p2d_bms.errors import InputError, number
from p2d_bms.live.surroundings import Surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import Inside, inside
from p2d_bms.model.state import Drive, Reading, State
from p2d_bms.model.step import advance, rested, surfaces
from p2d_bms.packing import flatten, from_named, named, shapes

_MAX_STEPS = 2_000_000
_CHUNK = 512  # the steps that one compiled call attempts
_SHORTEST_S = 1e-3
_PAST_CUT_OFF_V = 1e-3  # the last step is shortened until it ends this close
_SOC_BOUNDS = (-0.5, 1.5)  # ends a run whose cut-off voltage the cell never reaches

# What one adaptive step may get wrong: surface stoichiometry, relative salt, kelvin, and the volts
# by which a straight line between rows misses the curve.
_TOLERANCES = (3e-4, 2e-3, 0.01, 2e-3)


@dataclass(frozen=True)
class Run:
    current_a: float
    time_s: np.ndarray
    readings: Reading  # each field is an array over time
    reached_cut_off: bool
    insides: list[tuple[float, Inside]]


class _Loop(NamedTuple):
    done: Array
    time: Array
    dt: Array  # of the next attempt
    ceiling: Array  # the longest step allowed, which falls as the cut-off nears
    last_dt: Array
    watched: Array  # the values whose error is controlled, over their tolerances
    trend: Array
    rates: tuple[Array, ...]  # of the unknowns, in the last step
    state: State


class _Call(NamedTuple):
    drive: Drive
    fixed_dt: Array  # zero for adaptive steps steps
    rows: Array  # wanted from this call


def simulate(
    model: Equations, current_a: float, soc: float, around: Surroundings, dt_s: float | None, *, insides: bool = False
) -> Run:
    """Run to the cut-off with steps of `dt_s`, or adaptive ones if that is None."""
    duration_s = model.cell.capacity_ah * HOUR / abs(current_a)
    if dt_s is not None and duration_s / number("the time step", dt_s, _SHORTEST_S) > _MAX_STEPS:
        raise InputError(f"a step of {dt_s:g} s would take over {_MAX_STEPS:,} steps; give a longer one or --adaptive")
    start = _start(model, number("soc", soc, 0, 1), around.ambient_k)
    machine = Machine(compiled(_program(model)), 1)
    machine.state.load(named(start))
    wanted = int(np.clip(duration_s / dt_s / 300, 1, _CHUNK)) if dt_s and insides else 1 if insides else _CHUNK
    blocks, pictures, done = [], [], False
    while not done:
        outputs = machine.run((current_a, *around, dt_s or 0.0, wanted))
        done, rows = bool(outputs[0]), outputs[1:].reshape(_CHUNK, -1)
        blocks.append(rows[rows[:, 0] > 0, 1:])
        if insides:
            loop = from_named(start, machine.state.arrays())
            pictures.append((float(loop.time), inside(model, loop.state)))
    time_s, *columns = np.concatenate(blocks).T
    readings = Reading(*columns)
    return Run(
        current_a, time_s, readings, bool(_past_cut_off(model, current_a, readings.voltage_v[-1]) >= 0), pictures
    )


def _start(model: Equations, soc: float, kelvin: float) -> _Loop:
    state = rested(model, soc, kelvin)
    watched = np.zeros(model.mesh.negative + model.mesh.positive + model.grid.size + 2)
    return _Loop(False, 0.0, 0.0, np.inf, 0.0, watched, watched, tuple(0 * x for x in state.unknowns()), state)


def _past_cut_off(model: Equations, current_a: Array, voltage: Array) -> Array:
    cell = model.cell
    return (current_a > 0) * (voltage - cell.voltage_max_v) + (current_a < 0) * (cell.voltage_min_v - voltage)


def _attempt(model: Equations, loop: _Loop, call: _Call) -> tuple[_Loop, Array, Reading]:
    """Try one step: the loop after it, whether it was kept, and its reading."""
    adaptive = call.fixed_dt == 0
    drive = call.drive._replace(isothermal=call.drive.isothermal > 0)
    state, reading = advance(model, loop.state, drive, loop.dt, longest=jnp.inf, rates=list(loop.rates))

    # Backward Euler's local error is dt²/2 times the second derivative, which two trends give.
    parts = jnp.concatenate(surfaces(model, state)), state.salt / model.cell.electrolyte.concentration
    parts_over_tolerance = zip((*parts, reading.temperature_c, reading.voltage_v / 4), _TOLERANCES, strict=True)
    watched = jnp.hstack([part / tolerance for part, tolerance in parts_over_tolerance])
    started = loop.dt > 0
    trend = jnp.where(started, (watched - loop.watched) / loop.dt, 0.0)
    pairs = zip(state.unknowns(), loop.state.unknowns(), strict=True)
    rates = tuple(jnp.where(loop.last_dt > 0, (new - old) * (1 / loop.dt), 0.0) for new, old in pairs)
    error = jnp.where(started, jnp.abs(trend - loop.trend).max() * loop.dt**2 / (loop.dt + loop.last_dt), 0.0)
    proposed = jnp.where(started, loop.dt * jnp.clip(0.9 / jnp.sqrt(error + 1e-9), 0.2, 3.0), 0.1)

    past = _past_cut_off(model, drive.current_a, reading.voltage_v)
    overshot = past > _PAST_CUT_OFF_V
    keep = (loop.dt <= _SHORTEST_S) | ~(overshot | (adaptive & (error > 1)))
    accurate = ~adaptive | (error <= 1)
    ceiling = jnp.where(overshot & accurate, loop.dt / 2, loop.ceiling)
    dt = jnp.maximum(jnp.minimum(jnp.where(adaptive, proposed, call.fixed_dt), ceiling), _SHORTEST_S)
    going = (past < 0) & (reading.soc > _SOC_BOUNDS[0]) & (reading.soc < _SOC_BOUNDS[1])
    moved = _Loop(1.0 - going, loop.time + loop.dt, dt, ceiling, loop.dt, watched, trend, rates, state)
    return select(keep, moved, loop._replace(dt=dt, ceiling=ceiling)), keep, reading


@lru_cache(maxsize=16)
def _program(model: Equations) -> Program:
    """It gives whether the run is over, and a row for each attempt: whether it was kept, its time and its reading."""

    def run(first: _Loop, call: _Call) -> tuple[_Loop, tuple[Array, Array]]:
        def attempt(loop: _Loop, count: Array) -> tuple[tuple[_Loop, Array], Array]:
            loop, kept, reading = _attempt(model, loop, call)
            return (loop, count + kept), flatten((kept, loop.time, reading))

        def turn(carry: tuple[_Loop, Array], _: None) -> tuple[tuple[_Loop, Array], Array]:
            is_over = (carry[0].done > 0) | (carry[1] >= call.rows)
            return jax.lax.cond(is_over, lambda *carry: (carry, jnp.zeros(2 + len(Reading._fields))), attempt, *carry)

        (loop, _), rows = jax.lax.scan(turn, (first, jnp.float64(0)), length=_CHUNK)
        return loop, (loop.done, rows)

    call = _Call(Drive(0.0, 0.0, 0.0, 0.0), 0.0, 0.0)
    return Program(("simulate", model), run, lambda _: shapes((_start(model, 0.0, 0.0), call)))
