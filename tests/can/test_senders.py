"""Messages that come on several buses, from several addresses or for several batteries. All frames are simulated."""

import os
import pty
import struct
import subprocess
import tty
from collections import Counter

import pytest
from pytest import approx

from p2d_bms import InputError
from p2d_bms.logs.captures.frames import frames
from p2d_bms.logs.captures.mapping import read_mapping
from p2d_bms.logs.captures.sampler import Sampler
from p2d_bms.logs.formats.archives import Unpacked
from tests.can.captures import INPUTS, Sent, measured, read, said, saved, write
from tests.support import COMMAND, ROOT

J1939 = "j1939.dbc", "j1939.toml"
INSTANCES = "instances.log.gz", "instances.dbc", "j1939.toml"
TWO_BUSES = [x for t in range(11) for x in (measured(t, -36), measured(t + 0.1, -72, bus=2))]


def from_addresses(folder, amperes):
    """Write ten seconds in which each address sends its current."""
    data = {address: struct.pack("<I2H", 0, 1040, 32000 + 20 * a) for address, a in amperes.items()}
    return write(folder, [Sent(t, 0x18F09000 + address, x) for t in range(11) for address, x in data.items()])


def live(folder, capture, dbc, mapping, more=""):
    """Return the currents of the samples that the bridge would make of a capture's frames."""
    toml = saved(folder, "live.toml", f"{(INPUTS / mapping).read_text()}{more}\n")
    sampler = Sampler(read_mapping(INPUTS / dbc, toml))
    taken = (sampler.take(x, x.timestamp) for x in frames(Unpacked(INPUTS / capture, None), Counter()))
    return [round(sample.current_a, 3) for samples in taken for sample in samples]


def test_a_j1939_message_is_matched_by_its_pgn(tmp_path):
    log = read(tmp_path, "j1939_source_address.log.gz", *J1939)
    assert (log.summary["net_ah"], log.warnings) == (approx(-6.0), [])
    assert live(tmp_path, "j1939_source_address.log.gz", *J1939)[1:] == [-36] * 599


def test_of_two_addresses_the_map_picks_one(tmp_path):
    capture = from_addresses(tmp_path, {0xF3: -36, 0xF4: -72})
    for reader in (read, live):
        with pytest.raises(InputError, match="source_address = 0xF3 or source_address = 0xF4"):
            reader(tmp_path, capture, *J1939)
    assert read(tmp_path, capture, *J1939, "source_address = 0xF4").summary["net_ah"] == approx(-0.2)
    assert set(live(tmp_path, capture, *J1939, "source_address = 0xF4")) == {-72}


def test_the_address_that_the_dbc_file_has_comes_first(tmp_path):
    capture = from_addresses(tmp_path, {0xF3: -72, 0xF4: -108, 0xFE: -36})
    log = read(tmp_path, capture, *J1939)
    assert log.summary["net_ah"] == approx(-0.1)
    assert "11 frame(s) from address 0xF3 are left out for those from address 0xFE" in said(log)
    assert set(live(tmp_path, capture, *J1939)[1:]) == {-36}


@pytest.mark.parametrize(("declared", "net_ah"), [(0x18C8FEFE, -0.15), (0x18C828F4, -0.1)])
def test_a_destination_counts_unless_the_dbc_file_leaves_it_open(tmp_path, declared, net_ah):
    dbc = (INPUTS / "j1939.dbc").read_text().replace("2364575998", str(declared | 1 << 31))
    data = {0x0CC828F3: struct.pack("<I2H", 0, 1040, 31280), 0x0CC829F3: struct.pack("<I2H", 0, 1040, 30560)}
    capture = write(tmp_path, [Sent(t, *x) for t in range(11) for x in data.items()])
    assert read(tmp_path, capture, dbc, "j1939.toml").summary["net_ah"] == approx(net_ah)


def test_without_a_sign_of_j1939_another_address_is_only_offered(tmp_path):
    dbc = (INPUTS / "j1939.dbc").read_text().partition("BA_DEF_")[0].replace("2364575998", str(0x8CF09001))
    with pytest.raises(InputError, match="source_address = 0xF3 in the map would match it"):
        read(tmp_path, "j1939_source_address.log.gz", dbc, "j1939.toml")
    log = read(tmp_path, "j1939_source_address.log.gz", dbc, "j1939.toml", "source_address = 0xF3")
    assert log.summary["net_ah"] == approx(-6.0)


