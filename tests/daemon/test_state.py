"""Checkpoints and recordings, against real daemons."""

import resource
import signal
import time

import msgpack
import numpy as np
import pytest

from p2d_bms import Estimator
from tests.estimation.plant import drive, play
from tests.support import Daemon, cli, read_table

FAST = ("--cell", "lg-m50", "--horizon", 0)


@pytest.fixture(scope="module")
def samples(m50):
    rows = play(m50, 0.9, drive(6000, 5)).tolist()
    keys = ("time_s", "current_a", "voltage_v", "temperature_c")
    return [dict(zip(keys, row, strict=False), seq=seq) for seq, row in enumerate(rows)]


def unbroken(m50, samples, **settings):
    estimator = Estimator(m50, **settings)
    return [estimator.step(*list(s.values())[:4]).as_message("cell", s["seq"]) for s in samples]


def feed(daemon, samples):
    estimates = []
    for start in range(0, len(samples), 500):
        for sample in samples[start : start + 500]:
            daemon.send(**sample)
        estimates += [daemon.receive("estimate")[1] for _ in samples[start : start + 500]]
    return estimates


def test_sigterm_and_resume(m50, samples, tmp_path):
    options = ("--cell", "lg-m50", "--state", tmp_path)
    with Daemon(*options) as daemon:
        before = feed(daemon, samples[:300])
        assert daemon.stop() == 0
        daemon.start(*options)
        assert daemon.request("latest")["estimate"] == before[-1]
        assert before + feed(daemon, samples[300:600]) == unbroken(m50, samples[:600])


def test_sigkill_at_random_moments(m50, samples, tmp_path):
    options, rng = (*FAST, "--state", tmp_path, "--checkpoint-period", 0.01), np.random.default_rng(0)
    expected, resumed_at = unbroken(m50, samples, horizon_s=0), [0]
    with Daemon(*options) as daemon:
        for _ in range(20):
            start = resumed_at[-1]
            for sample in samples[start : start + 280]:
                daemon.send(**sample)
            time.sleep(rng.uniform(0, 0.08))
            daemon.process.kill()
            while daemon.subscriber.poll(50):
                topic, body = daemon.subscriber.recv_multipart()
                if topic.startswith(b"estimate/"):
                    estimate = msgpack.unpackb(body)
                    assert estimate == expected[estimate["seq"]]
            daemon.stop(signal.SIGKILL)
            daemon.start(*options)
            resumed_at.append(daemon.request("latest").get("estimate", {"seq": -1})["seq"] + 1)
        assert resumed_at == sorted(resumed_at)
        assert len(set(resumed_at)) > 3
        assert feed(daemon, samples[resumed_at[-1] :]) == expected[resumed_at[-1] :]


def test_the_daemon_and_python_share_checkpoints_but_not_a_folder(m50, samples, tmp_path):
    expected, estimator = unbroken(m50, samples[:300], horizon_s=0), Estimator(m50, horizon_s=0)
    for sample in samples[:100]:
        estimator.step(*list(sample.values())[:4])
    estimator.save(tmp_path)
    with Daemon(*FAST, "--state", tmp_path) as daemon:
        assert "in use" in cli("serve", *FAST, "--state", tmp_path, *daemon.options, status=2).stderr
        assert feed(daemon, samples[100:200]) == expected[100:200]
        assert daemon.request("checkpoint") == {"ok": True}
        estimator.restore(tmp_path)
    assert estimator.latest.time_s == 199
    assert estimator.step(*list(samples[200].values())[:4]).as_message("cell", 200) == expected[200]


def test_a_full_disk_is_reported_and_stepping_goes_on(samples, tmp_path):
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux, to limit the size of another process's files")
    with Daemon(*FAST, "--state", tmp_path, "--checkpoint-period", 0.05) as daemon:
        feed(daemon, samples[:10])
        assert daemon.request("checkpoint")["ok"]
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4000, limits[1]))
        assert "cannot write" in daemon.request("checkpoint")["error"]
        assert daemon.receive("event")[1]["kind"] == "checkpoint_failed"
        assert len(feed(daemon, samples[10:50])) == 40
        assert daemon.request("status")["storage_errors"]
        assert (tmp_path / "checkpoint.msgpack").stat().st_size > 4000
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        assert daemon.request("checkpoint")["ok"]
        assert not daemon.request("status")["storage_errors"]


def test_a_bounded_recording_replays_exactly(samples, tmp_path):
    with Daemon(*FAST, "--soc", 0.8, "--record", tmp_path / "tape", "--record-max-mb", 0.3) as daemon:
        estimates = feed(daemon, samples[:5000])
        daemon.request("reset")
        daemon.send(time_s=1, current_a=0, id="other")
        daemon.receive("estimate")
        estimates += feed(daemon, samples[5000:5300])
        daemon.stop()
    assert sum(file.stat().st_size for file in (tmp_path / "tape").iterdir()) <= 300_000
    cli("replay", tmp_path / "tape", "--out", tmp_path / "again.csv")
    rows = read_table(tmp_path / "again.csv")
    assert 1000 < len(rows) < 5000
    for key in ("time_s", "voltage_v", "soc", "soc_std", "temperature_c", "energy_wh"):
        assert [float(row[key]) for row in rows] == [estimate[key] for estimate in estimates[-len(rows) :]]
