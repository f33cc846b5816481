"""The bridge's side of the bus: its clock, a serial adapter's lines, CAN FD and other senders of our identifiers."""

import os
import pty
import time
import tty
from itertools import pairwise
from types import SimpleNamespace

import can
import pytest
from can.interfaces.socketcan.socketcan import build_can_frame

from p2d_bms import InputError
from p2d_bms.bridging import clock as host_clock
from p2d_bms.can import clock
from p2d_bms.can.clock import BusClock
from p2d_bms.can.interface import Interface
from p2d_bms.can.outgoing import IdentifierClash, Outgoing
from p2d_bms.logs.captures.mapping import read_mapping
from p2d_bms.logs.captures.sampler import Sampler
from tests.can import bus
from tests.support import ROOT

NIGHT_S = 8 * 3600
slcan_fd = pytest.mark.skipif(
    tuple(map(int, can.__version__.split(".")[:2])) < (4, 6), reason="slcan has FD frames from python-can 4.6 on"
)


def test_a_step_of_the_interfaces_clock_is_taken_out():
    stamps = BusClock()
    times = [stamps.time_of(stamp) for stamp in (5.0, 5.5, 9e8, 9e8 + 0.5, 0.25, 0.75)]
    assert times[0] == pytest.approx(time.time(), abs=60)
    assert [b - a for a, b in pairwise(times)] == pytest.approx([0.5, 0, 0.5, 0, 0.5], abs=0.2)


@pytest.mark.parametrize(
    ("is_suspended", "stamps_after"),
    [
        (True, [NIGHT_S + 1.3, NIGHT_S + 1.4, NIGHT_S + 1.5]),  # the kernel's stamps
        (True, [1.3, 1.4, 1.5]),  # an adapter whose clock stops too
        (True, [0.01, 0.11, 0.21]),  # one that loses its power
        (True, [1.3, NIGHT_S + 1.4, NIGHT_S + 1.5]),  # a frame had waited in the queue
        (False, [1.3, NIGHT_S + 1.4, NIGHT_S + 1.5]),  # the same, where only the process was stopped
    ],
)
def test_a_night_without_the_host_is_a_gap(monkeypatch, tmp_path, is_suspended, stamps_after):
    host = SimpleNamespace(awake_s=0.0, since_boot_s=0.0)
    clocks = SimpleNamespace(
        time=time.time,
        monotonic=lambda: host.awake_s,
        clock_gettime=lambda which: host.since_boot_s if which == time.CLOCK_BOOTTIME else host.awake_s,
    )
    monkeypatch.setattr(clock, "time", clocks)
    monkeypatch.setattr(host_clock, "time", clocks)
    stamps, sampler, samples = BusClock(), Sampler(read_mapping(*bus.files(tmp_path)[1::2], None)), []
    frame = can.Message(arbitration_id=0x100, is_extended_id=False, data=bus.current_frame(-5)[2])
    for k, stamp in enumerate([1.0, 1.1, 1.2, *stamps_after]):
        host.since_boot_s += 0.1 + NIGHT_S * (k == 3)
        host.awake_s += 0.1 + NIGHT_S * (k == 3 and not is_suspended)
        samples += sampler.take(frame, stamps.time_of(stamp))
    samples += sampler.finish()
    assert samples[-1].time_s - samples[0].time_s == pytest.approx(NIGHT_S + 0.5, abs=0.15)
    assert sum(x.current_for_s for x in samples) < 1


@pytest.fixture
def adapter():
    """The far end of a serial adapter, and the arguments that open it."""
    master, slave = pty.openpty()
    tty.setraw(slave)
    yield master, {"interface": "slcan", "channel": os.ttyname(slave), "sleep_after_open": 0}
    os.close(master), os.close(slave)


def received_before_the_last(opened):
    frames = []
    while (frame := opened.recv(20)).arbitration_id != 0x7FF:
        frames.append((frame.arbitration_id, frame.data.hex()))
    return frames


@pytest.mark.parametrize("stamp", [b"", b"1A2B"])
def test_a_garbled_byte_costs_only_its_own_line(adapter, stamp):
    """Each byte of a line is in turn replaced, lost or doubled. Only a digit that became another could pass."""
    master, given = adapter
    line, good = b"t1003112233" + stamp + b"\r", b"T000002012AABB" + stamp + b"\r"
    with Interface(given, sends_fd=False).open() as opened:
        for k in range(len(line)):
            for wrong in (b"\xff", b"\x00", b"g", b" ", b"\a", b"\r", b"", line[k : k + 1] * 2):
                os.write(master, good + line[:k] + wrong + line[k + 1 :] + good + b"z\r\at7FF0\r")
                frames = [x for x in received_before_the_last(opened) if x != (0x100, "112233")]
                assert frames == [(0x201, "aabb")] * 2, (k, wrong)


