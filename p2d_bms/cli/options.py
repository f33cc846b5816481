"""From parsed options to the objects they describe."""

from __future__ import annotations

import logging
import math
from argparse import Namespace
from typing import Any

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.errors import InputError, number
from p2d_bms.logs import bundled
from p2d_bms.model.mesh import Mesh

log = logging.getLogger(__name__)

# Option, and the estimator's argument that it sets.
ESTIMATOR_OPTIONS = {
    "soc": "soc",
    "soc_std": "soc_std",
    "ambient": "ambient_c",
    "heat_transfer": "heat_transfer",
    "isothermal": "isothermal",
    "open_loop": "open_loop",
}


def cell(arguments: Namespace, *, assumed_quietly: bool = False) -> Cell:
    if arguments.cell is None and not assumed_quietly:
        log.warning("no --cell given: the model is the built-in %s", bundled.CELL)
    return load_cell(bundled.CELL if arguments.cell is None else arguments.cell)


def mesh(arguments: Namespace) -> Mesh:
    if arguments.mesh is None:
        return Mesh()
    try:
        negative, separator, positive, shells = map(int, arguments.mesh.split(","))
    except ValueError:
        raise InputError(f"--mesh takes four whole numbers, such as {Mesh()}, not '{arguments.mesh}'") from None
    return Mesh(negative, separator, positive, shells)


def estimator_settings(arguments: Namespace) -> dict[str, Any]:
    given = {
        name: value for option, name in ESTIMATOR_OPTIONS.items() if (value := getattr(arguments, option)) is not None
    }
    return given | {"mesh": mesh(arguments)}


def describe(model: Cell, settings: dict[str, Any]) -> dict[str, Any]:
    """What a status message and a report say of the model in use."""
    return {
        "cell": model.name,
        "capacity_ah": model.capacity_ah,
        "mesh": str(settings["mesh"]),
        "open_loop": bool(settings.get("open_loop")),
        "isothermal": bool(settings.get("isothermal")),
    }


def endpoints(arguments: Namespace) -> Endpoints:
    return Endpoints(**{name: value for name in vars(Endpoints()) if (value := getattr(arguments, name)) is not None})


def timeout_s(arguments: Namespace) -> float:
    return number("--timeout", arguments.timeout, 0.01, 1e6)


def speed(arguments: Namespace) -> float:
    return math.inf if arguments.speed in (None, 0, math.inf) else number("--speed", arguments.speed, 1e-3)
