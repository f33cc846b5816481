"""Configuration, security, systemd, metrics and the example programs."""

import os
import shutil
import socket
import subprocess
import sys
import urllib.request

import msgpack
import numpy as np
import pytest
import zmq
from zmq.auth import load_certificate

from p2d_bms import Estimator, InputError
from p2d_bms.cli.parser import parse
from p2d_bms.cli.serve import refuse_exposure
from p2d_bms.daemon.protocol import Endpoints
from service.charger import charge
from tests.daemon.test_daemon import BAD
from tests.estimation.plant import drive, play
from tests.support import COMMAND, ROOT, Daemon, cli, cli_json

SERVICE = ROOT / "service"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_options_override_the_file(tmp_path):
    (tmp_path / "c.toml").write_text('cell = "my.json"\nsoc = 1\nisothermal = true\nmesh = [4, 2, 4, 5]\nstate = "s"')
    got = parse(["serve", "--config", str(tmp_path / "c.toml"), "--soc", "0.5", "--no-isothermal"])
    assert (got.soc, got.isothermal, got.mesh) == (0.5, False, "4,2,4,5")
    assert (got.cell, got.state) == (str(tmp_path / "my.json"), tmp_path / "s")
    assert parse(["serve", "--config", str(SERVICE / "p2d-bms.toml")]).cell == "lg-m50"


@pytest.mark.parametrize(
    ("text", "cause"),
    [("horizn = 1", "'horizon' meant"), ("[daemon]\nsoc = 1", "unknown key"), ('soc = "1"', "a number"),
     ("soc", "TOML"), ("insecure = 1", "true or false"), ('current_sign = "+"', "charge-positive")],
)  # fmt: skip
def test_a_bad_configuration_is_refused(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        parse(["serve", "--config", str(tmp_path / "c.toml")])


@pytest.mark.parametrize(
    "text",
    ['state = ""', 'record = " "', 'cell = ""', 'secret_key = ""', 'allowed_clients = ["a", ""]', '[ids.a]\ncell = ""'],
)
def test_an_empty_path_is_refused(tmp_path, text):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match="must be a path, or be left out"):
        parse(["serve", "--config", str(tmp_path / "c.toml")])


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example"])
def test_an_address_off_loopback_needs_keys(host):
    exposed = Endpoints(control=f"tcp://{host}:5557")
    with pytest.raises(InputError, match="--insecure"):
        refuse_exposure(exposed, False, None)
    refuse_exposure(exposed, True, None)
    with pytest.raises(InputError, match="--metrics"):
        refuse_exposure(Endpoints(), True, (host, 9555))


def test_only_an_allowed_key_gets_in(tmp_path):
    for name in ("daemon", "clients/friend", "stranger"):
        cli("keys", tmp_path / name)
    assert (tmp_path / "daemon.key_secret").stat().st_mode & 0o077 == 0
    endpoints = {name: f"tcp://127.0.0.1:{free_port()}" for name in ("samples", "estimates", "control")}
    options = [f"--{name}={endpoint}" for name, endpoint in endpoints.items()]
    friend = [*options, "--secret-key", tmp_path / "clients/friend.key_secret", "--server-key", tmp_path / "daemon.key"]
    command = [*COMMAND, "serve", "--horizon=0", *options, "--secret-key", tmp_path / "daemon.key_secret"]
    with subprocess.Popen([*command, "--allowed-clients", tmp_path / "clients"]) as daemon, zmq.Context() as context:
        try:
            cli("status", *friend, "--timeout", 120)
            outsiders = []
            for keyed in (False, True):
                for kind, endpoint in zip((zmq.PUSH, zmq.SUB, zmq.REQ), endpoints.values(), strict=True):
                    outsider = context.socket(kind)
                    outsider.linger = 0
                    if keyed:
                        outsider.curve_publickey, outsider.curve_secretkey = load_certificate(
                            tmp_path / "stranger.key_secret"
                        )
                        outsider.curve_serverkey = load_certificate(tmp_path / "daemon.key")[0]
                    if kind == zmq.SUB:
                        outsider.subscribe(b"")
                    outsider.connect(endpoint)
                    if kind != zmq.SUB and outsider.poll(100, zmq.POLLOUT):
                        outsider.send(msgpack.packb({"id": "x", "time_s": 0, "current_a": 0, "command": "status"}))
                    outsiders.append(outsider)
            assert cli_json("replay", "cold", "--connect", *friend)["samples"] == 2401
            status = cli_json("status", *friend)
            assert (status["accepted"], status["refused"]) == (2401, 0)
            assert not any(outsider.poll(10) for outsider in outsiders)
        finally:
            daemon.kill()
            context.destroy(linger=0)


