"""JAX's primitives in the builder's terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from p2d_bms.backends.c.builder import Builder
from p2d_bms.backends.c.values import CELL, CELLS, Shape, View, contiguous

Rule = Callable[..., View | list[View]]  # takes the builder, the operands, and the primitive's parameters

_SAME = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "abs": "fabs", "rem": "fmod"}
_SAME |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "max": "max", "min": "min"}
_SAME |= {x: x for x in ("exp", "log", "tanh", "sqrt", "floor", "ceil", "atan", "sinh", "cosh", "log1p", "expm1")}
_ON_TRUTHS = {"max": "or", "min": "and", "ne": "xor", "reduce max": "reduce or", "reduce min": "reduce and"}
_REDUCTIONS = {"sum": "+", "prod": "*", "max": "max", "min": "min", "or": "or", "and": "and"}
_LARGEST_WHOLE = 2.0**31 - 1


class Unsupported(NotImplementedError):
    """The model uses something that the compiler does not lower."""


def _number(b: Builder, x: View) -> View:
    return b.apply("select", x, 1.0, 0.0) if x.buffer.is_truth else x


def _same(primitive: str, b: Builder, *operands: View, **_: Any) -> View:
    if operands[0].buffer.is_truth and primitive in _ON_TRUTHS:
        return b.apply(_ON_TRUTHS[primitive], *operands)
    return b.apply(_SAME[primitive], *(_number(b, x) for x in operands))


def _logical(name: str, b: Builder, *operands: View) -> View:
    if operands[0].buffer.is_truth:
        return b.apply(name, *operands)
    if name == "not":
        return b.apply("-", -1.0, operands[0])
    if name == "xor":
        return b.apply("-", b.apply("bit_or", *operands), b.apply("bit_and", *operands))
    return b.apply(f"bit_{name}", *operands)


def _convert(b: Builder, x: View, *, new_dtype: Any, from_dtype: Any, **_: Any) -> View:
    if new_dtype.kind == "b":
        return x if x.buffer.is_truth else b.apply("!=", x, 0.0)
    if new_dtype.kind == "f" and new_dtype.itemsize != 8:
        raise Unsupported(f"only float64 is lowered, not {new_dtype}")
    if new_dtype.kind in "iu" and from_dtype.kind == "f":  # as in XLA, NaN becomes zero and the range saturates
        held = b.apply("at_most", b.apply("at_least", x, -_LARGEST_WHOLE - 1), _LARGEST_WHOLE)
        return b.apply("select", b.apply("==", x, x), b.apply("trunc", held), 0.0)
    return _number(b, x)


def _divide(b: Builder, x: View, y: View, *, from_dtype: Any) -> View:
    if from_dtype.kind == "f":
        return b.apply("/", x, y)
    return b.apply("rint", b.apply("/", b.apply("-", x, b.apply("fmod", x, y)), y))


def _select(b: Builder, which: View, *cases: View) -> View:
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        test = which if which.buffer.is_truth else b.apply("==", which, float(k))
        if case.buffer.is_truth:
            result = b.apply("or", b.apply("and", test, case), b.apply("and", b.apply("not", test), result))
        else:
            result = b.apply("select", test, case, result)
    return result


def _integer_power(b: Builder, x: View, *, y: int) -> View:
    if y < 0:
        return _integer_power(b, b.apply("/", 1.0, x), y=-y)
    if y < 2:
        return x if y else b.constant(1.0).broadcast(x.shape)
    half = _integer_power(b, x, y=y // 2)
    square = b.apply("*", half, half)
    return b.apply("*", square, x) if y % 2 else square


def _power(b: Builder, x: View, y: View) -> View:
    """Avoid C's `pow` where possible, since it is slow and does not vectorise."""
    base, power = x.literal(), y.literal()
    if power is not None and abs(power) <= 32 and (2 * power).is_integer():
        whole = _integer_power(b, x, y=int(abs(power)))
        result = whole if power.is_integer() else b.apply("*", whole, b.apply("sqrt", x))
        return b.apply("/", 1.0, result) if power < 0 else result
    if (power is not None and math.isfinite(power) and not power.is_integer()) or (base and 1 != base > 0):
        return b.apply("exp", b.apply("*", b.apply("log", x), y))
    return b.apply("pow", x, y)


def _sign(b: Builder, x: View) -> View:
    return b.apply("select", b.apply("<", 0.0, x), 1.0, b.apply("select", b.apply("<", x, 0.0), -1.0, x))


def _round(b: Builder, x: View, *, rounding_method: Any) -> View:
    if rounding_method.name != "TO_NEAREST_EVEN":
        raise Unsupported("only rounding to even is lowered")
    return b.apply("rint", x)


def _reduce(name: str, b: Builder, x: View, *, axes: Shape, **_: Any) -> View:
    return b.reduce(_ON_TRUTHS.get(name, name) if x.buffer.is_truth else name, x, axes)


def _iota(b: Builder, *, shape: Shape, dimension: int, **_: Any) -> View:
    places = b.cell_index() if shape[dimension] == CELLS else b.constant(np.arange(float(shape[dimension])))
    return places.broadcast(shape, (dimension,))


