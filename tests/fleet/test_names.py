"""Names and paths that other programs would take for something else."""

import csv
import re

import duckdb
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2d_bms.life.options import Extremes
from p2d_bms.life.reading import find_tables, read_ageing
from p2d_bms.logs.result_files import as_spreadsheet_text, from_spreadsheet_text, open_table
from tests.fleet.nights import OPTIONS, ROWS, night, run, write_day

NAMES = "vehicle=A", "vehicle%3DA", "soc=50", "_spare", "=1+1", "'=1+1", "-5", "@home", "a;+b", "007", "O'Neil"
FORMULA = r"""["\s]*[=+\-@]"""


@pytest.fixture
def logs(tmp_path):
    for name in NAMES:
        write_day(tmp_path / "logs" / name / "0.csv", 0)
    return tmp_path / "logs"


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_life_reads_every_name_back_as_it_was(logs, tmp_path, form):
    night(logs, tmp_path / "out", "--format", form)
    assert set(read_ageing(find_tables([str(tmp_path / "out")]), Extremes())) == set(NAMES)


def test_parquet_results_are_one_data_set_whatever_the_folders_are_named(logs, tmp_path):
    """`pandas.read_parquet` calls `read_table`."""
    night(logs, tmp_path / "out.parquet")
    assert sorted(pyarrow.parquet.read_table(tmp_path / "out.parquet")["vehicle"].to_pylist()) == sorted(NAMES * ROWS)
    found = duckdb.sql(f"select distinct vehicle from '{tmp_path}/out.parquet/*/*.parquet'").fetchall()
    assert {name for (name,) in found} == set(NAMES)
    run("replay", logs, *OPTIONS, "--out", tmp_path / "each.parquet")
    assert set(pyarrow.parquet.read_table(tmp_path / "each.parquet")["log"].to_pylist()) == {
        f"{name}/0.csv" for name in NAMES
    }


def test_results_move_from_the_folder_that_an_earlier_release_wrote(tmp_path):
    logs, out = write_day(tmp_path / "vehicle=A/0.csv", 0).parent, tmp_path / "out.parquet"
    night(logs, out)
    (out / "vehicle%3DA").rename(out / "vehicle=A")
    write_day(logs / "1.csv", 1)
    (logs / "0.csv").unlink()
    night(logs, out)
    assert pyarrow.parquet.read_table(out)["vehicle"].to_pylist() == ["vehicle=A"] * 2 * ROWS


def test_no_name_in_a_csv_file_is_a_formula(logs, tmp_path):
    night(logs, tmp_path / "out")
    names = {
        row["vehicle"] for x in (tmp_path / "out").rglob("*.csv") for row in csv.DictReader(x.read_text().split("\n"))
    }
    assert {"'=1+1", "''=1+1", "'-5", "'@home", "a;'+b", "007", "O'Neil", "vehicle=A"} < names
    assert len(names) == len(NAMES)


@pytest.mark.parametrize("numbers", [1, 200])
def test_text_is_guarded_and_numbers_are_not_in_narrow_and_wide_tables(tmp_path, numbers):
    with open_table(
        tmp_path / "t.csv", {"=id": str, "no": str} | dict.fromkeys(map(str, range(numbers)), float)
    ) as add:
        add(["=1+1", None, *[-1.5] * numbers])
    header, row = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert (header[0], row) == ("'=id", ["'=1+1", "", *["-1.5"] * numbers])


@given(st.text("=+-@'\" ;\t\r\na1", max_size=8))
def test_any_text_is_guarded_and_comes_back(text):
    guarded = as_spreadsheet_text(text)
    assert not any(re.match(FORMULA, field) for field in re.split(r"[;\t\r\n]", guarded))
    assert from_spreadsheet_text(guarded) == text


@pytest.mark.parametrize(
    "arguments",
    [
        ("replay", "s3://bucket/logs", "--by-folder"),
        ("replay", "cold", "dst", "--out", "s3://bucket/logs"),
        ("replay", "cold", "--cell", "s3://bucket/logs"),
        ("inspect", "s3://bucket/logs"),
        ("life", "s3://bucket/logs"),
    ],
)
def test_a_url_is_refused_before_the_command_is_loaded(arguments, monkeypatch):
    monkeypatch.setattr("p2d_bms.cli.import_module", pytest.fail)
    assert "s3://bucket/logs is a URL" in run(*arguments, status=2).said
