"""The tutorial's commands and the example notebook, run as they are written."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from p2d_bms import load_cell
from tests.support import COMMAND, ROOT, Daemon, cli
from tests.web.page import serving, state


def steps():
    """Return each command of the tutorial, with the output that is shown for it, if any is."""
    blocks = re.findall(r"```sh\n(.*?)```(?:\n\n```text\n(.*?)```)?", (ROOT / "docs/tutorial.md").read_text(), re.S)
    return [(shlex.split(x), shown) for block, shown in blocks for x in block.replace("\\\n", " ").splitlines()]


def without_numbers(text):
    return re.sub(r"\s+", " ", re.sub(r"-?\d[\d.]*", "#", text)).strip()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The reader's folder, after the commands that end by themselves."""
    (copy, _), (enter, _), *rest = steps()
    assert (copy[:2], enter) == (["cp", "-r"], ["cd", copy[3]])
    folder = shutil.copytree(ROOT / copy[2], tmp_path_factory.mktemp("tutorial") / copy[3])
    for command, shown in rest[:-3]:
        assert command[0] == "p2d-bms"
        done = subprocess.run(
            [*COMMAND, *command[1:]],
            cwd=folder,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout
        printed = re.sub(r"(?m)^\S+: \d+%\n", "", done.stdout)  # a slow machine also prints its progress
        assert without_numbers(printed) == without_numbers(shown)
    assert float(re.search(r"([\d.]+) % SOC RMS", printed)[1]) < 1.5
    return folder


def test_the_tutorial_leads_from_raw_logs_to_the_live_page(folder, monkeypatch):
    serve, watch, replay = (command[1:] for command, _ in steps()[-3:])
    assert (serve[0], watch) == ("serve", ["watch", "--web"])
    monkeypatch.chdir(folder)
    with Daemon(*serve[1:]) as daemon, serving(*daemon.options) as url:  # on private sockets, and flat out
        cli(*replay, "--speed", 0, *daemon.options)
        view = state(url, lambda view: view.get("inside") and view["estimate"]["time_s"] == 2410)
    assert view["model"]["cell"] == "pouch.json"
    assert view["estimate"]["soc"] == pytest.approx(0.85 - 2.596 / 8.186, abs=0.015)
    assert view["estimate"]["flags"] == []


def test_the_notebook_runs_and_fits_the_cell_that_the_command_does(folder, tmp_path):
    cells = json.loads((ROOT / "docs/examples/own_cell.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    (tmp_path / "replay_data").symlink_to(ROOT / "replay_data")
    (here := tmp_path / "docs/examples").mkdir(parents=True)
    command, env = [sys.executable, "-c", code + "\nprint(result)"], os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=here, env=env, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert float(re.search(r"largest SOC error is ([\d.]+)", done.stdout)[1]) < 2
    assert re.search(r"Lower cut-off +2.7 V", done.stdout)
    ours, commands = (json.loads(load_cell(x / "pouch.json").document)["Parameterisation"] for x in (here, folder))
    assert ours == commands
