"""Live battery state estimation with the full thermal P2D model.

The names in `__all__` are the public Python API. Every submodule is private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2d_bms.cells import load_cell
    from p2d_bms.cells.cell import Cell
    from p2d_bms.errors import InputError, SampleRefused
    from p2d_bms.live.estimator import Estimator
    from p2d_bms.live.records import Estimate
    from p2d_bms.live.stepper import Stepper
    from p2d_bms.model.mesh import Mesh
    from p2d_bms.notebook.fitting import FitResult, fit
    from p2d_bms.notebook.reading import read_log

__all__ = [
    "Cell",
    "Estimate",
    "Estimator",
    "FitResult",
    "InputError",
    "Mesh",
    "SampleRefused",
    "Stepper",
    "fit",
    "load_cell",
    "read_log",
]

# Loaded on first use, so that the clients of a daemon start without JAX.
_HOMES = {
    "Cell": "cells.cell",
    "Estimate": "live.records",
    "Estimator": "live.estimator",
    "FitResult": "notebook.fitting",
    "InputError": "errors",
    "Mesh": "model.mesh",
    "SampleRefused": "errors",
    "Stepper": "live.stepper",
    "fit": "notebook.fitting",
    "load_cell": "cells",
    "read_log": "notebook.reading",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for one that this function gives

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
