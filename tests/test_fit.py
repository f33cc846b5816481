import json

import numpy as np
import pytest

from p2d_bms import InputError, load_cell
from p2d_bms.compiled import Packing, flatten
from p2d_bms.fitting import data
from p2d_bms.fitting.parameters import parameters
from p2d_bms.fitting.simulation import AMBIENT_ERROR, START_SOC, compile_simulation, rows_of
from tests.estimation.plant import drive, play
from tests.support import bpx_document, cli_json, rms, save


def series(rows, ambient_c=25.0):
    return data.Series("log", *rows[:, :4].T, np.full(len(rows), ambient_c))


def test_a_perturbed_cell_is_recovered(tmp_path):
    document = bpx_document()
    true = document["Parameterisation"]
    true["Cell"]["Electrode area [m2]"] *= 0.7
    true["Cell"]["Density [kg.m-3]"] *= 1.3
    true["Negative electrode"]["Reaction rate constant [mol.m-2.s-1]"] *= 2
    true["Positive electrode"]["Diffusivity [m2.s-1]"] *= 2.5
    true["Positive electrode"]["OCP [V]"] += " + 0.01 * tanh(8 * (x - 0.5))"
    cell = load_cell(save(document, tmp_path))
    one_c = cell.capacity_ah
    logs = {
        "drive": play(cell, 0.9, drive(5000, one_c, mean_rate=-0.5), ambient_c=30),
        "slow": play(cell, 1.0, np.append(0, np.full(597, -one_c / 20)), dt=120),
    }
    for name, rows in logs.items():
        np.savetxt(tmp_path / name, rows[:, :4], delimiter=",", header="time_s,current_a,voltage_v,temp_c", comments="")
    summary = cli_json("fit", *(tmp_path / name for name in logs), "--cell", "lg-m50", "--out", tmp_path / "fit.json")

    slow, dynamic = summary["logs"]
    assert (slow["log"], dynamic["soc"]) == ("slow", pytest.approx(0.9, abs=0.005))
    assert dynamic["ambient_c"] == pytest.approx(30, abs=0.3)
    assert dynamic["voltage_rmse_after_v"] < 0.003 < 0.01 < dynamic["voltage_rmse_before_v"]
    assert "negative conductivity" in summary["undetermined"]
    assert "positive diffusivity activation energy" in summary["not_fitted"]
    fitted = load_cell(tmp_path / "fit.json")
    assert fitted.capacity_ah == pytest.approx(0.995 * one_c, rel=1e-3)
    assert fitted.fit_rmse_v == pytest.approx(dynamic["voltage_rmse_after_v"])
    assert fitted.notes == ()
    assert json.loads(fitted.document)["Header"]["Model"] == "DFN"
    unseen = [play(c, 1.0, drive(4000, one_c, mean_rate=-0.7, seed=5), ambient_c=30) for c in (cell, fitted)]
    assert rms(unseen[0][:, 2] - unseen[1][:, 2]) < 0.005
    assert rms(unseen[0][:, 3] - unseen[1][:, 3]) < 0.3


def test_derivatives_through_the_solver_match_differences(m50):
    free = parameters(m50, True, True)
    values = {name: p.prior for name, p in free.items()} | {START_SOC: np.array([0.6]), AMBIENT_ERROR: np.zeros(1)}
    steps = flatten(
        {name: np.full(len(x), 1e-3 * free[name].std if name in free else 1e-5) for name, x in values.items()}
    )
    packing, x, rows = Packing(values), flatten(values), rows_of([series(play(m50, 0.6, drive(60, 10), dt=3), 10.0)])
    simulate = compile_simulation(m50, packing, rows, 0)
    slopes = compile_simulation(m50, packing, rows, packing.size)(np.append(x, 0))
    for slope, step, shift in zip(slopes, steps, np.diag(steps), strict=True):
        change = (simulate(x + shift) - simulate(x - shift)) / 2
        np.testing.assert_allclose(slope * step, change, atol=0.01 * np.abs(change).max() + 2e-9)


def test_thinning_keeps_the_charge(m50):
    fine = series(play(m50, 0.9, drive(3000, 5), dt=0.1))
    (thin,) = data.thinned([fine], m50.capacity_ah)
    assert len(thin.time_s) <= 301
    assert thin.charge_ah[-1] == pytest.approx(fine.charge_ah[-1], rel=1e-9)


def test_a_fit_needs_a_slow_discharge(m50):
    with pytest.raises(InputError, match="slow discharge"):
        data.slow_and_dynamic([series(play(m50, 0.9, drive(600, 5)))] * 2)
