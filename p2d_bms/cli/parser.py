"""Every command and option. An option that is not given is None, so that a default can come from elsewhere."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from p2d_bms.backends import choice
from p2d_bms.cells.cell import ANODES
from p2d_bms.cli import config
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.life.options import DEFAULT_END, Extremes
from p2d_bms.limits.bounds import OPTIONS
from p2d_bms.live.records import CHARGE_POSITIVE, DEFAULT_ID, DISCHARGE_POSITIVE
from p2d_bms.logs.options import EXTREMES, ROLES, UNITS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version  # slow to import

        print(f"p2d-bms {version('p2d-bms')}")
        parser.exit()


def _flag(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action="store_true", default=None, help=text)


def _switch(group: Any, name: str, text: str) -> None:
    """Add a flag that also has a --no- form, to override a configuration file."""
    group.add_argument(name, action=argparse.BooleanOptionalAction, help=text)


def _model(parser: argparse.ArgumentParser, soc_default: str, runs: bool = True) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--cell", metavar="NAME_OR_FILE", help="a name that `cells` lists, or a BPX file (default: lg-m50)"
    )
    group.add_argument("--soc", type=float, metavar="X", help=f"starting SOC, 0 to 1 (default: {soc_default})")
    group.add_argument("--ambient", type=float, metavar="C", help="ambient temperature (default: the cell's)")
    group.add_argument("--heat-transfer", type=float, metavar="H", help="W/(m² K) at the cell's outer surface")
    _switch(group, "--isothermal", "hold the cell at ambient")
    group.add_argument("--mesh", metavar="NEG,SEP,POS,SHELLS", help="default: 10,5,10,10")
    if runs:
        text = "what runs the model (default: auto, which is c where it can be built)"
        group.add_argument("--backend", choices=choice.NAMES, help=text)
    return group


def _estimator(parser: argparse.ArgumentParser, runs: bool = True, reads_logs: bool = False) -> None:
    group = _model(parser, "from the first voltage", runs)
    if not reads_logs:
        text = "each cell stands for N in parallel; currents, limits, capacity and energy are the group's"
        group.add_argument("--parallel", type=int, metavar="N", help=text)
        text = "the voltage is the sum of N cells in series, which may also report their highest and lowest"
        group.add_argument("--series", type=int, metavar="N", help=text)
    group.add_argument("--soc-std", type=float, metavar="X", help="uncertainty of --soc (default: 0.02)")
    _switch(group, "--open-loop", "compare measurements with the model, but never correct it")
    limits = parser.add_argument_group("limits and warnings")
    for option in OPTIONS.values():
        default = "" if option.default is None else f" (default: {option.default:g})"
        limits.add_argument(f"--{option.flag}", type=float, metavar="X", help=option.text + default)


def _current_sign(group: Any) -> None:
    text = "of the incoming current (default: charge-positive, as estimates always are)"
    group.add_argument("--current-sign", choices=(CHARGE_POSITIVE, DISCHARGE_POSITIVE), help=text)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = (group := parser.add_argument_group("reading a log, where the file is ambiguous")).add_argument
    for role in ROLES:
        text = "a heading, a number from 1, or none" if role == "time" else None
        add(f"--{role}-column", metavar="COLUMN", help=text)
    for role, name in EXTREMES.items():
        add(f"--{role.replace('_', '-')}-column", metavar="COLUMN", help=f"a string's {name}")
    add("--counter-column", metavar="COLUMN", help="the file's own count of charge")
    for quantity, units in UNITS.items():
        add(f"--{quantity}-unit", choices=units)
    _current_sign(group)
    add("--decimal", choices=(".", ","), metavar="MARK", help="point or comma: . or ,")
    add("--interval", type=float, metavar="SECONDS", help="between rows, for a log without a column of time")
    add("--date-order", choices=("day-first", "month-first"))
    add(
        "--sheet",
        metavar="NAME",
        help="of a workbook; or a MATLAB struct, a ULog's battery, or a file in a zip archive",
    )
    add("--string", type=int, metavar="N", help="of a pack whose strings are in parallel")
    add("--start", type=float, metavar="SECONDS", help="leave out what comes before, counted from the first row")
    add("--end", type=float, metavar="SECONDS")
    add("--series", type=int, metavar="N", help="the voltage is that of N cells in series")
    add("--parallel", type=int, metavar="N", help="the current is shared by N cells")
    _signals(parser.add_argument_group("reading a CAN capture"))


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="cycles, pulses, charges or drives, and best a slow discharge too")
    add("--cell", metavar="NAME_OR_FILE", help="the cell to start from (default: the nearest built-in)")
    add("--ambient", type=float, metavar="C", help="for logs that hold no temperature (default: the cell's)")
    text = "give one log its own ambient or reading options, as in --for cold.csv ambient=0 current-column=3"
    add("--for", dest="own", action="append", nargs="+", default=[], metavar=("LOG", "OPTION=VALUE"), help=text)
    add = parser.add_argument_group("from the data sheet, for one cell; the cell file keeps them").add_argument
    add("--min-voltage", type=float, metavar="V", help="the lower cut-off (default: where the logs' discharges end)")
    add("--max-voltage", type=float, metavar="V", help="the upper cut-off (default: where the logs' charges end)")
    add("--capacity", type=float, metavar="AH", help="nominal; it sizes the cell where no log runs from full to empty")
    add("--rated-charge", type=float, metavar="A", help="the most that the charge limit will be (default: 5C)")
    add("--rated-discharge", type=float, metavar="A", help="the most that the discharge limit will be (default: 5C)")
    add("--anode", choices=ANODES, help="its kind (default: told from the logs' voltages)")
    _reading(parser)


def own_options(log: str, pairs: list[str], common: argparse.Namespace) -> argparse.Namespace:
    """Return the options of one log of a fit: the common ones, and over them the `pairs` that follow `--for LOG`."""
    parser = _Parser(prog="p2d-bms fit", add_help=False, allow_abbrev=False)
    parser.add_argument("--ambient", dest="own_ambient", type=float)
    _reading(parser)
    words = [f"--{name.replace('_', '-')}={value}" for name, _, value in (pair.partition("=") for pair in pairs)]
    options, unknown = parser.parse_known_args(words, argparse.Namespace(**vars(common)))
    if wrong := [pair for pair, word in zip(pairs, words, strict=True) if word in unknown or "=" not in pair]:
        parser.error(f"--for {log}: '{wrong[0]}' is not OPTION=VALUE, with ambient or an option for reading a log")
    return options


def _signals(group: Any, required: bool = False) -> None:
    group.add_argument("--dbc", type=Path, required=required, metavar="FILE", help="the bus's DBC file")
    group.add_argument("--map", type=Path, metavar="FILE.toml", help="the pack's signals; without it, one is suggested")


def _can(parser: argparse.ArgumentParser) -> None:
    add = (group := parser.add_argument_group("bus")).add_argument
    _signals(group, required=True)
    _current_sign(group)
    add("--interface", metavar="NAME", help="python-can's, such as socketcan or slcan (default: its configuration)")
    add("--channel", metavar="NAME", help="such as can0 or /dev/ttyACM0")
    add("--bitrate", type=int, metavar="N")
    add("--bus-option", action="append", metavar="NAME=VALUE", help="any other argument of the interface")
    _flag(group, "--transmit", "send the estimates as frames; otherwise it only listens")
    add("--out-dbc", type=Path, metavar="FILE", help="a copy of p2d-bms.dbc with other identifiers")
    _client(parser).add_argument("--id", help=f"send as this id (default: {DEFAULT_ID})")


def _endpoints(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("daemon")
    for name, default in vars(Endpoints()).items():
        group.add_argument(f"--{name}", metavar="ENDPOINT", help=f"default: {default}")
    group.add_argument("--secret-key", type=Path, metavar="FILE", help="this side's own CURVE key")
    return group


def _client(parser: argparse.ArgumentParser, timeout_s: float | None = None, awaited: str = "an answer") -> Any:
    group = _endpoints(parser)
    group.add_argument("--server-key", type=Path, metavar="FILE", help="the daemon's public CURVE key")
    if timeout_s:
        text = f"how long to wait for {awaited} (default: {timeout_s:g})"
        group.add_argument("--timeout", type=float, default=timeout_s, metavar="SECONDS", help=text)
    return group


def _serve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE.toml", help="these options, as keys; a given option wins")
    _estimator(parser)
    add = (group := _endpoints(parser)).add_argument
    _current_sign(group)
    add("--allowed-clients", type=Path, nargs="+", metavar="PATH", help="public keys, or folders of .key files")
    _switch(group, "--insecure", "allow an address off loopback without CURVE")
    add = parser.add_argument_group("operation").add_argument
    add("--state", type=Path, metavar="DIR", help="keep checkpoints here, and resume from them")
    add("--checkpoint-period", type=float, metavar="SECONDS", help="default: 5")
    add("--record", type=Path, metavar="DIR", help="record the incoming samples here, for `replay`")
    add("--record-max-mb", type=float, metavar="MB", help="the oldest are deleted past this (default: 256)")
    add("--metrics", metavar="[HOST:]PORT", help="serve Prometheus metrics")
    add("--silence", type=float, metavar="SECONDS", help="raise an event for an id this quiet (default: 5)")
    add("--string-cells", type=int, nargs="+", metavar="N", help="build for strings of this size before starting")
    parser.set_defaults(actions=parser._actions, ids={})


def _results(parser: argparse.ArgumentParser, out: str | None = None, report: bool = False) -> Any:
    group = parser.add_argument_group("results")
    if out:
        group.add_argument("--out", type=Path, metavar="FILE", help=out)
    if report:
        group.add_argument("--report", type=Path, metavar="FILE.html", help="write a self-contained page of plots")
    _flag(group, "--json", "print one JSON object")
    return group


def _life(parser: argparse.ArgumentParser) -> None:
    add, extremes = parser.add_argument, Extremes()
    text = "results of `replay`, or a table of soh or capacity_ah by cycles or time_s; or a folder or pattern of them"
    add("tables", nargs="+", metavar="TABLE", help=text)
    add("--end", type=float, default=DEFAULT_END, metavar="SOH", help="the end of life (default: %(default)g)")
    add("--capacity", type=float, metavar="AH", help="a new cell's, for capacity_ah (default: each cell's first)")
    add("--sheet", metavar="NAME", help="of a workbook, or a file in a zip archive")
    for name, default, side in (("hot", extremes.hot_c, "above"), ("cold", extremes.cold_c, "below")):
        text = f"time {side} this temperature counts as {name} (default: {default:g})"
        add(f"--{name}", type=float, default=default, metavar="C", help=text)
    _results(parser, report=True)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    arguments = _build().parse_args(argv)
    if getattr(arguments, "config", None):
        config.apply(arguments.config, arguments.actions, arguments)
    return arguments


def _build() -> argparse.ArgumentParser:
    root = _Parser(prog="p2d-bms", description="Live battery state estimation with the full thermal P2D model.")
    root.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False)

    demo = command("demo", "start a daemon, stream a bundled drive cycle through it, and write a report")
    demo.add_argument("log", nargs="?", default="us06", metavar="LOG", help="a bundled log (default: us06)")
    demo.add_argument("--speed", type=float, default=400.0, metavar="X", help="times real time (default: 400)")
    _results(demo, "write the estimates as CSV or .parquet", report=True)
    demo.set_defaults(report=Path("p2d-bms-demo.html"), true_soc=None)

    _serve(command("serve", "run the daemon"))

    _can(command("can", "bridge a CAN bus and a daemon: frames in as samples, and estimates out as frames"))

    keys = command("keys", "make a pair of CURVE keys, for a daemon or a client")
    keys.add_argument("name", type=Path, metavar="NAME", help="writes NAME.key and NAME.key_secret")
    _results(keys)

    replay = command("replay", "run a log through the estimator, in this process or in a daemon")
    text = "a file, folder, pattern or daemon's recording; or bundled: udds, us06, dst, cold, fast-charge, string"
    replay.add_argument("logs", nargs="+", metavar="LOG", help=text)
    many = replay.add_argument_group("many logs")
    _flag(many, "--by-folder", "each folder is one vehicle, whose state is carried from file to file")
    many.add_argument("--jobs", type=int, default=1, metavar="N", help="work in this many processes")
    many.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster instead")
    _flag(many, "--redo", "replay the logs that are done already too, as after an upgrade")
    text = "the SOH to which --by-folder forecasts the life left (default: %(default)g)"
    many.add_argument("--end-of-life", type=float, default=DEFAULT_END, metavar="SOH", help=text)
    _estimator(replay, reads_logs=True)
    _reading(replay)
    results = _results(
        replay, "write the estimates as CSV or .parquet; with several logs, this and --report name folders", report=True
    )
    results.add_argument("--format", choices=("csv", "parquet"), help="of --out (default: by its name, or csv)")
    results.add_argument("--true-soc", type=float, metavar="X", help="the log's true starting SOC, to score against")
    daemon = _client(replay, 300, "an answer, for a cluster's worker, or for a vehicle that another run has locked")
    _flag(daemon, "--connect", "feed a running daemon; its own model options apply")
    daemon.add_argument("--speed", type=float, metavar="X", help="times real time (default, or 0: flat out)")
    daemon.add_argument("--id", help=f"send as this id, or take it from a recording (default: {DEFAULT_ID})")
    _flag(daemon, "--reset", "drop the daemon's state for the id first")

    _life(command("life", "forecast when SOH reaches an end, from results of `replay` or a table of capacities"))

    watch = command("watch", "follow a daemon's estimates: a live table on a terminal, JSON Lines into a pipe")
    watch.add_argument("--id", help="only this id")
    watch.add_argument("--count", type=int, metavar="N", help="stop after N estimates")
    _flag(watch, "--json", "print JSON Lines on a terminal too")
    _client(watch)

    status = command("status", "ask a running daemon how it is")
    _results(status)
    _client(status, timeout_s=3)

    simulate = command("simulate", "charge or discharge at a constant current to the cut-off voltage")
    direction = simulate.add_mutually_exclusive_group(required=True)
    direction.add_argument("--discharge", metavar="RATE", help="such as 1C, C/20 or 2.5A")
    direction.add_argument("--charge", metavar="RATE")
    stepping = simulate.add_mutually_exclusive_group()
    stepping.add_argument("--dt", type=float, default=10.0, metavar="SECONDS", help="time between rows (default: 10)")
    _flag(stepping, "--adaptive", "give a row for each of the solver's steps")
    _flag(simulate, "--as-published", "keep the two terms of Han et al. that break conservation")
    _model(simulate, "full for a discharge, empty for a charge")
    _results(simulate, "write each row as CSV or .parquet", report=True)

    inspect = command("inspect", "show how a log is read")
    inspect.add_argument("log", metavar="LOG")
    _reading(inspect)
    _results(inspect, "write the log in the Battery Data Format, as CSV or .parquet", report=True)

    fit = command("fit", "fit a cell to measured logs")
    _fit(fit)
    _results(fit, report=True).add_argument(
        "--out", type=Path, required=True, metavar="CELL.json", help="the BPX file to write"
    )

    export = command("export", "write the estimator for one cell file as a package of C99, for firmware")
    _estimator(export, runs=False)
    add = _results(export).add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    add("--cells", type=int, default=1, metavar="N", help="in series, each with a voltage of its own (default: 1)")
    add("--prefix", default="p2d", metavar="NAME", help="of the C names and files (default: p2d)")

    cells = command("cells", "list the built-in cells, or check and summarise one")
    cells.add_argument("cell", nargs="?", metavar="CELL", help="a built-in name or a BPX file")
    _results(cells, report=True)
    return root