@pytest.fixture(scope="module")
def daemon():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, Daemon.folder() as folder:
        manager.bind(f"{folder}/notify")
        manager.settimeout(30)
        env, port = os.environ | {"NOTIFY_SOCKET": f"{folder}/notify", "WATCHDOG_USEC": "3000000"}, free_port()
        with Daemon("--cell", "lg-m50", "--metrics", port, "--silence", 0.5, env=env) as running:
            running.manager, running.metrics_port = manager, port
            yield running


def test_systemd_hears_of_readiness_and_life(daemon):
    assert [daemon.manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("unit", ["p2d-bms.service", "p2d-bms-can.service", "p2d-bms-mqtt.service"])
def test_the_unit_verifies(unit):
    done = subprocess.run(["systemd-analyze", "verify", SERVICE / unit], capture_output=True, text=True)
    assert done.returncode == 0
    assert unit not in done.stderr


def test_silence_raises_an_event_and_shows_in_the_metrics(daemon):
    daemon.step(id="quiet", time_s=0, current_a=0, voltage_v=3.7)
    assert daemon.receive("event")[1]["kind"] == "silent"
    daemon.receive("status"), daemon.receive("status")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(f"http://127.0.0.1:{daemon.metrics_port}/metrics", timeout=10).read().decode()
    assert 'p2d_bms_sample_age_seconds{id="quiet"}' in page
    assert "p2d_bms_samples_accepted_total 1.0" in page
    daemon.send(id="quiet", time_s=1, current_a=0)
    assert daemon.receive("event")[1]["kind"] == "resumed"
    daemon.receive("estimate")
    status = daemon.request("status")
    assert 0 < status["step_time_s"]["p50"] <= status["step_time_s"]["p99"]


def test_ten_thousand_bad_messages_change_no_estimate(daemon, m50):
    rng, clean, rows = np.random.default_rng(0), Estimator(m50), play(m50, 0.8, drive(1000, 5))[:1000, :4].tolist()
    small = [frames for frames in BAD if len(frames[0]) < 10_000]
    refused = daemon.request("status")["refused"]
    for row in rows:
        estimate = daemon.step(**dict(zip(("time_s", "current_a", "voltage_v", "temperature_c"), row, strict=True)))
        assert estimate == clean.step(*row).as_message("cell", None)
        for k in rng.integers(len(small), size=8):
            daemon.producer.send_multipart(small[k])
        daemon.producer.send(rng.bytes(40))
        daemon.producer.send(msgpack.packb({"time_s": row[0], "current_a": 1.0})[:-3])
    daemon.step(time_s=1000, current_a=0)
    assert daemon.request("status")["refused"] == refused + 10_000
    assert len(daemon.log.splitlines()) < 60


def test_the_example_producer_and_subscriber(daemon):
    command = [sys.executable, SERVICE / "subscriber.py", "--estimates", daemon.endpoints["estimates"]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
        try:
            assert subscriber.stdout.readline() == "connected\n"
            producer = [sys.executable, SERVICE / "producer.py", "--samples", daemon.endpoints["samples"], "--count=3"]
            subprocess.run(producer, check=True, timeout=60)
            assert any("SOC" in subscriber.stdout.readline() for _ in range(5))
        finally:
            subscriber.kill()


def test_the_example_charger_rides_the_plating_limit(daemon, m50):
    from p2d_bms import Stepper

    cell, outs = Stepper(m50, 0.1), []

    def hold(current_a):
        outs.append(cell.step(current_a, 1.0))
        assert len(outs) < 2000
        return {"time_s": len(outs), "current_a": current_a, "voltage_v": outs[-1].voltage_v}

    charge(hold, 0.6, daemon.endpoints["samples"], daemon.endpoints["estimates"], "charged")
    assert outs[-1].soc == pytest.approx(0.6, abs=0.01)
    assert 0 < min(out.anode_potential_v for out in outs) < 0.02
