"""One log through the model, for several candidate cells at once in the processor's SIMD lanes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.backends.choice import compiled
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Program
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.tables import Tables, aged, assemble
from p2d_bms.model.equations import Equations
from p2d_bms.model.mesh import Mesh
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import advance, first_guess, rested
from p2d_bms.packing import Packing, shapes

OUTPUTS = VOLTAGE, TEMPERATURE, ANODE = range(3)
_INPUTS = 3  # values in each row: dt, the current and the ambient temperature
_ROWS = 128  # of a log, in each call of the compiled model


class Conditions(NamedTuple):
    """All that a run depends on, apart from the tables and the log's rows. A setting is both, packed as one vector."""

    capacity: Array  # the log's over the cell's
    resistance: Array  # the log's over the cell's
    soc: Array
    start_k: Array
    ambient_error: Array
    charge_gain: Array


class Inputs(NamedTuple):
    calls: np.ndarray  # for each call of the compiled model, whether it is the first, and then its rows
    rows: int  # of the log. The last call is filled up with rows of no length


class _Candidates(NamedTuple):
    settings: Array
    states: State


class Simulation:
    """The model, compiled for `lanes` settings whose tables are shaped like `example`. Threads may share it.

    With `subdivides`, a long row is covered in steps as short as the estimator's, and otherwise in one step.
    """

    def __init__(self, like: Cell, example: Tables, mesh: Mesh, lanes: int, subdivides: bool) -> None:
        self._like, self._mesh, self._subdivides, self.lanes = like, mesh, subdivides, lanes
        self._packing = Packing((example, Conditions._make([0.0] * len(Conditions._fields))))
        state = rested(Equations(assemble(example, like), mesh), 0.0, 0.0)

        self._unknowns = (0, 0) if subdivides else np.shape(state.unknowns())

        def shaped(cells: int) -> tuple[_Candidates, tuple[Array, Array]]:
            one = _Candidates(np.zeros(self._packing.size), state)
            stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((cells, *np.shape(x)), float), one)
            return stacked, shapes((0.0, np.zeros((_ROWS, _INPUTS + math.prod(self._unknowns)))))

        key = "fit", repr(shapes(example)), mesh, subdivides
        self._compiled = compiled(Program(key, self._advance_all, shaped), lanes)

    def inputs(self, series: Series, rates: np.ndarray | float = 0.0) -> Inputs:
        """Prepare a log for any number of runs.

        With the `rates` of a run whose setting was nearly the same, Newton's method needs one iteration in each step.
        """
        count = len(series.time_s)
        rows = np.zeros((count + -count % _ROWS, _INPUTS + math.prod(self._unknowns)))
        rows[:count, :_INPUTS] = np.column_stack([series.dt, series.current_a, series.ambient_c + ZERO_CELSIUS])
        rows[count:, 1:_INPUTS], rows[:count, _INPUTS:] = rows[count - 1, 1:_INPUTS], rates
        calls = rows.reshape(len(rows) // _ROWS, -1)
        return Inputs(np.column_stack([np.arange(len(calls)) == 0, calls]), count)

    def outputs(self, inputs: Inputs, settings: np.ndarray) -> np.ndarray:
        """Simulate a log with up to `lanes` packed settings. Return the outputs as (setting, row, output)."""
        return np.moveaxis(self._run(inputs, settings, slice(len(OUTPUTS))), -1, 0)

    def rates(self, inputs: Inputs, setting: np.ndarray) -> np.ndarray:
        """Return how fast the solver's unknowns move from their first guess in each row."""
        return self._run(inputs, setting[None], slice(len(OUTPUTS), None))[..., 0]

    def _run(self, inputs: Inputs, settings: np.ndarray, columns: slice) -> np.ndarray:
        machine = Machine(self._compiled, self.lanes, in_thread=True)
        machine.state.load({"settings": settings[np.minimum(np.arange(self.lanes), len(settings) - 1)]})
        found = (machine.run(x).reshape(_ROWS, -1, self.lanes)[:, columns, : len(settings)] for x in inputs.calls)
        return np.concatenate([rows.copy() for rows in found])[: inputs.rows]

    def _advance_all(self, old: _Candidates, inputs: tuple[Array, Array]) -> tuple[_Candidates, tuple[Array]]:
        states, outputs = each(lambda packed, state: self._advance(packed, state, *inputs), *old)
        return _Candidates(old.settings, states), (outputs,)

    def _advance(self, packed: Array, old: State, is_first: Array, rows: Array) -> tuple[State, Array]:
        tables, own = self._packing.unpack(packed)
        model = Equations(assemble(aged(tables, own.capacity, own.resistance), self._like), self._mesh)

        def step(state: State, row: Array) -> tuple[State, Array]:
            dt, current_a, ambient_k = row[:_INPUTS]
            current_a *= 1 + own.charge_gain * (current_a > 0)
            drive = Drive(current_a, ambient_k + own.ambient_error, model.cell.heat_transfer, False)
            if self._subdivides:
                new, reading = advance(model, state, drive, dt)
                rates = []
            else:
                new, reading = advance(model, state, drive, dt, jnp.inf, rates=[*row[_INPUTS:].reshape(self._unknowns)])
                pairs = zip(new.unknowns(), first_guess(model, state, drive), strict=True)
                rates = [(found - guess) * (1 / jnp.maximum(dt, 1e-9)) for found, guess in pairs]
            return new, jnp.hstack([reading.voltage_v, reading.temperature_c, reading.anode_potential_v, *rates])

        # `rested` also builds the model's cached grid, which must happen outside the loop's trace.
        return jax.lax.scan(step, select(is_first > 0, rested(model, own.soc, own.start_k), old), rows)
