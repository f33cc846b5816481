"""Endpoints, dead connections, large frames, and a string that has to be compiled."""

import configparser
import contextlib
import os
import select
import shutil
import socket
import subprocess
import sys
import threading
import time

import msgpack
import numpy as np
import pytest
import zmq

from p2d_bms import Estimator, InputError, Mesh, SampleRefused
from p2d_bms.backends import native
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.daemon import backlog, protocol, security
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.daemon.sockets import Sockets
from p2d_bms.estimation.state import Design
from p2d_bms.model.equations import Equations
from service import charger
from tests.support import COMMAND, ROOT, Daemon, cli

SERVICE = ROOT / "service"


@pytest.fixture(scope="module")
def daemon():
    with Daemon("--soc", 0.5, "--horizon", 10) as running:
        yield running


@pytest.fixture
def endpoints():
    with Daemon.folder() as folder:
        yield Endpoints(*(f"ipc://{folder}/{name}" for name in "abc"))


@pytest.mark.parametrize("port", ["65536", "71091", "55x", "-1", ""])
def test_a_port_that_zeromq_would_misread_is_refused(port):
    assert "65535" in cli("serve", "--insecure", f"--samples=tcp://127.0.0.1:{port}", status=2).stderr


def test_an_ordinary_file_is_not_deleted(endpoints):
    with open(path := endpoints.control.removeprefix("ipc://"), "w") as file:
        file.write("precious")
    with pytest.raises(InputError, match=r"no socket.*--control"):
        Sockets(endpoints, None)
    with open(path) as file:
        assert file.read() == "precious"


def test_the_unit_restarts_after_any_failure_and_lets_its_group_connect(endpoints):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(SERVICE / "p2d-bms.service")
    service = unit["Service"]
    assert service["Restart"] == "on-failure"
    assert "RestartPreventExitStatus" not in service
    assert service["Group"] in (ROOT / "docs/guides/operation.md").read_text()
    usual = os.umask(int(service["UMask"], 8))
    try:
        with contextlib.closing(Sockets(endpoints, None)):
            assert os.stat(endpoints.samples.removeprefix("ipc://")).st_mode & 0o027 == 0o020
    finally:
        os.umask(usual)


def test_no_key_is_admitted_while_no_authenticator_runs(endpoints):
    (public, secret), (friend, friend_secret) = zmq.curve_keypair(), zmq.curve_keypair()
    sockets = Sockets(endpoints, security.ServerKeys(secret, frozenset([friend])))
    with contextlib.closing(sockets), zmq.Context() as context:

        def is_heard(own_public, own_secret, wait_ms):
            with context.socket(zmq.DEALER) as client:
                security.ClientKeys(own_public, own_secret, public).apply(client)
                client.linger = 0
                client.connect(endpoints.control)
                client.send(b"x")
                return bool(sockets.control.poll(wait_ms) and sockets.control.recv_multipart())

        assert is_heard(friend, friend_secret, 20_000)
        sockets._authenticator.stop()
        assert not is_heard(*zmq.curve_keypair(), 1000)


def test_keys_as_bytes_are_named():
    with pytest.raises(SampleRefused, match="as bytes"):
        protocol.decode([msgpack.packb({b"time_s": 0, b"current_a": 0})])


@pytest.mark.parametrize(("stamp", "told"), [(np.float32, True), (np.float64, False), (np.floor, False)])
def test_a_clock_in_float32_raises_an_event(m50, stamp, told):
    estimator = Estimator(m50, 0.5, horizon_s=0)
    events = [x for k in range(3000) for x in estimator.step(float(stamp(1.7e9 + 7 + k / 10)), -1.0).events]
    assert [x.kind for x in events if "float32" in x.message] == ["coarse_time"] * told


def test_a_large_frame_costs_its_connection_and_nothing_else(daemon):
    before = daemon.request("status")
    with (
        daemon.connect(zmq.PUSH, "samples") as producer,
        producer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
    ):
        producer.send_multipart([bytes(1 << 20)] * 3)
        assert monitor.poll(20_000)
        producer.disable_monitor()
    assert daemon.step(id="after", time_s=0, current_a=0)["soc"] == pytest.approx(0.5)
    assert daemon.request("status")["refused"] == before["refused"]


class Cable:
    """Carries loopback TCP to one of a daemon's sockets. When it is cut, its connections stay open and go silent."""

    def __init__(self, endpoint):
        self._listener, self._path = socket.create_server(("127.0.0.1", 0)), endpoint.removeprefix("ipc://")
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._peers, self._all, self._running = {}, [self._listener], True
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _carry(self):
        while self._running:
            peers = self._peers
            for ready in select.select([self._listener, *peers], [], [], 0.02)[0]:
                if ready is self._listener:
                    near, far = ready.accept()[0], socket.socket(socket.AF_UNIX)
                    far.connect(self._path)
                    self._peers |= {near: far, far: near}
                    self._all += [near, far]
                elif peers is self._peers:
                    with contextlib.suppress(OSError):
                        peers[ready].sendall(ready.recv(65536))

    def cut(self):
        self._peers = {}

    def close(self):
        self._running = False
        self._thread.join()
        for each in self._all:
            each.close()


