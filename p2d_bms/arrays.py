"""Helpers for code that runs both on NumPy arrays and inside a JAX trace.

Cells are checked and states are built with NumPy, because each eager JAX operation compiles a kernel.
"""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # a float, a NumPy array or a JAX tracer
T = TypeVar("T")


def namespace(*values: Array) -> Any:
    """`jax.numpy` if any value is JAX's, else `numpy`."""
    for value in values:
        if hasattr(value, "__array_namespace__") and not isinstance(value, np.ndarray | np.generic):
            return value.__array_namespace__()
    return np


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` for whole trees."""
    import jax

    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)


def clip(x: Array, low: float, high: float) -> Array:
    """Unlike JAX's own, this has a derivative of one at the ends, not a half."""
    xp = namespace(x)
    return xp.where(x < low, low, xp.where(x > high, high, x))


def asinh(x: Array) -> Array:
    # XLA's own takes two logarithms, for a relative accuracy near zero that an overpotential doesn't need.
    xp = namespace(x)
    sign = xp.where(x < 0, -1.0, 1.0)
    return sign * xp.log(sign * x + xp.sqrt(x * x + 1))
