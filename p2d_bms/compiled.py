"""Compiling a pure function once, so that calling it costs as little as XLA allows."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from p2d_bms import cache
from p2d_bms.arrays import Array, namespace

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # a hand-over to another thread outweighs a step

# Compile each loop whole. Otherwise every small operation in it is dispatched as a kernel of its own.
# XLA takes this option only from the environment, and only before its first use.
if "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
    _WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_WHOLE_LOOPS}".strip()

# These passes would move work out of that one kernel: large sums into a library, invariants before the loop.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "dot-library-rewriter,library-rewriter,while-loop-invariant-code-motion"
}

T = TypeVar("T")


class Packing(Generic[T]):
    """Lays a tree of arrays out as one vector, since each array that enters or leaves XLA costs time."""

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


def compile_vector_function(
    function: Callable[[Array], Array], size: int, key: object
) -> Callable[[np.ndarray], np.ndarray]:
    """Compile ahead of time for the CPU. The result takes one float64 vector and can never recompile.

    `repr(key)` must tell this function from every other, since it names the function in the cache. None
    keeps it out.
    """
    device, path = jax.devices("cpu")[0], cache.path_for(key) if key else None
    if path and (stored := cache.read(path)):
        trees = jax.tree.structure(((0,), {})), jax.tree.structure(0)
        executable = serialize_executable.deserialize_and_load(stored, *trees, "cpu", [device])
    else:
        argument = jax.ShapeDtypeStruct((size,), np.float64, sharding=jax.sharding.SingleDeviceSharding(device))
        executable = jax.jit(function).lower(argument).compile(_OPTIONS)
        if path:
            cache.write(path, serialize_executable.serialize(executable)[0])
    return lambda vector: np.asarray(executable(vector))


def as_one_kernel(function: Callable[[Array], Array], vector: Array) -> Array:
    """Run `function` as the body of a loop of one turn, because only loops are compiled whole."""
    once = jax.jit(function, inline=True)
    blank = jax.numpy.zeros(once.eval_shape(vector).shape)

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The turn count hides behind the data, or XLA would remove the loop.
        result = once(carry[1])
        return result[0] * 0 == 1, carry[1] * (1 + carry[0]), result

    return jax.lax.while_loop(lambda carry: carry[0], turn, (True, vector, blank))[2]


def sparse_vector(size: int, entries: dict[int, Array]) -> Array:
    """Zero but for `entries`. It is computed, since each array constant costs an allocation in every call."""
    index = jax.lax.iota(np.int32, size)
    return sum(jax.numpy.where(index == k, value, 0.0) for k, value in entries.items())


def diagonal(vector: Array) -> Array:
    index = jax.lax.iota(np.int32, len(vector))
    return jax.numpy.where(index[:, None] == index, vector, 0.0)
