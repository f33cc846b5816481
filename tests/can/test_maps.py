"""The sum and the extremes in a map, and the map that is suggested. All frames are simulated."""

import struct
import tomllib

import can
import cantools
import numpy as np
import pytest
from pytest import approx

from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.mapping import read_mapping
from p2d_bms.logs.captures.sampler import Sampler
from p2d_bms.logs.captures.suggestion import suggestion
from p2d_bms.logs.captures.traces import traces
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.map_keys import EXTREMES
from tests.can import bus
from tests.can.captures import INPUTS, Sent, measured, read, said, saved, write
from tests.support import ROOT, cli

PYLONTECH = [(ROOT / f"service/maps/pylontech.{suffix}").read_text() for suffix in ("dbc", "toml")]
HOME_BATTERY = [
    frame
    for t in range(11)
    for frame in (
        Sent(t, 0x351, struct.pack("<HhhH", 568, 1000, 1000, 460)),
        Sent(t + 0.01, 0x355, struct.pack("<2H", 71, 99)),
        measured(t + 0.02, -36, 52.8),
        Sent(t + 0.03, 0x35C, b"\x80\x00"),
        Sent(t + 0.04, 0x373, struct.pack("<4H", 3280, 3330, 291, 296)),
    )
]


def bridged(folder, dbc_text, mapping):
    sampler = Sampler(read_mapping(saved(folder, "live.dbc", dbc_text), saved(folder, "live.toml", mapping)))
    frames = [can.Message(x.time_s, x.identifier, False, data=x.data) for x in HOME_BATTERY]
    return [sample for x in frames for sample in sampler.take(x, x.timestamp)]


def test_the_home_batterys_dbc_file_decodes_every_frame():
    database = cantools.database.load_string(PYLONTECH[0])
    values = [list(database.decode_message(x.identifier, x.data).values()) for x in HOME_BATTERY[:5]]
    assert values == [
        approx(x) for x in ([56.8, 100, 100, 46], [71, 99], [52.8, -36, 20], [0, 1], [3280, 3330, 291, 296])
    ]


def test_a_home_battery_gives_the_sum_and_the_extremes_in_a_capture_and_live(tmp_path):
    log = read(tmp_path, write(tmp_path, HOME_BATTERY), *PYLONTECH)
    assert (log.series, log.has_extremes, log.summary["net_ah"], log.warnings) == (16, True, approx(-0.1), [])
    assert log.whole().voltage_v == approx(3.3)
    for sample in (list(log.samples())[5], bridged(tmp_path, *PYLONTECH)[5]):
        assert (sample.voltage_v, sample.series, sample.temperature_c) == approx((52.8, 16, 20))
        assert [getattr(sample, key) for key in EXTREMES] == approx([3.28, 3.33, 17.85, 22.85])


def test_a_wrong_number_of_cells_is_said(tmp_path):
    log = read(tmp_path, write(tmp_path, HOME_BATTERY), PYLONTECH[0], PYLONTECH[1].replace("= 16", "= 15"))
    assert "read as that of 15 cells" in said(log)


def test_the_sum_alone_is_scaled_to_one_cell(tmp_path):
    for series in (None, 16):
        log = read(tmp_path, write(tmp_path, HOME_BATTERY), series=series)
        sample = next(log.samples())
        assert (log.series, log.has_extremes, sample.voltage_v, sample.series) == (16, False, approx(3.3), None)
    sample = bridged(tmp_path, "home.dbc", "home.toml")[5]
    assert (sample.voltage_v, sample.series) == (approx(3.3), 1)
    sample = bridged(tmp_path, "home.dbc", 'current = "Current"\nvoltage = "Voltage"\n')[5]
    assert (sample.voltage_v, sample.series) == (approx(52.8), None)


def test_extremes_give_way_to_the_readings_of_each_cell(tmp_path):
    more = 'cell_voltage_max = "Cell8"\ncell_temperature_max_c = "Temp2"\n'
    for mapping, used in ((bus.MAP, []), (bus.MAP.partition("cell_temp")[0], ["cell_temperature_max_c"])):
        sources = read_mapping(*bus.files(tmp_path, mapping + more)[1::2]).sources
        assert [x.role for x in sources if x.role in EXTREMES] == used


def test_the_suggested_map_is_chosen_by_the_capture_and_works(tmp_path):
    text = cli("inspect", INPUTS / "home_short_frames.log.gz", "--dbc", INPUTS / "home.dbc", status=2).stdout
    names = ["MinCellVoltage", "MaxCellVoltage", "MinCellTemp", "MaxCellTemp"]
    extremes = {key: f"Extremes.{name}" for key, name in zip(EXTREMES, names, strict=True)}
    assert tomllib.loads(text) == tomllib.loads((INPUTS / "home.toml").read_text()) | extremes
    log = read(tmp_path, "home_short_frames.log.gz", mapping=text)
    assert (log.summary["net_ah"], log.has_extremes, log.warnings) == (approx(-6.0), True, [])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_suggested_current_is_the_one_that_the_voltage_responds_to(tmp_path, sign):
    """The names and the order favour the wrong ones: a signal that never comes, and another load's current."""
    units = {"BatteryCurrent": "A", "PackCurrent": "A", "Aux": "V", "I": "A", "U": "V"}
    text = 'VERSION ""\n' + "".join(
        f'BO_ {k} M{k}: 2 X\n SG_ {name} : 0|16@1- (0.1,0) [0|0] "{unit}" X\n'
        for k, (name, unit) in enumerate(units.items())
    )
    other, current = np.random.default_rng(0).normal(0, 200, (2, 100))
    rows = zip(other, 130 + other / 100, sign * current, 3500 + current / 10, strict=True)
    frames = [Sent(t, k, struct.pack("<h", round(x))) for t, row in enumerate(rows) for k, x in enumerate(row, 1)]
    database = dbc.load(saved(tmp_path, "bus.dbc", text))
    found = tomllib.loads(suggestion(database, traces(database, Unpacked(write(tmp_path, frames), None))))
    assert (found["current"], found["voltage"], "current_sign" in found) == ("M3.I", "M4.U", sign < 0)
