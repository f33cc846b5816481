"""Every command and option. An option that is not given is None, so that a default can come from elsewhere."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from p2d_bms.daemon.protocol import DEFAULT_ID, Endpoints
from p2d_bms.records import CHARGE_POSITIVE, DISCHARGE_POSITIVE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


def _flag(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action="store_true", default=None, help=text)


def _model(parser: argparse.ArgumentParser, soc_default: str) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument("--cell", metavar="NAME_OR_FILE", help="han2021, lg-m50 (the default) or a BPX file")
    group.add_argument("--soc", type=float, metavar="X", help=f"starting SOC, 0 to 1 (default: {soc_default})")
    group.add_argument("--ambient", type=float, metavar="C", help="ambient temperature (default: the cell's)")
    group.add_argument("--heat-transfer", type=float, metavar="H", help="W/(m² K) at the cell's outer surface")
    _flag(group, "--isothermal", "hold the cell at ambient")
    group.add_argument("--mesh", metavar="NEG,SEP,POS,SHELLS", help="default: 10,5,10,10")
    return group


def _estimator(parser: argparse.ArgumentParser) -> None:
    group = _model(parser, "from the first voltage")
    group.add_argument("--soc-std", type=float, metavar="X", help="uncertainty of --soc (default: 0.02)")
    _flag(group, "--open-loop", "compare measurements with the model, but never correct it")
    group.add_argument(
        "--current-sign",
        choices=(CHARGE_POSITIVE, DISCHARGE_POSITIVE),
        help="of the incoming current (default: charge-positive, as estimates always are)",
    )


def _endpoints(parser: argparse.ArgumentParser, timeout_s: float | None = None) -> Any:
    group = parser.add_argument_group("daemon")
    for name, default in vars(Endpoints()).items():
        group.add_argument(f"--{name}", metavar="ENDPOINT", help=f"default: {default}")
    if timeout_s:
        text = f"how long to wait for the daemon (default: {timeout_s:g})"
        group.add_argument("--timeout", type=float, default=timeout_s, metavar="SECONDS", help=text)
    return group


def _results(parser: argparse.ArgumentParser, out: str | None = None, report: bool = False) -> Any:
    group = parser.add_argument_group("results")
    if out:
        group.add_argument("--out", type=Path, metavar="FILE", help=out)
    if report:
        group.add_argument("--report", type=Path, metavar="FILE.html", help="write a self-contained page of plots")
    _flag(group, "--json", "print one JSON object")
    return group


def build_parser() -> argparse.ArgumentParser:
    root = _Parser(prog="p2d-bms", description="Live battery state estimation with the full thermal P2D model.")
    root.add_argument("--version", action="version", version=f"p2d-bms {version('p2d-bms')}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False)

    demo = command("demo", "start a daemon, stream a bundled drive cycle through it, and write a report")
    demo.add_argument("log", nargs="?", default="us06", metavar="LOG", help="a bundled log (default: us06)")
    demo.add_argument("--speed", type=float, default=400.0, metavar="X", help="times real time (default: 400)")
    _results(demo, "write the estimates as CSV", report=True)
    demo.set_defaults(report=Path("p2d-bms-demo.html"), true_soc=None)

    serve = command("serve", "run the daemon")
    _estimator(serve)
    _endpoints(serve)

    replay = command("replay", "run a log through the estimator, in this process or in a daemon")
    replay.add_argument("log", metavar="LOG", help="a file, or a bundled log: udds, us06, dst, cold, fast-charge")
    _estimator(replay)
    results = _results(replay, "write the estimates as CSV", report=True)
    results.add_argument("--true-soc", type=float, metavar="X", help="the log's true starting SOC, to score against")
    daemon = _endpoints(replay, timeout_s=30)
    _flag(daemon, "--connect", "feed a running daemon; its own model options apply")
    daemon.add_argument("--speed", type=float, metavar="X", help="times real time (default, or 0: flat out)")
    daemon.add_argument("--id", help=f"send as this id (default: {DEFAULT_ID})")
    _flag(daemon, "--reset", "drop the daemon's state for the id first")

    watch = command("watch", "follow a daemon's estimates: a live table on a terminal, JSON Lines into a pipe")
    watch.add_argument("--id", help="only this id")
    watch.add_argument("--count", type=int, metavar="N", help="stop after N estimates")
    _flag(watch, "--json", "print JSON Lines on a terminal too")
    _endpoints(watch)

    status = command("status", "ask a running daemon how it is")
    _results(status)
    _endpoints(status, timeout_s=3)

    simulate = command("simulate", "charge or discharge at a constant current to the cut-off voltage")
    direction = simulate.add_mutually_exclusive_group(required=True)
    direction.add_argument("--discharge", metavar="RATE", help="such as 1C, C/20 or 2.5A")
    direction.add_argument("--charge", metavar="RATE")
    stepping = simulate.add_mutually_exclusive_group()
    stepping.add_argument("--dt", type=float, default=10.0, metavar="SECONDS", help="fixed step (default: 10)")
    _flag(stepping, "--adaptive", "choose each step from its error")
    _flag(simulate, "--as-published", "keep the two terms of Han et al. that break conservation")
    _model(simulate, "full for a discharge, empty for a charge")
    _results(simulate, "write each step as CSV", report=True)

    cells = command("cells", "list the built-in cells, or check and summarise one")
    cells.add_argument("cell", nargs="?", metavar="CELL", help="a built-in name or a BPX file")
    _results(cells)
    return root
