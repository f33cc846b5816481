import json
import signal
import subprocess

import msgpack
import pytest
import zmq

from tests.support import COMMAND, Daemon, cli, cli_json


@pytest.fixture(scope="module")
def daemon():
    with Daemon("--cell", "lg-m50", "--soc", 0.8) as running:
        yield running


def test_an_estimate_answers_its_sample(daemon):
    daemon.send(id="a", seq=7, time_s=100, current_a=-5, voltage_v=None, temperature_c=float("nan"), unknown=[1])
    topic, estimate = daemon.receive()
    assert topic == "estimate/a/"
    assert {"version": 1, "id": "a", "seq": 7, "time_s": 100, "current_a": -5, "flags": []}.items() <= estimate.items()
    assert {"voltage_v", "soc", "soc_std", "temperature_c", "temperature_max_c", "anode_potential_v"} <= estimate.keys()
    assert daemon.request("latest", id="a") == {"ok": True, "estimate": estimate}


def test_each_id_has_its_own_state(daemon, m50):
    for time_s in range(5):
        socs = [daemon.step(id=f"b{k}", time_s=time_s, current_a=-k)["soc"] for k in range(4)]
    assert socs == pytest.approx([0.8 - 4 * k / 3600 / m50.capacity_ah for k in range(4)], abs=1e-12)
    assert daemon.request("reset", id="b3")["ok"]
    assert not daemon.request("latest", id="b3")["ok"]
    assert daemon.step(id="b3", time_s=0, current_a=0)["soc"] == pytest.approx(0.8)


BAD = [
    [b"\xc1"],
    [b""],
    [b'{"time_s": 1}'],
    [msgpack.packb([1, 2])],
    [msgpack.packb({"time_s": 1, "current_a": 1})] * 2,
    [msgpack.packb({b"time_s": 1, b"current_a": 1})],
    [b"\x91" * 5000 + b"\x01"],
    [msgpack.packb({"time_s": 1, "current_a": 1, "pad": "x" * 200_000})],
    *(
        [msgpack.packb({"time_s": 1, "current_a": -5} | fields)]
        for fields in [
            {"current_a": float("nan")},
            {"current_a": "5"},
            {"current_a": True},
            {"current_a": 1e12},
            {"time_s": None},
            {"time_s": -1},
            {"voltage_v": [3.7]},
            {"id": "../x"},
            {"seq": {"a": 1}},
            {"version": 2},
        ]
    ),
]


def test_a_bad_message_is_refused_and_changes_nothing(daemon):
    for stream in ("cell", "twin"):
        daemon.step(id=stream, time_s=0, current_a=-5)
    refused = daemon.request("status")["refused"]
    for frames in BAD:
        daemon.producer.send_multipart(frames)
        topic, event = daemon.receive()
        assert topic == "event/cell/"
        assert event["refused"]
        assert event["kind"]
        assert event["message"]
    assert daemon.request("status")["refused"] == refused + len(BAD)
    assert daemon.step(time_s=2, current_a=-5) == daemon.step(id="twin", time_s=2, current_a=-5) | {"id": "cell"}


def test_control_survives_bad_requests(daemon):
    with daemon.connect(zmq.REQ, "control") as control:
        for request in (
            b"\xc1",
            b"",
            msgpack.packb({"command": ["x"]}),
            msgpack.packb({"command": "latest", "id": []}),
        ):
            control.send(request)
            reply = msgpack.unpackb(control.recv())
            assert reply["ok"] is False
            assert reply["error"]


def test_status(daemon):
    daemon.step(id="s", time_s=3, current_a=0)
    assert cli_json("status", *daemon.options)["ids"]["s"]["time_s"] == 3
    assert "lg-m50" in cli("status", *daemon.options).stdout
    assert daemon.receive("status")[0] == "status/"


def test_watch_prints_json_lines_into_a_pipe(daemon):
    command = [*COMMAND, "watch", *daemon.options, "--id", "w", "--count", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as watch:
        try:
            assert "connected" in watch.stderr.readline()
            for stream, time_s in (("w", 0), ("w2", 5), ("w", 1)):
                daemon.step(id=stream, time_s=time_s, current_a=0)
            lines = watch.communicate(timeout=30)[0].splitlines()
        finally:
            watch.kill()
    assert [json.loads(line)["time_s"] for line in lines] == [0, 1]


def test_replaying_twice(daemon):
    replay = ["replay", "cold", "--connect", *daemon.options, "--id", "r"]
    first = cli_json(*replay)
    again = cli(*replay, "--json")
    assert "--reset" in again.stderr
    assert json.loads(again.stdout)["samples"] == first["samples"]
    assert cli_json(*replay, "--reset") == first


def test_a_second_daemon_cannot_take_the_sockets(daemon):
    assert "in use" in cli("serve", *daemon.options, status=2).stderr
    assert daemon.request("status")["ok"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly(how):
    with Daemon("--soc", 0.5, "--current-sign", "discharge-positive") as running:
        assert running.step(time_s=0, current_a=5)["current_a"] == -5
        assert running.stop(how) == 0
        assert "Traceback" not in running.log


def test_reset_drops_one_id_and_names_the_others(daemon):
    daemon.step(id="swapped", time_s=0, current_a=0, voltage_v=3.7)
    assert "has no id 'swaped'; it has " in cli("reset", "swaped", *daemon.options, status=2).stderr
    assert cli_json("reset", "swapped", *daemon.options) == {"id": "swapped"}
    assert "swapped" not in daemon.request("status")["ids"]


def test_a_replay_says_that_its_daemon_is_away_and_stops_when_another_starts():
    with Daemon() as daemon:
        command = [*COMMAND, "replay", "udds", "--connect", "--speed=50", *daemon.options]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
            try:
                daemon.receive("estimate")
                daemon.stop(signal.SIGKILL)
                assert any("no daemon at" in line for line in replay.stderr)
                daemon.start()
                assert replay.wait(60) == 2
                assert "daemon restarted" in replay.stderr.read()
            finally:
                replay.kill()