@pytest.mark.parametrize(("line", "net_ah"), [("instance = 1", -6.0), ("instance = { Instance = 2 }", -2.0)])
def test_the_map_picks_an_instance(tmp_path, line, net_ah):
    assert read(tmp_path, *INSTANCES, line).summary["net_ah"] == approx(net_ah)
    assert set(live(tmp_path, *INSTANCES, line)[1:]) == {6 * net_ah}


@pytest.mark.parametrize("reader", [read, live])
def test_two_instances_are_never_averaged(tmp_path, reader):
    with pytest.raises(InputError, match="instance = 1 or instance = 2"):
        reader(tmp_path, *INSTANCES)


def test_the_bridge_counts_what_it_leaves_out_and_stops_for_a_second_battery(tmp_path):
    adapter, port = pty.openpty()
    tty.setraw(port)
    options = f"--dbc={INPUTS / 'instances.dbc'}", f"--map={INPUTS / 'j1939.toml'}", "--interface=slcan"
    options += f"--channel={os.ttyname(port)}", "--bus-option=sleep_after_open=0"
    options += tuple(f"--{name}=ipc://{tmp_path}/{name[0]}" for name in ("samples", "estimates", "control"))
    command = "timeout", "120", *COMMAND, "can", *options
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as bridge:
        try:
            assert any("ready" in line for line in bridge.stderr)
            os.write(adapter, b"T19FFFD46801780B04FFFFFFFF\r")
            assert any("1 reading(s) of DcSource.PackCurrent lie outside" in line for line in bridge.stderr)
            os.write(adapter, b"T19FFFD46801780B0460073577\rT19FFFD46802780B0420653577\r" * 5)
            assert "instance = 1 or instance = 2" in bridge.stderr.read()
            assert bridge.wait() == 2
        finally:
            bridge.terminate()
            os.close(adapter)
            os.close(port)


def test_instances_that_no_name_shows_are_seen_in_the_current(tmp_path):
    dbc = (INPUTS / "instances.dbc").read_text().replace("Instance", "Byte0")
    assert "as if several batteries shared it" in said(read(tmp_path, INSTANCES[0], dbc, INSTANCES[2]))
    log = read(tmp_path, INSTANCES[0], dbc, INSTANCES[2], "instance = { Byte0 = 1 }")
    assert (log.summary["net_ah"], log.warnings) == (approx(-6.0), [])


@pytest.mark.parametrize("has_ranges", [True, False])
def test_the_plausible_bus_is_read(tmp_path, has_ranges):
    log = read(tmp_path, "same_id_other_bus.log.gz", more=f"ranges = {str(has_ranges).lower()}")
    assert log.summary["net_ah"] == approx(-6.0)
    assert "601 frame(s) on channel can1 are left out" in said(log)


def test_two_plausible_buses_need_a_choice_unless_one_is_a_copy(tmp_path):
    with pytest.raises(InputError, match='channel = "can1" or channel = "can2"'):
        read(tmp_path, write(tmp_path, TWO_BUSES))
    copied = [measured(t + bus / 100, -36, 52 - t / 100, bus) for t in range(11) for bus in (1, 2)]
    assert read(tmp_path, write(tmp_path, copied)).summary["net_ah"] == approx(-0.1)


@pytest.mark.parametrize("kind", ["ASC", "BLF", "TRC 2.1", "SavvyCAN", "CRTD", "MF4"])
def test_a_channel_is_the_number_that_the_file_shows(tmp_path, kind):
    capture = write(tmp_path, TWO_BUSES, kind)
    charges = [read(tmp_path, capture, more=f"channel = {k}").summary["net_ah"] for k in (1, 2)]
    assert charges == approx([-0.1, -0.2])
    with pytest.raises(InputError, match="it comes on channel 1 and 2"):
        read(tmp_path, capture, more="channel = 3")


@pytest.mark.parametrize("kind", ["ASC", "BLF"])
def test_a_released_map_that_counted_vectors_channels_from_zero_still_reads(tmp_path, kind):
    for channel, sent in ((0, TWO_BUSES), (1, TWO_BUSES[1::2])):
        log = read(tmp_path, write(tmp_path, sent, kind), more=f"channel = {channel}")
        assert log.summary["net_ah"] == approx(-0.1 * (channel + 1))
        assert f"Write channel = {channel + 1} in the map" in said(log)
