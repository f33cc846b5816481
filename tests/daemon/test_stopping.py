"""On SIGTERM a daemon answers the samples that have arrived, for up to two seconds, and saves its state."""

import os
import shlex
import signal

import msgpack
import pytest
import zmq

from p2d_bms.backends import native
from tests.support import Daemon, needs_compiler

OPTIONS = ("--cell", "lg-m50", "--soc", 0.5)
# Few enough to be answered well within the two seconds, and to fit into a socket's buffer.
WAITING = 60


def sample(seq, cells):
    voltages = {"cell_voltages_v": [3.7] * cells} if cells > 1 else {"voltage_v": 3.7}
    return {"time_s": seq, "current_a": -1, **voltages}


def stop_with_samples_waiting(daemon, samples):
    """The daemon is frozen while the samples are sent, so it has read none of them when SIGTERM reaches it."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as producer:
        producer.linger = producer.sndtimeo = 20_000  # closing waits until the operating system has every sample
        producer.connect(daemon.endpoints["samples"])
        producer.send(msgpack.packb({"id": "handshake", **sample(0, 1)}))
        daemon.receive("estimate")
        daemon.process.send_signal(signal.SIGSTOP)
        assert os.WIFSTOPPED(os.waitpid(daemon.process.pid, os.WUNTRACED)[1])
        for seq, fields in enumerate(samples):
            producer.send(msgpack.packb(fields | {"seq": seq}))
    daemon.process.send_signal(signal.SIGTERM)
    daemon.process.send_signal(signal.SIGCONT)
    assert daemon.process.wait(timeout=20) == 0
    estimates = []
    while daemon.subscriber.poll(500):
        topic, body = daemon.subscriber.recv_multipart()
        if topic.startswith(b"estimate/"):
            estimates.append(msgpack.unpackb(body))
    return estimates


@pytest.mark.parametrize("cells", [1, pytest.param(5, marks=needs_compiler)])
def test_waiting_samples_are_answered_and_saved(tmp_path, cells):
    """A string's samples also wait for its kernel to be loaded, which the first daemon has left in the cache."""
    samples = [sample(seq, cells) for seq in range(WAITING)]
    with Daemon(*OPTIONS, "--string-cells", cells, env=os.environ | {"P2D_BMS_BACKEND": "auto"}) as daemon:
        expected = [daemon.step(**fields, seq=seq) for seq, fields in enumerate(samples)]
        daemon.stop()
        daemon.start(*OPTIONS, "--state", tmp_path, "--checkpoint-period", 1000)
        estimates = stop_with_samples_waiting(daemon, samples)
        assert len(estimates) == WAITING
        assert estimates == expected
        assert "still waiting" not in daemon.log
        daemon.start(*OPTIONS, "--state", tmp_path)
        assert daemon.request("latest")["estimate"] == expected[-1]


@needs_compiler
def test_a_build_that_hangs_does_not_hold_up_the_stop(tmp_path):
    """The string's samples are reported as unanswered. Those of another id, sent after them, are answered and saved."""
    compiler = tmp_path / "cc"  # it builds the single cell's kernel, and hangs for a minute on a string's
    compiler.write_text(
        "#!/bin/sh\n"
        f'case "$*" in *"-DP2D_LANES=1 "*) exec {shlex.join(native.compiler())} "$@";; esac\n'
        'for _ in $(seq 60); do [ -e "$0" ] && sleep 1; done\n'
    )
    compiler.chmod(0o700)
    env = os.environ | {"CC": str(compiler), "P2D_BMS_CACHE": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    env |= {"P2D_BMS_BACKEND": "c", "P2D_BMS_CFLAGS": "-O0"}
    samples = [sample(seq, 5) | {"id": "string"} for seq in range(3)] + [sample(seq, 1) for seq in range(3)]
    try:
        with Daemon(*OPTIONS, "--state", tmp_path / "state", env=env) as daemon:
            estimates = stop_with_samples_waiting(daemon, samples)
            assert [(x["id"], x["time_s"]) for x in estimates] == [("cell", 0), ("cell", 1), ("cell", 2)]
            assert "string: 3 sample(s) were still waiting" in daemon.log
            daemon.start(*OPTIONS, "--state", tmp_path / "state")
            assert daemon.request("latest")["estimate"] == estimates[-1]
    finally:
        compiler.unlink()  # which ends any copy that is still running
