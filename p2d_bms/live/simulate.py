"""A constant current to the cut-off voltage, in one compiled loop of adaptive third-order steps."""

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
from p2d_bms.flags import Flag, any_of
from p2d_bms.live.surroundings import Surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import Inside, inside
from p2d_bms.model.state import Drive, Reading, State
from p2d_bms.model.step import advance, first_guess, rested
from p2d_bms.packing import Packing, flatten, from_named, shapes
from p2d_bms.solver.multistep import ORDER, Polynomial

_MAX_ROWS = 2_000_000
_CHUNK = 128  # the steps that one compiled call attempts
_SHORTEST_S = 1e-3
_FIRST_STEP_S = 0.1  # of a run without regular rows
_OF_FIRST_ROW = 1 / 7  # the first step is only first order, so the first row takes three, each twice the one before
_MAX_SOC_STEP = 0.03  # so that no step passes over a feature of the OCP unseen
_MAX_GROWTH = 2.0  # of a step over the one before. The formula is unstable if steps grow much faster
_PAST_CUT_OFF_V = 1e-3  # the last step is shortened until it ends this close
_SOC_BOUNDS = (-0.5, 1.5)  # ends a run whose cut-off voltage the cell never reaches

# How far a step may end from the polynomial through the last ones, which is several times its error: in stoichiometry,
# relative salt, kelvin, the cell's voltage and the anode's potential.
_TOLERANCES = (3e-3, 3e-2, 0.015, 3e-3, 1.5e-3)
_NEWTON_TOLERANCE = 0.02  # it leaves an error of about its square, which is well below those
# Rows that lie closer in SOC than this tighten those tolerances in proportion, down to the given fraction.
_ROW_SOC, _TIGHTEST = 10 / HOUR, 0.01
_LINE_V = 2e-3  # where each step is a row, a straight line between two rows misses the voltage by at most this


@dataclass(frozen=True)
class Run:
    current_a: float
    time_s: np.ndarray
    readings: Reading  # each field is an array over time
    reached_cut_off: bool
    insides: list[tuple[float, Inside]]
    solver_steps: int


class _Loop(NamedTuple):
    """Before the first step, every number is zero."""

    done: Array
    dt: Array  # of the next attempt
    flags: Array
    state: State
    path: Polynomial  # of the state and the reading, packed as one vector


class _Call(NamedTuple):
    drive: Drive
    soc: Array  # at the start
    row_s: Array  # zero if each step is a row
    steps: Array  # wanted from this call


@dataclass(frozen=True)
class _Predicted(Equations):
    """Takes the coefficients that a step holds fixed from a prediction of its end. Lagged ones would be first order."""

    end: State | None = None

    def particle_couplings(self, old: State, dt: Array) -> list[Array]:
        return super().particle_couplings(self.end or old, dt)

    def series(self, old: State, drive: Drive, dt: Array) -> tuple[tuple[Array, ...], Array]:
        return super().series((self.end or old)._replace(relaxations=old.relaxations), drive, dt)


def simulate(
    model: Equations, current_a: float, soc: float, around: Surroundings, dt_s: float | None, *, insides: bool = False
) -> Run:
    """Run to the cut-off, with a row every `dt_s` and one at the end, or with a row for each step if that is None."""
    duration_s = model.cell.capacity_ah * HOUR / abs(current_a)
    if dt_s is not None and duration_s / number("the time step", dt_s, _SHORTEST_S) > _MAX_ROWS:
        raise InputError(f"a step of {dt_s:g} s would take over {_MAX_ROWS:,} steps; give a longer one or --adaptive")
    call = current_a, *around, number("soc", soc, 0, 1), dt_s or 0.0, 1 if insides else _CHUNK
    machine = Machine(compiled(_program(model)), 1)
    blocks, pictures, done = [], [], False
    while not done:
        outputs = machine.run(call)
        done, attempts = bool(outputs[0]), outputs[1:].reshape(_CHUNK, -1)
        blocks.append(attempts[attempts[:, 0] > 0, 1:])
        if insides and len(blocks[-1]):
            state = from_named(rested(model, soc, around.ambient_k), machine.state.arrays("state."))
            pictures.append((float(blocks[-1][-1, 0]), inside(model, state)))
    steps = np.concatenate(blocks)
    ends_s, differences = steps[:, 0], steps[:, 1:].reshape(len(steps), ORDER + 1, -1)
    time_s, readings = _rows(ends_s, differences, dt_s) if dt_s else (ends_s, Reading(*differences[:, 0].T))
    reached_cut_off = bool(_past_cut_off(model, current_a, readings.voltage_v[-1]) >= 0)
    return Run(current_a, time_s, readings, reached_cut_off, pictures, len(steps) - 1)


