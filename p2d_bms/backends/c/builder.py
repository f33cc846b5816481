"""Building a program's operations. Constants are folded, repeats dropped, and what a loop doesn't change is hoisted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from p2d_bms.backends.c.operations import CELL_COUNT, CELL_INDEX, OPERATIONS, REDUCTIONS, TAKE, TAKE_CELL
from p2d_bms.backends.c.statements import Block, Op
from p2d_bms.backends.c.values import CELLS, Buffer, Kind, Shape, View, contiguous, size_of

_SAFE = 1e-100, 1e100  # two constant factors are merged only if their product's magnitude is in this range
# The most elements of an array that is hoisted out of a loop; a larger one would hold its memory throughout.
_HOISTED = 128
# The identity element of each commutative operation.
_NEUTRAL = {"+": 0.0, "*": 1.0, "and": 1.0, "or": 0.0, "max": -np.inf, "min": np.inf}


class Builder:
    def __init__(self) -> None:
        self.block = Block()
        self._multiples: dict[View, tuple[View, float]] = {}  # views that are known to be another view times a constant
        self._order: dict[View, int] = {}
        self._constants: dict[tuple[bytes, bool], Buffer] = {}

    @contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        outer, self.block = self.block, block
        yield block
        self.block = outer

    def constant(self, values: Any) -> View:
        values = np.asarray(values)
        shape, is_truth, flat = values.shape, values.dtype == bool, np.array(values, float).ravel()
        repeats = not flat.size or bool((flat.view(np.int64) == flat[:1].view(np.int64)).all())
        flat = np.append(flat, 0.0)[:1] if repeats else flat
        key = flat.tobytes(), is_truth
        if key not in self._constants:
            self._constants[key] = Buffer(len(flat), Kind.COMMON, is_truth, None, flat)
        return View(self._constants[key], shape, (0,) * len(shape) if repeats else contiguous(shape))

    def new(self, shape: Shape, is_truth: bool, block: Block | None = None) -> View:
        block = block or self.block
        kind = Kind.PER_CELL if CELLS in shape else Kind.SCRATCH if block.in_lanes else Kind.COMMON
        return View(Buffer(size_of(shape), kind, is_truth, block), tuple(shape), contiguous(shape))

    def write(self, name: str, arguments: Sequence[View], out: View, block: Block | None = None) -> None:
        if 0 not in out.shape:
            (block or self.block).statements.append(Op(name, tuple(x.squeezed() for x in arguments), out.squeezed()))

    def apply(self, name: str, *operands: View | float) -> View:
        """Apply an elementwise operation. Along an axis on which no operand varies, it is computed once."""
        views = [x if isinstance(x, View) else self.constant(x) for x in operands]
        shape = _broadcast_shape([x.shape for x in views])
        views = [x if x.shape == shape else x.broadcast(shape) for x in views]
        axes = [axis for axis in range(len(shape)) if any(x.strides[axis] for x in views)]
        return self._apply(name, [x.along(axes) for x in views]).broadcast(shape, tuple(axes))

    def _apply(self, name: str, views: list[View]) -> View:
        shape, operation = views[0].shape, OPERATIONS.get(name)
        gives_truth = operation.gives_truth if operation else views[0].buffer.is_truth
        is_truth = views[-1].buffer.is_truth if gives_truth is None else gives_truth
        if 0 in shape:
            return self.constant(np.zeros(shape, bool if is_truth else float))
        if operation and all(x.known() is not None for x in views):
            with np.errstate(all="ignore"):
                folded = operation.fold(*(x.known() for x in views))
            return self.constant(np.asarray(folded, bool if is_truth else float)).broadcast(shape)
        if (simpler := self._simplified(name, views)) is not None:
            return simpler
        result = self._once(name, views, shape, is_truth)
        if name == "*" and (factor := views[1].literal()) is not None:
            self._multiples[result] = views[0], factor
        return result

    def _simplified(self, name: str, views: list[View]) -> View | None:
        """Return a cheaper equivalent of the operation, or None.

        A product with zero is not folded, since a missing reading is NaN and must propagate.
        """
        if name in _NEUTRAL:  # a canonical order puts a constant last, and lets a * b match b * a
            views.sort(key=lambda x: (x.buffer.constant is not None, self._order.setdefault(x, len(self._order))))
        first, last = views[0].literal(), views[-1].literal()
        if name == "select" and (first is not None or views[1] == views[2]):
            return views[1] if first else views[2]
        if last is not None and last == {**_NEUTRAL, "-": 0.0, "/": 1.0}.get(name):
            return views[0]
        if name == "*" and last is not None and views[0].shape and views[0] in self._multiples:
            x, factor = self._multiples[views[0]]
            if _SAFE[0] < abs(factor * last) < _SAFE[1] or not factor * last:
                return self.apply("*", x, factor * last)
        if name in ("and", "or") and last is not None:
            return views[1]
        # Divisors often repeat, so their reciprocals can be shared.
        if name == "/" and views[1].shape and views[1].known() is None and first != 1:
            return self.apply("*", views[0], self.apply("/", 1.0, views[1]))
        if (bound := views[-1].known()) is None:
            return None
        if name == "/" and (np.abs(bound) > 1e-300).all() and np.isfinite(bound).all():
            return self.apply("*", views[0], self.constant(1 / bound))
        if name in ("max", "min") and not np.isnan(bound).any():
            return self.apply("at_least" if name == "max" else "at_most", *views)
        return None

    def _once(
        self, name: str, views: Sequence[View], shape: Shape, is_truth: bool, out_axes: Shape | None = None
    ) -> View:
        key = name, shape, out_axes, *views
        if (seen := self._seen(key)) is not None:
            return seen
        home = self._home(views) if size_of(shape) <= _HOISTED else self.block
        out = self.new(shape if out_axes is None else tuple(shape[axis] for axis in out_axes), is_truth, home)
        self.write(name, views, out.broadcast(shape, out_axes), home)
        home.seen[key] = out
        return out

    def _seen(self, key: Any) -> View | None:
        block: Block | None = self.block
        while block and key not in block.seen:
            block = block.parent
        return block.seen[key] if block else None

    def _home(self, views: Sequence[View]) -> Block:
        """Return the outermost block in which all these views are available, without leaving a conditional branch."""
        owners = {x.buffer.block for x in views} | {counter.block for x in views for counter, _ in x.counters}
        block = self.block
        while block.is_loop and block.parent and block not in owners:
            block = block.parent
        return block

    def reduce(self, name: str, x: View, axes: Sequence[int]) -> View:
        kept = tuple(axis for axis in range(len(x.shape)) if axis not in axes)
        (combine, nothing), sizes = REDUCTIONS[name], [x.shape[axis] for axis in axes]
        if 0 in x.shape:
            return self.constant(bool(nothing) if x.buffer.is_truth else nothing).broadcast(x.along(kept).shape)
        if all(size == 1 for size in sizes):
            return x.along(kept)
        if (known := x.known()) is not None and CELLS not in x.shape:
            places = np.moveaxis(np.broadcast_to(known, x.shape), list(axes), range(len(axes)))
            folded = reduce(OPERATIONS[combine].fold, places.reshape(-1, *places.shape[len(axes) :]))
            return self.constant(np.asarray(folded, bool if x.buffer.is_truth else float))
        return self._once(name, [x], x.shape, x.buffer.is_truth, kept)

    def assemble(self, shape: Shape, pieces: Sequence[tuple[View, Shape, Shape | None]]) -> View:
        """Build an array from pieces that fill it without overlap. Each piece comes with its start and its steps."""
        pieces = [piece for piece in pieces if 0 not in piece[0].shape]
        if len(pieces) == 1:
            return pieces[0][0]
        is_truth = bool(pieces) and pieces[0][0].buffer.is_truth
        if all(x.known() is not None for x, _, _ in pieces) and CELLS not in shape:
            values = np.zeros(shape, bool if is_truth else float)
            for x, starts, steps in pieces:
                spans = zip(starts, x.shape, steps or (1,) * len(shape), strict=True)
                values[tuple(slice(start, start + size * step, step) for start, size, step in spans)] = x.known()
            return self.constant(values)
        key = "assemble", shape, *pieces
        if (seen := self._seen(key)) is not None:
            return seen
        home = self._home([x for x, _, _ in pieces])
        out = home.seen[key] = self.new(shape, is_truth, home)
        out.buffer.is_partial = True
        for x, starts, steps in pieces:
            self.write("copy", [x], out.sliced(starts, x.shape, steps), home)
        return out

    def copied(self, x: View) -> View:
        """Return a contiguous copy in a buffer of its own."""
        if (known := x.known()) is not None and CELLS not in x.shape:
            return self.constant(np.broadcast_to(known, x.shape).astype(bool if x.buffer.is_truth else float))
        out = self.new(x.shape, x.buffer.is_truth)
        self.write("copy", [x], out)
        return out

    def take(self, table: View, place: View, of_cell: bool = False) -> View:
        """Read the table at a run-time offset `place`, in elements or, with `of_cell`, in cells.

        The offset must be within bounds.
        """
        return self.apply(TAKE_CELL if of_cell else TAKE, table, place)

    def cell_index(self) -> View:
        return self._once(CELL_INDEX, [], (CELLS,), False)

    def cell_count(self) -> View:
        return self._once(CELL_COUNT, [], (), False)


def _broadcast_shape(shapes: list[Shape]) -> Shape:
    longest = max(shapes, key=len)
    return longest if all(x in (longest, ()) for x in shapes) else np.broadcast_shapes(*shapes)
