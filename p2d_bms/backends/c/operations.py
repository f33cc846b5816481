"""Each operation on numbers, twice: for NumPy, which folds constants, and as C."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    fold: Callable[..., Any]
    c: str  # a C template, in which $ becomes the suffix for SIMD lanes where those are used
    gives_truth: bool | None = False  # whether the result is boolean; None if it has the type of the last argument


def _bitwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: function(a.astype(np.int64), b.astype(np.int64))


_LIBRARY = {
    "exp": np.exp, "log": np.log, "tanh": np.tanh, "sqrt": np.sqrt, "fabs": np.abs, "floor": np.floor,
    "ceil": np.ceil, "trunc": np.trunc, "rint": np.rint, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh,
    "log1p": np.log1p, "expm1": np.expm1,
}  # fmt: skip
_COMPARISONS = {"<": ("lt", np.less), "<=": ("le", np.less_equal), "==": ("eq", np.equal), "!=": ("ne", np.not_equal)}

OPERATIONS = {
    "copy": Operation(lambda x: x, "{}", None),
    "move": Operation(lambda x: x, "{}", None),  # a copy of a whole buffer, which coalescing may remove
    "+": Operation(np.add, "{} + {}"),
    "-": Operation(np.subtract, "{} - {}"),
    "*": Operation(np.multiply, "{} * {}"),
    "/": Operation(np.divide, "{} / {}"),
    # `at_least` and `at_most` propagate a NaN only from their first argument.
    "at_least": Operation(lambda x, bound: np.where(x < bound, bound, x), "p2d_at_least$({}, {})"),
    "at_most": Operation(lambda x, bound: np.where(x > bound, bound, x), "p2d_at_most$({}, {})"),
    "max": Operation(np.maximum, "p2d_max$({}, {})"),
    "min": Operation(np.minimum, "p2d_min$({}, {})"),
    "pow": Operation(np.power, "p2d_pow$({}, {})"),
    "fmod": Operation(np.fmod, "p2d_fmod$({}, {})"),
    "select": Operation(lambda test, a, b: np.where(test != 0, a, b), "p2d_select$({}, {}, {})"),
    "and": Operation(np.logical_and, "{} & {}", True),
    "or": Operation(np.logical_or, "{} | {}", True),
    "xor": Operation(np.logical_xor, "{} ^ {}", True),
    "not": Operation(np.logical_not, "p2d_not$({})", True),
    "bit_and": Operation(_bitwise(np.bitwise_and), "p2d_bit_and$({}, {})"),
    "bit_or": Operation(_bitwise(np.bitwise_or), "p2d_bit_or$({}, {})"),
    **{name: Operation(function, f"p2d_{name}$({{}})") for name, function in _LIBRARY.items()},
    **{sign: Operation(function, f"p2d_{name}$({{}}, {{}})", True) for sign, (name, function) in _COMPARISONS.items()},
}

# Each reduction's binary operation, and its result for an empty array.
REDUCTIONS = {
    "reduce +": ("+", 0.0),
    "reduce *": ("*", 1.0),
    "reduce max": ("max", -np.inf),
    "reduce min": ("min", np.inf),
    "reduce or": ("or", 0.0),
    "reduce and": ("and", 1.0),
}


# The operations below are written out by `loops`, and have no entry in OPERATIONS.
TAKE = "take"  # reads a table at a run-time offset in elements
TAKE_CELL = "take cell"  # reads a table at a run-time offset in cells
CELL_INDEX = "cell index"  # gives each cell's index, and has no arguments
CELL_COUNT = "cell count"  # gives the number of cells, and has no arguments
