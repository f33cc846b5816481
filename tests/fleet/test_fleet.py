import json
import os
import re
import shutil
import signal
import subprocess
from itertools import pairwise

import duckdb
import numpy as np
import pyarrow.parquet
import pytest

from p2d_bms.fleet.units import find_units
from tests.estimation.packs import Pack
from tests.fleet.cluster import Cluster, running, wait_for
from tests.fleet.logs import table, write
from tests.support import COMMAND, ROOT, cli, cli_json, read_table

QUICK = "--cell", "lg-m50", "--limit-period", 900


@pytest.fixture(scope="module")
def rows(m50):
    """Three days of a vehicle that sends nothing while it is parked, and then stands for a week."""
    rows = table(Pack(m50, 4, parked_step_s=None).days(3))
    rows[np.searchsorted(rows[:, 0], 2 * 86400) :, 0] += 7 * 86400
    return rows


def estimates(folder):
    found = [row for path in folder.glob("*.estimates.csv") for row in read_table(path)]
    return sorted(
        ({key: x for key, x in row.items() if key != "vehicle"} for row in found), key=lambda x: float(x["time_s"])
    )


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.csv")}


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.estimates.*")}


@pytest.mark.parametrize("dated", [False, True])
def test_thirty_files_give_the_whole_logs_estimates_also_in_two_runs(tmp_path, rows, dated):
    cli("replay", write(tmp_path / "whole.csv", rows, dated), *QUICK, "--out", tmp_path / "expected.csv")
    # One cut is at the week's gap, some files overlap, and the names are in no order.
    cuts = np.sort([*np.linspace(0, len(rows), 30).astype(int), np.diff(rows[:, 0]).argmax() + 1])
    parts = [rows[max(start - 7 * (k % 4 == 1), 0) : end] for k, (start, end) in enumerate(pairwise(cuts))]
    command = "replay", tmp_path / "fleet", "--by-folder", *QUICK, "--out", tmp_path / "out"

    def arrive(places):
        for k in places:
            write(tmp_path / f"fleet/van/{k * 7 % 30}.csv", parts[k], dated)
        return cli_json(*command)

    arrive(range(20))
    before, second = stamps(tmp_path / "out"), arrive(range(20, 30))
    assert (second["resumed"], len(second["logs"])) == (20, 30)
    assert before.items() <= stamps(tmp_path / "out").items()
    assert estimates(tmp_path / "out/van") == read_table(tmp_path / "expected.csv")
    assert second["vehicles"][0]["samples"] == len(rows)


def test_late_changed_copied_bad_and_deleted_files(tmp_path, rows):
    parts, van, out = np.array_split(rows, 6), tmp_path / "fleet/van", tmp_path / "out"
    command = "replay", van, "--by-folder", *QUICK, "--json", "--out"
    for k in (0, 1, 3, 4):
        write(van / f"{k}.csv", parts[k])
    write(van / "5.csv", parts[5][:30])
    cli(*command, out)
    write(van / "2.csv", parts[2])
    write(van / "5.csv", parts[5])
    shutil.copy(van / "1.csv", van / "1 copy.csv")
    (van / "bad.csv").write_text("not a log")
    os.utime(van / "0.csv")
    second, afresh = (json.loads(cli(*command, folder, status=2).stdout) for folder in (out, tmp_path / "afresh"))
    assert contents(out) == contents(tmp_path / "afresh")
    assert (second["resumed"], second["vehicles"]) == (1, afresh["vehicles"])
    assert (second["vehicles"][0]["samples"], second["vehicles"][0]["failed_logs"]) == (len(rows), 1)

    for name in ("bad.csv", "0.csv"):
        (van / name).unlink()
    third = json.loads(cli(*command, out).stdout)
    assert (third["resumed"], third["vehicles"][0]["samples"]) == (6, len(rows))
    assert json.loads(cli(*command, out, "--ambient", 20).stdout)["resumed"] == 0


def test_short_files_that_follow_each_other_from_zero_are_one_clock(tmp_path, rows):
    for k, part in enumerate(np.array_split(rows[:18], 3)):
        write(tmp_path / f"van/{3 - k}.csv", part)
    logs = cli_json("replay", tmp_path / "van", "--by-folder", *QUICK)["logs"]
    assert [(x["log"], x["flags"]) for x in logs] == [("3.csv", {}), ("2.csv", {}), ("1.csv", {})]


def test_files_that_each_count_from_zero_all_count(tmp_path, rows):
    for k, part in enumerate(np.array_split(rows[:90], 3)):
        write(tmp_path / f"van/{k}.csv", part - np.eye(part.shape[1])[0] * part[0, 0])
    done = cli("replay", tmp_path / "van", "--by-folder", *QUICK, "--json")
    assert "order of their names" in done.stderr
    assert json.loads(done.stdout)["vehicles"][0]["samples"] == 90


