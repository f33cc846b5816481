"""One small log, written as cyclers, spreadsheets and people write it."""

import datetime
import gzip

import numpy as np
import openpyxl
import pytest
import scipy.io

from p2d_bms import InputError
from p2d_bms.logs.columns import spool
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.support import cli, cli_json

TIME = np.arange(40) * 45.0
CURRENT = np.repeat([0.0, -2.5, 0.0, 1.25, -1.5], 8)
VOLTAGE = 3.8 + 0.04 * CURRENT
TEMPERATURE = 25 + TIME / 900
START = datetime.datetime(2024, 2, 1, 23, 45)
HEADER = "Test Time / s,Current / A,Voltage / V,Surface Temperature / degC"


def text(header=HEADER, row="{t},{i},{v},{c}"):
    lines = []
    for t, i, v, c in zip(TIME, CURRENT, VOLTAGE, TEMPERATURE, strict=True):
        values = {"t": t, "i": i, "v": v, "c": c, "date": START + datetime.timedelta(seconds=t)}
        values |= {"ms": t * 1e3, "min": t / 60, "h": t / 3600, "ma": i * 1e3, "mv": v * 1e3, "k": c + 273.15}
        values |= {"hms": datetime.timedelta(seconds=t), "size": abs(i), "mode": "RCD"[int(np.sign(i))], "neg": -i}
        lines.append(row.format(**values))
    return "\n".join([header, *lines, ""])


def read(folder, content, **options):
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Log(str(folder / "log"), LogOptions(**options))


def assert_clean(log):
    got = log.whole()
    np.testing.assert_allclose(
        [got.time_s - got.time_s[0], *got[1:4]], [TIME, CURRENT, VOLTAGE, TEMPERATURE], atol=1e-6
    )


