"""Invented files in the layouts of real loggers, each with the result that it was made to have."""

import gzip
import os
import subprocess

import numpy as np
import pytest

from p2d_bms import InputError
from p2d_bms.fitting import data
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.support import COMMAND, ROOT, cli, cli_json, read_table

FOLDER = ROOT / "tests/inputs/logs"

# For each file: its net charge in Ah, its highest voltage, and words that a note or warning must contain.
RIGHT = {
    "duration_30h.ods": (-30.0, 4.0, ""),
    "empties.mat": (-1 / 6, 4.0, ""),
    "iavg.csv": (-20.0, 52.38, ""),
    "java_date.csv": (-20.0, 52.38, ""),
    "long_car_scanner.csv": (-20.0, 52.38, "own time stamps"),
    "long_home_assistant.csv": (-20.0, 52.38, "only changes"),
    "long_influx.csv": (-20.0, 52.38, "own time stamps"),
    "microvolts.csv": (-0.5, 3.274028, ""),
    "negdur.parquet": (-1 / 6, 4.0, ""),
    "packed_time_mmdd.csv": (-20.0, 52.38, "mmddhhmmss"),
    "packed_time_yyyymmdd.csv": (-20.0, 52.38, "yyyymmddhhmmss"),
    "sentinel_6553.csv": (-20.0, 52.38, "2 value(s) in 'current_a' are fillers"),
    "several_currents.csv": (-20.0, 52.38, "the voltage responds to it"),
    "several_currents_pv.csv": (-20.0, 52.38, "the voltage responds to it"),
    "steady_charge_negative.csv": (-0.2504, 3.926, "--current-sign discharge-positive"),
    "two_current_columns.csv": (-20.0, 52.89, "less 'Battery_Discharge_Current'"),
    "dst_spring_local.csv": (-1.0, 3.95, "change of the clocks"),
    "duration_heading.csv": (-0.3, 3.9, ""),
    "each_line_quoted.csv": (0.3, 3.73, ""),
    "ewe_zero.mpt": (-0.3, 3.83, ""),
    "gamry_layout.dta": (-0.3, 3.9, ""),
    "hmmss.xlsx": (-1.16, 4.1, ""),
    "hole_hides_discharge.csv": (-2.0, 4.04, "says -2 Ah flowed there"),
    "hole_under_load.csv": (-0.55, 3.95, "says 0 Ah flowed there"),
    "ms_under_s_alone.csv": (-300, 3.9, "--time-unit"),
    "parked_between_trips.csv": (1.3083, 383.05, "taken as rest"),
    "preamble_line_taken_as_header.csv": (0.3, 3.73, ""),
    "px4_layout.csv": (-0.0399, 16.0, "no cell is on"),
    "radio_telemetry.csv": (0.175, 16.1, "RxBt(V)"),
    "sparse_cv_tail.csv": (0.576, 4.2, "sparse"),
    "three_electrode.mpt": (-0.3, 3.83, ""),
    "unix.csv": (-0.01611, 4.1, ""),
    "unused_cell_channels.csv": (-1 / 12, 3.8225, "no cell is on"),
    "vesc_layout.csv": (-0.1, 48.75, "amp_hours_used"),
    "volt_vec.mat": (-0.3, 3.9, ""),
    "vrm_layout.csv": (-6.0, 53.1, ""),
}
REFUSED = {"formula.xlsx": "formulas whose values are not stored", "step_lengths.csv": "durations"}


def read(name, **options):
    return Log(str(FOLDER / name), LogOptions(**options))


@pytest.mark.parametrize("name", sorted(os.listdir(FOLDER)))
def test_each_file_gives_its_right_result(name):
    if name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            read(name)
        return
    log, (net_ah, highest_v, words) = read(name), RIGHT[name]
    assert log.summary["net_ah"] == pytest.approx(net_ah, rel=1e-3)
    assert log.summary["voltage_max_v"] == pytest.approx(highest_v)
    assert words in " ".join(log.notes + log.warnings)
    if net_ah == -20.0:
        assert log.summary["duration_s"] == 3600


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("vesc_layout.csv", "duration_s", 36),
        ("px4_layout.csv", "duration_s", 9),
        ("hmmss.xlsx", "rows", 40),
        ("ewe_zero.mpt", "voltage_min_v", 3.8),
        ("hole_under_load.csv", "counter_ah", -0.55),
        ("unix.csv", "counter_ah", None),
    ],
)
def test_further_figures(name, key, value):
    assert read(name).summary[key] == pytest.approx(value)


def test_the_cell_suggests_the_number_in_series():
    assert "about 16 would fit" in cli("replay", FOLDER / "iavg.csv", "--cell", "lfp", status=2).stderr