def test_folders_and_patterns_give_each_log_once(tmp_path):
    for name in ("a/1.csv", "a/README.md", "a/.hidden", "b/1.csv", "b/c/2.csv", "out/1.csv", "b/1.csv.estimates.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    given, outputs = [str(tmp_path), f"{tmp_path}/[ab]/*.csv"], [tmp_path / "out"]
    assert [unit.name for unit in find_units(given, False, outputs)] == ["a/1.csv", "b/1.csv", "b/c/2.csv"]
    assert [unit.name for unit in find_units(given, True, outputs)] == ["a", "b", "c"]
    assert "no log matches" in cli("replay", f"{tmp_path}/*.mat", status=2).stderr


@pytest.fixture(scope="module")
def fleet(m50, tmp_path_factory):
    folder, faults = tmp_path_factory.mktemp("fleet"), {2: {"leaks": {1: 1 / 1000}}, 4: {"soh": 0.85}}
    for k in range(6):
        pack = Pack(m50, 6, seed=k, **faults.get(k, {}))
        for day in range(3):
            write(folder / f"van {k}/{day}.csv", table(pack.day()))
    return folder


@pytest.fixture(scope="module")
def local(fleet, tmp_path_factory):
    """The results of --jobs."""
    out = tmp_path_factory.mktemp("local")
    cli("replay", fleet, "--by-folder", *QUICK, "--jobs", 2, "--out", out, "--report", out / "report")
    return out


def test_faulty_vehicles_come_first_and_the_report_links_to_each(local):
    summary = read_table(local / "_summary.csv")
    assert [(x["vehicle"], x["outlier_cells"]) for x in summary[:2]] == [("van 2", "1"), ("van 4", "")]
    assert "low health" in summary[1]["reasons"]
    assert [x["reasons"] for x in summary[2:]] == [""] * 4
    links = re.findall('href="(.*?)"', (local / "report/index.html").read_text())
    assert (len(links), links[0]) == (6, "van%202.html")
    assert "1 (outlier)" in (local / "report/van 2.html").read_text()


def test_the_results_are_one_data_set(fleet, local, tmp_path):
    cli("replay", f"{fleet}/van [01]", "--by-folder", *QUICK, "--out", tmp_path / "all.parquet")
    query = "select vehicle, count(*), max(soc) from '{}' where vehicle < 'van 2' group by all order by all"
    from_csv, from_parquet = (
        duckdb.sql(query.format(x)).fetchall() for x in (local / "*/*.csv", tmp_path / "all.parquet/*/*.parquet")
    )
    assert from_csv == from_parquet
    assert len(pyarrow.parquet.read_table(tmp_path / "all.parquet")) == sum(count for _, count, _ in from_csv)


def test_a_killed_run_leaves_only_whole_results_and_is_finished_by_the_next(fleet, local, tmp_path):
    command = "replay", fleet, "--by-folder", *QUICK, "--out", tmp_path
    with running(*COMMAND, *command) as process:
        wait_for(lambda: len(stamps(tmp_path)) > 3 and list(tmp_path.glob("van*/.*.partial")))
        process.kill()
    assert contents(tmp_path).items() < contents(local).items()
    assert cli_json(*command)["resumed"] >= 3
    assert contents(tmp_path) == contents(local)
    assert not list(tmp_path.rglob("*.partial"))


def test_a_cluster_that_loses_a_worker_gives_the_results_of_a_local_run(fleet, local, tmp_path):
    with Cluster().start(tmp_path) as cluster:
        doomed, _ = cluster.add_worker(), cluster.add_worker()
        command = "replay", fleet, "--by-folder", *QUICK, "--scheduler", cluster.address, "--out", "out"
        with running(*COMMAND, *command, cwd=tmp_path) as client:
            wait_for(lambda: len({path.parent for path in tmp_path.glob("out/van*/.*.partial")}) == 2)
            doomed.send_signal(signal.SIGKILL)
            assert client.wait(200) == 0
        assert contents(tmp_path / "out") == contents(local)

        # This path is the client's own: each process has another file there.
        with (fleet / "van 0/0.csv").open() as log:
            unseen = f"/dev/fd/{(descriptor := os.dup2(log.fileno(), 700))}"
            command = [*COMMAND, "replay", unseen, "cold", "--scheduler", cluster.address, "--horizon=0", "--json"]
            done = subprocess.run(command, pass_fds=[descriptor], capture_output=True, text=True, timeout=200)
            os.close(descriptor)
        assert (done.returncode, f"cannot see {unseen}" in done.stderr) == (2, True)
        assert json.loads(done.stdout)["logs"][1]["samples"] == 2401


def test_a_worker_of_another_version_and_a_missing_cluster_are_named(tmp_path):
    shutil.copytree(ROOT / "p2d_bms", tmp_path / "other/p2d_bms", ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "other/p2d_bms/constants.py").open("a") as source:
        source.write("# changed\n")
    with Cluster().start(tmp_path) as cluster:
        command = "replay", "cold", "dst", "--scheduler", cluster.address, "--timeout"
        assert "no worker has joined" in cli(*command, 1, status=2).stderr
        cluster.add_worker(PYTHONPATH=str(tmp_path / "other"))
        assert "runs another version" in cli(*command, 60, status=2).stderr
    assert "cannot reach a Dask scheduler" in cli(*command, 0.5, status=2).stderr
