"""A simulated pack, the bridge and the daemon, each a process, with slcan on a pseudo-terminal as the bus."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import time
import tty
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import cantools
import msgpack
import pytest
import zmq

from p2d_bms.bridging.link import Link
from p2d_bms.daemon.client import Client
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.flags import Flag
from p2d_bms.live.records import Sample
from p2d_bms.replay.recorded import Recording
from tests.can import bus
from tests.support import COMMAND, ROOT, Daemon, cli

OURS = cantools.database.load_file(ROOT / "service/p2d-bms.dbc")
UNIT = ROOT / "service/p2d-bms-can.service"


@contextmanager
def process(*command, **options):
    with subprocess.Popen([*map(str, command)], cwd=ROOT, text=True, **options) as started:
        try:
            yield started
        finally:
            started.kill()


class Rig(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.truth, self.counters = folder, {}, []

    def start_pack(self):
        command = sys.executable, "-m", "tests.can.bus", self.folder / "tty", 300
        self.pack = self.enter_context(process(*command, stdout=subprocess.PIPE))
        self.read()

    def start_bridge(self, daemon, *options):
        interface = "--interface=slcan", f"--channel={self.folder / 'tty'}", "--bus-option=sleep_after_open=0"
        log = self.enter_context((self.folder / "log").open("a"))
        command = *COMMAND, "can", *bus.files(self.folder), *interface, *daemon.options, *options
        self.bridge = self.enter_context(process(*command, stderr=log))

    def read(self):
        """The name and the signals of a frame of ours, unless the next line is the pack's truth."""
        line = json.loads(self.pack.stdout.readline())
        if "id" not in line:
            self.truth = line
            return None, {}
        message = OURS.get_message_by_frame_id(line["id"])
        values = message.decode(bytes.fromhex(line["data"]))
        self.counters += [values["Counter"]] * (message.name == "P2D_State")
        return message.name, values

    def until(self, name, valid):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            found, values = self.read()
            if found == name and values["Valid"] == valid:
                return values
        pytest.fail(f"no {name} with Valid {valid}:\n{(self.folder / 'log').read_text()}")


def test_estimates_come_back_over_the_bus_through_every_restart(tmp_path):
    options = "--string-cells", bus.CELLS, "--state", tmp_path / "state", "--checkpoint-period", 1e5
    options += "--record", tmp_path / "first"
    with Daemon(*options) as daemon, Rig(tmp_path) as rig:
        rig.start_pack()
        rig.start_bridge(daemon, "--transmit")
        state, limits = rig.until("P2D_State", 1), rig.until("P2D_Limits", 1)
        latest = daemon.request("latest")["estimate"]
        assert state["Soc"] / 100 == pytest.approx(rig.truth["soc"], abs=3 * state["SocStd"] / 100)
        assert state["Soc"] / 100 == pytest.approx(latest["soc"], abs=0.05)
        assert 0 < limits["ChargeLimit"] < limits["DischargeLimit"] <= 25
        assert latest["cells"]["temperature_c"] == pytest.approx([24, 24, 24.7, 25.3, 26, 26], abs=0.8)

        assert daemon.request("checkpoint")["ok"]
        for _ in range(10):
            rig.until("P2D_State", 1)
        daemon.stop(signal.SIGKILL)
        assert rig.until("P2D_Limits", 0)["DischargeLimit"] == 0
        daemon.start(*options[:-1], tmp_path / "second")
        rig.until("P2D_State", 1)
        assert {(b - a) % 16 for a, b in pairwise(rig.counters)} == {1}
        daemon.stop()
        # What the crash lost was sent again: each sample follows on from the last.
        resent = list(Recording(tmp_path / "second", None).samples())
        assert resent[0].time_s - latest["time_s"] < 0.5 < resent[-1].time_s - resent[0].time_s
        assert all(b.time_s - a.time_s == pytest.approx(b.current_for_s, abs=1e-5) for a, b in pairwise(resent))

        rig.until("P2D_State", 0)
        daemon.start(*options)
        rig.until("P2D_State", 1)
        for valid in (0, 1):
            rig.pack.send_signal(signal.SIGUSR1)
            rig.until("P2D_State", valid)
        rig.pack.kill()  # as when the adapter is unplugged
        rig.start_pack()
        rig.until("P2D_State", 1)
        rig.bridge.terminate()
        rig.until("P2D_State", 0)
        assert rig.bridge.wait(20) == 0


