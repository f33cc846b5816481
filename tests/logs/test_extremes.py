"""Simulated packs that log only their sum and the extremes of their cells."""

import numpy as np
import pytest

from p2d_bms.logs.bdf_writer import write_bdf
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.logs.test_reader import CURRENT, TEMPERATURE, TIME, VOLTAGE, read
from tests.support import ROOT, read_table

PACKS = ROOT / "tests/inputs/packs"

LOW, HIGH, COLD, HOT = VOLTAGE - 0.01, VOLTAGE + 0.02, TEMPERATURE - 1, TEMPERATURE + 1
NAMES = "Min Cell Voltage (V),Max Cell Voltage (V),Min Cell Temp (C),Max Cell Temp (C)"


def pack(names=NAMES, columns=(LOW, HIGH, COLD, HOT), total=16 * VOLTAGE):
    rows = np.column_stack(np.broadcast_arrays(TIME, CURRENT, *columns, *[total] * (total is not None)))
    header = f"Time (s),Current (A),{names}" + ",Pack Voltage (V)" * (total is not None)
    return "\n".join([header, *(",".join(f"{x:.10g}" for x in row) for row in rows), ""])


def assert_whole(log):
    rows = log.whole()
    np.testing.assert_allclose([*rows[2:4], *rows[-4:]], [VOLTAGE, TEMPERATURE, LOW, HIGH, COLD, HOT])
    assert (log.series, log.has_extremes, log.warnings) == (16, True, [])


@pytest.mark.parametrize(
    ("names", "scale"),
    [
        (NAMES, 1),
        ("cell_voltage_min_v,cell_voltage_max_v,cell_temperature_min_c,cell_temperature_max_c", 1),
        ("bcell_minVoltage,bcell_maxVoltage,bcell_minTemp,bcell_maxTemp", 1),
        ("BMSCellVoltageMin,BMSCellVoltageMax,BMSProbeTempMin,BMSProbeTempMax", 1),
        ("Vmin,Vmax,Tmin,Tmax", 1e3),
        ("V_min,V_max,T_min,T_max", 1),
        ("cell_v_lo,cell_v_hi,cell_t_lo,cell_t_hi", 1),
        ("Lowest cell,Highest cell,Coldest cell,Hottest cell", 1),
        ("Lowest cell voltage [mV],Highest cell voltage [mV],Low Temperature,High Temperature", 1e3),
        ("MINCELLVOLT,MAXCELLVOLT,MINTEMP,MAXTEMP", 1e3),
        ("最低单体电压,最高单体电压,最低温度值,最高温度值", 1),
    ],
)
def test_the_headings_of_the_extremes(tmp_path, names, scale):
    assert_whole(read(tmp_path, pack(names, (scale * LOW, scale * HIGH, COLD, HOT))))


def test_cell_numbers_limits_and_other_parts_are_not_extremes(tmp_path):
    others = {
        "Max Cell Voltage No": 3,
        "min_voltage_cell": 4,
        "Highest cell": 2,
        "Max temp cell": 7,
        "Min Cell Temp ID": 2,
        "Max charge voltage (V)": 4.2,
        "Max cell voltage limit (V)": 4.25,
        "Max motor temp (C)": 80,
        "Max Voltage (V)": 67.2,
    }
    assert_whole(read(tmp_path, pack(",".join([*others, NAMES]), (*others.values(), LOW, HIGH, COLD, HOT))))
    alone = read(tmp_path, pack(",".join(others), others.values()), series=16)
    assert (list(alone.columns_used()), alone.series) == (["time", "current", "voltage"], 16)


def test_an_extreme_that_never_changes_is_a_setting(tmp_path):
    log = read(tmp_path, pack(columns=(2.5, 4.2, 5, 55)), series=16)
    assert np.isnan(log.whole()[-4:]).all()
    assert "--voltage-max-column" in " ".join(log.warnings)


def test_samples_carry_the_sum_only_with_an_extreme_of_voltage(tmp_path):
    first = next(read(tmp_path, pack()).samples())
    assert (first.voltage_v, first.series, first.cell_voltage_max_v) == (pytest.approx(60.8), 16, 3.82)
    first = next(read(tmp_path, pack(), series=16, voltage_min_column="none", voltage_max_column="none").samples())
    assert (first.voltage_v, first.series, first.cell_voltage_max_v) == (pytest.approx(3.8), None, None)
    assert (first.cell_temperature_min_c, first.cell_temperature_max_c) == (24, 26)


def test_options_name_the_columns(tmp_path):
    roles = ("voltage_min", "voltage_max", "temperature_min", "temperature_max")
    assert_whole(
        read(tmp_path, pack("w,x,y,z"), **{f"{role}_column": x for role, x in zip(roles, "wxyz", strict=True)})
    )


def test_the_count_is_asked_for_unless_one_fits_and_is_checked(tmp_path):
    wide = pack(columns=(VOLTAGE - 0.05, VOLTAGE + 0.05, COLD, HOT), total=96 * VOLTAGE)
    assert "--series (95 to 97 would fit)" in read(tmp_path, wide).scale_problem()
    assert read(tmp_path, wide, series=96).warnings == []
    assert "show 16; check --series" in read(tmp_path, pack(), series=15).warnings[0]


def test_extremes_without_the_sum(tmp_path):
    assert "--series" in read(tmp_path, pack(total=None)).warnings[0]
    log = read(tmp_path, pack(total=None), series=16)
    np.testing.assert_allclose(log.whole().voltage_v, (LOW + HIGH) / 2)
    assert (log.has_extremes, log.warnings) == (True, [])


def test_fillers_and_impossible_extremes_are_left_out_and_counted(tmp_path):
    columns = np.array([LOW, HIGH, COLD, HOT])
    columns[:, 5] = 0, 65.535, -40, 215
    log = read(tmp_path, pack(columns=columns))
    assert np.argwhere(np.isnan(log.whole()[-4:])).tolist() == [[k, 5] for k in range(4)]
    assert [text.split()[0] for text in log.warnings] == ["3", "1"]


def test_the_range_of_temperature_is_that_of_the_extremes():
    summary = Log(str(PACKS / "min_max_temperature.csv"), LogOptions(series=16)).summary
    assert (summary["temperature_min_c"], summary["temperature_max_c"]) == (27, 29)


def test_a_sensor_whose_heading_names_its_cell_is_at_that_cell(tmp_path):
    text = (PACKS / "two_thermometers.csv").read_text()
    np.testing.assert_equal(read(tmp_path, text).whole().cell_temperatures_c[0], [55, 25, *[np.nan] * 4])
    text = text.replace("Cell 0 Surface Temperature", "Cell Temp 0").replace(
        "Cell 1 Surface Temperature", "Cell Temp 1"
    )
    assert np.flatnonzero(read(tmp_path, text).whole().cell_temperatures_c[0] > 0).tolist() == [1, 4]


def test_a_converted_string_has_its_mean_voltage_and_no_one_cells_temperature_as_its_own(tmp_path):
    write_bdf(Log(str(PACKS / "two_thermometers.csv"), LogOptions()), tmp_path / "out.csv")
    first = read_table(tmp_path / "out.csv")[0]
    assert float(first["Voltage / V"]) == pytest.approx(4.0726, abs=1e-4)
    assert "Surface Temperature / degC" not in first


def test_the_extremes_survive_a_conversion(tmp_path):
    write_bdf(read(tmp_path, pack()), tmp_path / "out.csv")
    for options in ({}, {"series": 16}):
        assert_whole(Log(str(tmp_path / "out.csv"), LogOptions(**options)))
