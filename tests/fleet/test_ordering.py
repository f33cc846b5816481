"""Files whose clocks start again, but which have dates. All are simulated."""

import shutil
from datetime import datetime, timedelta

import pytest

from tests.fleet.nights import night, results
from tests.support import ROOT, read_table

MONDAY = datetime(2025, 3, 3, 9)
HOUR = timedelta(hours=1)


def write_arbin(path, began, first_s=0, form="%Y-%m-%d %H:%M:%S"):
    """Write five minutes of a discharge at 1 A."""
    lines = ["Data_Point,Test_Time(s),Date_Time,Current(A),Voltage(V)"]
    for row in range(11):
        date = (began + timedelta(seconds=30 * row)).strftime(form)
        lines.append(f"{row + 1},{first_s + 30 * row},{date},-1,{3.9 - 0.001 * row - 0.001 * began.day:.4f}")
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines) + "\n")


def first_rows(out, logs):
    return [read_table(out / "cell" / f"{log['log']}.estimates.csv")[0] for log in logs]


def test_files_that_each_count_from_zero_run_by_date_with_gaps_between(tmp_path):
    logs, out = tmp_path / "cell", tmp_path / "out"
    for name, hours in (("9_1.csv", 0), ("1_5.csv", 720), ("10_2.csv", 1)):
        write_arbin(logs / name, MONDAY + hours * HOUR)
        done = night(logs, out)
    assert [log["log"] for log in done.logs] == ["9_1.csv", "10_2.csv", "1_5.csv"]
    firsts = first_rows(out, done.logs)
    assert [(float(x["time_s"]), "gap" in x["flags"]) for x in firsts] == [(0, False), (3600, True), (720 * 3600, True)]
    assert [log["net_ah"] for log in done.logs] == pytest.approx([-300 / 3600] * 3)
    assert "count time from zero" not in done.said

    (logs / "9_1.csv").rename(tmp_path / "kept.csv")
    write_arbin(logs / "0.csv", MONDAY + 800 * HOUR)
    night(logs, out)
    (tmp_path / "kept.csv").rename(logs / "9_1.csv")
    night(logs, tmp_path / "clean")
    assert results(out) == results(tmp_path / "clean")


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%d"])
def test_a_test_time_that_runs_on_outweighs_the_end_of_summer_time(tmp_path, form):
    write_arbin(tmp_path / "cell/b.csv", MONDAY, 1000, form)
    write_arbin(tmp_path / "cell/a.csv", MONDAY + timedelta(seconds=330) - HOUR, 1330, form)
    logs = night(tmp_path / "cell", tmp_path / "out").logs
    assert [(x["time_s"], x["flags"]) for x in first_rows(tmp_path / "out", logs)] == [("1000.0", ""), ("1330.0", "")]


def test_dates_that_would_make_files_overlap_only_order_them(tmp_path):
    write_arbin(tmp_path / "cell/b.csv", MONDAY)
    write_arbin(tmp_path / "cell/a.csv", MONDAY + timedelta(seconds=100), 1)
    done = night(tmp_path / "cell", tmp_path / "out")
    assert [(log["log"], log["samples"]) for log in done.logs] == [("b.csv", 11), ("a.csv", 11)]
    assert "order of their dates" in done.said


def test_captures_whose_stamps_count_up_from_minus_the_unix_time_run_by_date(tmp_path):
    inputs, logs = ROOT / "tests/inputs/can", tmp_path / "cell"
    logs.mkdir()
    shutil.copy(inputs / "1_monday.csv.gz", logs / "monday.csv.gz")
    shutil.copy(inputs / "2_tuesday.csv.gz", logs / "a_tuesday.csv.gz")
    done = night(logs, tmp_path / "out", "--dbc", inputs / "pack.dbc", "--map", inputs / "pack.toml")
    assert [log["log"] for log in done.logs] == ["monday.csv.gz", "a_tuesday.csv.gz"]
    monday, tuesday = first_rows(tmp_path / "out", done.logs)
    assert float(tuesday["time_s"]) - float(monday["time_s"]) == pytest.approx(86400)
    assert "gap" in tuesday["flags"]
