"""The libraries for other people's formats: one may be missing, and any may fail on a damaged file."""

from __future__ import annotations

import gc
import importlib
import shlex
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from p2d_bms.errors import InputError


def library(module: str, purpose: str, package: str | None = None) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module.partition(".")[0]
        command = f"{shlex.quote(sys.executable)} -m pip install {shlex.quote(package)}"
        raise InputError(f"{purpose} needs {package}, which is not installed. Run: {command}") from None


def _release(error: BaseException) -> None:
    """Free the objects that a failure left half built. The destructors of asammdf's fail too, and print a traceback."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        traceback.clear_frames(error.__traceback__)
        gc.collect()
    finally:
        sys.unraisablehook = hook


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn any failure of a format's library into an `InputError`.

    These libraries document no list of exceptions, and a panic in one that is written in Rust is not an `Exception`.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # noqa: BLE001
        if "MDF" in kind:
            _release(error)
        raise InputError(f"it is not a whole {kind}: {str(error)[:200] or type(error).__name__}") from None
