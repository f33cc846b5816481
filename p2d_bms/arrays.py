"""Helpers for code that runs both on NumPy arrays and inside a JAX trace.

Cells are checked and states are built with NumPy, because each eager JAX operation compiles a kernel.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # a float, a NumPy array or a JAX tracer
T = TypeVar("T")
SHARED = "p2d_shared"  # the name of a traced function whose code is to exist once
_FEW = 12  # `select` makes a branch between trees that differ in more numbers than this


class _Deferred:
    """A module of JAX, imported at its first use. A cached C build runs without one."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        importlib.import_module("jax").config.update("jax_enable_x64", True)
        value = self.__dict__[attribute] = getattr(importlib.import_module(self._name), attribute)
        return value


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax, jnp = _Deferred("jax"), _Deferred("jax.numpy")


def namespace(*values: Array) -> Any:
    """`jax.numpy` if any value is JAX's, else `numpy`."""
    for value in values:
        if hasattr(value, "__array_namespace__") and not isinstance(value, np.ndarray | np.generic):
            return value.__array_namespace__()
    return np


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` for whole trees. Between large ones it is a branch, and C then computes only the chosen one."""
    (firsts, structure), seconds = jax.tree.flatten(if_true), jax.tree.leaves(if_false)
    pairs = {k: pair for k, pair in enumerate(zip(firsts, seconds, strict=True)) if pair[0] is not pair[1]}
    if sum(math.prod(np.shape(x)) for x, _ in pairs.values()) > _FEW and np.ndim(condition) == 0:
        sides = zip(*map(_alike, pairs.values()), strict=True)
        chosen = dict(zip(pairs, jax.lax.cond(condition, lambda a, _: a, lambda _, b: b, *sides), strict=True))
    else:
        chosen = {k: jnp.where(condition, *pair) for k, pair in pairs.items()}
    return jax.tree.unflatten(structure, [chosen.get(k, leaf) for k, leaf in enumerate(firsts)])


def _alike(pair: tuple[Array, Array]) -> Any:
    """Give two arrays the same shape and type."""
    a, b = map(jax.typeof, pair)
    if (a.shape, a.dtype) == (b.shape, b.dtype):
        return pair
    return tuple(jnp.broadcast_arrays(*(jnp.asarray(x, jnp.result_type(*pair)) for x in pair)))


def row(tree: T, index: Array) -> T:
    """Take this row of each array in a tree."""
    return jax.tree.map(lambda x: x[index], tree)


def vector(size: int, entries: dict[int, Array]) -> Array:
    """Return a vector that is zero but for `entries`."""
    values = [entries.get(k, 0.0) for k in range(size)]
    return namespace(*values).array(values, float)


def each(function: Callable[..., T], *stacks: Any) -> T:
    """Apply a function to each row of some trees, and stack its results. In C, a string's cells share SIMD lanes."""
    return jax.lax.map(lambda rows: function(*rows), stacks)


def shared(function: Callable[..., T]) -> Callable[..., T]:
    """Traced once, and one function in C, however often it is called. Its numbers must be arguments or constants."""

    def traced(*arguments: Any) -> T:
        return function(*arguments)

    traced.__name__ = SHARED
    once = jax.jit(traced)
    return lambda *arguments: once(*jax.tree.map(_firmly_typed, arguments))


def _firmly_typed(x: Array) -> Array:
    """A Python number's weak type would count as another signature."""
    kind = jax.typeof(x)
    return jax.lax.convert_element_type(x, kind.dtype) if kind.weak_type else x


def clip(x: Array, low: float, high: float) -> Array:
    """Unlike JAX's own, this has a derivative of one at the ends, not a half."""
    xp = namespace(x)
    return xp.where(x < low, low, xp.where(x > high, high, x))


def at_least(x: Array, low: float) -> Array:
    """Unlike JAX's `maximum`, this has a derivative of one at `low`, not a half."""
    return namespace(x).where(x < low, low, x)


def asinh(x: Array) -> Array:
    # XLA's own takes two logarithms, for a relative accuracy near zero that an overpotential doesn't need.
    xp = namespace(x)
    sign = xp.where(x < 0, -1.0, 1.0)
    return sign * xp.log(sign * x + xp.sqrt(x * x + 1))
