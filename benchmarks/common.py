"""Shared by the benchmarks."""

from __future__ import annotations

import argparse
import os
import platform
import re
import resource
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zmq

from p2d_bms.flags import UNTRUSTED, names

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "d0b93ee"  # the earlier release that times are compared with
DISTRUST = set(names(UNTRUSTED))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]], number_format: str = ".3g") -> None:
    print("| " + " | ".join(heading) + " |\n|" + "---|" * len(heading))
    for row in rows:
        print("| " + " | ".join(format(x, number_format) if isinstance(x, float) else str(x) for x in row) + " |")
    print(flush=True)


def hardware() -> str:
    name = (
        re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) if Path("/proc/cpuinfo").exists() else None
    )
    processor = name[1] if name else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {version('jax')}."


def checkout(commit: str, work: Path) -> Path:
    """Unpack an earlier commit within `work`, unless `commit` already names a folder."""
    if Path(commit).is_dir():
        return Path(commit).resolve()
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], stdout=subprocess.PIPE, check=True).stdout
    (folder := work / "earlier").mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


class Timed(NamedTuple):
    seconds: float
    cpu_seconds: float  # with those of the processes that it starts, such as the compiler
    output: str


def timed(*arguments: object, source: Path = ROOT, env: dict[str, str] | None = None) -> Timed:
    """Run a command of p2d-bms from the checkout `source`, and end the benchmark if it fails."""
    command = [sys.executable, "-P", "-m", "p2d_bms", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(source)} | (env or {})
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    seconds, after = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(f"`p2d-bms {arguments[0]}` failed in {source}:\n{done.stderr}")
    return Timed(seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout)


def run_fit(*arguments: object) -> None:
    """Run `p2d-bms fit`, whose summary goes to standard error so that it stays out of the tables."""
    subprocess.run([sys.executable, "-m", "p2d_bms", "fit", *map(str, arguments)], check=True, stdout=sys.stderr)


def _folder(name: str) -> Path:
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name)


def data_and_work(description: str | None) -> argparse.ArgumentParser:
    """The arguments of a benchmark on measured cells."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="the makers' files, as benchmarks/measured.py names them"
    )
    parser.add_argument("work", type=_folder, metavar="WORK", help="a folder for the fits, which are used again")
    return parser


def status_mb(pid: int, key: str) -> float:
    """Read a memory figure of a process in MB, which is zero if it has just ended."""
    found = re.search(rf"{key}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


class Served(NamedTuple):
    process: Any
    endpoints: list[str]  # samples, estimates, control
    producer: zmq.Socket[bytes]
    subscriber: zmq.Socket[bytes]  # subscribed to the estimates alone
    ready_s: float


@contextmanager
def served(
    *options: str, env: dict[str, str] | None = None, start: Callable[[list[str]], Any] | None = None
) -> Iterator[Served]:
    """A daemon on free loopback ports, or whatever `start` runs there."""
    with ExitStack() as stack:
        endpoints = [
            f"tcp://127.0.0.1:{stack.enter_context(socket.create_server(('127.0.0.1', 0))).getsockname()[1]}"
            for _ in range(3)
        ]
    named = [f"--{name}={at}" for name, at in zip(("samples", "estimates", "control"), endpoints, strict=True)]
    command, began = [sys.executable, "-m", "p2d_bms", "serve", *named, *options], time.monotonic()
    process = (
        start(endpoints)
        if start
        else subprocess.Popen(command, env=os.environ | (env or {}), stderr=subprocess.DEVNULL)
    )
    context = zmq.Context()
    try:
        producer, subscriber = context.socket(zmq.PUSH), context.socket(zmq.SUB)
        producer.sndtimeo = subscriber.rcvtimeo = 120_000
        subscriber.subscribe(b"estimate/"), subscriber.subscribe(b"status/")
        producer.connect(endpoints[0]), subscriber.connect(endpoints[1])
        subscriber.recv_multipart()
        ready_s = time.monotonic() - began
        subscriber.unsubscribe(b"status/")
        yield Served(process, endpoints, producer, subscriber, ready_s)
    finally:
        context.destroy(linger=0)
        process.terminate()
        (process.join if start else process.wait)()
