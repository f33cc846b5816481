"""Compiling a pure function once, so that calling it costs as little as XLA allows."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jaxlib import xla_client

from p2d_bms.arrays import Array
from p2d_bms.backends import cache

jax.config.update("jax_enable_x64", True)

# Makes XLA emit a call as one kernel. Otherwise each small operation is dispatched alone, ten times slower.
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# These passes would turn a large sum into a call to a library, or share a large array among threads.
# Such a kernel can do neither.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "dot-library-rewriter,library-rewriter,cpu-parallel-task-assigner"
}


def compile_vector_function(
    function: Callable[[Array], Array], size: int, key: object
) -> Callable[[np.ndarray], np.ndarray]:
    """Compile ahead of time for the CPU. The result takes one float64 vector and can never recompile.

    `repr(key)` must tell this function from every other, since it names the function in the cache. None
    keeps it out.
    """
    device, path = _device(), cache.path_for(key) if key else None
    if path and (stored := cache.read(path)):
        trees = jax.tree.structure(((0,), {})), jax.tree.structure(0)
        executable = serialize_executable.deserialize_and_load(stored, *trees, device.client, [device])
    else:
        argument = jax.ShapeDtypeStruct((size,), np.float64, sharding=jax.sharding.SingleDeviceSharding(device))
        whole = jax.jit(lambda vector: set_xla_metadata(jax.jit(function)(vector), **_ONE_KERNEL))
        executable = whole.lower(argument).compile(_OPTIONS)
        if path:
            cache.write(path, serialize_executable.serialize(executable)[0])
    _release_memory()
    return lambda vector: np.asarray(executable(vector))


@functools.cache
def _device() -> Any:
    """A CPU of our own, that runs in the caller's thread. A hand-over to another would double a step's time.

    JAX's own is set up by whoever uses it first, such as `import pybamm`.
    """
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.devices()[0]


def _release_memory() -> None:
    """The compiler leaves glibc's heap much larger than what is in use."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
