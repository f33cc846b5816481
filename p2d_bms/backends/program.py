"""What a back end compiles, and how its numbers lie in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

import numpy as np

from p2d_bms.packing import named

_ALIGNMENT = 64  # bytes, of the widest vector
_PROBE_CELLS = 1009


class Field(NamedTuple):
    name: str
    shape: tuple[int, ...]  # for one cell
    per_cell: bool


class Layout(NamedTuple):
    state: list[Field]
    inputs: list[Field]
    outputs: list[Field]


class Program(NamedTuple):
    """A pure function `(state, inputs) -> (state, outputs)` of trees of float64.

    An array with a row for each of a string's cells has that axis first. If there is one, all output arrays have it.
    """

    key: Hashable  # its `repr` must tell this program from every other, since that names it in the cache
    function: Callable[[Any, Any], tuple[Any, Any]]
    example: Callable[[int], tuple[Any, Any]]  # the shapes of the state and inputs, for so many cells

    def layout(self, outputs: Any) -> Layout:
        state, inputs = (
            [_field(name, x.shape, x.shape[:1] == (_PROBE_CELLS,)) for name, x in named(tree).items()]
            for tree in self.example(_PROBE_CELLS)
        )
        has_cells = any(field.per_cell for field in (*state, *inputs))
        return Layout(
            state, inputs, [_field(name, x.shape, has_cells and bool(x.shape)) for name, x in named(outputs).items()]
        )


def _field(name: str, shape: tuple[int, ...], per_cell: bool) -> Field:
    return Field(name, tuple(shape[per_cell:]), per_cell)


def count(fields: list[Field], per_cell: bool) -> int:
    """Count the numbers that are common, or those of one cell."""
    return sum(math.prod(field.shape) for field in fields if field.per_cell == per_cell)


def places(fields: list[Field], per_cell: bool) -> dict[str, int]:
    """Where each field begins, among the numbers that are common, or among those of one cell."""
    chosen = [field for field in fields if field.per_cell == per_cell]
    starts = accumulate((math.prod(field.shape) for field in chosen), initial=0)
    return {field.name: start for field, start in zip(chosen, starts, strict=False)}


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    room = np.zeros(math.prod(shape) + _ALIGNMENT // 8)
    start = -room.ctypes.data % _ALIGNMENT // 8
    return room[start : start + math.prod(shape)].reshape(shape)


class Calls(NamedTuple):
    once: Callable[[], None]
    # It takes the addresses of rows of inputs and of outputs, and their number. A back end need not have it.
    for_rows: Callable[[int, int, int], None] | None = None


class Compiled(Protocol):
    backend: str
    layout: Layout
    lanes: int

    def bind(
        self, state: tuple[np.ndarray, np.ndarray], inputs: np.ndarray, outputs: np.ndarray, cells: int, in_thread: bool
    ) -> Calls:
        """The calls that run the program on this memory, which `Machine` describes."""
