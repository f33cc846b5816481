"""Shared by the tests: outside data, the command line, and real daemon processes."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from p2d_bms import load_cell
from p2d_bms.backends import native

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
CELLS = ROOT / "tests/inputs/cells"
COMMAND = [sys.executable, "-m", "p2d_bms"]
NMC = "data/about_energy/nmc_pouch_cell_BPX.json"
LFP = "data/about_energy/lfp_18650_cell_BPX.json"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the project")
    return SHARED / name


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def bpx_document():
    return json.loads((ROOT / "p2d_bms/cells/lg_m50.json").read_text())


def save(document, folder, name="cell.json"):
    (folder / name).write_text(json.dumps(document))
    return folder / name


def with_user_defined(folder, fields):
    document = bpx_document()
    document["Parameterisation"]["User-defined"] = fields
    return load_cell(save(document, folder))


def cli(*arguments, status=0, cwd=None):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, cwd=cwd)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def cli_json(*arguments):
    return json.loads(cli(*arguments, "--json").stdout)


def read_table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


class Daemon:
    """A `serve` process on ipc sockets, with a producer and a subscriber that know only the wire protocol."""

    def __init__(self, *options, env=None):
        self._folder = self.folder()
        self.endpoints = {name: f"ipc://{self._folder.name}/{name}" for name in ("samples", "estimates", "control")}
        self.options = [f"--{name}={endpoint}" for name, endpoint in self.endpoints.items()]
        self._command, self._env = [*COMMAND, "serve", *self.options], env
        self._log = Path(self._folder.name, "log")
        self.context = zmq.Context()
        self.start(*options)

    @staticmethod
    def folder():
        """Return a temporary folder whose path is short enough for a socket."""
        return tempfile.TemporaryDirectory(prefix="p2d")

    def start(self, *options):
        with self._log.open("a") as log:
            self.process = subprocess.Popen([*self._command, *map(str, options)], stderr=log, env=self._env)
        self.subscriber, self.producer = self.connect(zmq.SUB, "estimates"), self.connect(zmq.PUSH, "samples")
        self.subscriber.subscribe(b"")
        deadline = time.monotonic() + 120
        while not self.subscriber.poll(20):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.process.kill()
                pytest.fail(f"the daemon did not start:\n{self.log}")

    def connect(self, kind, name):
        socket = self.context.socket(kind)
        socket.linger, socket.rcvtimeo, socket.sndtimeo, socket.rcvhwm = 0, 60_000, 60_000, 0
        socket.reconnect_ivl = 10
        socket.connect(self.endpoints[name])
        return socket

    @property
    def log(self):
        return self._log.read_text()

    def send(self, **sample):
        self.producer.send(msgpack.packb(sample))

    def receive(self, *kinds):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            topic, body = self.subscriber.recv_multipart()
            if topic.split(b"/")[0].decode() in (kinds or ("estimate", "event")):
                return topic.decode(), msgpack.unpackb(body)
        pytest.fail(f"no {kinds} within a minute")

    def step(self, **sample):
        self.send(**sample)
        return self.receive("estimate")[1]

    def request(self, command, **more):
        with self.connect(zmq.REQ, "control") as control:
            control.send(msgpack.packb({"command": command, **more}))
            return msgpack.unpackb(control.recv())

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        status = self.process.wait(timeout=20)
        self.subscriber.close()
        self.producer.close()
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.context.destroy(linger=0)
        self._folder.cleanup()


def needs(*commands):
    absent = [command for command in commands if not shutil.which(command)]
    return pytest.mark.skipif(bool(absent), reason=f"needs {', '.join(absent)}")


needs_compiler = pytest.mark.skipif(native.compiler() is None, reason="needs a C compiler")
