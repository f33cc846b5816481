"""Helpers for code that runs both on NumPy arrays and inside a JAX trace.

Cells are checked and states are built with NumPy, because each eager JAX operation compiles a kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # a float, a NumPy array or a JAX tracer
T = TypeVar("T")
_MANY = 12  # arrays


def namespace(*values: Array) -> Any:
    """`jax.numpy` if any value is JAX's, else `numpy`."""
    for value in values:
        if hasattr(value, "__array_namespace__") and not isinstance(value, np.ndarray | np.generic):
            return value.__array_namespace__()
    return np


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` for whole trees."""
    import jax

    jnp = jax.numpy
    (firsts, structure), seconds = jax.tree.flatten(if_true), jax.tree.leaves(if_false)
    pairs = {k: pair for k, pair in enumerate(zip(firsts, seconds, strict=True)) if pair[0] is not pair[1]}
    if len(pairs) > _MANY and np.ndim(condition) == 0:
        # XLA would work the condition out anew for each array, and take minutes to compile that.
        typed = {k: [jnp.asarray(x, jnp.result_type(*pair)) for x in pair] for k, pair in pairs.items()}
        sides = zip(*(jnp.broadcast_arrays(*pair) for pair in typed.values()), strict=True)
        chosen = dict(zip(pairs, jax.lax.cond(condition, lambda a, _: a, lambda _, b: b, *sides), strict=True))
    else:
        chosen = {k: jnp.where(condition, *pair) for k, pair in pairs.items()}
    return jax.tree.unflatten(structure, [chosen.get(k, leaf) for k, leaf in enumerate(firsts)])


def row(tree: T, index: Array) -> T:
    """Of each array in a tree."""
    import jax

    return jax.tree.map(lambda x: x[index], tree)


def vector(size: int, entries: dict[int, Array]) -> Array:
    """Zero but for `entries`."""
    import jax

    index = jax.numpy.arange(size)
    return sum(jax.numpy.where(index == k, value, 0.0) for k, value in entries.items())


def each(function: Callable[..., T], count: Array, *stacks: Any) -> T:
    """Apply a function to the first `count` rows of some trees, and stack its results. Further rows are zero."""
    import jax

    room, traced = len(jax.tree.leaves(stacks)[0]), jax.jit(function, inline=True)
    if room == 1:
        return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], function(*row(stacks, 0)))

    def turn(index: Array, results: T) -> T:
        return jax.tree.map(lambda rows, x: rows.at[index].set(x), results, traced(*row(stacks, index)))

    blank = jax.tree.map(lambda x: jax.numpy.zeros((room, *x.shape), x.dtype), traced.eval_shape(*row(stacks, 0)))
    return jax.lax.fori_loop(0, count, turn, blank)


def clip(x: Array, low: float, high: float) -> Array:
    """Unlike JAX's own, this has a derivative of one at the ends, not a half."""
    xp = namespace(x)
    return xp.where(x < low, low, xp.where(x > high, high, x))


def asinh(x: Array) -> Array:
    # XLA's own takes two logarithms, for a relative accuracy near zero that an overpotential doesn't need.
    xp = namespace(x)
    sign = xp.where(x < 0, -1.0, 1.0)
    return sign * xp.log(sign * x + xp.sqrt(x * x + 1))
