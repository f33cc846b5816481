"""A simulated pack, a real broker, two bridges and the daemon, each a process, and each restarted."""

import json
import signal
import sys
from itertools import pairwise

import pytest

from p2d_bms.replay.recorded import Recording
from tests.mqtt.pack import CELLS
from tests.mqtt.rig import Rig, needs_broker
from tests.support import ROOT, Daemon

MAPS = {
    "stamped": (ROOT / "service/maps/mqtt-json.toml").read_text().replace("cells = 16", f"cells = {CELLS}"),
    "jk": (ROOT / "service/maps/mqtt-esphome-jk-bms.toml").read_text().replace("1..16", f"1..{CELLS}"),
}


@needs_broker
def test_no_charge_that_the_broker_delivered_is_lost_or_counted_twice(tmp_path):
    options = "--string-cells", CELLS, "--state", tmp_path / "state", "--checkpoint-period", 1e5
    with Daemon(*options) as daemon, Rig(tmp_path) as rig, (tmp_path / "truth").open("w") as truth:

        def start_bridges():
            return [rig.start_bridge(name, text, *daemon.options) for name, text in MAPS.items()]

        def start_pack():
            return rig.start("pack", sys.executable, "-m", "tests.mqtt.pack", rig.port, stdout=truth)

        def published():
            return [json.loads(line) for line in (tmp_path / "truth").read_text().split("\n")[:-1]]

        def wait_for_readings(count):
            wanted = len(published()) + count
            rig.until(lambda: len(published()) >= wanted)

        def latest_s(name):
            return daemon.request("latest", id=name)["estimate"]["time_s"]

        # The bridges start before the broker.
        bridges = start_bridges()
        rig.until(lambda: all("will keep trying" in rig.log(name) for name in MAPS))
        rig.start_broker()
        rig.listen()
        pack = start_pack()
        rig.until_all("online", *MAPS)
        for name in MAPS:
            state = rig.next_state(name)
            assert state["trusted"]
            assert state["soc"] == pytest.approx(published()[-1]["soc"], abs=3 * state["soc_std"])
            assert 0 < state["charge_limit_a"] < state["discharge_limit_a"]
            assert len(json.loads(rig.payloads(f"p2d-bms/{name}/cells")[0])["soc"]) == CELLS

        # The daemon crashes, and loses what followed its checkpoint.
        assert daemon.request("checkpoint")["ok"]
        checkpoint_s = {name: latest_s(name) for name in MAPS}
        wait_for_readings(10)
        daemon.stop(signal.SIGKILL)
        options += "--record", tmp_path / "recording"
        daemon.start(*options)
        restarted_s = published()[-1]["time"]
        rig.until(lambda: all(latest_s(name) > restarted_s for name in MAPS))

        # The broker restarts. The pack sends what it could not publish meanwhile.
        delivered_s = restarted_s
        rig.broker.terminate()
        rig.broker.wait(20)
        wait_for_readings(5)
        rig.start_broker()
        restarted_s = published()[-1]["time"]
        rig.until(lambda: all(latest_s(name) > restarted_s for name in MAPS))
        rig.until_all("online", *MAPS)

        # The daemon stops, and then the bridges are killed, with the samples that wait in them.
        daemon.stop()
        rig.until_all("offline", *MAPS)
        for bridge in bridges:
            bridge.kill()
            bridge.wait()
        killed_s = published()[-1]["time"]
        wait_for_readings(5)
        bridges = start_bridges()
        daemon.start(*options)
        rig.until_all("online", *MAPS)
        assert all(rig.next_state(name)["time_s"] > killed_s for name in MAPS)

        # The pack restarts. Its last will says that it has gone.
        pack.terminate()
        assert pack.wait(20) == 0
        rig.until_all("offline", "jk")
        assert "the device says that it is offline" in rig.log("jk")
        pack = start_pack()
        wait_for_readings(5)

        # A killed bridge leaves its last will, and one that is stopped says the same.
        rig.until_all("online", "stamped")
        bridges[0].kill()
        rig.until_all("offline", "stamped")
        pack.terminate()
        assert pack.wait(20) == 0
        bridges[0] = rig.start_bridge("stamped", MAPS["stamped"], *daemon.options)
        rig.until(lambda: latest_s("stamped") == published()[-1]["time"])
        for bridge in bridges:
            bridge.terminate()
            assert bridge.wait(20) == 0
        # What the broker had queued is counted, but its estimate is not shown as live.
        availability = rig.payloads("p2d-bms/stamped/availability")
        assert availability[-2:] == [b"offline"] * 2
        assert daemon.request("status")["refused"] == 0
        daemon.stop()

        stamped, unstamped = (list(Recording(tmp_path / "recording", name).samples()) for name in MAPS)
        assert stamped[0].time_s <= next(x["time"] for x in published() if x["time"] > checkpoint_s["stamped"])
        sent = [(x["time"], x["pack"]["current"]) for x in published() if x["time"] >= stamped[0].time_s]
        assert [(x.time_s, x.current_a) for x in stamped] == sent
        assert len(sent) > 50
        assert stamped[-1].cell_voltages_v == pytest.approx([x / 1e3 for x in published()[-1]["cells_mv"]])

        # Without stamps, readings are missed while the broker or the bridge is away, but none while only the daemon is.
        # Each stands for the time since the one before, and none is used twice, though the broker retains them.
        before_the_kill = [x for x in unstamped if x.time_s < killed_s]
        assert before_the_kill[0].time_s - before_the_kill[0].current_for_s <= checkpoint_s["jk"] + 1e-5
        assert all(
            b.time_s - a.time_s == pytest.approx(b.current_for_s, abs=1e-5) for a, b in pairwise(before_the_kill)
        )
        remaining = iter(x["pack"]["current"] for x in published())
        assert all(x.current_a in remaining for x in unstamped)
        through_the_crash = [x["pack"]["current"] for x in published() if checkpoint_s["jk"] < x["time"] < delivered_s]
        remaining = iter(x.current_a for x in unstamped)
        assert len(through_the_crash) > 5
        assert all(x in remaining for x in through_the_crash)
        assert not any("Traceback" in rig.log(name) for name in MAPS)