@pytest.mark.parametrize("command", [[*COMMAND, "watch"], [sys.executable, SERVICE / "subscriber.py"]])
def test_a_subscriber_comes_back_after_its_connection_went_half_open(daemon, command):
    with contextlib.closing(Cable(daemon.endpoints["estimates"])) as cable:
        client = subprocess.Popen([*command, "--estimates", cable.endpoint], stdout=subprocess.PIPE, bufsize=0)

        def hears(stream_id):
            for time_s in range(200):
                daemon.step(id=stream_id, time_s=time_s, current_a=0)
                if select.select([client.stdout], [], [], 0.1)[0] and stream_id.encode() in client.stdout.read(65536):
                    return True
            return False

        try:
            assert hears(f"before {client.pid}")
            cable.cut()
            assert hears(f"after {client.pid}")
        finally:
            client.kill()
            client.communicate()


def test_the_example_producer_comes_back_too(daemon):
    with contextlib.closing(Cable(daemon.endpoints["samples"])) as cable:
        client = subprocess.Popen([sys.executable, SERVICE / "producer.py", "--samples", cable.endpoint])
        try:
            while daemon.receive("estimate")[1]["id"] != "cell":
                pass
            cable.cut()
            cut_s = daemon.request("latest")["estimate"]["time_s"]
            assert any(daemon.receive("estimate")[1]["time_s"] > cut_s + 2 for _ in range(30))
        finally:
            client.kill()
            client.wait()


def test_the_example_charger_pauses_without_a_fresh_limit(daemon):
    with contextlib.closing(Cable(daemon.endpoints["estimates"])) as cable:
        currents = []

        def hold(current_a):
            currents.append(current_a)
            if len(currents) == 5:
                cable.cut()
            assert len(currents) < 500
            return {"time_s": len(currents), "current_a": current_a}

        charger.charge(hold, 0.51, daemon.endpoints["samples"], cable.endpoint, "charged")
    assert currents[4] > 0 == currents[5] < currents[-2]


def test_other_ids_and_the_watchdog_carry_on_while_a_string_compiles(daemon, m50, tmp_path):
    if daemon.request("status")["backend"] == "c":  # a cache with the single cell's build alone
        shutil.copy(native._path(estimator_program(Design(Equations(m50, Mesh()))), 1), tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, Daemon.folder() as folder:
        manager.bind(f"{folder}/notify")
        manager.settimeout(60)
        env = {"NOTIFY_SOCKET": f"{folder}/notify", "WATCHDOG_USEC": "300000", "P2D_BMS_CACHE": str(tmp_path)}
        with Daemon("--soc", 0.5, "--silence", 0.1, env=os.environ | env) as running:
            for time_s in range(3):
                running.send(id="string", time_s=time_s, current_a=-1, cell_voltages_v=[3.7] * 5)
            for time_s in range(8):
                assert running.step(id="cell", time_s=time_s, current_a=-1)["id"] == "cell"
                manager.recv(100)
            assert running.request("status")["waiting"] == {"string": 3}
            while running.request("status")["waiting"]:
                manager.recv(100)
            assert [running.receive("estimate")[1]["time_s"] for _ in range(3)] == [0, 1, 2]


def test_a_build_that_no_sample_waits_for_counts_as_compiling():
    waiting, compiled = backlog.Backlog(), threading.Event()
    build = waiting.in_background(lambda: compiled.wait(20))
    assert waiting.is_compiling()  # so a daemon that is told to stop doesn't wait for it
    compiled.set()
    assert (build.result(), waiting.is_compiling()) == (True, False)


def test_waiting_samples_keep_their_order_and_hold_producers_back(monkeypatch):
    monkeypatch.setattr(backlog, "_MAX_BYTES", 150)
    waiting, compiled = backlog.Backlog(), threading.Event()
    waiting.wait_for(lambda: compiled.wait(20), "a", b"1")
    waiting.add("a", b"2")
    assert not waiting.is_full
    waiting.add("a", b"3")
    assert (waiting.is_full, waiting.next_ready()) == (True, None)
    compiled.set()
    while waiting.is_compiling():
        time.sleep(0.01)
    assert (list(iter(waiting.next_ready, None)), waiting.is_full, "a" in waiting) == ([b"1", b"2", b"3"], False, False)
