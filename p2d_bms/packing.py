"""Trees of arrays as one vector of float64, which can be passed, kept and stored whole."""

from __future__ import annotations

import math
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from p2d_bms.arrays import Array, namespace

T = TypeVar("T")


class Packing(Generic[T]):
    def __init__(self, example: T) -> None:
        paths, self._structure = jax.tree.flatten_with_path(example)
        self._names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
        self._shapes = [np.shape(leaf) for _, leaf in paths]
        self._starts = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.size: int = self._starts[-1]

    def unpack(self, vector: Array) -> T:
        return jax.tree.unflatten(self._structure, list(self.named(vector).values()))

    def named(self, vector: Array) -> dict[str, Array]:
        """Each array under its path, such as `model.salt`. Of a NumPy vector, they are views."""
        spans = zip(self._names, self._starts, self._starts[1:], self._shapes, strict=False)
        return {name: vector[start:stop].reshape(shape) for name, start, stop, shape in spans}


def flatten(tree: Any) -> Array:
    leaves = jax.tree.leaves(tree)
    xp = namespace(*leaves)
    return xp.concatenate([xp.ravel(xp.asarray(leaf, dtype=float)) for leaf in leaves])
