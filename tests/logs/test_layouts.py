"""One simulated drive of a pack, in the layouts, clocks and formats of many loggers."""

import datetime
import struct

import numpy as np
import pytest
import scipy.io

from p2d_bms import InputError
from p2d_bms.logs.checks.response import response
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.logs.test_reader import read, table

RANDOM = np.random.default_rng(0)
TIME = np.arange(200) * 10.0
CURRENT = (-20 + 4 * RANDOM.normal(size=200)).round(2)
OTHER = (8 + 2 * RANDOM.normal(size=200)).round(2)  # a current that is not the battery's
VOLTAGE = (52.5 + 0.02 * CURRENT - TIME / 1e4).round(3)
NET_AH = CURRENT[1:].sum() / 360
START = datetime.datetime(2024, 12, 31, 23, 45)
UNIX_S = START.replace(tzinfo=datetime.UTC).timestamp()


def lines(header, *forms, by_name=False):
    """Write a line in each form for each moment: all of one moment together, or all of one form."""
    rows = [
        {"t": t, "i": i, "v": v, "o": o, "d": START + datetime.timedelta(seconds=t), "ns": int(UNIX_S + t) * 10**9}
        for t, i, v, o in zip(TIME, CURRENT, VOLTAGE, OTHER, strict=True)
    ]
    pairs = [(x, row) for x in forms for row in rows] if by_name else [(x, row) for row in rows for x in forms]
    return "\n".join([header, *(form.format(**row) for form, row in pairs), ""])


def assert_drive(log):
    rows = log.whole()
    np.testing.assert_allclose([rows.time_s - rows.time_s[0], *rows[1:3]], [TIME, CURRENT, VOLTAGE], atol=1e-3)


