"""`p2d-bms demo`: a real daemon in a second process, fed over ZeroMQ."""

from __future__ import annotations

import logging
import signal
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from p2d_bms.cli import options
from p2d_bms.cli.replay_one import print_summary, replay_into
from p2d_bms.daemon.client import Client
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.errors import InputError
from p2d_bms.live.records import DEFAULT_ID
from p2d_bms.logs import bundled
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.replay.sources import with_insides

log = logging.getLogger(__name__)

_START_S = 300.0  # the longest wait for the daemon to start
_WRONG_BY = 0.3  # the error of the starting SOC that the daemon is given
# Voltages are withheld for this long, since one at rest would correct the SOC before anyone saw the error.
_BLIND_S = 200.0


def run(arguments: Namespace) -> None:
    source = Log(arguments.log, LogOptions())
    if not source.bundled or source.bundled.soc is None:
        raise InputError(f"the demo plays a single cell's bundled log, such as us06; `replay` takes {arguments.log}")
    check_outputs([arguments.out, arguments.report])
    options.speed(arguments)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemon is stopped too
    true_soc = source.bundled.soc
    wrong_soc = round(true_soc + (-_WRONG_BY if true_soc > 0.5 else _WRONG_BY), 2)
    log.info("Starting a daemon for %s; the first start takes some seconds to compile.", bundled.CELL)
    log.info("It is told SOC %g, but the simulated cell is at %g.", wrong_soc, true_soc)

    # Sockets in a folder of its own keep the demo clear of any daemon that is already running.
    with tempfile.TemporaryDirectory(prefix="p2d-") as folder, Path(folder, "log").open("w+") as daemon_log:
        endpoints = Endpoints(*(f"ipc://{folder}/{name}" for name in vars(Endpoints())))
        command = [
            sys.executable,
            "-m",
            "p2d_bms",
            "serve",
            "--cell",
            bundled.CELL,
            f"--soc={wrong_soc}",
            f"--soc-std={_WRONG_BY}",
        ]
        command += [f"--{name}={endpoint}" for name, endpoint in vars(endpoints).items()]
        with subprocess.Popen(command, stderr=daemon_log) as daemon, Client(endpoints, timeout_s=300) as client:
            try:
                client.subscribe(DEFAULT_ID)
                status = _await_start(client, daemon)
                if status is None:
                    daemon_log.seek(0)
                    raise InputError(f"the demo's daemon did not start:\n{daemon_log.read()}")
                log.info("Voltages are withheld for the first %g s; watch SOC converge when they come.", _BLIND_S)
                samples = (
                    block | {"voltage_v": np.where(block["time_s"] < _BLIND_S, np.nan, block["voltage_v"])}
                    for block in with_insides(source.blocks(), source.rows)
                )
                print_summary(replay_into(client, status, source, samples, DEFAULT_ID, arguments), arguments)
            finally:
                daemon.terminate()


def _await_start(client: Client, daemon: subprocess.Popen[bytes]) -> dict[str, Any] | None:
    deadline = time.monotonic() + _START_S
    while daemon.poll() is None and time.monotonic() < deadline:
        if received := client.receive(0.2):
            return received[1]
    return None
