"""The groups of options that several commands share.

An option that is not given is None, so that a default can come from elsewhere, such as a configuration file. Each
option's help therefore names its default itself, in the form "(default: ...)".
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from p2d_bms.backends import choice
from p2d_bms.cells import BUILT_IN
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.limits.bounds import OPTIONS
from p2d_bms.live.records import CHARGE_POSITIVE, DEFAULT_SOC_STD, DISCHARGE_POSITIVE
from p2d_bms.logs.bundled import CELL
from p2d_bms.logs.options import DATE_ORDERS, DECIMAL_MARKS, EXTREMES, ROLES, UNITS
from p2d_bms.model.mesh import Mesh

ESTIMATES_FILE = "write the estimates as CSV, or as Parquet if the name ends in .parquet"

_COLUMNS = {
    "time": "the time, as a number, a duration or a date",
    "current": "the current",
    "voltage": "the voltage",
    "temperature": "the cell's temperature",
    "ambient": "the ambient temperature",
    "anode": "the anode's potential against a reference electrode",
    "mode": "what tells charge from discharge, where the current has no sign",
}
_ENDPOINTS = {
    "samples": "where the daemon takes samples",
    "estimates": "where the daemon publishes estimates, events and its status",
    "control": "where the daemon answers commands",
}
_FROM_THE_FILE = "(default: told from the file)"


def flag(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action="store_true", default=None, help=f"{text} (default: off)")


def switch(group: Any, name: str, text: str) -> None:
    """Add a flag that also has a --no- form, to override a configuration file."""
    group.add_argument(name, action=argparse.BooleanOptionalAction, help=f"{text} (default: off)")


def model(parser: argparse.ArgumentParser, soc_default: str, ambient_default: str, runs: bool = True) -> Any:
    add = (group := parser.add_argument_group("model")).add_argument
    text = f"a BPX file, or a built-in cell: {', '.join(BUILT_IN)} (default: {CELL})"
    add("--cell", metavar="NAME_OR_FILE", help=text)
    add("--soc", type=float, metavar="X", help=f"the starting SOC, from 0 to 1 (default: {soc_default})")
    text = f"the ambient temperature in °C (default: {ambient_default})"
    add("--ambient", type=float, metavar="C", help=text)
    text = "the heat transfer coefficient of the cell's outer surface, in W/(m² K) (default: the cell file's)"
    add("--heat-transfer", type=float, metavar="H", help=text)
    switch(group, "--isothermal", "hold the cell at the ambient temperature")
    text = f"nodes in the negative electrode, separator and positive electrode, and shells (default: {Mesh()})"
    add("--mesh", metavar="NEG,SEP,POS,SHELLS", help=text)
    if runs:
        text = f"what runs the model; auto takes c where it can be built (default: ${choice.VARIABLE}, or else auto)"
        add("--backend", choices=choice.NAMES, help=text)
    return group


def estimator(parser: argparse.ArgumentParser, runs: bool = True, reads_logs: bool = False) -> None:
    ambient = "as measured, or else the cell's first measured temperature, or else the cell file's"
    add = (group := model(parser, "from the first voltage", ambient, runs)).add_argument
    if not reads_logs:
        text = "each cell stands for N in parallel; currents, limits, capacity and energy are the group's (default: 1)"
        add("--parallel", type=int, metavar="N", help=text)
        text = "the voltage is the sum of N cells in series, which may also report their extremes (default: 1)"
        add("--series", type=int, metavar="N", help=text)
    add("--soc-std", type=float, metavar="X", help=f"the standard deviation of --soc (default: {DEFAULT_SOC_STD:g})")
    switch(group, "--open-loop", "compare measurements with the model, but never correct it")
    limits = parser.add_argument_group("limits and warnings")
    for option in OPTIONS.values():
        default = "" if option.default is None else f" (default: {option.default:g})"
        limits.add_argument(f"--{option.flag}", type=float, metavar="X", help=option.text + default)


def current_sign(group: Any, default: str = CHARGE_POSITIVE) -> None:
    text = f"the sign of the incoming current; estimates are always {CHARGE_POSITIVE} (default: {default})"
    group.add_argument("--current-sign", choices=(CHARGE_POSITIVE, DISCHARGE_POSITIVE), help=text)


def reading(parser: argparse.ArgumentParser) -> None:
    about = "A COLUMN is a heading, a number from 1, or none to ignore the one that would be taken."
    add = parser.add_argument_group("a log's columns, where the file is ambiguous", about).add_argument
    columns = {role: _COLUMNS[role] for role in ROLES} | {role: f"a string's {x}" for role, x in EXTREMES.items()}
    for role, text in (columns | {"counter": "the file's own count of charge"}).items():
        add(f"--{role.replace('_', '-')}-column", metavar="COLUMN", help=f"{text} (default: detected)")

    add = (group := parser.add_argument_group("reading a log")).add_argument
    for quantity, units in UNITS.items():
        add(f"--{quantity}-unit", choices=units, help=f"the unit of {quantity} {_FROM_THE_FILE}")
    current_sign(group, f"what a mode column or a counter shows, or else {CHARGE_POSITIVE}")
    add("--decimal", choices=DECIMAL_MARKS, metavar="MARK", help=f"the decimal mark, '.' or ',' {_FROM_THE_FILE}")
    add("--date-order", choices=DATE_ORDERS, help=f"how to read 03/04/2025 {_FROM_THE_FILE}")
    text = "the time between rows, for a log without a column of time (default: that column is needed)"
    add("--interval", type=float, metavar="SECONDS", help=text)
    text = f"which sheet of a workbook, MATLAB struct, battery of a ULog, or file in a zip archive {_FROM_THE_FILE}"
    add("--sheet", metavar="NAME", help=text)
    text = "which string to read, of a pack whose strings are in parallel (default: the only one)"
    add("--string", type=int, metavar="N", help=text)
    text = "leave out what comes before this time, counted from the first row (default: the first row)"
    add("--start", type=float, metavar="SECONDS", help=text)
    text = "leave out what comes after this time, counted from the first row (default: the last row)"
    add("--end", type=float, metavar="SECONDS", help=text)
    text = "the voltage is that of N cells in series (default: what the file shows, or else 1)"
    add("--series", type=int, metavar="N", help=text)
    add("--parallel", type=int, metavar="N", help="the current is shared by N cells in parallel (default: 1)")
    signals(parser.add_argument_group("reading a CAN capture"))


def signals(group: Any, required: bool = False) -> None:
    text = "the bus's DBC file " + ("(required)" if required else "(default: none, and the log is not a capture)")
    group.add_argument("--dbc", type=Path, required=required, metavar="FILE", help=text)
    text = "which of the DBC file's signals are the pack's (default: none; a map is suggested instead)"
    group.add_argument("--map", type=Path, metavar="FILE.toml", help=text)


def endpoints(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("daemon", "An ENDPOINT is tcp://HOST:PORT or ipc://PATH.")
    for name, default in vars(Endpoints()).items():
        group.add_argument(f"--{name}", metavar="ENDPOINT", help=f"{_ENDPOINTS[name]} (default: {default})")
    text = "this side's own CURVE key, which `p2d-bms keys` makes (default: none, and no encryption)"
    group.add_argument("--secret-key", type=Path, metavar="FILE", help=text)
    return group


def client(parser: argparse.ArgumentParser, timeout_s: float | None = None, awaited: str = "an answer") -> Any:
    group = endpoints(parser)
    text = "the daemon's public CURVE key, with --secret-key (default: none)"
    group.add_argument("--server-key", type=Path, metavar="FILE", help=text)
    if timeout_s:
        text = f"how long to wait for {awaited} (default: %(default)g)"
        group.add_argument("--timeout", type=float, default=timeout_s, metavar="SECONDS", help=text)
    return group


def results(parser: argparse.ArgumentParser, out: str | None = None, report: bool | Path = False) -> Any:
    """Add --json, and perhaps --out with this help and --report, which a path gives a default."""
    group = parser.add_argument_group("results")
    if out:
        group.add_argument("--out", type=Path, metavar="FILE", help=f"{out} (default: none)")
    if report:
        default = report if isinstance(report, Path) else None
        text = f"write a page of plots that needs no network (default: {default or 'none'})"
        group.add_argument("--report", type=Path, default=default, metavar="FILE.html", help=text)
    flag(group, "--json", "print one JSON object instead of a summary")
    return group
