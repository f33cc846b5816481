"""Every command, with the options that are its own. Each option's help ends in "(default: ...)" or "(required)"."""

from __future__ import annotations

import argparse
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from p2d_bms.cells.cell import ANODES
from p2d_bms.cli import config, options
from p2d_bms.cli import option_groups as shared
from p2d_bms.life.options import DEFAULT_END, Extremes
from p2d_bms.limits.bounds import RATED_C
from p2d_bms.live.records import CHARGE_POSITIVE, DEFAULT_ID
from p2d_bms.logs.bundled import bundled, shipped


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # This error would repeat the password.
        if re.match(r"unrecognized arguments:.* (--password|--pw|-P)(?![\w-])", message):
            message = "no password is taken on the command line, where others could read it. Give --password-file"
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


class _Formatter(argparse.HelpFormatter):
    """Never breaks a line at a hyphen, which would split the name of an option or a cell."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version  # slow to import

        print(f"p2d-bms {version('p2d-bms')}")
        parser.exit()


class _ExampleMap(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, _: object, name: object, *__: object) -> NoReturn:
        print((shipped("service") / f"maps/mqtt-{name}.toml").read_text(encoding="utf-8"), end="")
        parser.exit()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    arguments = build().parse_args(argv)
    if getattr(arguments, "config", None):
        config.apply(arguments.config, arguments.actions, arguments)
    return arguments


def own_options(log: str, pairs: list[str], common: argparse.Namespace) -> argparse.Namespace:
    """Return the options of one log of a fit: the common ones, and over them the `pairs` that follow `--for LOG`."""
    parser = _Parser(prog="p2d-bms fit", add_help=False, allow_abbrev=False)
    parser.add_argument("--ambient", dest="own_ambient", type=float)
    shared.reading(parser)
    words = [f"--{name.replace('_', '-')}={value}" for name, _, value in (pair.partition("=") for pair in pairs)]
    own, unknown = parser.parse_known_args(words, argparse.Namespace(**vars(common)))
    if wrong := [pair for pair, word in zip(pairs, words, strict=True) if word in unknown or "=" not in pair]:
        parser.error(f"--for {log}: '{wrong[0]}' is not OPTION=VALUE, with ambient or an option for reading a log")
    return own


def build() -> argparse.ArgumentParser:
    root = _Parser(
        prog="p2d-bms",
        description="Live battery state estimation with the full thermal P2D model.",
        epilog="`p2d-bms COMMAND --help` lists a command's options. `p2d-bms demo` is a good first one to try.",
        formatter_class=_Formatter,
    )
    root.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")

    def command(usage: str, text: str) -> argparse.ArgumentParser:
        """Add a command. `usage` is its name, followed by its arguments and the options that it requires."""
        return commands.add_parser(
            usage.split()[0],
            usage=f"{root.prog} {usage} [options]",
            help=text,
            description=text[0].upper() + text[1:] + ".",
            formatter_class=_Formatter,
            allow_abbrev=False,
        )

    _demo(command("demo [LOG]", "stream a bundled drive cycle through a daemon, show it live, and write a report"))
    _inspect(command("inspect LOG", "show how a log is read"))
    _fit(command("fit LOG... --out CELL.json", "fit a cell to measured logs"))
    _cells(command("cells [CELL]", "list the built-in cells, or check and summarise one"))
    _simulate(command("simulate (--discharge RATE | --charge RATE)", "run a constant current to the cut-off voltage"))
    _replay(command("replay LOG...", "run a log through the estimator, in this process or in a daemon"))
    _life(command("life TABLE...", "forecast when SOH reaches an end, from results of `replay` or measured capacities"))
    _serve(command("serve", "run the daemon"))
    _watch(command("watch", "follow a daemon's estimates on a live page, on a terminal, or as JSON Lines in a pipe"))
    _status(command("status", "ask a running daemon how it is"))
    _reset(command("reset ID", "drop a running daemon's state for one id, with all that it has learned"))
    _keys(command("keys NAME", "make a pair of CURVE keys, for a daemon or a client"))
    _can(command("can --dbc FILE", "bridge a CAN bus and a daemon: frames in as samples, and estimates out as frames"))
    _mqtt(command("mqtt --broker HOST:PORT --map FILE.toml", "bridge a daemon and MQTT, for Home Assistant too"))
    _export(command("export --out PATH", "write the estimator for one cell file as C99 for firmware, or as an FMU"))
    return root


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    cycles = ", ".join(name for name, log in bundled().items() if log.soc is not None)
    add("log", nargs="?", default="us06", metavar="LOG", help=f"a bundled log: {cycles} (default: %(default)s)")
    text = (
        "play at this many times real time; 0 is as fast as possible (default: "
        f"{options.DEMO_SHOWN_SPEED:g} if the page is open or --web is given, and else {options.DEMO_SPEED:g})"
    )
    add("--speed", type=float, metavar="X", help=text)
    text = f"serve the live page at this address (default: a free port on {options.LOOPBACK})"
    add("--web", nargs="?", const=str(options.PAGE_PORT), metavar="[HOST:]PORT", help=text)
    shared.results(parser, shared.ESTIMATES_FILE, report=Path("p2d-bms-demo.html"))
    parser.set_defaults(true_soc=None)


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help=f"a file, or a bundled log: {', '.join(bundled())}")
    shared.results(parser, "convert the log to the Battery Data Format, as CSV or .parquet", report=True)
    shared.reading(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="cycles, pulses, charges or drives, and best a slow discharge too")
    add("--cell", metavar="NAME_OR_FILE", help="the cell to start from (default: the nearest built-in)")
    text = "the ambient temperature in °C, for logs that hold no temperature (default: the starting cell's)"
    add("--ambient", type=float, metavar="C", help=text)
    text = (
        "give one log its own ambient or options for reading, as in --for cold.csv ambient=0 current-column=3; may be "
        "repeated (default: all logs share the options)"
    )
    add("--for", dest="own", action="append", nargs="+", default=[], metavar=("LOG", "OPTION=VALUE"), help=text)
    add = shared.results(parser, report=True).add_argument
    add("--out", type=Path, required=True, metavar="CELL.json", help="the BPX file to write (required)")
    add = parser.add_argument_group("from the data sheet, for one cell; the cell file keeps them").add_argument
    add("--min-voltage", type=float, metavar="V", help="the lower cut-off (default: where the logs' discharges end)")
    add("--max-voltage", type=float, metavar="V", help="the upper cut-off (default: where the logs' charges end)")
    text = "the nominal capacity, which sizes the cell where no log runs from full to empty (default: from the logs)"
    add("--capacity", type=float, metavar="AH", help=text)
    for way in ("charge", "discharge"):
        text = f"the current that the {way} limit never exceeds (default: {RATED_C}C)"
        add(f"--rated-{way}", type=float, metavar="A", help=text)
    add("--anode", choices=ANODES, help="the anode's material (default: that of --cell, or told from the voltages)")
    shared.reading(parser)


def _cells(parser: argparse.ArgumentParser) -> None:
    text = "a built-in cell's name, or a BPX file (default: list the built-in cells)"
    parser.add_argument("cell", nargs="?", metavar="CELL", help=text)
    shared.results(parser, report=True)


def _simulate(parser: argparse.ArgumentParser) -> None:
    direction = parser.add_mutually_exclusive_group(required=True)
    for way, other in (("discharge", "charge"), ("charge", "discharge")):
        text = f"{way} at this rate, such as 1C, C/20 or 2.5A (required, or else --{other})"
        direction.add_argument(f"--{way}", metavar="RATE", help=text)
    stepping = parser.add_mutually_exclusive_group()
    text = "the time between rows (default: %(default)g)"
    stepping.add_argument("--dt", type=float, default=10.0, metavar="SECONDS", help=text)
    shared.flag(stepping, "--adaptive", "give a row for each of the solver's steps instead")
    shared.flag(parser, "--as-published", "keep the two terms of Han et al. that break conservation")
    shared.model(parser, "full for a discharge, empty for a charge", "the cell file's")
    shared.results(parser, "write the rows as CSV, or as Parquet if the name ends in .parquet", report=True)


def _replay(parser: argparse.ArgumentParser) -> None:
    text = f"a file, folder, pattern or daemon's recording, or a bundled log: {', '.join(bundled())}"
    parser.add_argument("logs", nargs="+", metavar="LOG", help=text)
    text = f"{shared.ESTIMATES_FILE}; with several logs, this and --report name folders"
    add = shared.results(parser, text, report=True).add_argument
    add("--format", choices=("csv", "parquet"), help="the format of --out (default: by its name, or else csv)")
    text = "the log's true starting SOC, to score the estimate against (default: known only for a bundled log)"
    add("--true-soc", type=float, metavar="X", help=text)
    shared.estimator(parser, reads_logs=True)
    shared.reading(parser)

    add = (group := parser.add_argument_group("many logs")).add_argument
    shared.flag(group, "--by-folder", "each folder is one vehicle, whose state is carried from file to file")
    add("--jobs", type=int, default=1, metavar="N", help="work in this many processes (default: %(default)d)")
    add("--scheduler", metavar="ADDRESS", help="work on this Dask cluster (default: on this machine)")
    shared.flag(group, "--redo", "also replay the logs that are done already, as after an upgrade")
    text = "the SOH to which --by-folder forecasts the life left (default: %(default)g)"
    add("--end-of-life", type=float, default=DEFAULT_END, metavar="SOH", help=text)

    awaited = "the daemon, for a cluster's worker, or for a vehicle that another run has locked"
    add = (group := shared.client(parser, 300, awaited)).add_argument
    shared.flag(group, "--connect", "feed a running daemon, whose own model options then apply")
    text = "with --connect, play at this many times real time (default: 0, as fast as possible)"
    add("--speed", type=float, metavar="X", help=text)
    text = f"send as this id, or take this id from a recording (default: a recording's only id, or else {DEFAULT_ID})"
    add("--id", help=text)
    shared.flag(group, "--reset", "with --connect, drop the daemon's state for the id first")


def _life(parser: argparse.ArgumentParser) -> None:
    add, extremes = parser.add_argument, Extremes()
    text = "results of `replay`, or a table of soh or capacity_ah by cycles or time_s; or a folder or pattern of them"
    add("tables", nargs="+", metavar="TABLE", help=text)
    text = "the SOH at the end of life (default: %(default)g)"
    add("--end", type=float, default=DEFAULT_END, metavar="SOH", help=text)
    text = "a new cell's capacity, for a table of capacity_ah (default: each cell's first)"
    add("--capacity", type=float, metavar="AH", help=text)
    add("--sheet", metavar="NAME", help="which sheet of a workbook, or file in a zip archive (default: detected)")
    for name, default, side in (("hot", extremes.hot_c, "above"), ("cold", extremes.cold_c, "below")):
        text = f"time {side} this temperature, in °C, counts as {name} (default: %(default)g)"
        add(f"--{name}", type=float, default=default, metavar="C", help=text)
    shared.results(parser, report=True)


def _serve(parser: argparse.ArgumentParser) -> None:
    text = "a file with these options as its keys; the command line overrides it (default: none)"
    parser.add_argument("--config", type=Path, metavar="FILE.toml", help=text)
    shared.estimator(parser)
    add = (group := shared.endpoints(parser)).add_argument
    text = "with --secret-key, the clients' public keys, or folders of .key files (default: none)"
    add("--allowed-clients", type=Path, nargs="+", metavar="PATH", help=text)
    shared.switch(group, "--insecure", "allow an address off loopback without CURVE")
    shared.current_sign(group)
    add = parser.add_argument_group("operation").add_argument
    text = "keep checkpoints in this folder, and resume from them (default: none, so a restart loses the state)"
    add("--state", type=Path, metavar="DIR", help=text)
    text = f"the time between checkpoints (default: {options.CHECKPOINT_PERIOD_S:g})"
    add("--checkpoint-period", type=float, metavar="SECONDS", help=text)
    add("--record", type=Path, metavar="DIR", help="record the samples in this folder, for `replay` (default: none)")
    text = f"delete the oldest recordings beyond this size (default: {options.RECORD_MAX_MB:g})"
    add("--record-max-mb", type=float, metavar="MB", help=text)
    text = f"serve Prometheus metrics, on {options.LOOPBACK} unless a host is given (default: off)"
    add("--metrics", metavar="[HOST:]PORT", help=text)
    text = f"raise an event for an id that has been quiet for this long (default: {options.SILENCE_S:g})"
    add("--silence", type=float, metavar="SECONDS", help=text)
    text = "compile for strings of these sizes before starting (default: at a string's first sample)"
    add("--string-cells", type=int, nargs="+", metavar="N", help=text)
    parser.set_defaults(actions=parser._actions, ids={})


def _watch(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = (
        f"serve the live page instead, on {options.LOOPBACK} unless a host is given; alone, this takes port "
        f"{options.PAGE_PORT}, and 0 takes a free one (default: off)"
    )
    add("--web", nargs="?", const=str(options.PAGE_PORT), metavar="[HOST:]PORT", help=text)
    add("--id", help="show only this id (default: all)")
    add("--count", type=int, metavar="N", help="stop after N estimates (default: run until stopped)")
    shared.flag(parser, "--json", "print JSON Lines on a terminal too")
    shared.client(parser)


def _status(parser: argparse.ArgumentParser) -> None:
    shared.results(parser)
    shared.client(parser, timeout_s=3)


def _reset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID", help=f"as `status` lists it; samples without an id have '{DEFAULT_ID}'")
    shared.results(parser)
    shared.client(parser, timeout_s=3)


def _keys(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", type=Path, metavar="NAME", help="the keys are written to NAME.key and NAME.key_secret")
    shared.results(parser)


def _can(parser: argparse.ArgumentParser) -> None:
    add = (group := parser.add_argument_group("bus")).add_argument
    shared.signals(group, required=True)
    shared.current_sign(group, f"as the map says, or else {CHARGE_POSITIVE}")
    configured = "(default: from python-can's configuration)"
    add("--interface", metavar="NAME", help=f"python-can's interface, such as socketcan or slcan {configured}")
    add("--channel", metavar="NAME", help=f"the interface's channel, such as can0 or /dev/ttyACM0 {configured}")
    add("--bitrate", type=int, metavar="N", help=f"bits a second, for an interface that sets its own {configured}")
    text = "any other argument of the interface; may be repeated (default: none)"
    add("--bus-option", action="append", metavar="NAME=VALUE", help=text)
    shared.flag(group, "--transmit", "send the estimates as frames, instead of only listening")
    text = "with --transmit, a copy of p2d-bms.dbc that has other identifiers (default: p2d-bms.dbc itself)"
    add("--out-dbc", type=Path, metavar="FILE", help=text)
    shared.client(parser).add_argument("--id", help=f"send the samples as this id (default: {DEFAULT_ID})")


def _mqtt(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--broker", required=True, metavar="HOST:PORT", help="the MQTT broker's address (required)")
    add("--map", type=Path, required=True, metavar="FILE.toml", help="the topics of the pack's readings (required)")
    text = "print a map to start from, and exit: %(choices)s (default: run the bridge)"
    add("--example", action=_ExampleMap, choices=("esphome-jk-bms", "json"), metavar="NAME", help=text)
    add = (group := parser.add_argument_group("login and TLS")).add_argument
    add("--username", metavar="NAME", help="log in as this user (default: anonymous)")
    text = "a file with the password (default: systemd's credential mqtt-password, or else P2D_BMS_MQTT_PASSWORD)"
    add("--password-file", type=Path, metavar="FILE", help=text)
    shared.flag(group, "--tls", "use TLS, and verify the broker's certificate; any of the next three implies it")
    text = "the certificate of the authority that signed the broker's (default: those that the system trusts)"
    add("--ca-file", type=Path, metavar="FILE", help=text)
    add("--cert-file", type=Path, metavar="FILE", help="the bridge's own certificate (default: none)")
    add("--key-file", type=Path, metavar="FILE", help="that certificate's key (default: it is in --cert-file)")
    add("--client-id", metavar="NAME", help="the bridge's name at the broker (default: made from --out-topic)")
    add = (group := parser.add_argument_group("publishing")).add_argument
    add("--out-topic", metavar="TOPIC", help="publish the estimates below this topic (default: p2d-bms/ID)")
    text = "where Home Assistant looks for devices (default: %(default)s)"
    add("--discovery-prefix", default="homeassistant", metavar="TOPIC", help=text)
    shared.flag(group, "--no-discovery", "do not announce the sensors to Home Assistant")
    shared.client(parser).add_argument("--id", help=f"send the samples as this id (default: {DEFAULT_ID})")


def _export(parser: argparse.ArgumentParser) -> None:
    add = (group := shared.results(parser)).add_argument
    add("--out", type=Path, required=True, metavar="PATH", help="the folder to write, or the FILE.fmu (required)")
    shared.flag(group, "--fmu", "write an FMI 2.0 co-simulation FMU, as for Simulink or FMPy; it needs a C compiler")
    text = "the cells in series, each with a voltage of its own (default: %(default)d)"
    add("--cells", type=int, default=1, metavar="N", help=text)
    add("--prefix", default="p2d", metavar="NAME", help="the prefix of the C names and files (default: %(default)s)")
    shared.estimator(parser, runs=False)