def fd_outgoing(folder, length, attributes=""):
    text = (ROOT / "service/p2d-bms.dbc").read_text()
    assert "P2D_State: 8" in text
    (folder / "fd.dbc").write_text(text.replace("P2D_State: 8", f"P2D_State: {length}") + attributes)
    return Outgoing(folder / "fd.dbc", bus.DATABASE)


FD_ATTRIBUTES = """
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","StandardCAN_FD";
BA_DEF_ BO_ "CANFD_BRS" ENUM "0","1";
BA_DEF_DEF_ "VFrameFormat" "StandardCAN";
BA_DEF_DEF_ "CANFD_BRS" "1";
BA_ "VFrameFormat" BO_ 1696 2;
"""


@pytest.mark.parametrize(
    ("length", "attributes", "sent", "switches"),
    [(10, "", 12, False), (8, FD_ATTRIBUTES, 8, True), (64, FD_ATTRIBUTES + 'BA_ "CANFD_BRS" BO_ 1696 0;', 64, False)],
)
def test_a_long_or_marked_message_goes_out_as_an_fd_frame(tmp_path, length, attributes, sent, switches):
    state, limits, *_ = fd_outgoing(tmp_path, length, attributes).frames(None)
    assert (state.is_fd, len(state.data), state.bitrate_switch) == (True, sent, switches)
    assert (limits.is_fd, limits.bitrate_switch) == (False, False)
    assert [len(build_can_frame(x)) for x in (state, limits)] == [72, 16]  # SocketCAN's two structs


@slcan_fd
def test_fd_frames_pass_a_serial_adapter_both_ways(adapter, tmp_path):
    (master, given), outgoing = adapter, fd_outgoing(tmp_path, 12)
    with Interface(given, outgoing.has_fd).open() as opened:
        os.read(master, 999)
        opened.send(outgoing.frames(None)[0])
        line = os.read(master, 999)
        assert line.startswith(b"d6A09")
        os.write(master, line + b"t7FF0\r")
        assert received_before_the_last(opened) == [(0x6A0, line[5:-1].decode().lower())]


def test_fd_frames_are_not_sent_to_a_classic_interface(tmp_path):
    with pytest.raises(InputError, match="fd=true"):
        Interface({"interface": "virtual", "channel": "classic"}, sends_fd=True).open()
    with pytest.raises(InputError, match="over 64"):
        fd_outgoing(tmp_path, 65)


@pytest.mark.parametrize(
    ("given", "fd"),
    [({}, True), ({"interface": "socketcan"}, True), ({"fd": False}, False), ({"interface": "pcan"}, None)],
)
def test_socketcan_is_opened_for_fd_frames(monkeypatch, given, fd):
    """A test can't count on a CAN device, so this looks at what python-can is asked for."""
    monkeypatch.setenv("CAN_INTERFACE", "socketcan")
    monkeypatch.setattr(can, "Bus", lambda fd=None, **_: SimpleNamespace(protocol=None, channel_info="", fd=fd))
    assert Interface({"channel": "can0"} | given, sends_fd=False).open().fd is fd


@pytest.mark.parametrize("is_rx", [True, False])
def test_a_frame_like_ours_is_an_echo_only_once(is_rx):
    """SocketCAN clears `is_rx` on the frames of another program on this host."""
    outgoing = Outgoing(None, bus.DATABASE)
    frame = outgoing.frames(None)[0]
    frame.is_rx = is_rx
    outgoing.check_is_free(frame)
    with pytest.raises(IdentifierClash, match="0x6A0"):
        outgoing.check_is_free(frame)


def test_an_identifier_is_reserved_for_one_channel_and_while_the_bridge_runs(tmp_path):
    def reserved(name, identifier=1):
        return Interface({"interface": "slcan", "channel": f"{tmp_path}/{name}"}, False).reserved({(identifier, False)})

    (tmp_path / "link").symlink_to(tmp_path / "a")
    with reserved("a"), reserved("b"), reserved("a", 2), pytest.raises(IdentifierClash), reserved("link@9600"):
        pytest.fail("reserved twice")
    with reserved("link"):
        pass
