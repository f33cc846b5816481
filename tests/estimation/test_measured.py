"""SOC cases on About:Energy's measured logs, held to their targets."""

import numpy as np
import pytest

from p2d_bms import load_cell
from tests.estimation import measured as bench
from tests.support import shared

TARGETS = {"NMC": (0.6, 1.2, 1.5), "LFP": (1.0, 2.5, 4.0)}
KINDS = {"Right": 0, "Wrong": 0, "Offset": 1, "Rough": 1, "Joined": 2}


def load(name, log):
    cell = load_cell(shared(f"data/about_energy/{bench.CELLS[name]}"))
    return cell, bench.read(shared(f"data/about_energy/{name}_25degC_{log}.csv"), cell)


@pytest.mark.parametrize("name", TARGETS)
def test_drive_cycle_cases(name):
    cell, log = load(name, "DriveCycle")
    for case in bench.drive_cases(log, cell.nominal_capacity_ah):
        score = bench.score(case.log, *bench.ours(cell, case))
        assert score.rmse <= TARGETS[name][KINDS[case.name.split()[0]]], case.name
        assert score.covered >= 95, case.name
        assert name == "LFP" or score.median_std < 1.5, case.name


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("rate", ["Co20", "Co2", "1C", "2C"])
def test_constant_current(name, rate):
    cell, log = load(name, rate)
    assert bench.score(log, *bench.ours(cell, bench.wrong_start("", log))).rmse <= 2.5


def test_convergence_voltage_and_sample_rate():
    cell, log = load("NMC", "DriveCycle")
    slow = bench.ours(cell, bench.wrong_start("", log))
    assert np.abs(slow[0] - log.soc)[60:].max() < 0.02
    assert bench.score(log, *slow).voltage_mv < 12
    fast = bench.ours(cell, bench.wrong_start("", bench.at_10_hz(log)))[:, ::10]
    assert np.abs(fast[0] - slow[0]).max() < 0.003
    assert np.percentile(np.abs(fast[1] / slow[1] - 1), 95) < 0.1
