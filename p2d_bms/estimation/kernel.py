"""The compiled call that takes a string of cells through a batch of samples.

A single cell is a string of one, and a single sample a batch of one, so every path runs the same code.
One vector goes in and one of the same layout comes out: two counts, the inputs, the settings, the results, the state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.backends.xla import compile_vector_function, flatten
from p2d_bms.estimation.update import CellFilter, Common, Measured, Result
from p2d_bms.storage.states import packing_of

# Takes the lasting state (the sensor's offset, then each cell's state), a count of samples, and their rows end to
# end: the start of `Common`, then each cell's `Measured`. Returns the state anew, and a `Result` for each of both.
Advance = Callable[[np.ndarray, int, list[float]], tuple[np.ndarray, np.ndarray]]

_MEASURED, RESULTS = len(Measured._fields), len(Result._fields)
_PER_SAMPLE = Common._fields.index("heat_transfer")
_HEAD = 2  # the counts of samples and cells


class Kernel:
    """Room for up to `cells` cells and `samples` samples a call."""

    def __init__(self, cell_filter: CellFilter, cells: int, samples: int) -> None:
        self._filter = cell_filter
        self.samples = samples
        self._packing = packing_of(cell_filter)
        self._settings_at = _HEAD + samples * (_PER_SAMPLE + _MEASURED * cells)
        self._results_at = self._settings_at + len(Common._fields) - _PER_SAMPLE
        self._lasting_at = self._results_at + samples * cells * RESULTS
        self._size = self._lasting_at + 1 + cells * self._packing.size
        self._call = compile_vector_function(self._run, self._size, ("estimate", cell_filter, cells, samples))

    def bind(self, settings: Sequence[float], cells: int) -> Advance:
        blank = np.zeros(self._size)
        blank[1], blank[self._settings_at : self._results_at] = cells, settings
        call, results_at = self._call, self._results_at
        state = slice(self._lasting_at, self._lasting_at + 1 + cells * self._packing.size)

        def advance(lasting: np.ndarray, samples: int, rows: list[float]) -> tuple[np.ndarray, np.ndarray]:
            vector = blank.copy()
            vector[0], vector[_HEAD : _HEAD + len(rows)], vector[state] = samples, rows, lasting
            vector = call(vector)
            return vector[state], vector[results_at : results_at + samples * cells * RESULTS]

        return advance

    def _run(self, vector: Array) -> Array:
        samples, cells = vector[0].astype(jnp.uint32), vector[1].astype(jnp.uint32)
        size, offset_at = self._packing.size, self._lasting_at

        def read(vector: Array, start: Array, count: int) -> Array:
            return jax.lax.dynamic_slice(vector, [start], [count])

        def sample_turn(sample: Array, vector: Array) -> Array:
            row_at = _HEAD + sample * (_PER_SAMPLE + _MEASURED * cells)
            common = Common(*read(vector, row_at, _PER_SAMPLE), *vector[self._settings_at : self._results_at])
            offset = vector[offset_at]

            def cell_turn(cell: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                # What is read and what is written stay apart, or XLA copies the whole vector for each cell.
                written, moves, weights = carry
                state_at = offset_at + 1 + cell * size
                measured = Measured(*read(vector, row_at + _PER_SAMPLE + cell * _MEASURED, _MEASURED))
                state = self._packing.unpack(read(vector, state_at, size))
                state, result = self._filter.update(state, common, measured, offset)
                move, weight = self._filter.offset_vote(state, result, offset)
                result_at = self._results_at + (sample * cells + cell) * RESULTS
                written = jax.lax.dynamic_update_slice(written, flatten(state), [state_at])
                written = jax.lax.dynamic_update_slice(written, flatten(result), [result_at])
                return written, moves + move, weights + weight

            # The cells' model errors are much the same, so their views are averaged, not added up.
            written, moves, weights = jax.lax.fori_loop(jnp.uint32(0), cells, cell_turn, (vector, 0.0, 1e-300))
            return jax.lax.dynamic_update_slice(written, (offset + moves / weights)[None], [offset_at])

        return jax.lax.fori_loop(jnp.uint32(0), samples, sample_turn, vector)


_compiled = lru_cache(maxsize=32)(Kernel)


def kernel(cell_filter: CellFilter, cells: int, batched: bool = False) -> Kernel:
    """Strings are rounded up to a power of two, so that few sizes are ever compiled."""
    room = 1 if cells == 1 else max(16, 1 << (cells - 1).bit_length())
    return _compiled(cell_filter, room, max(4096 // room, 32) // 8 if batched else 1)