def _rows(ends_s: np.ndarray, differences: np.ndarray, dt_s: float) -> tuple[np.ndarray, Reading]:
    """Evaluate each step's polynomial at the rows that the step covers. Those rows have the flags of its end."""
    time_s = np.append(np.arange(np.ceil(ends_s[-1] / dt_s - 1e-6)) * dt_s, ends_s[-1])
    step = np.searchsorted(ends_s, time_s)
    times = ends_s.take(step - np.arange(ORDER + 1)[:, None], mode="clip")
    path = Polynomial(step + 1, tuple(times), tuple(differences.transpose(1, 2, 0).take(step, axis=2)))
    return time_s, Reading(*path.at(time_s))._replace(flags=Reading(*path.differences[0]).flags)


def _past_cut_off(model: Equations, current_a: Array, voltage: Array) -> Array:
    cell = model.cell
    return (current_a > 0) * (voltage - cell.voltage_max_v) + (current_a < 0) * (cell.voltage_min_v - voltage)


def _tolerances(model: Equations) -> tuple[State, Reading]:
    """Return the tolerance of each value of a point of the path, which is infinite if its error is not controlled."""
    theta, salt, kelvin, cell_v, anode_v = _TOLERANCES
    free = jax.tree.map(lambda x: np.full(np.shape(x), np.inf), rested(model, 0.0, 0.0))
    state = free._replace(
        particles=tuple(np.full_like(shells, theta) for shells in free.particles),
        salt=np.full_like(free.salt, salt * model.cell.electrolyte.concentration),
    )
    return state, Reading(cell_v, np.inf, kelvin, kelvin, anode_v, np.inf)


def _step(
    model: Equations, loop: _Loop, drive: Drive, time: Array, predicted: State, tolerance: Array
) -> tuple[State, Reading]:
    packed, length = loop.path.as_backward_euler(time)
    start = Packing(_tolerances(model)).unpack(packed)[0]
    start, predicted = select(loop.path.points > 0, (start, predicted), (loop.state, loop.state))
    # The model integrates hysteresis exactly, so that needs no formula, but only the rest of the interval.
    branches = model.hysteresis(loop.state.unknowns(), loop.state, drive, time - loop.path.times[0] - length)
    start = start._replace(hysteresis=model.stacked(branches))
    pairs = zip(predicted.unknowns(), first_guess(model, start, drive), strict=True)
    rates = [(end - guess) * jnp.where(loop.path.points > 1, 1 / length, 0.0) for end, guess in pairs]
    ahead = _Predicted(model.cell, model.mesh, model.as_published, predicted)
    return advance(ahead, start, drive, length, longest=jnp.inf, tolerance=tolerance, rates=rates)