def test_it_only_listens_unless_told_and_follows_the_daemons_sign(tmp_path):
    with Daemon("--string-cells", bus.CELLS, "--current-sign=discharge-positive") as daemon, Rig(tmp_path) as rig:
        rig.start_pack()
        rig.start_bridge(daemon, "--id=van")
        estimates = [daemon.receive("estimate")[1] for _ in range(15)]
        assert all(x["id"] == "van" and x["current_a"] < 0 for x in estimates)
        while rig.truth["frames"] < 450:
            assert rig.read()[0] is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--transmit"], "0x6A1, which your DBC file already uses for Other"),
        (["--interface=slcan", "--channel=/nowhere"], "cannot open the CAN bus"),
        (["--interface=none"], "--interface"),
    ],
)
def test_it_does_not_start_on_taken_identifiers_or_without_a_bus(tmp_path, options, cause):
    files = bus.files(tmp_path)
    files[1].write_text(bus.DBC.replace("BO_ 768", "BO_ 1697"))
    endpoints = [f"--{name}=ipc://{tmp_path}/{name[0]}" for name in ("samples", "estimates")]
    assert cause in cli("can", *files, *endpoints, *options, status=2).stderr


def test_our_dbc_has_every_flag():
    signals = {signal.name.upper() for signal in OURS.get_message_by_name("P2D_Status").signals}
    assert {flag.name.replace("_", "") for flag in Flag} <= signals


def test_after_a_clash_the_bridge_ends_with_the_status_that_keeps_its_unit_stopped(tmp_path):
    master, slave = pty.openpty()
    tty.setraw(slave)
    endpoints = [f"--{name}=ipc://{tmp_path}/{name[0]}" for name in ("samples", "estimates")]
    interface = "--interface=slcan", f"--channel={os.ttyname(slave)}", "--bus-option=sleep_after_open=0"
    options = "can", *bus.files(tmp_path), *endpoints, *interface, "--transmit"
    (status,) = re.findall(r"^RestartPreventExitStatus=(\d+)$", UNIT.read_text(), re.MULTILINE)
    with process(*COMMAND, *options, stderr=subprocess.PIPE) as first, open(master, "wb", 0) as far_end, open(slave):
        assert "ready" in first.stderr.readline()
        assert "another bridge on this host" in cli(*options, status=int(status)).stderr
        assert first.poll() is None
        far_end.write(b"t6A18FFFFFFFFFFFFFFFF\r")
        assert first.wait(60) == int(status) != 2  # other bad input, such as a bus that is not up yet, may pass
        assert "another node sends the identifier 0x6A1" in first.stderr.read()


def test_the_sum_and_the_extremes_reach_the_daemon():
    extremes = {"series": 16, "cell_voltage_min_v": 3.2, "cell_voltage_max_v": 3.4}
    extremes |= {"cell_temperature_min_c": 21.0, "cell_temperature_max_c": 24.0}
    status = {"waiting": [], "uptime_s": 1, "ids": {}, "current_sign": "charge-positive"}
    with Daemon.folder() as folder, zmq.Context() as context, context.socket(zmq.PULL) as samples:
        endpoints = Endpoints(*(f"ipc://{folder}/{name}" for name in "sec"))
        samples.bind(endpoints.samples)
        with Client(endpoints, 1.0) as client:
            link, statuses = Link(client, "home"), [("status", status)]
            client.receive = lambda _: statuses.pop() if statuses else None
            link.add(Sample(1.0, -5.0, 52.8, **extremes))
            for _ in range(200):
                link.exchange()
                if samples.poll(10):
                    break
            assert msgpack.unpackb(samples.recv(zmq.DONTWAIT)).items() >= (extremes | {"voltage_v": 52.8}).items()
