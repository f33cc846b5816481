"""One log through the model in one compiled loop, with or without derivatives through the solver."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.backends.xla import compile_vector_function
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting.candidate import Candidates, Tables
from p2d_bms.fitting.data import Series
from p2d_bms.model.equations import Equations
from p2d_bms.model.mesh import Mesh
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import Decoupled, advance, read, rested
from p2d_bms.packing import Packing
from p2d_bms.solver import banded, tridiagonal

OUTPUTS = VOLTAGE, TEMPERATURE, ANODE = range(3)
_INPUTS = 3  # values in each row: dt, current and ambient temperature


class Setting(NamedTuple):
    """All that a run depends on, apart from the log's rows."""

    tables: Tables
    soc: Array
    start_k: Array
    ambient_error: Array
    charge_gain: Array


class Simulation:
    """The model, compiled for logs of up to `rows` rows and for `directions` directional derivatives, or none."""

    def __init__(
        self, candidates: Candidates, packing: Packing[Setting], mesh: Mesh, rows: int, directions: int
    ) -> None:
        self._candidates, self._packing, self._mesh = candidates, packing, mesh
        self._rows, self._directions = -(-rows // 4096) * 4096, directions
        size = 1 + _INPUTS * self._rows + (1 + directions) * packing.size
        key = "fit", candidates.balance.cell, candidates.hysteresis, mesh, self._rows, directions
        self._call = compile_vector_function(self._run, size, key)

    def __call__(self, series: Series, settings: np.ndarray) -> np.ndarray:
        """Simulate a log.

        The first row of `settings` is a packed `Setting`, and the others are directions of derivatives. The result has
        the shape (row of `settings`, row of the log, output).
        """
        count, rows = len(series.time_s), np.zeros((self._rows, _INPUTS))
        rows[:count] = np.column_stack([series.dt, series.current_a, series.ambient_c + ZERO_CELSIUS])
        padded = np.pad(settings, ((0, 1 + self._directions - len(settings)), (0, 0)))
        return self._call(np.concatenate([[count], rows.ravel(), padded.ravel()]))[: len(settings), :count]

    def _run(self, vector: Array) -> Array:
        count, split = vector[0].astype(jnp.int32), 1 + _INPUTS * self._rows
        rows, settings = vector[1:split].reshape(-1, _INPUTS), vector[split:].reshape(-1, self._packing.size)

        def outputs(packed: Array) -> Array:
            return self._simulate(self._packing.unpack(packed), rows, count)

        if not self._directions:
            return outputs(settings[0])[None]
        values, slopes = jax.vmap(lambda seed: jax.jvp(outputs, [settings[0]], [seed]), out_axes=(None, 0))(
            settings[1:]
        )
        return jnp.concatenate([values[None], slopes])

    def _model(self, tables: Tables) -> Equations:
        model = Equations(self._candidates.assemble(tables), self._mesh)
        model.grid, model.phases  # noqa: B018 - built here, since a loop's trace would leak
        return model

    def _simulate(self, setting: Setting, rows: Array, count: Array) -> Array:
        model, held = self._model(setting.tables), self._model(jax.lax.stop_gradient(setting.tables))

        def step(row: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            dt, current_a, ambient_k = rows[row]
            current_a *= 1 + setting.charge_gain * (current_a > 0)
            drive = Drive(current_a, ambient_k + setting.ambient_error, model.cell.heat_transfer, False)
            if self._directions:
                state = _differentiable_step(model, held, carry[0], drive, dt)
                reading = read(model, state, drive, False)
            else:
                state, reading = advance(model, carry[0], drive, dt)
            outputs = jnp.stack([reading.voltage_v, reading.temperature_c, reading.anode_potential_v])
            return state, jax.lax.dynamic_update_index_in_dim(carry[1], outputs, row, 0)

        start = rested(model, setting.soc, setting.start_k), jnp.zeros((self._rows, len(OUTPUTS)))
        return jax.lax.fori_loop(0, count, step, start)[1]


def _differentiable_step(model: Equations, held: Equations, old: State, drive: Drive, dt: Array) -> State:
    """Newton's iterations are not differentiated, and run on the `held` model.

    Once they have converged, one more correction carries the exact derivative of the root.
    """
    fixed = jax.lax.stop_gradient((old, drive))
    root = advance(held, *fixed, dt, longest=jnp.inf)[0].unknowns()
    jacobian, live = Decoupled(held, *fixed, dt).residual(banded.unknowns(root)), Decoupled(model, old, drive, dt)
    # The residual's value is subtracted, leaving only its derivative. It is zero at a root anyway, and this way the
    # result of a subdivided step is not moved.
    moved = [r - jax.lax.stop_gradient(r) for r in live.residual(root)]
    correction = tridiagonal.solve([banded.Banded(r, row.diagonals) for r, row in zip(moved, jacobian, strict=True)])
    return live.state([x - c for x, c in zip(root, correction, strict=True)])
