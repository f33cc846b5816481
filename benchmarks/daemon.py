"""A real daemon over loopback TCP: start-up, latency, throughput, strings, and a soak. Linux only.

The baseline for latency and throughput is an echo that only unpacks and packs. The output is Markdown.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq

from benchmarks.common import Served, hardware, print_table, served, status_mb
from p2d_bms import Stepper, load_cell
from p2d_bms.daemon.lanes import MIN_IDS, MIN_SAMPLES

ON = ("--cell=lg-m50", "--soc=0.6")
OFF = (*ON, "--horizon=0")
WINDOW = 500  # the most unanswered samples at a time


def samples(dt: float, cells: int = 0) -> Iterator[bytes]:
    """Yield samples without end: a new random current each second, then the reverse, so that SOC returns."""
    currents = np.repeat(np.random.default_rng(0).uniform(-5, 5, 1000), round(1 / dt))
    plant, apart = Stepper(load_cell("lg-m50"), 0.6), np.random.default_rng(0).normal(0, 1e-3, cells)
    rows = [(i, *plant.step(i, dt)[:3:2]) for i in np.append(currents, -currents[::-1]).tolist()]

    def packed() -> Iterator[bytes]:
        for seq, (current, volts, celsius) in enumerate(cycle(rows)):
            readings: dict[str, Any] = {"voltage_v": volts, "temperature_c": celsius}
            if cells:
                readings = {"cell_voltages_v": (volts + apart).tolist(), "cell_temperatures_c": [celsius] * cells}
            yield msgpack.packb({"seq": seq, "time_s": seq * dt, "current_a": current, **readings})

    return packed()


def latencies_ms(daemon: Served, stream: Iterator[bytes]) -> list[float]:
    times = []
    for sample in islice(stream, 3000):
        began = time.perf_counter()
        daemon.producer.send(sample)
        daemon.subscriber.recv_multipart()
        times.append(time.perf_counter() - began)
    return (1e3 * np.percentile(times, [50, 99])).tolist()


def flat_out(daemon: Served, stream: Iterator[bytes], count: int) -> float:
    """Return the samples answered a second at full speed. Every one must be answered, in order."""
    began, answered, first = time.perf_counter(), 0, None
    for sent, sample in enumerate(islice(stream, count), 1):
        daemon.producer.send(sample)
        while sent - answered > (WINDOW if sent < count else 0):
            seq = msgpack.unpackb(daemon.subscriber.recv_multipart()[1])["seq"]
            first = seq if first is None else first
            if seq != first + answered:
                raise RuntimeError(f"the estimate for sample {first + answered} was lost")
            answered += 1
    return count / (time.perf_counter() - began)


def _echo(samples_at: str, estimates_at: str) -> None:
    with zmq.Context() as context, context.socket(zmq.PULL) as pull, context.socket(zmq.PUB) as publish:
        pull.bind(samples_at), publish.bind(estimates_at)
        while True:
            if pull.poll(100):
                publish.send_multipart([b"estimate/cell/", msgpack.packb(msgpack.unpackb(pull.recv()))])
            else:
                publish.send_multipart([b"status/", b""])


def one_cell() -> None:
    def echo(endpoints: list[str]) -> Any:
        process = multiprocessing.get_context("spawn").Process(target=_echo, args=endpoints[:2])
        process.start()
        return process

    rows = []
    for name, options, start in (
        ("Echo", (), echo),
        ("Daemon, limits off", OFF, None),
        ("Daemon, limits at each sample", ON, None),
    ):
        with served(*options, start=start) as daemon:
            stream = samples(1.0)
            rows.append(
                [
                    name,
                    *latencies_ms(daemon, stream),
                    round(np.median([flat_out(daemon, stream, 3000) for _ in range(3)])),
                ]
            )
    print_table(["One cell", "Latency, ms", "99th percentile", "Samples a second"], rows, ".3f")


def _cpu_s(pid: int) -> float:
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def strings() -> None:
    rows = []
    for name, options in (("off", OFF), ("on", ON)):
        with served(*options, "--string-cells=96") as daemon:
            stream = samples(0.1, 96)
            flat_out(daemon, stream, 20)
            began, cpu_s = time.monotonic(), _cpu_s(daemon.process.pid)
            for k in range(600):  # a minute, which is how often energy and the alternative hypothesis are refreshed
                flat_out(daemon, stream, 1)
                time.sleep(max(began + (k + 1) / 10 - time.monotonic(), 0))
            rows.append([name, 100 * (_cpu_s(daemon.process.pid) - cpu_s) / (time.monotonic() - began)])
    print_table(["Limits of a 96-cell string at 10 Hz", "Percent of one core"], rows, ".1f")


def many_ids() -> None:
    """Each id has a sample a second, so each sample refreshes the limits."""
    rows = []
    for ids in (MIN_IDS - 1, 64):
        messages = ({**msgpack.unpackb(x), "id": f"id{k}"} for x in samples(1.0) for k in range(ids))
        stream = (msgpack.packb(message | {"seq": seq}) for seq, message in enumerate(messages))
        with served(*ON) as daemon:
            flat_out(daemon, stream, 2 * MIN_SAMPLES)
            time.sleep(20 * (ids >= MIN_IDS))  # for the build
            rows.append([ids, round(np.median([flat_out(daemon, stream, 3000) for _ in range(5)]))])
    print_table(["Ids of one cell, with limits", "Samples a second"], rows)


def start_up() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        env = {"P2D_BMS_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
        for name, runs in (("Cold", 1), ("Warm", 9)):
            figures = []
            for _ in range(runs):
                with served(*ON, f"--state={folder}/state", env=env) as daemon:
                    daemon.producer.send(msgpack.packb({"time_s": 0, "current_a": 0}))
                    daemon.subscriber.recv_multipart()
                    figures.append(
                        [daemon.ready_s, *(status_mb(daemon.process.pid, key) for key in ("VmRSS", "VmHWM"))]
                    )
            rows.append([name, *np.median(figures, axis=0)])
    print_table(["Start", "Ready after, s", "Resident MB", "Peak MB"], rows, ".2f")


def soak() -> None:
    with tempfile.TemporaryDirectory() as folder, served(*OFF, f"--state={folder}") as daemon:
        stopped = daemon.producer.context.socket(zmq.SUB)  # it never reads
        stopped.subscribe(b"")
        stopped.connect(daemon.endpoints[1])
        stream = samples(1.0)
        flat_out(daemon, stream, 50_000)
        warm_mb = status_mb(daemon.process.pid, "VmRSS")
        rate = flat_out(daemon, stream, 1_000_000)
        row = ["1,000,000", round(rate), warm_mb, status_mb(daemon.process.pid, "VmRSS") - warm_mb]
    print_table(["Soak of samples, none lost", "A second", "MB after 50,000", "Growth, MB"], [row], ".1f")


def long_logs() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (1000, 30_000, 300_000):
            lines = (
                "{time_s},{current_a:.4f},{voltage_v:.4f}\n".format(**msgpack.unpackb(x))
                for x in islice(samples(1.0), count)
            )
            Path(folder, "log.csv").write_text("Time / s,Current / A,Voltage / V\n" + "".join(lines))
            command = [sys.executable, "-m", "p2d_bms", "replay", f"{folder}/log.csv", *OFF, f"--out={folder}/out.csv"]
            began, process, peak_mb = time.monotonic(), subprocess.Popen(command, stdout=subprocess.DEVNULL), 0.0
            while process.poll() is None:
                peak_mb = max(peak_mb, status_mb(process.pid, "VmHWM"))
                time.sleep(0.05)
            if process.returncode:
                raise RuntimeError("the replay failed")
            rows.append([count, time.monotonic() - began, peak_mb])
    print_table(["Rows replayed, limits off", "Seconds", "Peak MB"], rows[1:], ".1f")  # the first fills the cache


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        f.__name__: f for f in (start_up, one_cell, many_ids, strings, long_logs, soak)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    chosen = parser.parse_args().only
    print(hardware(), "\n")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
