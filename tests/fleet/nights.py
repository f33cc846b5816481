"""A fleet of tiny simulated logs, and its nightly run in this process."""

import contextlib
import io
import json
import logging
from types import SimpleNamespace
from unittest import mock

from p2d_bms.cli import main

OPTIONS = "--cell=lg-m50", "--limit-period=900", "--json"
ROWS = 5  # in each log


def write_day(path, day, current_a=-2.0):
    """Write the log of one day, which carries on from that of the day before."""
    times = [30 * (ROWS * day + row) for row in range(ROWS)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("time_s,current_a,voltage_v\n" + "".join(f"{t},{current_a},{3.9 - t / 2e4:.4f}\n" for t in times))
    return path


def run(*arguments, status=0):
    """Run a command here, which saves the start of a process, and return its JSON and its messages."""
    out, err = io.StringIO(), io.StringIO()
    logger = logging.getLogger("p2d_bms")
    with (
        mock.patch.multiple(logger, handlers=[], propagate=logger.propagate, level=logger.level),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        assert main([*map(str, arguments)]) == status, err.getvalue()
    return SimpleNamespace(**json.loads(out.getvalue() or "{}"), said=err.getvalue())


def night(logs, out, *options, status=0):
    return run("replay", logs, "--by-folder", *OPTIONS, "--out", out, *options, status=status)


def results(out):
    """Return the content of every file of results, and of any draft."""
    found = [path for path in out.rglob("*") if path.suffix in (".csv", ".partial")]
    return {str(path.relative_to(out)): path.read_bytes() for path in found}
