"""Arrays as views of buffers, so that slicing, broadcasting and transposing cost nothing."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

CELLS = 1_000_003  # in a traced shape, this stands for a string's number of cells, which is known only at run time
CELL = 1 << 40  # the stride of the axis of cells, so large that one offset encodes both a cell and an element within it

Shape = tuple[int, ...]


class Kind(enum.Enum):
    COMMON = enum.auto()
    PER_CELL = enum.auto()
    SCRATCH = enum.auto()  # a temporary of the cells that are being processed, within a loop over the cells


@dataclass(eq=False)
class Buffer:
    """An array of doubles. Integers are stored as doubles too, and booleans as 0 or 1."""

    size: int  # the number of elements, counting one cell
    kind: Kind
    is_truth: bool
    block: Any  # the outermost block in which it is available
    constant: np.ndarray | None = None
    is_partial: bool = False  # it is written piece by piece


@dataclass(eq=False)
class Counter:
    block: Any
    over_lanes: bool  # it counts cells, several of which are processed at once in SIMD lanes


class View(NamedTuple):
    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0
    counters: tuple[tuple[Counter, int], ...] = ()  # the counters of the enclosing loops, each with its stride

    def laid_out(self, shape: Shape, strides: Shape, offset: int = 0) -> View:
        strides = tuple(stride * (size > 1) for size, stride in zip(shape, strides, strict=True))
        return View(self.buffer, tuple(shape), strides, self.offset + offset, self.counters)

    def broadcast(self, shape: Shape, axes: Shape | None = None) -> View:
        """Broadcast to `shape`. `axes` gives the position of each of the view's axes, by default the trailing ones."""
        own = dict(
            zip(range(len(shape) - len(self.shape), len(shape)) if axes is None else axes, self.strides, strict=True)
        )
        return self.laid_out(shape, tuple(own.get(axis, 0) for axis in range(len(shape))))

    def along(self, axes: Sequence[int]) -> View:
        """Keep only these axes, in this order, and take the first element along the others."""
        return self.laid_out(tuple(self.shape[k] for k in axes), tuple(self.strides[k] for k in axes))

    def squeezed(self) -> View:
        return self.along([axis for axis, size in enumerate(self.shape) if size != 1])

    def sliced(self, starts: Sequence[int], shape: Shape, steps: Shape | None = None) -> View:
        offset = sum(start * stride for start, stride in zip(starts, self.strides, strict=True))
        steps = steps or (1,) * len(shape)
        return self.laid_out(shape, tuple(a * b for a, b in zip(self.strides, steps, strict=True)), offset)

    def at(self, counter: Counter, axis: int = 0) -> View:
        rest = self.along([k for k in range(len(self.shape)) if k != axis])
        stride = self.strides[axis]
        return rest._replace(counters=(*self.counters, (counter, stride))) if stride else rest

    def is_whole(self) -> bool:
        """Whether the view is its whole buffer, in order.

        Within a loop over the cells, that means all of the current cells' part.
        """
        own = self.squeezed()
        per_cell = CELLS in own.shape or any(counter.over_lanes for counter, _ in own.counters)
        return (
            own.strides == contiguous(own.shape)
            and size_of(own.shape) == self.buffer.size
            and not own.offset
            and all(counter.over_lanes for counter, _ in own.counters)
            and per_cell == (self.buffer.kind is Kind.PER_CELL)
        )

    def known(self) -> np.ndarray | None:
        """Return the view's values if they are constants, or else None.

        An axis along which they repeat has length one.
        """
        values = self.buffer.constant
        if values is None or self.counters:
            return None
        shape = [size if stride else min(size, 1) for size, stride in zip(self.shape, self.strides, strict=True)]
        return np.lib.stride_tricks.as_strided(values[self.offset :], shape, [8 * stride for stride in self.strides])

    def literal(self) -> float | None:
        """Return the view's value if it is the same constant everywhere, or else None."""
        if self.buffer.constant is None or self.counters or any(self.strides):
            return None
        return float(self.buffer.constant[self.offset])


def size_of(shape: Shape) -> int:
    """Return the number of elements for one cell."""
    return math.prod(size for size in shape if size != CELLS)


def contiguous(shape: Shape) -> Shape:
    strides, stride, cell = [], 1, CELL
    for size in reversed(shape):
        strides.append(cell if size == CELLS else stride * (size > 1))
        stride, cell = (stride, cell * CELL) if size == CELLS else (stride * size, cell)
    return tuple(reversed(strides))
