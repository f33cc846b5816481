"""All tables here are simulated."""

import json
import logging
import re

import numpy as np
import pytest

from p2d_bms.cli import main
from p2d_bms.life import table
from p2d_bms.life.options import Extremes
from p2d_bms.life.reading import read_ageing
from p2d_bms.live.blocks import Estimates
from p2d_bms.logs.estimate_files import EstimateTable
from p2d_bms.report import life as report

ROWS = [(cycles, round(1 - cycles / 5000, 3)) for cycles in range(0, 501, 50)]
OLDER = [(cycles, round(1 - cycles / 4000, 4)) for cycles in range(0, 901, 50)]


def text(header, pattern, rows=ROWS):
    """In `pattern`, n is the cycles, s the SOH, p that in percent, ah the capacity, and t the time in seconds."""
    return "\n".join([header, *(pattern.format(n=n, s=s, p=100 * s, ah=2.5 * s, t=43200 * n) for n, s in rows)]) + "\n"


def capacities(*values):
    return text("cycles,capacity_ah", "{n},{s}", [(50 * k, value) for k, value in enumerate(values)])


PLAIN = text("cycles,soh", "{n},{s}")


@pytest.fixture
def life(tmp_path, capsys, monkeypatch):
    """Run the command in this process. Return the cells of its JSON, or its message if it fails."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("p2d_bms"), "handlers", [])

    def run(content, *arguments, status=0):
        if content is not None:
            (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        returned = main(["life", *["a.csv"] * (content is not None), *arguments, "--json"])
        out, err = capsys.readouterr()
        assert returned == status, err
        run.messages = err
        return err if status else json.loads(out, parse_constant=pytest.fail)["cells"]

    return run


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        (text("cycles,soh", "{n},{p}"), ["--end=80"]),
        (text("Cycle number\tSOH (%)", "{n}\t{p} %").encode("utf-16"), []),
        (text("A title\n\nCycles;Capacity / Ah", "{n};{ah}").replace(".", ","), []),
        (text("cycles,capacity_mah", "{n},{ah}e3"), ["--capacity=2.5"]),
        (text("cycles,soh", "{n},{s}", ROWS[::-1]), []),
        (text("cycles,soh", "{n},{s}", ROWS[1::2] + ROWS[::2] + ROWS[:2]), []),
        (text("cell,cycles,soh", ",{n},{s}").replace("\n,0,", "\na,0,") + "a,550,n/a\nTotal,2750,10.45\n", []),
    ],
)
def test_a_table_gives_one_result_however_it_is_saved(life, content, arguments):
    expected, found = life(PLAIN)["a"], life(content, *arguments)
    assert list(found) == ["a"]
    for key in ("cycles_left", "cycles_left_low", "cycles_left_high"):
        assert found["a"][key] == pytest.approx(expected[key], rel=1e-3)


def test_days_come_from_seconds_or_dates_and_only_from_those(life):
    by_cycles = life(PLAIN)["a"]
    dated = "date,soh\n" + "".join(f"{np.datetime64('2024-01-01') + n // 2},{s}\n" for n, s in ROWS)
    for content in (text("time_s,soh", "{t},{s}"), dated):
        by_time = life(content)["a"]
        assert by_time["days_left_low"] == pytest.approx(by_cycles["cycles_left_low"] / 2)
        assert (by_time["cycles_left"], by_cycles["days_left"]) == (None, None)


def test_an_older_cell_in_another_file_informs_the_younger(life, tmp_path):
    (tmp_path / "b.csv").write_text(text("cell,cycles,soh", "old,{n},{s}", OLDER) + "lone,5000,0.9\n")
    alone, found = life(PLAIN)["a"], life(PLAIN, "b.*")
    assert [(x["status"], x["older_cells"]) for x in found.values()] == [("forecast", 1), ("ended", 0), ("forecast", 1)]
    assert found["old"]["cycles_left_high"] == 0
    assert alone["cycles_left_low"] < found["a"]["cycles_left_low"] < 500 < found["a"]["cycles_left_high"]


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (text("cycles,soh", "{n},{s}", ROWS[:2]), [], "too short.*at least 3 rows"),
        ("cycles,soh\n", [], "no row under its header"),
        (text("cycles,soh", "{n},{s}", ROWS + [(n, s - 0.11) for n, s in ROWS]), [], "goes back from 500 to 0 cycles"),
        (text("cycles,time_s,soh", "{n},-{t},{s}"), [], "cycles column is not monotonic"),
        (PLAIN + "550,89\n", [], "all as fractions or all in percent"),
        (text("cycles,soh", "{n},{ah}"), [], "name a column of capacities capacity_ah"),
        (text("cycles,capacity_ah", "{n},{ah}"), ["--capacity=2500"], "give both in Ah"),
        (text("time_s,current_a", "{t},1"), [], "needs a column named soh or capacity_ah, and has 'time_s'"),
        (text("time,soh", "{t},{s}"), [], "give its unit"),
        ("date,soh\n01/02/2024,1\n01/03/2024,0.99\n", [], "day or the month first"),
        (PLAIN.replace(".", ","), [], "line 2 has more fields"),
        (text("cycles,soh,capacity_ah", "{n},,{ah}"), [], "an age and a positive 'soh'"),
        (text("cycles,soh,soh_std", "{n},{s},-0.01"), [], "soh_std is negative"),
        (capacities(2.5, 2.48, 2.46, 2440, 2420, 2400), [], "rises from 2.5 to 2440 Ah"),
        (PLAIN, ["--end=1.2"], "between 0 and 1"),
        (PLAIN, ["--report=a.csv"], "would overwrite"),
        (None, ["absent.csv"], "no file 'absent.csv'"),
    ],
)
def test_bad_input_is_named(life, content, arguments, message):
    assert re.search(message, life(content, *arguments, status=2))


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (capacities(3.5, 2.48, 2.46, 2.44, 2.42, 2.4), [], "first capacity, 3.5 Ah, which is far above the next"),
        (capacities(2500, 2480, 2460, 2.44, 2.42, 2.4), [], "falls from 2460 to 2.44 Ah"),
        (capacities(2.5, 2.48, 1.2, 2.44, 2.4), [], "counts as ended.*its last is 0.960"),
        (capacities(2.5, 2.48, 2.46, 0.002, 2.42, 2.4, 2.38), [], "counts as ended.*its last is 0.952"),
        (text("cell,cycles,soh", "a,{n},{s}") + "b,0,\nb,50,\n", [], "no row has both .* for 'b'"),
        (text("cycles,time_s,soh", "{n},{t},{s}") + ",3e7,0.86\n", [], "cycles left count from an earlier row"),
        (PLAIN, ["--capacity=2.5"], "--capacity is not used"),
    ],
)
def test_a_doubtful_result_comes_with_a_warning(life, content, arguments, message):
    life(content, *arguments)
    assert re.search(f"warning: .*{message}", life.messages)


@pytest.mark.parametrize(
    "values", [(2.5, 2.2, 1.9, 1.6), (2.5, 2.4, 2.39, 2.38), [0.002 if n == 150 else 2.5 * s for n, s in ROWS]]
)
def test_sparse_readings_an_early_drop_and_an_interrupted_cycle_raise_no_warning(life, values):
    life(capacities(*values))
    assert "warning" not in life.messages


def test_a_capacity_in_percent_is_the_soh_even_of_a_used_cell(life):
    expected = life(text("cycles,soh", "{n},{s}", ROWS[4:]))["a"]
    assert life(text("cycles,Capacity (%)", "{n},{p}", ROWS[4:]))["a"] == pytest.approx(expected)
    assert life(text("cycles,Capacity (%),soh", "{n},50,{s}", ROWS[4:]))["a"] == expected


def test_a_cell_that_ends_in_rows_without_cycles_has_no_cycles_left(life):
    found = life(text("cycles,time_s,soh", "{n},{t},{s}") + ",3e7,0.86\n,4e7,0.81\n,5e7,0.77\n")["a"]
    assert (found["status"], found["cycles_left_high"], found["days_left_high"]) == ("ended", 0, 0)


def test_a_row_that_lacks_one_age_is_placed_by_the_other(life):
    whole = text("cycles,time_s,soh", "{n},{t},{s}")
    found = life(whole.replace("\n100,4320000,", "\n100,,").replace("\n300,", "\n,"))["a"]
    assert (found["soh"], found["cycles"], found["days"], life.messages) == (0.9, 500, 250, "")


def test_a_stored_cell_is_drawn_against_time(life, monkeypatch):
    labels, panels = [], report.panels
    monkeypatch.setattr(report, "panels", lambda *x, **named: labels.append(named["xlabel"]) or panels(*x, **named))
    life(text("cycles,time_s,soh", "0,{t},{s}"), "--report=life.html")
    assert labels == ["Time / days"]


def write_results(path, hours, is_recent=True):
    """A 5 Ah cell that cycles at 5 A, an hour each way, and charges at 50 °C. It has a row each ten minutes."""
    path.parent.mkdir(exist_ok=True, parents=True)
    with EstimateTable(path, {"vehicle": "van"}) as results:
        for row in range(6 * hours.start, 6 * hours.stop):
            phase, soh = row % 12, 1 - row / 6000
            is_charging = phase > 6 or phase == 0
            estimate = {"time_s": 600.0 * row, "current_a": 5.0 if is_charging else -5.0, "voltage_v": 3.6}
            estimate |= {"soc": abs(phase - 6) / 6, "temperature_c": 50.0 if is_charging else -5.0}
            estimate |= {"resistance_growth": 0.1, "capacity_ah": 5 * soh, "soh": soh, "soh_std": 0.004}
            estimate |= {"flags": ["plating_risk"] * (phase == 11) + ["gap"] * (row == 601)}
            more = {"lithium_loss": 1 - soh, "lithium_loss_std": 0.01, "cycles": row / 12}
            results.write(Estimates.of([estimate | more if is_recent else estimate]))


def test_results_of_two_releases_and_formats_are_one_history_with_its_usage_and_report(life, tmp_path):
    write_results(tmp_path / "out/van/b.csv.estimates.csv", range(50), is_recent=False)
    write_results(tmp_path / "out/van/a.csv.estimates.parquet", range(50, 102))
    (tmp_path / "out/_summary.csv").write_text("vehicle,soh\nvan,0.9\n")
    (van,) = life(None, "out", "--report=life.html").values()
    assert (van["cycles"], van["lithium_loss"]) == pytest.approx((611 / 12, 611 / 6000))
    assert van["cycles_left"] == pytest.approx(589 / 12, rel=0.15)
    assert van["days_left"] == pytest.approx(van["cycles_left"] / 12, rel=0.02)
    # Of the 612 rows, the first of each file and the one after the gap count for nothing.
    rows = {"watched": 609, "hot": 304, "cold": 305, "charging_hot": 304, "charging_cold": 0, "full": 49}
    expected = {f"{key}_s": 600 * count for key, count in (rows | {"plating_risk": 51}).items()}
    expected |= {"throughput_ah": 609 * 5 / 6, "throughput_wh": 609 * 3.0, "deep_discharges": 51}
    assert van["usage"] == pytest.approx(expected)
    page = (tmp_path / "life.html").read_text()
    assert all(x in page for x in ("<img", "lithium 10.2", "<td>1,830</td><td>51</td>", "no claim of compliance"))


def test_long_results_are_thinned_but_counted_whole(tmp_path, monkeypatch):
    write_results(tmp_path / "a.csv", range(800), is_recent=False)
    whole = read_ageing([tmp_path / "a.csv"], Extremes())["van"]
    monkeypatch.setattr(table, "_RUN_ROWS", 333)
    in_runs = read_ageing([tmp_path / "a.csv"], Extremes())["van"]
    assert in_runs.usage == pytest.approx(whole.usage)
    assert in_runs.columns["cycles"] == pytest.approx(whole.columns["cycles"])
    assert (len(whole.columns["soh"]), whole.latest("cycles")) == (2401, pytest.approx(4798 / 12))


def test_results_may_run_backwards_only_where_the_clock_restarted(life, tmp_path):
    write_results(tmp_path / "a.csv", range(4))
    header, *rows = (tmp_path / "a.csv").read_text().splitlines(keepends=True)
    assert "runs backwards at 0 s" in life("".join([header, *rows, *rows]), status=2)
    restarted = rows[0].replace(",,", ",clock_restart,")
    assert life("".join([header, *rows, restarted, *rows[1:]]))["van"]["days"] == pytest.approx(46 / 144)
