"""The CAN bridge under load, over slcan on a pseudo-terminal: frames a second, and whether any charge is lost.

    python -m benchmarks.bridge [FRAMES_A_SECOND] [SECONDS]

The baseline is python-can alone, which only receives the same frames.
"""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgpack

from benchmarks.common import hardware, print_table, served
from tests.can import bus

RECEIVER = """import can, itertools, signal, sys
signal.signal(signal.SIGTERM, signal.default_int_handler)
with can.Bus(sys.argv[1], "slcan", sleep_after_open=0) as bus:
    count = itertools.count()
    try:
        for _ in zip(bus, count): pass
    except KeyboardInterrupt:
        print("after", next(count), "frames", file=sys.stderr)"""


@contextmanager
def pack(link: Path, rate: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Start the simulated pack. Yield its process, and a dict that follows its latest true values."""
    truth: dict[str, Any] = {}
    with subprocess.Popen([sys.executable, "-m", "tests.can.bus", link, str(rate)], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        threading.Thread(target=lambda: [truth.update(json.loads(line)) for line in process.stdout]).start()
        yield process, truth
        process.kill()


def measure(command: list[Any], link: Path, rate: int, seconds: float) -> tuple[dict[str, Any], int, float]:
    """Return the pack's true values, the number of frames received, and the receiver's share of a core."""
    with pack(link, rate) as (sender, truth), subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as receiver:

        def used_s() -> float:
            return sum(map(int, Path(f"/proc/{receiver.pid}/stat").read_text().split()[13:15])) / os.sysconf(
                "SC_CLK_TCK"
            )

        while not truth.get("frames"):
            time.sleep(0.01)
        before = used_s()
        time.sleep(seconds)
        share, behind = (used_s() - before) / seconds, truth["unsent"]
        sender.send_signal(signal.SIGUSR1)
        time.sleep(2)
        receiver.terminate()
        return truth | {"unsent": behind}, int(re.search(r"after (\d+) frames", receiver.communicate()[1])[1]), share


def main(rate: int, seconds: float, folder: Path) -> None:
    print(hardware())
    link = folder / "tty"
    truth, frames, share = measure([sys.executable, "-c", RECEIVER, link], link, rate, seconds)
    rows = [["python-can alone", truth["frames"], frames, truth["unsent"], 100 * share, ""]]
    with served("--string-cells", str(bus.CELLS)) as daemon:
        endpoints = f"--samples={daemon.endpoints[0]}", f"--estimates={daemon.endpoints[1]}"
        interface = "--interface=slcan", f"--channel={link}", "--bus-option=sleep_after_open=0", "--transmit"
        command = [sys.executable, "-m", "p2d_bms", "can", *bus.files(folder), *interface, *endpoints]
        truth, frames, share = measure(command, link, rate, seconds)
        charge_as, last_s = 0.0, None
        while daemon.subscriber.poll(200):
            if "soc" in (estimate := msgpack.unpackb(daemon.subscriber.recv_multipart()[1])):
                charge_as += estimate["current_a"] * (estimate["time_s"] - (last_s or estimate["time_s"]))
                last_s = estimate["time_s"]
    charges = f"{charge_as:.2f} of {truth['charge_as']:.2f}"
    rows.append(["The bridge, transmitting", truth["frames"], frames, truth["unsent"], 100 * share, charges])
    heading = [
        f"{rate} frames a second",
        "Sent",
        "Received",
        "Bytes held up",
        "% of a core",
        "A s that the daemon counted",
    ]
    print_table(heading, rows)


if __name__ == "__main__":
    given = [*map(int, sys.argv[1:])]
    with tempfile.TemporaryDirectory() as temporary:
        main(*given, *(4000, 60)[len(given) :], Path(temporary))
