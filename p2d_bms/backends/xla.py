"""The XLA back end, for hosts without a C compiler."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata

from p2d_bms.arrays import Array
from p2d_bms.backends import cache
from p2d_bms.backends.program import Calls, Field, Program, count
from p2d_bms.packing import Packing, flatten

jax.config.update("jax_enable_x64", True)

# Makes XLA emit a call as one kernel. Otherwise each small operation is dispatched alone, ten times slower.
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# These passes would turn a large sum into a call to a library, or share a large array among threads.
# Such a kernel can do neither.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "dot-library-rewriter,library-rewriter,cpu-parallel-task-assigner"
}
_VERSIONS = jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")


class Executable:
    """A program for one number of cells."""

    backend, lanes = "xla", 1

    def __init__(self, program: Program, cells: int) -> None:
        example = program.example(cells)
        self.layout = layout = program.layout(jax.eval_shape(program.function, *example)[1])
        states = count(layout.state, False) + cells * count(layout.state, True)

        def run(vector: Array) -> Array:
            state = _unpacked(vector[:states], example[0], layout.state, cells)
            state, outputs = program.function(state, _unpacked(vector[states:], example[1], layout.inputs, cells))
            return jax.numpy.concatenate([_packed(state, layout.state), _packed(outputs, layout.outputs)])

        size = states + count(layout.inputs, False) + cells * count(layout.inputs, True)
        self._run = compile_vector_function(run, size, (program.key, cells))

    def bind(
        self, state: tuple[np.ndarray, np.ndarray], inputs: np.ndarray, outputs: np.ndarray, cells: int, in_thread: bool
    ) -> Calls:
        common, blocks = state
        by_number, ends = blocks[:, :, 0].T, [len(common), len(common) + blocks.size]

        def call() -> None:
            result = self._run(np.concatenate([common, by_number.ravel(), inputs]))
            common[...], own, outputs[...] = np.split(result, ends)
            by_number[...] = own.reshape(by_number.shape)

        return Calls(call)


def _order(fields: list[Field]) -> list[int]:
    """In a vector the common numbers come first, then a row for each of the cells' numbers."""
    return sorted(range(len(fields)), key=lambda k: fields[k].per_cell)


def _packed(tree: Any, fields: list[Field]) -> Array:
    leaves = jax.tree.leaves(tree)
    return flatten(
        [jax.numpy.moveaxis(leaves[k], 0, -1) if fields[k].per_cell else leaves[k] for k in _order(fields)]
        or [np.zeros(0)]
    )


def _unpacked(vector: Array, example: Any, fields: list[Field], cells: int) -> Any:
    order = _order(fields)
    arrays = Packing([np.zeros((*fields[k].shape, *[cells] * fields[k].per_cell)) for k in order]).unpack(vector)
    leaves = {k: jax.numpy.moveaxis(x, -1, 0) if fields[k].per_cell else x for k, x in zip(order, arrays, strict=True)}
    return jax.tree.unflatten(jax.tree.structure(example), [leaves[k] for k in range(len(fields))])


def compile_vector_function(
    function: Callable[[Array], Array], size: int, key: object
) -> Callable[[np.ndarray], np.ndarray]:
    """Compile ahead of time for the CPU. The result takes one float64 vector and can never recompile.

    `repr(key)` must tell this function from every other, since it names the function in the cache. None
    keeps it out.
    """
    device, path = jax.devices("cpu")[0], cache.path_for((_VERSIONS, key)) if key else None
    trees = jax.tree.structure(((0,), {})), jax.tree.structure(0)
    executable = cache.loaded(
        path, lambda stored: serialize_executable.deserialize_and_load(stored, *trees, device.client, [device])
    )
    if executable is None:
        argument = jax.ShapeDtypeStruct((size,), np.float64, sharding=jax.sharding.SingleDeviceSharding(device))
        whole = jax.jit(lambda vector: set_xla_metadata(jax.jit(function)(vector), **_ONE_KERNEL))
        executable = whole.lower(argument).compile(_OPTIONS)
        if path:
            cache.write(path, serialize_executable.serialize(executable)[0])
    return lambda vector: np.asarray(executable(vector))
