"""Arrays as views of buffers, so that slicing, broadcasting and transposing cost nothing."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

CELLS = 1_000_003  # in a traced shape, this stands for a string's number of cells, which is known only at run time
CELL = 1 << 40  # the stride of that axis, so that an address holds both a cell and a place within it

Shape = tuple[int, ...]


class Kind(enum.Enum):
    COMMON = enum.auto()
    PER_CELL = enum.auto()
    SCRATCH = enum.auto()  # of the cells that are being worked on, within a loop over them


@dataclass(eq=False)
class Buffer:
    """Of doubles. A whole number is one too, and a truth value is 0 or 1."""

    size: int  # for one cell
    kind: Kind
    is_truth: bool
    block: Any  # where it can first be used
    constant: np.ndarray | None = None
    is_partial: bool = False  # it is written piece by piece


@dataclass(eq=False)
class Counter:
    block: Any
    over_lanes: bool  # it counts cells, of which several are worked on at once


class View(NamedTuple):
    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0
    counters: tuple[tuple[Counter, int], ...] = ()  # of the enclosing loops, each with its stride

    def laid_out(self, shape: Shape, strides: Shape, offset: int = 0) -> View:
        strides = tuple(stride * (size > 1) for size, stride in zip(shape, strides, strict=True))
        return View(self.buffer, tuple(shape), strides, self.offset + offset, self.counters)

    def broadcast(self, shape: Shape, axes: Shape | None = None) -> View:
        """`axes` says where each of its own goes; by default to the last ones."""
        own = dict(
            zip(range(len(shape) - len(self.shape), len(shape)) if axes is None else axes, self.strides, strict=True)
        )
        return self.laid_out(shape, tuple(own.get(axis, 0) for axis in range(len(shape))))

    def along(self, axes: Sequence[int]) -> View:
        """Only these axes, in this order, and the first place of the others."""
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
        """It is all of its buffer, in order. Within a loop over the cells, that is all that the present ones have."""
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
        """Its values, if they are constants. An axis along which they repeat has one place."""
        values = self.buffer.constant
        if values is None or self.counters:
            return None
        shape = [size if stride else min(size, 1) for size, stride in zip(self.shape, self.strides, strict=True)]
        return np.lib.stride_tricks.as_strided(values[self.offset :], shape, [8 * stride for stride in self.strides])

    def literal(self) -> float | None:
        """Its value, if it is the same constant everywhere."""
        if self.buffer.constant is None or self.counters or any(self.strides):
            return None
        return float(self.buffer.constant[self.offset])


def size_of(shape: Shape) -> int:
    """For one cell."""
    return math.prod(size for size in shape if size != CELLS)


def contiguous(shape: Shape) -> Shape:
    strides, stride, cell = [], 1, CELL
    for size in reversed(shape):
        strides.append(cell if size == CELLS else stride * (size > 1))
        stride, cell = (stride, cell * CELL) if size == CELLS else (stride * size, cell)
    return tuple(reversed(strides))
