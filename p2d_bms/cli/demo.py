"""`p2d-bms demo`: a real daemon in a second process, fed over ZeroMQ and shown on the live page."""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import webbrowser
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from p2d_bms.cli import options
from p2d_bms.cli.replay_one import print_summary, replay_into
from p2d_bms.daemon.board import GONE_S
from p2d_bms.daemon.client import Client
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.errors import InputError
from p2d_bms.live.records import DEFAULT_ID
from p2d_bms.logs import bundled
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.replay.sources import with_insides
from p2d_bms.web.follower import Follower
from p2d_bms.web.server import PageServer

log = logging.getLogger(__name__)

_START_S = 300.0  # the longest wait for the daemon to start
_BROWSER_S = 10.0  # the longest wait for a browser that has been started to show the page
_WRONG_BY = 0.3  # the error of the starting SOC that the daemon is given
# Voltages are withheld for this long, since one at rest would correct the SOC before anyone saw the error.
_BLIND_S = 200.0
_STRING = "string"  # the bundled log of a string, which is played under this id for those who watch the page


def run(arguments: Namespace) -> None:
    source = Log(arguments.log, LogOptions())
    if not source.bundled or source.bundled.soc is None:
        raise InputError(f"the demo plays a single cell's bundled log, such as us06; `replay` takes {arguments.log}")
    check_outputs([arguments.out, arguments.report])
    options.speed(arguments)
    address = options.address("--web", arguments.web or "0", lowest_port=0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemon is stopped too
    true_soc = source.bundled.soc
    wrong_soc = round(true_soc + (-_WRONG_BY if true_soc > 0.5 else _WRONG_BY), 2)

    # Sockets in a folder of its own keep the demo clear of any daemon that is already running.
    with tempfile.TemporaryDirectory(prefix="p2d-") as folder:
        endpoints = Endpoints(*(f"ipc://{folder}/{name}" for name in vars(Endpoints())))
        with (
            Follower(partial(Client, endpoints, GONE_S), endpoints.estimates, None) as follower,
            PageServer(*address, follower) as page,
            Client(endpoints, timeout_s=300) as client,
        ):
            log.info("The live page is at %s", page.url)
            log.info("Starting a daemon for %s; the first start takes some seconds to compile.", bundled.CELL)
            log.info("It is told SOC %g, but the simulated cell is at %g.", wrong_soc, true_soc)
            with _daemon(endpoints, wrong_soc, client, Path(folder, "log")) as status:
                if not arguments.json:
                    _open_browser(page.url, follower)
                is_shown = bool(arguments.web) or follower.is_viewed()
                if arguments.speed is None:
                    arguments.speed = options.DEMO_SHOWN_SPEED if is_shown else options.DEMO_SPEED
                if is_shown:
                    log.info("The page also gets a simulated string of six cells, as the id '%s'.", _STRING)
                    threading.Thread(
                        target=_play_string, args=(endpoints, options.speed(arguments)), daemon=True
                    ).start()
                log.info("Voltages are withheld for the first %g s; watch SOC converge when they come.", _BLIND_S)
                samples = (
                    block | {"voltage_v": np.where(block["time_s"] < _BLIND_S, np.nan, block["voltage_v"])}
                    for block in with_insides(source.blocks(), source.rows)
                )
                print_summary(replay_into(client, status, source, samples, DEFAULT_ID, arguments), arguments)
                _linger(follower)


@contextmanager
def _daemon(endpoints: Endpoints, soc: float, client: Client, log_path: Path) -> Iterator[dict[str, Any]]:
    """Run a daemon, and yield its first status."""
    command = [sys.executable, "-m", "p2d_bms", "serve", f"--cell={bundled.CELL}", f"--soc={soc}"]
    command += [f"--soc-std={_WRONG_BY}", *(f"--{name}={endpoint}" for name, endpoint in vars(endpoints).items())]
    client.subscribe(DEFAULT_ID)
    with log_path.open("w") as daemon_log, subprocess.Popen(command, stderr=daemon_log) as daemon:
        try:
            deadline = time.monotonic() + _START_S
            while not (received := client.receive(0.2)):
                if daemon.poll() is not None or time.monotonic() > deadline:
                    raise InputError(f"the demo's daemon did not start:\n{log_path.read_text()}")
            yield received[1]
        finally:
            daemon.terminate()


def _open_browser(url: str, follower: Follower) -> None:
    """Open the page for a person at a desktop. Without a desktop, a text browser would take over the terminal."""
    has_desktop = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if follower.is_viewed() or not (has_desktop and sys.stdout.isatty()):
        return
    threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()  # it may wait for the browser to end
    deadline = time.monotonic() + _BROWSER_S
    while not follower.is_viewed() and time.monotonic() < deadline:
        time.sleep(0.1)


def _play_string(endpoints: Endpoints, speed: float) -> None:
    with Client(endpoints, timeout_s=300) as client, suppress(InputError):  # the daemon may stop first
        client.subscribe(_STRING)
        client.await_status()
        for _ in client.feed(Log(_STRING, LogOptions()).samples(), _STRING, speed):
            pass


def _linger(follower: Follower) -> None:
    sys.stdout.flush()
    if follower.is_viewed():
        log.info("The log has ended. Close the page, or press Ctrl-C, to end the demo.")
    with suppress(KeyboardInterrupt):
        while follower.is_viewed():
            time.sleep(0.2)
