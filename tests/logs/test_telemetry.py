"""A vehicle's log: rows at a fixed rate, with holes, and fewer temperature sensors than cells."""

import numpy as np
import pytest

from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log


def read(folder, header, rows):
    np.savetxt(folder / "log.csv", rows, delimiter=",", header=header, comments="")
    return Log(str(folder / "log.csv"), LogOptions())


def restless(rows):
    return np.random.default_rng(0).uniform(-40, 0, rows)


def test_rows_that_are_missing_from_telemetry_are_a_gap(tmp_path):
    dt, current_a = np.full(200, 30.0), restless(200)
    dt[[50, 120, 121]], current_a[[50, 120, 121]] = (600, 2000, 400), (-90, -60, -20)
    dt[150], current_a[149:151] = 600, 50  # a charge that goes on
    log = read(tmp_path, "time_s,current_a", np.column_stack([dt.cumsum(), current_a]))
    dt[[50, 120, 121]] = 30
    assert log.summary["net_ah"] == pytest.approx(current_a[1:] @ dt[1:] / 3600)
    assert {k: x.current_for_s for k, x in enumerate(log.samples()) if x.current_for_s} == {50: 30, 120: 30, 121: 30}


def test_a_cycler_that_slows_its_rows_has_no_gap(tmp_path):
    dt, current_a = np.r_[np.ones(400), np.full(10, 60.0)], np.r_[restless(400), np.linspace(-9, -3, 10)]
    log = read(tmp_path, "time_s,current_a", np.column_stack([dt.cumsum(), current_a]))
    assert log.summary["net_ah"] == pytest.approx(current_a[1:] @ dt[1:] / 3600)


def test_temperature_sensors_are_spread_along_the_string_and_balancing_is_read(tmp_path):
    cells, bled = (",".join(text.format(k) for k in range(1, 7)) for text in ("V_{}", "Cell {} balancing current [mA]"))
    log = read(
        tmp_path,
        f"time_s,current_a,{cells},T_1,T_2,{bled}",
        [[t, -1, *[3.7] * 6, 20, 30, 50, *[0] * 5] for t in range(5)],
    )
    sample = next(log.samples())
    np.testing.assert_array_equal(sample.cell_temperatures_c, [np.nan, 20, np.nan, np.nan, 30, np.nan])
    assert (sample.current_a, sample.cell_balancing_a) == (-1, [0.05, 0, 0, 0, 0, 0])