def _place_of(extreme: str, b: Builder, x: View, *, axes: Shape, **_: Any) -> View:
    """Lower argmin or argmax. The first extreme wins, and a NaN wins over any number."""
    x, kept = _number(b, x), tuple(axis for axis in range(len(x.shape)) if axis not in axes)
    best = b.reduce(f"reduce {extreme}", x, axes).broadcast(x.shape, kept)
    is_best = b.apply("or", b.apply("==", x, best), b.apply("!=", x, x))
    return b.reduce(
        "reduce min", b.apply("select", is_best, _iota(b, shape=x.shape, dimension=axes[0]), math.inf), axes
    )


def _reshape(b: Builder, x: View, *, new_sizes: Shape, dimensions: Shape | None = None, **_: Any) -> View:
    x, axes = (
        (x if dimensions is None else x.along(dimensions)).squeezed(),
        [k for k, n in enumerate(new_sizes) if n != 1],
    )
    if x.shape == tuple(new_sizes[axis] for axis in axes):
        return x.broadcast(new_sizes, tuple(axes))
    if CELLS in x.shape:
        raise Unsupported("the axis of a string's cells can't be reshaped")
    x = x if x.strides == contiguous(x.shape) else b.copied(x)
    return x.laid_out(new_sizes, contiguous(new_sizes) if any(x.strides) else (0,) * len(new_sizes))


