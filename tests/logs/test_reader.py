"""One small log, written as cyclers, spreadsheets and people write it."""

import datetime
import gzip

import numpy as np
import openpyxl
import pytest
import scipy.io

from p2d_bms import InputError
from p2d_bms.logs import spool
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
