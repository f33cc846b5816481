"""Which back end runs a program."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Hashable
from functools import cache, lru_cache

from p2d_bms.backends import native
from p2d_bms.backends.program import Compiled, Program
from p2d_bms.errors import InputError

log = logging.getLogger(__name__)

VARIABLE = "P2D_BMS_BACKEND"
NAMES = ("auto", "c", "xla")


def _wanted() -> str:
    name = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    if name not in NAMES:
        raise InputError(f"{VARIABLE} must be auto, c or xla, not '{name}'")
    return name


@lru_cache(maxsize=64)
def _builds(key: Hashable, wanted: str) -> dict[tuple[str, int], Compiled]:
    """Return a program's builds so far. C's are keyed by their lanes, and XLA's by their number of cells."""
    return {}


def ready(program: Program, cells: int) -> Compiled | None:
    """Return the compiled program, unless it would have to be loaded or built first."""
    builds = _builds(program.key, _wanted())
    return builds.get(("c", native.lanes_for(cells))) or builds.get(("xla", cells))


def compiled(program: Program, cells: int = 1) -> Compiled:
    if known := ready(program, cells):
        return known
    with _building(program.key, cells > 1):  # a cluster's worker may have several threads
        return ready(program, cells) or _loaded_or_built(program, cells)


@lru_cache(maxsize=64)
def _building(key: Hashable, is_string: bool) -> threading.Lock:
    return threading.Lock()


def _loaded_or_built(program: Program, cells: int) -> Compiled:
    wanted, lanes = _wanted(), native.lanes_for(cells)
    builds = _builds(program.key, wanted)
    if wanted != "xla" and (library := native.cached(program, lanes) or _built(program, lanes, wanted == "c")):
        return builds.setdefault(("c", lanes), library)
    from p2d_bms.backends.xla import Executable

    return builds.setdefault(("xla", cells), Executable(program, cells))


def in_lanes(program: Program) -> Compiled | None:
    """Compile a program that is of use only in C's SIMD lanes. Return None if C can't be used."""
    lanes = native.lanes_for(2)
    try:
        return native.cached(program, lanes) or _built(program, lanes, insists=True)
    except InputError as error:
        log.warning("ids will not share lanes: %s", error)
        return None


def _built(program: Program, lanes: int, insists: bool) -> Compiled | None:
    from p2d_bms.backends.c.primitives import Unsupported
    from p2d_bms.backends.c.toolchain import BuildFailed

    try:
        if command := native.compiler():
            return native.build(program, lanes, command)
        cause = "no C compiler was found (install gcc or clang, or set CC)"
    except (BuildFailed, Unsupported, OSError) as error:
        cause = f"the C build failed ({error})"
    if insists:
        raise InputError(f"{cause}, so C can't be used")
    _say_once(f"{cause}, so the model runs on XLA, which is slower")
    return None


@cache
def _say_once(message: str) -> None:
    log.warning("%s", message)