def _attempt(model: Equations, loop: _Loop, call: _Call) -> tuple[_Loop, Array]:
    """Try one step. Return the loop after it, and whether it was kept."""
    tolerances, drive = _tolerances(model), call.drive._replace(isothermal=call.drive.isothermal > 0)
    packing, has_rows, is_first = Packing(tolerances), call.row_s > 0, loop.path.points == 0
    soc_per_s = jnp.abs(drive.current_a) / (HOUR * model.cell.capacity_ah)

    # A step that would pass a row ends on one, so that rows are only interpolated within steps of several rows.
    before, row_s = loop.path.times[0], jnp.where(has_rows, call.row_s, _SHORTEST_S)
    on_a_row = jnp.floor((before + loop.dt) / row_s + 1e-6) * row_s
    time = jnp.where(has_rows & (on_a_row > before), on_a_row, before + loop.dt)
    dt, predicted = time - before, loop.path.at(time)
    tightening = jnp.where(has_rows, jnp.clip(row_s * soc_per_s / _ROW_SOC, _TIGHTEST, 1.0), 1.0)
    newton_tolerance = _NEWTON_TOLERANCE * jnp.sqrt(tightening)
    state, reading = _step(model, loop, drive, time, packing.unpack(predicted)[0], newton_tolerance)
    path = loop.path.through(time, flatten((state, reading)))

    error = (jnp.abs(path.differences[0] - predicted) * (1 / flatten(tolerances))).max() / tightening
    _, slope_v, half_curvature_v = (packing.unpack(x)[1].voltage_v for x in path.differences[:3])
    line_error = jnp.where(has_rows, 0.0, jnp.abs(half_curvature_v) * dt**2 / 4 / _LINE_V)
    excess = jnp.maximum(error ** (1 / (ORDER + 1)), jnp.sqrt(line_error))  # of this step over the longest accurate one
    # A flag may only change in a step that passes no row.
    excess = jnp.maximum(excess, jnp.where(has_rows & (reading.flags != loop.flags), 2.0, 0.0))
    is_accurate = (excess <= 1) | (dt <= row_s * (1 + 1e-6))
    longest = jnp.minimum(dt * jnp.clip(0.9 / excess, 0.2, _MAX_GROWTH), _MAX_SOC_STEP / soc_per_s)
    proposed = jnp.maximum(longest, jnp.minimum(row_s, _MAX_GROWTH * dt))

    # The last step aims at the middle of the margin past the cut-off, along the secant of this one.
    past = _past_cut_off(model, drive.current_a, reading.voltage_v)
    overshot, nearing = past > _PAST_CUT_OFF_V, jnp.sign(drive.current_a) * slope_v
    to_cut_off = jnp.where(nearing > 0, (_PAST_CUT_OFF_V / 2 - past) / nearing, jnp.inf)
    keep = is_first | (dt <= _SHORTEST_S * (1 + 1e-6)) | (is_accurate & ~overshot)
    proposed = jnp.fmin(proposed, jnp.where(keep, to_cut_off, jnp.clip(dt + to_cut_off, 0.1 * dt, 0.9 * dt)))
    proposed = jnp.where(
        is_first, jnp.where(has_rows, row_s * _OF_FIRST_ROW, _FIRST_STEP_S), jnp.fmax(proposed, _SHORTEST_S)
    )

    # A forced step is no solution of the equations, so the formula starts again from first order.
    path = select(any_of(reading.flags, Flag.SOLVER_FAILED), path.restarted(), path)
    going = (past < 0) & (reading.soc > _SOC_BOUNDS[0]) & (reading.soc < _SOC_BOUNDS[1])
    moved = _Loop(1.0 - going, proposed, reading.flags * 1.0, state, path)
    return select(keep, moved, loop._replace(dt=proposed)), keep


@lru_cache(maxsize=16)
def _program(model: Equations) -> Program:
    """It gives whether the run is over, and for each attempt whether it was kept, its time and the readings' path."""
    readings = len(Reading._fields)

    def run(first: _Loop, call: _Call) -> tuple[_Loop, tuple[Array, Array]]:
        def attempt(loop: _Loop, count: Array) -> tuple[tuple[_Loop, Array], Array]:
            loop, kept = _attempt(model, loop, call)
            row = kept, loop.path.times[0], [x[-readings:] for x in loop.path.differences]
            return (loop, count + kept), flatten(row)

        def turn(carry: tuple[_Loop, Array], _: None) -> tuple[tuple[_Loop, Array], Array]:
            is_over = (carry[0].done > 0) | (carry[1] >= call.steps)
            return jax.lax.cond(is_over, lambda *carry: (carry, jnp.zeros(2 + (ORDER + 1) * readings)), attempt, *carry)

        at_rest = rested(model, call.soc, call.drive.ambient_k)
        first = first._replace(state=select(first.path.points > 0, first.state, at_rest))
        (loop, _), rows = jax.lax.scan(turn, (first, jnp.float64(0)), length=_CHUNK)
        return loop, (loop.done, rows)

    def example(_: int) -> tuple[_Loop, _Call]:
        loop = _Loop(0.0, 0.0, 0.0, rested(model, 0.0, 0.0), Polynomial.empty(Packing(_tolerances(model)).size))
        return shapes((loop, _Call(Drive(0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0.0)))

    return Program(("simulate", model), run, example)
