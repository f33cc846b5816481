import re

import numpy as np
import pytest

from p2d_bms.logs.bundled import bundled
from tests.support import NMC, Daemon, cli, cli_json, read_table, rms, shared


def test_a_measured_drive_cycle_through_the_daemon(tmp_path):
    log = shared("data/about_energy/NMC_25degC_DriveCycle.csv")
    options = ["--cell", shared(NMC), "--soc", 1, "--open-loop", "--isothermal", "--ambient", 25]
    with Daemon(*options) as daemon:
        summary = cli_json("replay", log, "--connect", *daemon.options, "--out", tmp_path / "daemon.csv")
    cli("replay", log, *options, "--out", tmp_path / "here.csv")
    rows = read_table(tmp_path / "daemon.csv")
    assert len(rows) == summary["samples"] == 8394
    assert rows == read_table(tmp_path / "here.csv")
    error = rms([float(row["voltage_v"]) for row in rows] - np.loadtxt(log, delimiter=",", skiprows=1)[:, 2])
    assert error == pytest.approx(summary["voltage_rmse_v"])
    assert error < 0.0195


@pytest.mark.parametrize("name", ["udds", "us06", "dst", "cold", "fast-charge"])
def test_open_loop_follows_pybamm_on_the_bundled_logs(name):
    summary = cli_json("replay", name, "--soc", bundled()[name].soc, "--open-loop", "--horizon", 0)
    assert "simulated" in summary["log"]
    assert summary["voltage_rmse_v"] < 3e-3
    assert summary["temperature_rmse_c"] < 0.2


def test_demo_writes_a_self_contained_report(tmp_path):
    done = cli("demo", "--speed", 0, cwd=tmp_path)
    assert "p2d-bms-demo.html" in done.stdout
    assert "The live page is at http://127.0.0.1:" in done.stderr
    page = (tmp_path / "p2d-bms-demo.html").read_text()
    headings = ["Voltage", "State of charge", "Temperature", "Anode potential", "Inside the cell"]
    assert set(headings) <= set(re.findall("<h2>(.*?)</h2>", page))
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


def test_current_sign_and_escaping(tmp_path):
    log = tmp_path / "<i>.csv"
    log.write_text("Test Time / s,Current / A\n0,5\n10,5\n20,5\n")
    cli(
        "replay",
        log,
        "--soc",
        0.5,
        "--current-sign=discharge-positive",
        "--out",
        tmp_path / "o.csv",
        "--report",
        tmp_path / "r.html",
    )
    last = read_table(tmp_path / "o.csv")[-1]
    assert float(last["current_a"]) == -5
    assert float(last["soc"]) < 0.5
    assert "<i>" not in (tmp_path / "r.html").read_text()


def test_the_log_is_never_overwritten(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("Test Time / s,Current / A\n0,5\n")
    assert "overwrite" in cli("replay", log, "--out", log, status=2).stderr
    assert log.read_text().endswith("0,5\n")


@pytest.mark.parametrize("command", [["status"], ["replay", "udds", "--connect"]])
def test_no_daemon(command, tmp_path):
    endpoints = [f"--{name}=ipc://@p2d-{tmp_path.name}-{name}" for name in ("samples", "estimates", "control")]
    assert "p2d-bms serve" in cli(*command, *endpoints, "--timeout", 0.3, status=2).stderr


def test_many_logs_give_one_table_and_a_bad_one_stops_no_other(tmp_path):
    common = ["--horizon", 0, "--out", tmp_path / "out"]
    done = cli("replay", "cold", "missing.csv", "string", "--jobs", 2, *common, status=2)
    heading, cold, missing, string = done.stdout.splitlines()
    assert "SOC RMSE" in heading
    assert "does not show that SOC is right" in done.stderr
    assert ["2401" in cold, "failed" in missing, "2401" in string] == [True] * 3
    parallel = read_table(tmp_path / "out/cold.estimates.csv")
    assert [log["cells"] for log in cli_json("replay", "cold", "string", *common)["logs"]] == [1, 6]
    assert read_table(tmp_path / "out/cold.estimates.csv") == parallel


def test_a_string_through_the_daemon_and_into_a_report(tmp_path):
    with Daemon("--limit-period", 100, "--string-cells", 6) as daemon:
        outputs = ["--out", tmp_path / "daemon.csv", "--report", tmp_path / "r.html"]
        summary = cli_json("replay", "string", "--connect", *daemon.options, *outputs)
    cli("replay", "string", "--limit-period", 100, "--out", tmp_path / "here.csv")
    rows = read_table(tmp_path / "daemon.csv")
    assert rows == read_table(tmp_path / "here.csv")
    assert (summary["end_weakest_cell"], rows[-1]["hottest_cell"]) == (2, "4")
    assert float(rows[0]["cell_5_soc"]) == pytest.approx(0.88, abs=0.01)
    assert "<h2>Cells</h2>" in (tmp_path / "r.html").read_text()


def test_soc_is_scored_against_a_true_start():
    right, wrong = (cli_json("replay", "cold", "--horizon", 0, "--true-soc", soc) for soc in (0.7, 0.6))
    assert (right["soc_rmse"], right["soc_within_3_std"]) == (pytest.approx(0, abs=0.005), 1)
    assert (wrong["soc_rmse"], wrong["soc_within_3_std"]) == (pytest.approx(0.1, abs=0.005), 0)


def test_cells_summarises_and_plots(tmp_path):
    anodes = {cell["name"]: cell["anode"] for cell in cli_json("cells")["cells"]}
    assert list(anodes) == ["han2021", "lg-m50", "lfp", "sodium-ion", "lto", "high-power"]
    assert anodes["sodium-ion"] == "hard-carbon"
    assert "5.1532 Ah" in cli("cells", "lg-m50", "--report", tmp_path / "cell.html").stdout
    assert "Open-circuit voltage" in (tmp_path / "cell.html").read_text()