FORMS = {
    "bdf": text(),
    "bdf, machine names": text("test_time_second,current_ampere,voltage_volt,temperature_t1_celsius"),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text().replace(",", "\t").encode("utf-16"),
    "utf-16 without a bom": text().encode("utf-16-le"),
    "windows": text("Zeit [s];Strom [A];Spannung [V];Temperatur [°C]", "{t};{i};{v};{c}")
    .replace(".", ",")
    .encode("cp1252"),
    "gzip": gzip.compress(text().encode()),
    "old mac": text().replace("\n", "\r"),
    "capitals": text(HEADER.upper()),
    "spaces": text("Time [s] Current [A] Voltage [V] Temp [C]", "  {t} {i}   {v} {c}"),
    "quoted commas": text(row='"{t}";"{i}";"{v}";"{c}"').replace(".", ",").replace(";", ","),
    "thousands": text("t (ms),I (mA),U (mV),T (K)", '"{ms:,.1f}","{ma:,.1f}","{mv:,.1f}",{k}'),
    "title and gaps": 'Test of "cell 7, current 5 A\n\n' + text().replace("\n", "\n,,,\n\n"),
    "units row": text("Time,Current,Voltage,Temp\n[min],[mA],[V],[°C]", "{min},{ma},{v},{c}"),
    "hours": text("Total Time(h),Step Time(h),Amps,Volts,Aux_Temperature_1 (C)", "{h},0,{i},{v},{c}"),
    "durations": text("Time,Current(A),Voltage(V),T1(℃)", "{hms},{i},{v},{c}"),
    "time of day": text("Time,Current(A),Voltage(V),T1(℃)", "{date:%I:%M:%S %p},{i},{v},{c}"),
    "date and time": text("Date,Time,I/mA,Ewe/V,Temperature/°C", "{date:%d.%m.%Y},{date:%H:%M:%S},{ma},{v},{c}"),
    **{
        form: text("Timestamp,I_A,U_V,temp_c", "{date:" + form + "},{i},{v},{c}")
        for form in ("%Y-%m-%dT%H:%M:%S+01:00", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%y %H:%M:%S", "%d-%b-%Y %H:%M:%S.%f")
    },
    "unsigned": text("TestTime [min]\tCurrent [A]\tVoltage [V]\tMd\tTemp 1", "{min}\t{size}\t{v}\t{mode}\t{c}"),
    "unit from the dates": text("TestTime,Current,Voltage,Temp,DPT Time", "{min},{i},{v},{c},{date}"),
    "other currents": text(
        "Time [s],Heater Current [A],Battery Current [A],Battery Voltage [V],T [°C]", "{t},9,{i},{v},{c}"
    ),
    "newest first": "\n".join([HEADER, *text().splitlines()[:0:-1]]),
    "nested": text(
        ",Step,Type,Step Time,Capacity(Ah)\n,,Time(s),Current(A),Voltage(V),T(C)", ",,{t},{i},{v},{c}"
    ).replace("\n,,900.0", "\n,2,900,7,7,7\n,,900.0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "Channel"])
    sheet = book.create_sheet("record")
    sheet.append(["Date_Time", "Current(A)", "Voltage(V)", "Temperature (C)"])
    for t, *rest in zip(TIME, CURRENT, VOLTAGE, TEMPERATURE, strict=True):
        sheet.append([START + datetime.timedelta(seconds=t), *rest])
    book.save(tmp_path / "log.xlsx")
    assert_clean(Log(str(tmp_path / "log.xlsx"), LogOptions()))


def test_a_matlab_struct(tmp_path):
    scipy.io.savemat(
        tmp_path / "log.mat", {"m": {"Time": TIME, "Current": CURRENT, "Voltage": VOLTAGE, "Temp": TEMPERATURE}}
    )
    assert_clean(Log(str(tmp_path / "log.mat"), LogOptions()))


@pytest.mark.parametrize(
    ("content", "named", "options"),
    [
        (text("Time,Load,Voltage,Temp"), "--current-column", {"current_column": "load"}),
        (text("Time,I1 (A),I2 (A),Voltage,Temp", "{t},{ma},{i},{v},{c}"), "--current-column", {"current_column": "3"}),
        (text("Time,Current,Voltage,Temp", "{t},{ma},{mv},{c}"), "--current-unit", {"current_unit": "mA"}),
        (text("Time,Current,Voltage,Temp,Way", "{t},{size},{v},{c},{mode}"), "--mode-column", {"mode_column": "Way"}),
        (
            text(""),
            "--time-column",
            {f"{x}_column": str(k) for k, x in enumerate(("time", "current", "voltage", "temperature"), 1)},
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, content, named, options):
    with pytest.raises(InputError, match=named):
        read(tmp_path, content)
    assert_clean(read(tmp_path, content, **options))


def test_dates_that_fit_either_order(tmp_path):
    content = "Date Time,Current\n01/02/2024 10:00:00,1\n03/02/2024 10:00:00,1\n"
    with pytest.raises(InputError, match="--date-order"):
        read(tmp_path, content)
    assert read(tmp_path, content, date_order="month-first").summary["duration_s"] == 60 * 86400


@pytest.mark.parametrize(
    ("content", "named", "options"),
    [
        (text(HEADER + ",Date", "{ms},{i},{v},{c},{date}"), "--time-unit ms", {"time_unit": "ms"}),
        (text(row="{t},{neg},{v},{c}"), "--current-sign discharge-positive", {"current_sign": "discharge-positive"}),
    ],
)
def test_a_conflict_is_a_warning(tmp_path, content, named, options):
    assert named in " ".join(read(tmp_path, content).warnings)
    settled = read(tmp_path, content, **options)
    assert_clean(settled)
    assert not settled.warnings


@pytest.mark.parametrize(
    ("stamps", "repaired"),
    [
        ([100, 110, 0, 120, 130, 140, 150], [100, 110, 110, 120, 130, 140, 150]),
        ([100, 110, 109, 120], [100, 110, 110, 120]),
        ([100, 110, 9e9, 120, 130, 140, 150], [100, 110, 110, 120, 130, 140, 150]),
        ([0, 50, 100, 1, 2, 3, 4, 5], [0, 50, 100, 101, 102, 103, 104, 105]),
    ],
)
@pytest.mark.parametrize("before", [0, 14])
def test_time_never_steps_back(tmp_path, monkeypatch, stamps, repaired, before):
    monkeypatch.setattr(spool, "_CHUNK_VALUES", 1)  # so that the fault falls on the edge of a chunk
    log = read(tmp_path, "Time / s,Current / A\n" + "".join(f"{t},1\n" for t in [stamps[0]] * before + stamps))
    assert log.whole().time_s.tolist()[before:] == repaired
    assert log.warnings[0].startswith("1 row(s)")


def test_damaged_rows_are_counted(tmp_path):
    log = read(tmp_path, text().replace("\n450.0,-2.5", "\n450.0,#VALUE!") + "1800,-1.")
    assert log.rows == 39
    assert len(log.warnings) == 2
    assert "line 12" in log.warnings[0]


@pytest.mark.parametrize(
    "content",
    [b"", HEADER, b"\x00\x01\x02" * 50, b"PK\x03\x04x", b"\x1f\x8bxx", b"MATLAB 5.0", "t,I\n0,5,1,5\n1,5,1,5"],
)
def test_what_is_no_log_is_refused(tmp_path, content):
    with pytest.raises(InputError, match="log"):
        read(tmp_path, content)


def test_a_pack_is_scaled_and_cut(tmp_path):
    rows = np.column_stack([TIME, 3 * CURRENT, 96 * VOLTAGE, TEMPERATURE])
    np.savetxt(tmp_path / "pack.csv", rows, delimiter=",", header=HEADER, comments="")
    assert "--series" in cli("replay", tmp_path / "pack.csv", status=2).stderr
    summary = cli_json("inspect", tmp_path / "pack.csv", "--series=96", "--parallel=3", "--out", tmp_path / "cell.csv")
    assert summary["net_ah"] == pytest.approx(CURRENT.sum() * 45 / 3600)
    assert_clean(Log(str(tmp_path / "cell.csv"), LogOptions()))
    assert cli_json("inspect", tmp_path / "cell.csv", "--start=45", "--end=135")["rows"] == 3


def test_a_column_for_each_cell(tmp_path):
    header = "Time [s],Current [A],Pack Voltage [V],Cell10_mV,Cell2_mV,Cell 2 Temp,Cell 10 Temp"
    got = read(tmp_path, text(header, "{t},{i},7.6,3700,{mv},{c},30")).whole()
    np.testing.assert_allclose(got.cell_voltages_v.T, [VOLTAGE, np.full(40, 3.7)])
    np.testing.assert_allclose(got.cell_temperatures_c.T, [TEMPERATURE, np.full(40, 30)])


def table(**columns):
    """Underscores in a name are spaces."""
    rows = np.column_stack(np.broadcast_arrays(*columns.values()))
    return "\n".join([",".join(columns).replace("_", " "), *(",".join(f"{x:.12g}" for x in row) for row in rows), ""])


CHARGE = np.cumsum(CURRENT) * 45 / 3600


@pytest.mark.parametrize(
    ("time", "current", "named", "options"),
    [
        (TIME * 1e3, CURRENT, "--time-unit ms", {"time_unit": "ms"}),
        (TIME / 60, CURRENT, "--time-unit min", {"time_unit": "min"}),
        (TIME, CURRENT * 1e3, "--current-unit mA", {"current_unit": "mA"}),
    ],
)
def test_the_counter_shows_a_wrong_unit(tmp_path, time, current, named, options):
    content = table(Time_s=time, Current_A=current, Voltage_V=VOLTAGE, Ah=CHARGE)
    assert named in " ".join(read(tmp_path, content).warnings)
    settled = read(tmp_path, content, **options)
    assert (settled.summary["net_ah"], settled.warnings) == (pytest.approx(CHARGE[-1]), [])


def test_a_column_that_only_looks_like_a_counter_is_not_used(tmp_path):
    for capacity, warned in ((4.9, False), (np.repeat([4.9, 4.8], 20), True)):
        log = read(tmp_path, table(Time_s=TIME, Current_A=CURRENT, Voltage_V=VOLTAGE, Capacity_Ah=capacity))
        assert (log.summary["net_ah"], bool(log.warnings)) == (pytest.approx(CHARGE[-1]), warned)


def test_a_counter_that_is_seldom_updated_changes_no_current(tmp_path):
    time = np.arange(600) * 10.0
    counted = -2 * (time // 120 * 120) / 3600
    log = read(tmp_path, table(Time_s=time, Current_A=-2, Voltage_V=4 - time / 1e4, Ah=counted))
    assert log.summary["counter_ah"] == pytest.approx(counted[-1])
    assert set(log.whole().current_a) == {-2}


def test_the_counter_wins_where_rows_are_sparse(tmp_path):
    time = np.arange(13) * 300.0
    counted = 2.5 * 800 * (1 - np.exp(-time / 800)) / 3600
    log = read(tmp_path, table(Time_s=time, Current_A=2.5 * np.exp(-time / 800), Voltage_V=4.2, Capacity_Ah=counted))
    assert (log.summary["net_ah"], log.warnings) == (pytest.approx(counted[-1]), [])


def test_two_counters_sign_an_unsigned_current(tmp_path):
    counted = {name: np.cumsum((way * CURRENT).clip(0)) / 80 for name, way in (("Chg_Ah", 1), ("Dis_Ah", -1))}
    assert_clean(read(tmp_path, table(Time_s=TIME, I_A=abs(CURRENT), U_V=VOLTAGE, T_C=TEMPERATURE, **counted)))


def test_a_long_loaded_interval_that_is_no_gap_is_a_warning(tmp_path):
    log = read(tmp_path, table(Time_s=TIME + 9000 * (TIME > 1500), Current_A=CURRENT, Voltage_V=VOLTAGE))
    assert "too short for gaps" in " ".join(log.warnings)


def test_a_car_that_wakes_for_one_row_between_two_stops(tmp_path):
    time = np.cumsum([5] * 10 + [30_000, 40_000] + [5] * 10)
    log = read(tmp_path, table(Time_s=time, Current_A=np.resize([-10.0, -30.0], 22)))
    assert log.summary["net_ah"] == pytest.approx(-430 * 5 / 3600)
    assert "no voltage" in log.warnings[-1]


@pytest.mark.parametrize(("day", "before", "after"), [("2024-10-27", 2, 2), ("2024-03-10", 1, 3)])
def test_a_change_of_the_clocks_is_taken_out(tmp_path, day, before, after):
    stamps = [f"{day} 0{before}:{50 + k}:00" for k in range(10)] + [f"{day} 0{after}:0{k}:00" for k in range(10)]
    log = read(tmp_path, "Date Time,Current (A)\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    assert log.summary["duration_s"] == 19 * 60


def test_stamps_that_a_float32_has_cut_short_are_a_warning(tmp_path):
    log = read(tmp_path, table(Time_s=np.float32(1.7e9 + np.arange(600.0)), Current_A=1, Voltage_V=3.7))
    assert "every 128 s" in " ".join(log.warnings)


def test_two_electrodes_against_a_reference_give_the_cell(tmp_path):
    columns = {"time/s": TIME, "I/A": CURRENT, "Ewe/V": VOLTAGE + 0.1, "Ece/V": 0.1, "Temperature/C": TEMPERATURE}
    assert_clean(read(tmp_path, table(**columns)))


def test_a_small_table_above_the_log_is_not_its_header(tmp_path):
    assert_clean(read(tmp_path, "Step,Time (s),Current (A)\n1,60,0\n2,600,-2.5\n\n" + text()))


def test_probes_that_read_above_the_hottest_are_not_used(tmp_path):
    log = read(tmp_path, table(Time_s=TIME, I_A=CURRENT, U_V=VOLTAGE, TempMax=TEMPERATURE, Temp1=TEMPERATURE + 40))
    assert_clean(log)
    assert "offset" in log.warnings[0]


def test_a_reversed_current_shows_under_a_stale_voltage(tmp_path):
    current = np.convolve(np.random.default_rng(0).normal(0, 2, 1000), np.ones(20) / 5, "same")
    stale = 3.7 - 0.02 * current[np.arange(1000) // 7 * 7 - 3]
    log = read(tmp_path, table(Time_s=np.arange(1000), Current_A=current, Voltage_V=stale))
    assert "discharge-positive" in " ".join(log.warnings)


def test_strings_in_parallel_are_a_choice_and_modules_in_series_are_one(tmp_path):
    cells = {f"Cell_P{p}S{s}_V": VOLTAGE + p / 100 + s / 1000 for p in (1, 2) for s in (1, 2, 3)}
    pack = {"Time_s": TIME, "Pack_Current_A": 2 * CURRENT, **cells}
    parallel = table(**pack, Pack_Voltage_V=3 * VOLTAGE, Current_P1_A=0.9 * CURRENT, Current_P2_A=1.1 * CURRENT)
    with pytest.raises(InputError, match="--string 1"):
        read(tmp_path, parallel)
    got = read(tmp_path, parallel, string=2).whole()
    np.testing.assert_allclose([got.current_a, got.cell_voltages_v[:, 2]], [1.1 * CURRENT, VOLTAGE + 0.023])
    assert read(tmp_path, parallel, series=3, parallel=2).cells == 0
    assert read(tmp_path, table(**pack, Pack_Voltage_V=6 * VOLTAGE)).cells == 6
