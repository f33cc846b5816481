"""Trees of arrays as one vector of float64, or as arrays by name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from p2d_bms.arrays import Array, jax, namespace

T = TypeVar("T")


class Packing(Generic[T]):
    def __init__(self, example: T) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._starts = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.size: int = self._starts[-1]

    def unpack(self, vector: Array) -> T:
        spans = zip(self._starts, self._starts[1:], self._shapes, strict=False)
        return jax.tree.unflatten(self._structure, [vector[start:stop].reshape(shape) for start, stop, shape in spans])


def flatten(tree: Any) -> Array:
    leaves = jax.tree.leaves(tree)
    xp = namespace(*leaves)
    return xp.concatenate([xp.ravel(xp.asarray(leaf, dtype=float)) for leaf in leaves])


def shapes(tree: T) -> T:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), float), tree)


def _children(tree: tuple[Any, ...], prefix: str) -> list[tuple[str, Any]]:
    keys = getattr(tree, "_fields", range(len(tree)))
    return [(f"{prefix}.{key}".lstrip("."), child) for key, child in zip(keys, tree, strict=True)]


def named(tree: Any, prefix: str = "") -> dict[str, Array]:
    """Return the leaves of nested tuples under their paths, such as `model.salt`. This needs no JAX."""
    if not isinstance(tree, tuple):
        return {prefix: tree}
    return {name: x for path, child in _children(tree, prefix) for name, x in named(child, path).items()}


def from_named(example: Any, arrays: Mapping[str, Array], prefix: str = "") -> Any:
    if not isinstance(example, tuple):
        return arrays[prefix]
    children = [from_named(child, arrays, path) for path, child in _children(example, prefix)]
    return getattr(example, "_make", tuple)(children)