ISO = "{d:%Y-%m-%dT%H:%M:%S}Z"
INFLUX = ",result,table,_start,_stop,_time,_value,_field,_measurement"
RANGE = "2024-01-01T00:00:00Z,2025-02-01T00:00:00Z"
LAYOUTS = {
    "home assistant": lines(
        "entity_id,state,last_changed",
        f"binary_sensor.bms_charging,on,{ISO}",
        f"sensor.pv_current,{{o}},{ISO}",
        f"sensor.jk_bms_current,{{i}},{ISO}",
        f"sensor.jk_bms_total_voltage,{{v}},{ISO}",
        f"sensor.grid_voltage,230,{ISO}",
        by_name=True,
    ),
    "influx with two schemas": lines(f"#datatype,string,long\n{INFLUX}", f",,0,{RANGE},{ISO},{{i}},current,solar")
    + lines(f"\n#datatype,string,long\n{INFLUX},site", f",,1,{RANGE},{ISO},{{v}},voltage,solar,shed"),
    "influx from home assistant": lines(
        f"{INFLUX},domain,entity_id",
        f",,0,{RANGE},{ISO},{{i}},value,A,sensor,battery_amps",
        f",,1,{RANGE},{ISO},{{v}},value,V,sensor,battery_volts",
        by_name=True,
    ),
    "influx 1": lines("name,tags,time,value", "current,,{ns},{i}", "voltage,,{ns},{v}", by_name=True),
    "influx 1 by tag": lines(
        "name,tags,time,mean", "A,entity_id=bat_current,{ns},{i}", "V,entity_id=bat_voltage,{ns},{v}"
    ),
    "influx 1, wide": lines("name,tags,time,current,voltage", "battery,,{ns},{i},{v}"),
    "car scanner": lines(
        '"SECONDS";"PID";"VALUE";"UNITS";"LATITUDE";"LONGTITUDE";',
        '"{t}";"Battery voltage";"14.1";"V";"45.1";"15.2";',
        '"{t}";"Vehicle speed";"{o}";"km/h";"45.1";"15.2";',
        '"{t}";"[BMS] Battery Current";"{i}";"A";"45.1";"15.2";',
        '"{t}1";"[BMS] Battery DC Voltage";"{v}";"V";"45.1";"15.2";',
    ),
    "mqtt topics": lines("timestamp;topic;payload", "{d};bms/current;{i}", "{d};bms/voltage;{v}").replace(".", ","),
    "unknown headings": lines("Zeit,Was,Zahl", "{d:%d.%m.%Y %H:%M:%S},Strom,{i}", "{d:%d.%m.%Y %H:%M:%S},Spannung,{v}"),
    "a column for each, filled in turn": lines(
        "time (s),Current (A),Voltage (V),Speed", "{t},{i},,", "{t}1,,{v},", "{t}2,,,{o}"
    ),
    "named for a charger": lines(
        "Time (s),Charger Current (A),Battery Charge Current (A),Voltage (V)", "{t},{o},{i},{v}"
    ),
    "numbered": lines("Time (s),I1 (A),I2 (A),Voltage (V)", "{t},{o},{i},{v}"),
    "a plain heading of zeros": lines("Time (s),Current (A),Avg Current (A),Voltage (V)", "{t},0,{i},{v}"),
    "two voltages": lines("Time (s),Current (A),Aux Voltage (V),Link Voltage (V)", "{t},{i},{o},{v}"),
    "against a reference": lines("T\tVf\tIm\ns\tV vs. Ref.\tA", "{t}\t{v}\t{i}"),
    "against lithium": lines("Time (s),Potential (V vs. Li/Li+),Current (A)", "{t},{v},{i}"),
}
CLOCKS = {
    "%Y%m%d%H%M%S": UNIX_S,
    "%Y%m%d%H%M%S000": UNIX_S,
    "%y%m%d%H%M%S": UNIX_S,
    "%m%d%H%M%S": None,
    "%H%M%S": None,
    "%Y%m%dT%H%M%SZ": UNIX_S,
    "%Y-%m-%d_%H-%M-%S": UNIX_S,
    "%a %b %d %H:%M:%S %Y": UNIX_S,
    "%a %b %d %H:%M:%S CET %Y": UNIX_S - 3600,
    "%a %b %d %H:%M:%S GMT+05:30 %Y": UNIX_S - 19800,
    "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)": UNIX_S - 3600,
    "%Y-%m-%d %H:%M:%S EST": UNIX_S + 18000,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_drive(tmp_path, layout):
    assert_drive(read(tmp_path, LAYOUTS[layout]))


@pytest.mark.parametrize("clock", CLOCKS)
def test_every_clock_gives_the_drive_and_its_date(tmp_path, clock):
    log = read(tmp_path, lines("time,current,voltage", f"{{d:{clock}}},{{i}},{{v}}"))
    assert_drive(log)
    assert log.began_s == CLOCKS[clock]


@pytest.mark.parametrize("date", ["{d:%m/%d/%Y %H:%M:%S}", "{ns}", "{d:%Y%m%d%H%M%S}"])
def test_a_log_that_counts_from_zero_has_the_date_of_another_column(tmp_path, date):
    header = "Test_Time(s),Date_Time,Current(A),Voltage(V)"
    assert read(tmp_path, lines(header, f"{{t}},{date},{{i}},{{v}}")).began_s == pytest.approx(UNIX_S, abs=1e-3)
    assert read(tmp_path, lines(header, "{t},03/04/2025 {d:%H:%M:%S},{i},{v}")).began_s is None


def test_a_packed_date_beside_a_packed_time(tmp_path):
    assert read(tmp_path, lines("Date,Time,Current,Voltage", "{d:%Y%m%d,%H%M%S},{i},{v}")).began_s == UNIX_S


@pytest.mark.parametrize("first", [0, 101_100_000, 1_207_101_500])
@pytest.mark.parametrize("step", [0.25, 1, 100, 1000])
def test_a_count_of_seconds_is_not_taken_for_a_packed_date(tmp_path, first, step):
    log = read(tmp_path, table(time=first + step * np.arange(50), current=CURRENT[:50]))
    assert log.summary["duration_s"] == 49 * step


def test_rows_without_a_time(tmp_path):
    content = lines("Current (A),Voltage (V)", "{i},{v}")
    with pytest.raises(InputError, match="--interval"):
        read(tmp_path, content)
    assert_drive(read(tmp_path, content, interval=10))
    assert_drive(read(tmp_path, lines("", "{i},{v}"), interval=10, current_column="1", voltage_column="2"))
    with pytest.raises(InputError, match="--interval"):
        read(tmp_path, content, interval=0)


@pytest.mark.parametrize("unit", ["Ah", "mAh", ""])
def test_a_counter_shows_that_the_time_is_in_hours(tmp_path, unit):
    counter = {f"Capacity_{unit}": np.cumsum(CURRENT) / 360 * (1e3 if unit == "mAh" else 1)}
    assert_drive(read(tmp_path, table(Time=TIME / 3600, Current_A=CURRENT, Voltage_V=VOLTAGE, **counter)))


def test_where_the_voltage_does_not_tell_the_current_is_asked_for(tmp_path):
    with pytest.raises(InputError, match="--current-column"):
        read(tmp_path, lines("Time (s),Charger Current (A),Shunt Charge Current (A),Voltage (V)", "{t},{o},{i},52"))
    with pytest.raises(InputError, match="--current-column"):
        read(tmp_path, lines("Time (s),PV Current (A),Voltage (V)", "{t},{o},{v}"))


def test_the_response_is_looked_for_beyond_a_long_rest(tmp_path):
    current, voltage = np.append(np.zeros(3000), CURRENT), np.append(np.full(3000, 52.5), VOLTAGE)
    content = table(Time_s=np.arange(3200), Generator_Current=0, Shunt_Charge_Current=current, Voltage=voltage)
    assert read(tmp_path, content).summary["net_ah"] == pytest.approx(CURRENT.sum() / 3600)


def test_a_response_has_a_sign_and_chance_has_none():
    assert response(CURRENT, VOLTAGE) > 0.99
    assert response(-CURRENT, VOLTAGE) < -0.99
    assert response(OTHER, VOLTAGE) == response(0 * OTHER, VOLTAGE) == 0


def test_naming_the_column_of_values_does_not_count_volts_as_amperes(tmp_path):
    with pytest.raises(InputError, match=r"no readings of 'VALUE'.*Battery Current"):
        read(tmp_path, LAYOUTS["car scanner"], current_column="VALUE")
    assert_drive(read(tmp_path, LAYOUTS["car scanner"], current_column="[BMS] Battery Current"))


def test_a_long_table_ignores_the_spacing_of_names_and_counts_rows_without_a_time(tmp_path):
    content = LAYOUTS["car scanner"]
    assert_drive(read(tmp_path, content.replace("Battery Current", "Battery\xa0Current", 1)))
    assert read(tmp_path, content.replace('"50.0"', '""', 1)).warnings[0].startswith("1 row(s) without a readable time")


def test_two_devices_under_one_name_are_not_mixed(tmp_path):
    with pytest.raises(InputError, match="two values at one time"):
        read(tmp_path, lines("time,name,value", "{t},current,{i}", "{t},current,{o}"))
    content = lines("time,device,name,value", "{t},left,current,{i}", "{t},right,current,{o}", "{t},left,voltage,{v}")
    assert_drive(read(tmp_path, content))


def test_in_a_log_of_changes_a_current_holds_until_it_changes_or_is_unavailable(tmp_path):
    changes = [(0, 0), (600, -30), (2400, 10), (3600, "unavailable"), (9000, 0)]
    rows = [f"sensor.battery_current,{x},{START + datetime.timedelta(seconds=t)}" for t, x in changes]
    volts = [(t, 52 + 0.02 * (-30 if 600 <= t < 2400 else 10 * (2400 <= t < 3600))) for t in range(0, 9001, 10)]
    rows += [f"sensor.battery_voltage,{x},{START + datetime.timedelta(seconds=t)}" for t, x in volts]
    log = read(tmp_path, "\n".join(["entity_id,state,last_changed", *rows]))
    assert log.summary["net_ah"] == pytest.approx(-15 + 10 / 3, abs=0.01)
    assert log.summary["holes"] == 1


@pytest.mark.parametrize("filler", [6553.5, 3276.7, -3276.8, 655.35, 65535, -9999, 5553.5, 1676.75, 4294967.295, 511.5])
def test_a_filler_of_current_is_left_out(tmp_path, filler):
    log = read(tmp_path, table(Time_s=TIME, Current_A=np.where(TIME == 500, filler, CURRENT), Voltage_V=VOLTAGE))
    assert (log.rows, log.summary["net_ah"]) == (199, pytest.approx(NET_AH, abs=0.05))
    assert log.warnings[0].startswith("1 value(s)")


def test_a_reading_that_looks_like_a_filler_among_its_like_is_kept(tmp_path):
    for current in (np.resize([3276.7, 3270.0, 0], 200), np.resize([-999.0, 0], 200)):
        assert read(tmp_path, table(Time_s=TIME, Current_mA=current)).rows == 200


def test_fillers_of_voltage_and_impossible_temperatures_are_left_out(tmp_path):
    volts, celsius = VOLTAGE.copy(), np.full(200, 21.0)
    volts[[3, 4]], celsius[[5, 6]] = (0, 655.35), (-127, 412.3)
    log = read(tmp_path, table(Time_s=TIME, Current_A=CURRENT, Voltage_V=volts, Temp_C=celsius))
    assert np.flatnonzero(np.isnan(log.whole().voltage_v)).tolist() == [3, 4]
    assert (log.summary["temperature_min_c"], log.summary["temperature_max_c"]) == (21, 21)
    assert [text.split()[0] for text in log.warnings] == ["3", "1"]


@pytest.mark.parametrize("rest_rows", [0, 3])
@pytest.mark.parametrize("way", [-1, 1])
def test_a_counter_that_starts_again_across_a_hole_says_nothing_of_it(tmp_path, rest_rows, way):
    current = np.pad(np.full(100, -1.0), rest_rows)
    time, counted = np.arange(len(current)) * 36.0, -way * np.cumsum(current) / 100
    voltage = 4.2 - 1.2 * np.abs(counted) + 0.02 * current
    columns = {"Current_A": current, "Voltage_V": voltage, "Capacity_Ah": counted}
    log = read(tmp_path, table(Time_s=np.append(time, time + 20_000), **{k: np.tile(x, 2) for k, x in columns.items()}))
    assert log.summary["net_ah"] == pytest.approx(-2, abs=0.011)
    assert log.has_blind_holes
    assert "flowed there" not in " ".join(log.notes)
    assert "no counter shows a charge there" in " ".join(log.warnings)


def test_the_drift_of_a_whole_life_is_not_taken_for_cells_in_parallel(tmp_path, caplog):
    current = np.tile(np.repeat([-1.0, 1.03], 10), 300)
    log = read(tmp_path, table(Time_s=360 * np.arange(6000), Current_A=current, Voltage_V=3.7 + current / 10))
    log.check_capacity(1.0)
    assert (log.summary["net_ah"] > 8, caplog.text) == (True, "")
    log.check_capacity(0.4)
    assert "--parallel" in caplog.text


def test_matlab_vectors_of_two_lengths(tmp_path):
    def read_mat(**vectors):
        scipy.io.savemat(tmp_path / "log.mat", {"time_s": TIME, "current_A": CURRENT} | vectors)
        return Log(str(tmp_path / "log.mat"), LogOptions())

    assert_drive(read_mat(voltage_V=VOLTAGE, **dict.fromkeys("wxyz", np.arange(5.0))))
    log = read_mat(voltage_V=VOLTAGE, aux_time_s=TIME[::10], temperature_C=np.arange(20.0, 40))
    assert_drive(log)
    np.testing.assert_equal(log.whole().temperature_c[9:12], [np.nan, 21, np.nan])
    assert "'voltage_V' has 199 values" in read_mat(voltage_V=VOLTAGE[1:]).warnings[0]


def test_mdf_channels_of_different_rates(tmp_path):
    from asammdf import MDF, Signal

    whole, fine = MDF(), np.arange(2000.0)
    whole.header.start_time = START.replace(tzinfo=datetime.UTC)
    whole.append([Signal(np.interp(fine, TIME, VOLTAGE), fine, "V", "BMS_PackVoltage")])
    whole.append([Signal(CURRENT, TIME, "A", "BMS_PackCurrent"), Signal(OTHER, TIME, "A", "BMS_ChargeCurrentLimit")])
    named = {"val_0": 255, "text_0": b"SNA", "default_addr": {"a": 0.5, "b": -40}}
    whole.append([Signal(np.uint8([130, 255]), np.array([1.0, 1001]), "degC", "BMS_CellTemp", conversion=named)])
    whole.save(tmp_path / "log.mf4")
    log = Log(str(tmp_path / "log.mf4"), LogOptions())
    assert_drive(log)
    assert (log.began_s, log.summary["temperature_min_c"], log.summary["temperature_max_c"]) == (UNIX_S, 25, 25)
    (tmp_path / "cut.mf4").write_bytes((tmp_path / "log.mf4").read_bytes()[:300])
    with pytest.raises(InputError, match="MDF"):
        Log(str(tmp_path / "cut.mf4"), LogOptions())


def ulog(batteries):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    fields = b"uint64_t timestamp;float voltage_v;float current_a;float[4] voltage_cell_v;uint8_t cell_count;"
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message("F", b"battery_status:" + fields)]
    for k in range(batteries):
        parts.append(message("A", struct.pack("<BH", k, k) + b"battery_status"))
        rows = [(-10, 0, 1), *zip(TIME, VOLTAGE, CURRENT, strict=True)]  # the first is from before a battery was found
        parts += [
            message("D", struct.pack("<HQ6fB", k, int(t + 60) * 10**6, v, -i, 0, 0, 0, 0, 14)) for t, v, i in rows
        ]
    return b"".join(parts)


def test_ulog(tmp_path):
    assert read(tmp_path, ulog(1)).series == 14
    assert_drive(read(tmp_path, ulog(1), series=1))
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path, ulog(2))
    assert_drive(read(tmp_path, ulog(2), series=1, sheet="battery_status_1", current_sign="discharge-positive"))
