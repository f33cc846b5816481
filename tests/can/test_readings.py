"""What is left out of a capture as no reading. All frames are simulated."""

import struct

import pytest
from pytest import approx

from p2d_bms import InputError
from tests.can.captures import INPUTS, Sent, measured, read, said, write

CURRENT = 'current = "Current"\n'


def one_current(folder, layout, raws, rest="", more=""):
    dbc = f'VERSION ""\nBO_ 256 Pack: 2 BMS\n SG_ Current : {layout} "A" Vector__XXX\n{rest}\n'
    frames = [Sent(t, 256, struct.pack("<H", raw)) for t, raw in enumerate(raws)]
    return read(folder, write(folder, frames), dbc, CURRENT, more)


def test_what_lies_outside_the_range_is_left_out_and_counted(tmp_path):
    log = read(tmp_path, "home_not_available.log.gz")
    assert (log.summary["net_ah"], log.summary["current_max_a"]) == (approx(-6.0), 0)
    assert "3 reading(s) of Measured.Current lie outside the DBC file's range of -500 to 500 A" in said(log)


def test_j1939_has_values_for_error_and_not_available(tmp_path):
    log = read(tmp_path, "j1939_not_available.log.gz", "j1939.dbc", "j1939.toml")
    assert (log.summary["net_ah"], log.summary["current_max_a"]) == approx((-5.94, -36))
    assert "6 reading(s) of HVES.PackCurrent are J1939's" in said(log)
    dbc = (INPUTS / "j1939.dbc").read_text().replace("[-1600|1612.75]", "[0|0]")
    frames = [Sent(t, 0x0CF090FE, struct.pack("<I2H", 0, 1040, 0xFE12 if t == 4 else 31280)) for t in range(11)]
    assert read(tmp_path, write(tmp_path, frames), dbc, "j1939.toml").summary["net_ah"] == approx(-0.1)


@pytest.mark.parametrize(
    ("layout", "usual", "filler", "rest", "cause"),
    [
        ("0|16@1- (0.1,0) [0|0]", 360, 32768, 'VAL_ 256 Current 32768 "SNA";', "marked as invalid"),
        ("0|16@1- (0.1,0) [0|0]", 360, 40000, 'VAL_ 256 Current 40000 "Not available" 360 "No error";', "marked"),
        ("0|11@1- (0.5,0) [0|0]", 72, 1023, "", "fillers"),  # a Leaf's 511.5 A
        ("0|11@1- (0.5,0) [-512|511.5]", 72, 1023, "", "fillers"),
        ("0|16@1- (0.1,0) [0|0]", 360, 32768, "", "fillers"),
        ("0|12@1+ (0.25,-500) [0|0]", 2144, 4095, "", "fillers"),
        ("0|12@1+ (0.25,-500) [0|0]", 2144, 0, "", "fillers"),
        ("0|16@1+ (0.1,0) [0|0]", 360, 32767, "", "fillers"),
        ("0|16@1+ (0.1,0) [-50|50]", 360, 65535, "", "outside"),
        ("0|8@1+ (1,-40) [-50|80]", 76, 250, "", "outside"),
        ("0|16@1- (-0.1,0) [-50|50]", 65176, 600, "", "outside"),
    ],
)
def test_a_filler_is_no_reading(tmp_path, layout, usual, filler, rest, cause):
    log = one_current(tmp_path, layout, [filler, *[usual] * 5, filler, filler, *[usual] * 4], rest)
    assert (log.summary["current_min_a"], log.summary["current_max_a"]) == approx((36, 36))
    assert log.summary["net_ah"] == approx(0.1)
    assert any(x.startswith("3 reading(s)") and cause in x for x in log.warnings)


@pytest.mark.parametrize(
    ("layout", "raws", "more", "lowest_a", "highest_a"),
    [
        ("0|16@1- (0.1,0) [0|0]", [0, 65535, 0], "", -0.1, 0),
        ("0|8@1+ (0.1,0) [0|0]", [100, 240, 255, 255], "", 10, 25.5),  # the sensor saturates
        ("0|16@1- (0.1,0) [0|1]", [360, 65176], "", -36, 36),  # an editor's default range
        ("0|16@1- (0.1,0) [0|65535]", [360, 65176], "", -36, 36),  # the range of the bits
        ("0|16@1- (0.1,0) [-0.3|0.3]", [3, 65533], "", -0.3, 0.3),
        ("0|16@1- (0.1,0) [-1.7E+308|1.7E+308]", [360, 65176], "", -36, 36),
        ("0|16@1- (0.1,0) [0|20]", [360, 65176], "ranges = false", -36, 36),
    ],
)
def test_a_true_reading_that_looks_like_a_filler_is_kept(tmp_path, layout, raws, more, lowest_a, highest_a):
    log = one_current(tmp_path, layout, raws, more=more)
    assert (log.summary["current_min_a"], log.summary["current_max_a"]) == approx((lowest_a, highest_a))
    assert "reading(s)" not in said(log)


def test_a_frame_of_all_ones_holds_no_reading(tmp_path):
    frames = [Sent(t, 0x356, b"\xff" * 8) if t == 5 else measured(t, -36) for t in range(11)]
    summary = read(tmp_path, write(tmp_path, frames)).summary
    assert (summary["net_ah"], summary["temperature_min_c"]) == approx((-0.1, 20))


def test_a_current_without_any_valid_reading_is_refused_with_the_cause(tmp_path):
    with pytest.raises(InputError, match=r"no valid reading. 5 reading.*ranges = false"):
        one_current(tmp_path, "0|16@1- (0.1,0) [0|20]", [360] * 5)


def test_a_signed_current_that_is_declared_unsigned(tmp_path):
    log = read(tmp_path, "home_short_frames.log.gz", "dbc_unsigned.dbc")
    assert log.summary["net_ah"] == approx(-6.0)
    assert "600 reading(s) of Measured.Current leave the DBC file's range" in said(log)


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("invalid", '0 "No error" 1 "Fault"'),
        ("invalid", '0 "no_error" 1 "error"'),
        ("invalid", '0 "Error free"'),
        ("invalid", '0 "False" 1 "True"'),
        ("valid", '0 "OK" 1 "Not OK"'),
        ("valid", '0 "Valid" 1 "Not valid"'),
    ],
)
def test_a_flag_keeps_the_good_readings(tmp_path, name, table):
    dbc = (INPUTS / "flag.dbc").read_text().replace('0 "No error" 1 "Fault"', table).replace("invalid", name)
    log = read(tmp_path, "flag.log.gz", dbc, "flag.toml")
    assert (log.summary["voltage_min_v"], log.summary["voltage_max_v"]) == approx((3.7, 3.7))
    assert "100 reading(s) were marked as invalid" in said(log)
