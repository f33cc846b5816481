"""The estimator's pure function, compiled. Vectors go in and come out."""

from __future__ import annotations

from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.backends.xla import compile_vector_function
from p2d_bms.estimation import stream
from p2d_bms.estimation.forecast import Measured
from p2d_bms.estimation.state import BLANK_SETTINGS, Design
from p2d_bms.estimation.stream import Stream
from p2d_bms.estimation.track import Sample, track_packing
from p2d_bms.packing import Packing, flatten

_SMALLEST_STRING = 8


class Kernel:
    """With room for so many cells."""

    def __init__(self, design: Design, room: int) -> None:
        self.room = room
        self.track = track_packing(design, room)
        state = Stream(np.zeros(self.track.size), 0.0, np.zeros(self.track.size))
        self.state = Packing(state)
        sample = Sample(0.0, 0.0, 0.0, 0.0, Measured(np.zeros(room), np.zeros(room)))
        inputs = Packing((BLANK_SETTINGS, 0.0, sample, state))

        def run(vector: Array) -> Array:
            settings, count, sample, old = inputs.unpack(vector)
            return flatten(stream.take(design, settings, jnp.int32(count), old, sample))

        self._call = compile_vector_function(run, inputs.size, ("estimate", design, room))

    def take(self, inputs: list[float], state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the settings, the count of cells and a sample, each flattened, to the next state and the `Answer`."""
        result = self._call(np.concatenate((inputs, state)))
        return result[: self.state.size], result[self.state.size :]


def _room_for(cells: int) -> int:
    """Strings are rounded up to a power of two, so that few sizes are ever compiled."""
    return 1 if cells == 1 else max(_SMALLEST_STRING, 1 << (cells - 1).bit_length())


@lru_cache(maxsize=32)
def _kernels(design: Design) -> dict[int, Kernel]:
    return {}


def is_compiled(design: Design, cells: int) -> bool:
    return _room_for(cells) in _kernels(design)


def kernel(design: Design, cells: int) -> Kernel:
    compiled, room = _kernels(design), _room_for(cells)
    if room not in compiled:
        compiled[room] = Kernel(design, room)
    return compiled[room]
