"""From parsed options to the objects they describe."""

from __future__ import annotations

import logging
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.errors import InputError, number
from p2d_bms.limits.bounds import OPTIONS
from p2d_bms.logs import bundled
from p2d_bms.logs.options import LogOptions
from p2d_bms.model.mesh import Mesh, parse_mesh

if TYPE_CHECKING:
    from p2d_bms.daemon.client import Client

log = logging.getLogger(__name__)

# The defaults of `serve`'s options that no inner layer defines.
CHECKPOINT_PERIOD_S = 5.0
SILENCE_S = 5.0
RECORD_MAX_MB = 256.0

LOOPBACK = "127.0.0.1"  # the host of an address that names only a port
PAGE_PORT = 5558
DEMO_SPEED, DEMO_SHOWN_SPEED = 400.0, 30.0  # times real time; the second while someone watches the page

# Each option's name, with the estimator's argument that it sets.
ESTIMATOR_OPTIONS = {
    "soc": "soc",
    "soc_std": "soc_std",
    "ambient": "ambient_c",
    "heat_transfer": "heat_transfer",
    "isothermal": "isothermal",
    "open_loop": "open_loop",
    **{option.flag.replace("-", "_"): name for name, option in OPTIONS.items()},
}


def cell(arguments: Namespace, *, assumed_quietly: bool = False) -> Cell:
    if arguments.cell is None and not assumed_quietly:
        log.warning("no --cell given: the model is the built-in %s", bundled.CELL)
    return load_cell(bundled.CELL if arguments.cell is None else arguments.cell)


def mesh(arguments: Namespace) -> Mesh:
    if arguments.mesh is None:
        return Mesh()
    return parse_mesh(arguments.mesh)


def estimator_settings(arguments: Namespace) -> dict[str, Any]:
    settings = {name: getattr(arguments, option) for option, name in ESTIMATOR_OPTIONS.items()}
    return {name: value for name, value in settings.items() if value is not None} | {"mesh": mesh(arguments)}


def group_settings(arguments: Namespace) -> dict[str, Any]:
    """Return the estimator's settings including --parallel and --series.

    Commands that read a log do not use this, since there those two describe the log instead.
    """
    counts = {name: getattr(arguments, name) for name in ("parallel", "series")}
    return estimator_settings(arguments) | {name: count for name, count in counts.items() if count is not None}


def describe(model: Cell, settings: dict[str, Any]) -> dict[str, Any]:
    """What a status message and a report say of the model in use."""
    return {
        "cell": model.name,
        "capacity_ah": model.capacity_ah * settings.get("parallel", 1),
        "parallel": settings.get("parallel", 1),
        "series": settings.get("series"),
        "mesh": str(settings["mesh"]),
        "open_loop": bool(settings.get("open_loop")),
        "isothermal": bool(settings.get("isothermal")),
    }


def endpoints(arguments: Namespace) -> Endpoints:
    return Endpoints(**{name: value for name in vars(Endpoints()) if (value := getattr(arguments, name)) is not None})


def client(arguments: Namespace, timeout_s: float) -> Client:
    from p2d_bms.daemon.client import Client  # slow to import, and most commands need no socket
    from p2d_bms.daemon.security import client_keys

    keys = client_keys(arguments.secret_key, arguments.server_key)
    return Client(endpoints(arguments), number("--timeout", timeout_s, 0.01, 1e6), keys)


def address(option: str, text: str, lowest_port: int = 1) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and lowest_port <= int(port) < 65536) or "/" in host:
        raise InputError(f"{option} takes PORT or HOST:PORT, not '{text}'")
    return host or LOOPBACK, int(port)


def given(value: Any, default: Any) -> Any:
    return default if value is None else value


def speed(arguments: Namespace) -> float:
    return math.inf if arguments.speed in (None, 0, math.inf) else number("--speed", arguments.speed, 1e-3)


def log_options(arguments: Namespace) -> LogOptions:
    return LogOptions(**{name: getattr(arguments, name) for name in vars(LogOptions())})


def typed(arguments: Namespace, *names: str) -> str:
    """List those of the named options that the user gave, as they are spelled on the command line."""
    return ", ".join(f"--{name.replace('_', '-')}" for name in names if getattr(arguments, name) is not None)
