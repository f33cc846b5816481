"""The compiled call that takes a string of cells through a batch of samples.

A single cell is a string of one, and a single sample a batch of one, so every path runs the same code.
One vector goes in and one of the same layout comes out: two counts, the inputs, the results, the state.
"""

from __future__ import annotations

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.compiled import Packing, compile_vector_function, flatten
from p2d_bms.estimation.update import CellFilter, Common, Measured, Result

_COMMON, _MEASURED, RESULTS = len(Common._fields), len(Measured._fields), len(Result._fields)


class Kernel:
    """Room for up to `cells` cells and `samples` samples a call."""

    def __init__(self, cell_filter: CellFilter, cells: int, samples: int) -> None:
        self._filter = cell_filter
        self.samples = samples
        self.state_packing = Packing(cell_filter.start(0.0, None, 0.0, False, False))
        self._results_at = 2 + samples * (_COMMON + _MEASURED * cells)
        self._lasting_at = self._results_at + samples * cells * RESULTS
        self._blank = np.zeros(self._lasting_at + 1 + cells * self.state_packing.size)
        self._call = compile_vector_function(self._run, len(self._blank), ("estimate", cell_filter, cells, samples))

    def __call__(self, lasting: np.ndarray, cells: int, rows: list[list[float]]) -> tuple[np.ndarray, np.ndarray]:
        """Each row is a sample's `Common`, then each cell's `Measured`. `lasting` is the sensor's offset,
        then each cell's state. Return that anew, and the `Result` of each sample and cell, end to end.
        """
        head: list[float] = [len(rows), cells]
        for row in rows:
            head += row
        vector, end = self._blank.copy(), self._lasting_at + len(lasting)
        vector[: len(head)] = head
        vector[self._lasting_at : end] = lasting
        vector = self._call(vector)
        return vector[self._lasting_at : end], vector[self._results_at : self._results_at + len(rows) * cells * RESULTS]

    def _run(self, vector: Array) -> Array:
        samples, cells = vector[0].astype(jnp.uint32), vector[1].astype(jnp.uint32)
        size, offset_at = self.state_packing.size, self._lasting_at

        def read(vector: Array, start: Array, count: int) -> Array:
            return jax.lax.dynamic_slice(vector, [start], [count])

        def sample_turn(sample: Array, vector: Array) -> Array:
            row_at = 2 + sample * (_COMMON + _MEASURED * cells)
            common, offset = Common(*read(vector, row_at, _COMMON)), vector[offset_at]

            def cell_turn(cell: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                vector, moves, weights = carry
                state_at = offset_at + 1 + cell * size
                measured = Measured(*read(vector, row_at + _COMMON + cell * _MEASURED, _MEASURED))
                state = self.state_packing.unpack(read(vector, state_at, size))
                state, result = self._filter.update(state, common, measured, offset)
                view, weight = self._filter.offset_vote(state, result)
                result_at = self._results_at + (sample * cells + cell) * RESULTS
                vector = jax.lax.dynamic_update_slice(vector, flatten(state), [state_at])
                vector = jax.lax.dynamic_update_slice(vector, flatten(result), [result_at])
                return vector, moves + weight * (view - offset), weights + weight

            # The cells' model errors are much the same, so their views are averaged, not added up.
            vector, moves, weights = jax.lax.fori_loop(jnp.uint32(0), cells, cell_turn, (vector, 0.0, 1e-300))
            return jax.lax.dynamic_update_slice(vector, (offset + moves / weights)[None], [offset_at])

        return jax.lax.fori_loop(jnp.uint32(0), samples, sample_turn, vector)


@lru_cache(maxsize=32)
def kernel(cell_filter: CellFilter, cells: int, samples: int) -> Kernel:
    return Kernel(cell_filter, cells, samples)
