"""All of a fit's logs through the model in one compiled loop, with derivatives through the solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array, select
from p2d_bms.cells.cell import Cell
from p2d_bms.compiled import Packing, compile_vector_function
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.parameters import fitted_cell
from p2d_bms.model.equations import Equations
from p2d_bms.model.mesh import Mesh
from p2d_bms.model.state import Drive, State
from p2d_bms.model.step import Decoupled, advance, read, rested
from p2d_bms.solver import banded, tridiagonal

Values = Mapping[str, Array]
START_SOC, AMBIENT_ERROR = "starting SOC", "ambient error"  # one value for each log


class Row(NamedTuple):
    log: Array
    starts: Array
    dt: Array
    current_a: Array
    ambient_k: Array
    start_k: Array  # NaN where the log starts at its ambient


def rows_of(logs: Sequence[Series]) -> Row:
    """Each log's ambient must be known in every row."""
    parts = []
    for k, series in enumerate(logs):
        measured = series.temperature_c[np.isfinite(series.temperature_c)]
        ones, start_c = np.ones(len(series.time_s)), measured[0] if len(measured) else np.nan
        starts = np.arange(len(ones)) == 0
        kelvin = series.ambient_c + ZERO_CELSIUS, (start_c + ZERO_CELSIUS) * ones
        parts.append(Row(np.full(len(ones), k), starts, series.dt, series.current_a, *kelvin))
    return Row(*map(np.concatenate, zip(*parts, strict=True)))


def _simulate(cell: Cell, values: Values, rows: Row) -> Array:
    """Voltage and temperature, as (row, 2).

    Newton's iterations are not differentiated. Once they have converged, one more correction, with
    its Jacobian held, carries the exact derivative of the root.
    """
    model, held = (Equations(fitted_cell(cell, x), Mesh()) for x in (values, jax.lax.stop_gradient(values)))
    model.grid, held.grid, model.phases, held.phases  # noqa: B018 - built here, since the loop's trace would leak

    def step(old: State, row: Row) -> tuple[State, Array]:
        ambient_k = row.ambient_k + values[AMBIENT_ERROR][row.log]
        fresh = rested(model, values[START_SOC][row.log], jnp.where(jnp.isnan(row.start_k), ambient_k, row.start_k))
        old, drive = select(row.starts, fresh, old), Drive(row.current_a, ambient_k, model.cell.heat_transfer, False)
        fixed = jax.lax.stop_gradient((old, drive))
        root = advance(held, *fixed, row.dt, longest=jnp.inf)[0].unknowns()
        jacobian, live = (
            Decoupled(held, *fixed, row.dt).residual(banded.unknowns(root)),
            Decoupled(model, old, drive, row.dt),
        )
        # The residual's value is taken out: it is zero at a root, and a step that was subdivided stays put.
        moved = [r - jax.lax.stop_gradient(r) for r in live.residual(root)]
        correction = tridiagonal.solve(
            [banded.Banded(r, row.diagonals) for r, row in zip(moved, jacobian, strict=True)]
        )
        state = live.state([x - c for x, c in zip(root, correction, strict=True)])
        reading = read(model, state, drive, False)
        return state, jnp.stack([reading.voltage_v, reading.temperature_c])

    return jax.lax.scan(step, rested(model, jnp.float64(0.5), jnp.float64(300.0)), rows)[1]


def compile_simulation(
    cell: Cell, packing: Packing[Values], rows: Row, tangents: int
) -> Callable[[np.ndarray], np.ndarray]:
    """With no `tangents`, a function of the packed values.

    Otherwise it takes those and the index of the first of `tangents` values, and returns the derivatives
    with respect to them, as (value, row, 2).
    """

    def outputs(vector: Array) -> Array:
        return _simulate(cell, packing.unpack(vector), rows)

    def derivatives(vector: Array) -> Array:
        seeds = 1.0 * (jnp.arange(packing.size) == vector[-1] + jnp.arange(tangents)[:, None])
        return jax.vmap(lambda seed: jax.jvp(outputs, [vector[:-1]], [seed])[1])(seeds)

    return compile_vector_function(derivatives if tangents else outputs, packing.size + bool(tangents), None)
