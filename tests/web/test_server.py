"""The page's server and its history, without a browser."""

import socket
import subprocess
from urllib.error import HTTPError
from urllib.request import Request

import numpy as np
import pytest

from p2d_bms.web.history import SPANS_S, History
from tests.support import COMMAND, Daemon, cli
from tests.web.page import fetch, serving, state


@pytest.fixture(scope="module")
def watched():
    with Daemon() as daemon:
        daemon.step(id="quiet", time_s=0, current_a=0, voltage_v=3.7)
        with serving(*daemon.options) as url:
            state(url, lambda view: view["daemon"]["state"] == "live")
            yield daemon, url


def test_it_listens_on_loopback_and_only_reads(watched):
    _, url = watched
    assert url.startswith("http://127.0.0.1:")
    assert "default-src 'self'" in fetch(url).headers["Content-Security-Policy"]
    requests = [
        (Request(url + "state", b"{}"), 501),
        (Request(url + "../server.py"), 404),
        (Request(url + "state?span=7"), 400),
        (Request(url + "state?cell=-1"), 400),
        (Request(url + "state", headers={"Host": "elsewhere.example"}), 403),
    ]
    for request, status in requests:
        with pytest.raises(HTTPError) as refusal:
            fetch(request)
        assert refusal.value.code == status


def test_an_id_that_was_quiet_before_the_page_began_is_shown_whole(watched):
    view = state(watched[1], lambda view: view.get("inside"), id="quiet")
    assert view["estimate"] == watched[0].request("latest", id="quiet")["estimate"] | {"measured_voltage_v": 3.7}
    assert view["sample"]["voltage_v"] == 3.7
    assert "from 0 to 0" in state(watched[1], lambda view: view["inside_problem"], id="quiet", cell=3)["inside_problem"]


def test_browsers_that_never_read_hold_up_neither_the_daemon_nor_other_browsers(watched):
    daemon, url = watched
    stalled = [socket.create_connection(("127.0.0.1", int(url.split(":")[2][:-1]))) for _ in range(140)]
    for connection in stalled[-5:]:
        connection.sendall(b"GET /plotly.js HTTP/1.0\r\n\r\n")
    for time_s in range(500):
        daemon.step(id="busy", time_s=time_s, current_a=-1.0)
    state(url, lambda view: view.get("estimate", {}).get("time_s") == 499, id="busy")
    stalled[0].settimeout(10)
    assert stalled[0].recv(1) == b""  # the oldest made room for a newer one
    for connection in stalled:
        connection.close()


@pytest.mark.parametrize(
    ("sample", "volts"),
    [
        ({"voltage_v": 3.7}, 3.7),
        ({"voltage_v": float("inf")}, None),
        ({"cell_voltages_v": [3.7]}, 3.7),
        ({"cell_voltages_v": [None]}, None),
        ({"voltage_v": 37.0, "series": 10}, 37.0),
        ({}, None),
    ],
)
def test_the_measured_voltage_is_the_one_that_was_predicted(watched, sample, volts):
    estimate = watched[0].step(id=str(sample), time_s=0, current_a=0, **sample)
    assert estimate.get("measured_voltage_v") == volts
    assert volts is None or estimate["voltage_v"] == pytest.approx(volts, rel=0.15)


def test_the_measured_temperature_is_the_mean_of_the_sensors(watched):
    readings = {"temperature_c": 40.0, "cell_voltages_v": [3.7] * 3, "cell_temperatures_c": [20.0, None, 30.0]}
    assert watched[0].step(id="sensors", time_s=0, current_a=0, **readings)["measured_temperature_c"] == 25.0


def test_without_a_daemon_or_its_control_socket_it_says_so(watched, tmp_path):
    with serving("--estimates", watched[0].endpoints["estimates"], "--control", f"ipc://{tmp_path}/c") as url:
        assert "--control" in state(url, lambda view: view.get("inside_problem"), id="quiet")["inside_problem"]
    with serving(f"--estimates=ipc://{tmp_path}/e", f"--control=ipc://{tmp_path}/c") as url:
        assert state(url)["daemon"]["state"] == "waiting"


def test_the_inside_of_another_daemons_cell_is_not_shown(watched):
    with Daemon() as other:
        assert "measured_voltage_v" not in other.step(id="quiet", time_s=0, current_a=0, voltage_v=4.1)  # unwatched
        with serving("--estimates", watched[0].endpoints["estimates"], "--control", other.endpoints["control"]) as url:
            view = state(url, lambda view: view.get("inside_problem"), id="quiet")
    assert "different daemons" in view["inside_problem"]
    assert (view["inside"], view["estimate"]["voltage_v"]) == (None, pytest.approx(3.7, abs=0.05))


def test_a_bad_address_is_named(watched):
    daemon, url = watched
    for options, message in [
        (["--web", url.split("/")[2]], "cannot serve the page on 127.0.0.1"),
        (["--web", url], "--web takes PORT or HOST:PORT"),
        (["--web", "0", "--count", "3"], "does not go with --count"),
    ]:
        assert message in cli("watch", *options, *daemon.options, status=2).stderr


def test_the_demo_shows_a_cell_and_a_string(tmp_path):
    with subprocess.Popen([*COMMAND, "demo", "--web", "0"], stderr=subprocess.PIPE, text=True, cwd=tmp_path) as demo:
        try:
            url = demo.stderr.readline().split()[-1]
            assert state(url, lambda view: view.get("inside"), id="cell")["estimate"]["soc"] > 0.5
            assert len(state(url, lambda view: view.get("inside"), id="string")["estimate"]["cells"]["soc"]) == 6
        finally:
            demo.terminate()
            assert "Traceback" not in demo.communicate(timeout=20)[1]


def estimate(time_s, current_a=0.0, flags=()):
    return {"time_s": time_s, "current_a": current_a, "voltage_v": 3.7, "soc": -time_s, "flags": flags}


def test_a_long_history_is_bounded_and_keeps_its_peaks_and_its_order():
    history = History()
    for second in range(0, 100_000, 20):
        history.add(estimate(second, {20_000: 50.0, 20_020: -70.0, 0: 99.0}.get(second, 0.0)), False)
    day, minutes = history.columns(SPANS_S[-1]), history.columns(SPANS_S[0])
    assert len(day["time_s"]) <= 600
    assert day["time_s"][0] == pytest.approx(-86400, abs=400)
    assert day["current_a"][day["current_a"] != 0].tolist() == [50.0, -70.0]
    assert (np.diff(day["soc"]) <= 0).all()
    assert np.isnan(day["measured_voltage_v"]).all()
    assert (minutes["time_s"][0], minutes["time_s"][-1]) == (-600, 0)


def test_no_line_crosses_a_gap_or_a_new_clock():
    history = History()
    for time_s, flags in [(1e9, ()), (1e9 + 10, ()), (1e9 + 300, ("gap",)), (5, ("clock_restart",)), (15, ())]:
        history.add(estimate(time_s, flags=flags), False)
    columns = history.columns(SPANS_S[0])
    assert columns["time_s"][0] == -310
    assert columns["time_s"][np.isnan(columns["current_a"])].tolist() == [-10, -10]