def _slice(b: Builder, x: View, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> View:
    spans = zip(start_indices, limit_indices, strides or (1,) * len(x.shape), strict=True)
    shape = tuple(len(range(*span)) for span in spans)
    for size, start, new in zip(x.shape, start_indices, shape, strict=True):
        if size == CELLS and (start or new not in (1, CELLS)):
            raise Unsupported("of a string's cells, only the first can be sliced")
    return x.sliced(start_indices, shape, strides)


def _reverse(b: Builder, x: View, *, dimensions: Shape) -> View:
    turned = [axis in dimensions for axis in range(len(x.shape))]
    if any(x.shape[axis] == CELLS for axis in dimensions):
        raise Unsupported("a string's cells can't be reversed")
    starts = [(size - 1) * turn for size, turn in zip(x.shape, turned, strict=True)]
    return x.sliced(starts, x.shape, tuple(-1 if turn else 1 for turn in turned))


def _only(axis: int, value: int, others: Sequence[int]) -> Shape:
    return tuple(value if k == axis else other for k, other in enumerate(others))


def _concatenate(b: Builder, *parts: View, dimension: int) -> View:
    starts, zeros = list(accumulate((x.shape[dimension] for x in parts), initial=0)), [0] * len(parts[0].shape)
    pieces = [(x, _only(dimension, start, zeros), None) for x, start in zip(parts, starts, strict=False)]
    return b.assemble(_only(dimension, starts[-1], parts[0].shape), pieces)


def _stack(b: Builder, *parts: View, axis: int) -> View:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return _concatenate(b, *(_reshape(b, x, new_sizes=shape) for x in parts), dimension=axis)


def _split(b: Builder, x: View, *, sizes: Shape, axis: int) -> list[View]:
    starts, zeros = accumulate(map(int, sizes), initial=0), [0] * len(x.shape)
    return [
        x.sliced(_only(axis, at, zeros), _only(axis, int(n), x.shape)) for at, n in zip(starts, sizes, strict=False)
    ]


def _pad(b: Builder, x: View, filling: View, *, padding_config: Sequence[Shape]) -> View:
    for axis, (low, high, interior) in enumerate(padding_config):
        zeros, size = [0] * len(x.shape), x.shape[axis]
        if interior and size > 1:
            steps, between = (
                _only(axis, interior + 1, [1] * len(zeros)),
                filling.broadcast(_only(axis, size - 1, x.shape)),
            )
            pieces = [(between if k else x, _only(axis, k, zeros), steps) for k in range(interior + 1)]
            x = b.assemble(_only(axis, size + interior * (size - 1), x.shape), pieces)
        before, after = (filling.broadcast(_only(axis, max(n, 0), x.shape)) for n in (low, high))
        x = _concatenate(b, before, x, after, dimension=axis)
        x = x.sliced(_only(axis, max(-low, 0), zeros), _only(axis, x.shape[axis] + min(low, 0) + min(high, 0), x.shape))
    return x


def _looked_up(b: Builder, table: View, x: View, starts: dict[int, View], sizes: Shape) -> View:
    """Index `x` at run time.

    `table` is `x` laid out in the result's shape. Each axis in `starts` begins at that index, clamped so that the slice
    stays within bounds.
    """
    place = b.constant(0.0)
    for axis, start in starts.items():
        last = b.apply("-", b.cell_count(), 1.0) if x.shape[axis] == CELLS else float(x.shape[axis] - sizes[axis])
        start = b.apply("at_most", b.apply("at_least", start, 0.0), last)
        if x.strides[axis] == CELL:
            table = b.take(table, start, of_cell=True)
            if len(starts) > 1 and any(x.strides[k] and sizes[k] < x.shape[k] for k in starts if k != axis):
                raise Unsupported("a cell and a place within it can't both be looked up")
        else:
            place = b.apply("+", place, b.apply("*", start, float(x.strides[axis])))
    known = place.literal()
    return b.take(table, place) if known is None else table._replace(offset=table.offset + int(known))


def _dynamic_slice(b: Builder, x: View, *starts: View, slice_sizes: Shape) -> View:
    moving = {axis: start for axis, start in enumerate(starts) if slice_sizes[axis] < x.shape[axis]}
    return _looked_up(b, x.laid_out(slice_sizes, x.strides), x, moving, slice_sizes)


def _gather(
    b: Builder, x: View, indices: View, *, dimension_numbers: Any, slice_sizes: Shape, mode: Any, **_: Any
) -> View:
    if mode.name == "FILL_OR_DROP":
        raise Unsupported("a gather must clip its indices")
    numbers, batch = dimension_numbers, indices.shape[:-1]
    sliced = [
        k for k in range(len(x.shape)) if k not in (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    ]
    batch_axes = tuple(k for k in range(len(batch) + len(sliced)) if k not in numbers.offset_dims)
    own = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    axes = {at: (slice_sizes[k], x.strides[k]) for at, k in zip(numbers.offset_dims, sliced, strict=True)}
    axes |= {at: (batch[k], x.strides[own[k]] if k in own else 0) for k, at in enumerate(batch_axes)}
    table = x.laid_out(*(tuple(axes[at][part] for at in sorted(axes)) for part in (0, 1)))  # type: ignore[arg-type]
    starts = {
        axis: indices.sliced([0] * len(batch) + [k], indices.shape)
        .along(range(len(batch)))
        .broadcast(table.shape, batch_axes)
        for k, axis in enumerate(numbers.start_index_map)
    }
    return _looked_up(b, table, x, starts, slice_sizes)


def _dot(b: Builder, x: View, y: View, *, dimension_numbers: Any, **_: Any) -> View:
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    x_own = [k for k in range(len(x.shape)) if k not in (*x_summed, *x_batch)]
    y_own = [k for k in range(len(y.shape)) if k not in (*y_summed, *y_batch)]
    x, y = x.along([*x_batch, *x_own, *x_summed]), y.along([*y_batch, *y_own, *y_summed])
    split = len(x_batch) + len(x_own)
    shape, end = (*x.shape[:split], *y.shape[len(y_batch) :]), split + len(y_own)
    x = x.broadcast(shape, (*range(split), *range(end, len(shape))))
    y = y.broadcast(shape, (*range(len(y_batch)), *range(split, len(shape))))
    return b.reduce("reduce +", b.apply("*", x, y), range(end, len(shape)))


NEEDS_DTYPE = ("convert_element_type", "div")  # these rules get their first operand's dtype as `from_dtype`
RULES: dict[str, Rule] = {
    **{primitive: partial(_same, primitive) for primitive in _SAME},
    **{name: partial(_logical, name) for name in ("and", "or", "xor", "not")},
    **{f"reduce_{name}": partial(_reduce, f"reduce {sign}") for name, sign in _REDUCTIONS.items()},
    **{f"arg{extreme}": partial(_place_of, extreme) for extreme in ("min", "max")},
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier"), lambda b, *operands, **_: list(operands)),
    "gt": lambda b, x, y: _same("lt", b, y, x),
    "ge": lambda b, x, y: _same("le", b, y, x),
    "neg": lambda b, x: b.apply("*", x, -1.0),
    "div": _divide,
    "square": partial(_integer_power, y=2),
    "integer_pow": _integer_power,
    "pow": _power,
    "rsqrt": lambda b, x, **_: b.apply("/", 1.0, b.apply("sqrt", x)),
    "sign": _sign,
    "round": _round,
    "is_finite": lambda b, x: b.apply("<", b.apply("fabs", x), math.inf),
    "shift_left": lambda b, x, y: b.apply("*", x, b.apply("pow", 2.0, y)),
    "clamp": lambda b, low, x, high: b.apply("min", b.apply("max", x, low), high),
    "select_n": _select,
    "convert_element_type": _convert,
    "iota": _iota,
    "broadcast_in_dim": lambda b, x, *, shape, broadcast_dimensions, **_: x.broadcast(shape, broadcast_dimensions),
    "reshape": _reshape,
    "squeeze": lambda b, x, *, dimensions: x.along([k for k in range(len(x.shape)) if k not in dimensions]),
    "transpose": lambda b, x, *, permutation: x.along(permutation),
    "slice": _slice,
    "rev": _reverse,
    "concatenate": _concatenate,
    "stack": _stack,
    "unstack": lambda b, x, *, axis: [
        part.along([k for k in range(len(x.shape)) if k != axis])
        for part in _split(b, x, sizes=(1,) * x.shape[axis], axis=axis)
    ],
    "split": _split,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "dot_general": _dot,
}
