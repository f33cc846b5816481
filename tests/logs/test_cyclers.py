"""Real exports. Each charge is the file's own counter's, with its resets taken out."""

import numpy as np
import pytest

from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.support import shared

COUNTED_AH = {
    "cyclers/bdf/SINTEF__G20M7-202512-Gru6mV__20251228__C30__25degC__Neware.bdf.csv": -0.0164,
    "cyclers/beep/2017-05-09_test-TC-contact_CH33.csv": 0.6031,
    "cyclers/beep/PredictionDiagnostics_000151_test.052": -0.004477,
    "cyclers/cellpy/maccor_002.txt": 0.00021378,
    "cyclers/cellpy/nw_regular_export_ife_example.csv": -0.2334,
    "cyclers/pyprobe/Sample_data_biologic_CA1.txt": -0.03237,
    "lg_m50/Cell782_0p1C_25degC.csv": -4.1523,
    "lg_m50/Cell786_0p5C_10degC.csv": 0.2163,
    "lg_m50/Cell796_2C_25degC.csv": -4.7483,
    "panasonic_18650pf/25degC_C20.mat": -0.3810,
    "panasonic_18650pf/0degC_US06.mat": -2.3201,
}


@pytest.mark.parametrize("name", COUNTED_AH)
def test_the_charge_agrees_with_the_counter(name):
    log = Log(str(shared(f"data/{name}")), LogOptions())
    rows = log.whole()
    throughput_ah = np.abs(rows.current_a[1:]) @ np.diff(rows.time_s) / 3600
    assert log.summary["net_ah"] == pytest.approx(COUNTED_AH[name], abs=0.003 * throughput_ah)
    assert log.summary["counter_ah"] == pytest.approx(COUNTED_AH[name], abs=1e-4 * throughput_ah)


def test_every_export_is_read():
    files = [file for file in shared("data/cyclers").glob("*/*") if not file.name.startswith("LICENSE")]
    assert files
    for file in files:
        log = Log(str(file), LogOptions(series=96 if "bmw" in str(file) else None))
        assert (np.diff(log.whole().time_s) >= 0).all()
        assert 1 < log.summary["voltage_max_v"] < 5, file
        assert log.summary["duration_s"] >= 2, file


@pytest.mark.parametrize(
    ("name", "options", "rows", "cells"),
    [
        ("binary/cellpy/custom_data_003.xls", {}, 2943, 0),
        ("binary/navani/test.nda", {}, 439, 0),
        ("binary/navani/test.ndax", {}, 1464, 0),
        ("lg_hg2/0degC_589_US06.parquet", {}, 33806, 0),
        ("a123_26650/A002_DYN_50_P25.mat", {"sheet": "DYNData.script1"}, 39760, 0),
        ("packs/cars/car2_processed.zip", {}, 14385, 88),
        ("packs/upc/Qtzl_Cycle_003_WLTP_partial_data.parquet", {"string": 2}, 59694, 12),
    ],
)
def test_binary_and_packed_logs(name, options, rows, cells):
    log = Log(str(shared(f"data/{name}")), LogOptions(**options))
    assert (log.rows, log.cells) == (rows, cells)
    if not cells:
        assert log.summary["net_ah"] == pytest.approx(log.summary["counter_ah"], abs=0.01 * log.summary["passed_ah"])