def test_the_named_options_settle_the_warnings():
    settled = read("ms_under_s_alone.csv", time_unit="ms")
    assert (settled.summary["net_ah"], settled.warnings) == (pytest.approx(-0.3), [])
    assert read("formula.xlsx", voltage_column="none").warnings == []
    for name, net_ah in (("parked_between_trips.csv", -1.3083), ("vesc_layout.csv", -0.1)):
        assert read(name, current_sign="discharge-positive").summary["net_ah"] == pytest.approx(net_ah, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hole_under_load.csv", {}),
        ("hole_hides_discharge.csv", {}),
        ("sparse_cv_tail.csv", {}),
        ("parked_between_trips.csv", {"series": 96, "parallel": 10, "current_sign": "discharge-positive"}),
    ],
)
def test_inspect_replay_its_score_and_fit_agree(tmp_path, m50, name, options):
    log, flags = read(name, **options), [f"--{key.replace('_', '-')}={x}" for key, x in options.items()]
    net_ah, out = log.summary["net_ah"], tmp_path / "estimates.csv"
    replay = cli_json("replay", FOLDER / name, *flags, "--soc=0.7", "--true-soc=0.7", "--open-loop", "--out", out)
    assert (replay["end_soc"] - 0.7) * m50.capacity_ah == pytest.approx(net_ah, abs=1e-6)
    assert replay["soc_max_error"] < 1e-6
    assert (replay["samples"], replay["refused"], len(read_table(out))) == (log.rows, 0, log.rows)
    assert data.Series("", *log.whole()[:6]).charge_ah[-1] == pytest.approx(net_ah)
    if name.startswith("parked"):
        assert replay["flags"]["gap"] == 1


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("name", ["hole_hides_discharge.csv", "unused_cell_channels.csv", "unix.csv"])
def test_what_inspect_writes_reads_the_same(tmp_path, name, suffix):
    out = tmp_path / f"out.{suffix}"
    before, after = cli_json("inspect", FOLDER / name, "--out", out), Log(str(out), LogOptions())
    for key in ("rows", "duration_s", "net_ah", "voltage_min_v"):
        assert after.summary[key] == pytest.approx(before[key])
    assert (after.first_s, after.cells) == (0, before["cells"])


def test_replay_writes_parquet_as_it_writes_csv(tmp_path):
    from pyarrow import parquet

    for suffix in ("csv", "parquet"):
        cli("replay", FOLDER / "unix.csv", "--out", tmp_path / f"out.{suffix}")
    texts, rows = read_table(tmp_path / "out.csv"), parquet.read_table(tmp_path / "out.parquet").to_pylist()
    assert [{key: "" if x is None else str(x) for key, x in row.items()} for row in rows] == texts


def test_more_charge_than_the_cell_holds_is_a_warning():
    assert "times the cell's capacity" in cli("replay", FOLDER / "ms_under_s_alone.csv", "--horizon=0").stderr


def test_the_report_names_the_holes(tmp_path):
    cli("inspect", FOLDER / "hole_hides_discharge.csv", "--report", tmp_path / "log.html")
    page = (tmp_path / "log.html").read_text()
    assert "2 hole(s)" in page
    assert page.count("<img") == 1


def test_output_that_cannot_encode_a_degree_sign():
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "inspect", FOLDER / "gamry_layout.dta"], capture_output=True, env=env, check=True)
    assert b"24 deg C" in done.stdout


HEAD = b"Time / s,Current / A\n0,1\n1,1\n"


@pytest.mark.parametrize("start", [b"", HEAD])
@pytest.mark.parametrize("filling", [b"7", b"\n", b"2,1\n"])
def test_what_inflates_without_end_is_refused(tmp_path, start, filling):
    (tmp_path / "log.gz").write_bytes(gzip.compress(start) + gzip.compress(filling * (1 << 22)) * 2000)
    with pytest.raises(InputError, match="250 times its size, which is the limit"):
        Log(str(tmp_path / "log.gz"), LogOptions())


@pytest.mark.parametrize(("filling", "cause"), [(b"7", "characters"), (b"\n", "lines in a row")])
def test_an_endless_line_or_endless_blank_ones_are_refused(tmp_path, filling, cause):
    (tmp_path / "log").write_bytes(HEAD + filling * 2_100_000)
    with pytest.raises(InputError, match=f"{cause}.*the limit"):
        Log(str(tmp_path / "log"), LogOptions())


def test_a_string_of_the_unused_channels_file_is_its_six_cells():
    np.testing.assert_allclose(read("unused_cell_channels.csv").whole().cell_voltages_v[0], 3.82 + np.arange(6) / 1e3)
