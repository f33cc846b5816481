"""The C back end: finding a build in the cache or making one, and loading it. A cached one needs no JAX."""

from __future__ import annotations

import ctypes
import json
import os
import shlex
import shutil
import tempfile
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from p2d_bms.backends import cache
from p2d_bms.backends.program import Calls, Field, Layout, Program, aligned_zeros


def compiler() -> list[str] | None:
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def lanes_for(cells: int) -> int:
    """Return how many cells share the processor's vectors. A single cell's own arrays fill them better."""
    features = cache.processor().split()
    return 1 if cells < 2 else 8 if "avx512f" in features else 4 if "avx2" in features else 2


class Library:
    backend = "c"

    def __init__(self, content: bytes, lanes: int) -> None:
        description, _, code = content.partition(b"\0")
        fields, self._sizes = json.loads(description)
        self.layout = Layout(*([Field(name, tuple(shape), per_cell) for name, shape, per_cell in x] for x in fields))
        self.lanes = lanes
        library = _load(code)
        self._addresses = [ctypes.cast(x, ctypes.c_void_p).value or 0 for x in (library.p2d_entry, library.p2d_rows)]
        self._work: WeakValueDictionary[tuple[str, int], np.ndarray] = WeakValueDictionary()

    def bind(
        self, state: tuple[np.ndarray, np.ndarray], inputs: np.ndarray, outputs: np.ndarray, cells: int, in_thread: bool
    ) -> Calls:
        """Machines share the memory for work. A call keeps the interpreter's lock, so no two use it at once.

        With `in_thread`, the call has work memory of its own and releases the lock.
        """
        (common, blocks), work = state, {} if in_thread else self._work
        prototype, pointer = ctypes.CFUNCTYPE if in_thread else ctypes.PYFUNCTYPE, ctypes.c_void_p
        once = prototype(None)(self._addresses[0])  # its one argument is passed as it is, which is quicker
        for_rows = prototype(None, pointer, pointer, pointer, ctypes.c_longlong)(self._addresses[1])
        sizes = {
            "w": self._sizes["w"],
            "v": self._sizes["v"] * len(blocks) * self.lanes,
            "t": self._sizes["t"] * self.lanes,
        }
        w, v, t = (work.setdefault(key, aligned_zeros((key[1],))) for key in sizes.items())
        arrays = common, w, blocks, v, t, inputs, outputs
        arguments = np.array([*(x.ctypes.data for x in arrays), cells], np.uint64)
        reference = ctypes.byref(ctypes.c_char.from_buffer(arguments.data))
        calls = partial(once, reference), partial(for_rows, reference)
        for call in calls:
            call.__dict__["memory"] = arrays  # which must live as long as it does
        return Calls(*calls)


def _path(program: Program, lanes: int) -> Path | None:
    return cache.path_for(("c", lanes, os.environ.get("P2D_BMS_CFLAGS"), program.key))


def cached(program: Program, lanes: int) -> Library | None:
    return cache.loaded(_path(program, lanes), partial(Library, lanes=lanes))


def build(program: Program, lanes: int, command: list[str]) -> Library:
    from p2d_bms.backends.c.lower import lower
    from p2d_bms.backends.c.toolchain import shared_library

    source = lower(program, vectors=lanes > 1)
    content = json.dumps([source.layout, source.sizes]).encode() + b"\0" + shared_library(source, command, lanes)
    library = Library(content, lanes)
    if path := _path(program, lanes):
        cache.write(path, content)
    return library


def _load(code: bytes) -> ctypes.PyDLL:
    """Load the very bytes that were checked, without a file if possible, since a folder may forbid running one."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        descriptor = os.memfd_create("p2d-bms")  # stays open: the loader knows a library by its path
        with open(descriptor, "wb", closefd=False) as memory:
            memory.write(code)
        return ctypes.PyDLL(f"/proc/self/fd/{descriptor}")
    with tempfile.NamedTemporaryFile(suffix=".so") as file:
        file.write(code)
        file.flush()
        return ctypes.PyDLL(file.name)
