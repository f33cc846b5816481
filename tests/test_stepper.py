"""Inputs that break other solvers."""

import copy
import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

from p2d_bms import InputError, Mesh, Stepper, load_cell
from tests.support import LFP, NMC, shared


@pytest.fixture(scope="module", params=["lg-m50", "han2021", NMC, LFP])
def cell(request):
    return load_cell(shared(request.param) if "/" in request.param else request.param)


def run(model, current_a, steps, dt_s=1.0):
    outs = [model.step(current_a, dt_s) for _ in range(steps)]
    assert np.isfinite([o[:-1] for o in outs]).all()
    return outs


def flags(outs):
    return {flag for o in outs for flag in o.flags}


@pytest.mark.parametrize("soc", [0, 1])
@pytest.mark.parametrize("rate", [-5, 0, 5])
def test_start_at_either_end(cell, soc, rate):
    model, current = Stepper(cell, soc), rate * cell.nominal_capacity_ah
    (first,) = run(model, current, 1, dt_s=0)
    assert first.soc == pytest.approx(soc, abs=1e-12)
    polarisation = first.voltage_v - cell.open_circuit_voltage(np.float64(soc))
    assert polarisation * rate > 0 if rate else abs(polarisation) < 1e-9
    assert "solver_failed" not in flags([first, *run(model, current, 20)])


def test_empty_rest_and_fast_charge(m50):
    model = Stepper(m50, 1.0)
    assert any("voltage_low" in model.step(-5, 1).flags for _ in range(3800))
    assert not run(model, 0, 600)[-1].flags
    assert {"plating_risk", "voltage_high"} <= flags(run(model, 15, 900))


def test_crossing_a_voltage_limit_is_flagged_and_passes(m50):
    model = Stepper(m50, 0.98)
    assert "voltage_high" in flags(run(model, 5, 10))
    assert not run(model, -1, 60)[-1].flags


@pytest.mark.parametrize(("soc", "rate", "flag"), [(0.1, -1, "empty"), (0.9, 1, "full"), (0.9, -20, "salt_depleted")])
def test_abuse_and_recovery(cell, soc, rate, flag):
    model = Stepper(cell, soc, isothermal=flag == "salt_depleted")  # a hot cell may keep its salt moving
    current, seconds = rate * cell.nominal_capacity_ah, 1800 // abs(rate)
    abused = run(model, current, seconds)
    assert flag in abused[-1].flags
    run(model, -current / abs(rate) / 2, 2 * 1800)
    rested = run(model, 0, 10, dt_s=3600)[-1]
    assert rested.flags == []
    assert rested.soc == pytest.approx(soc, abs=1e-9)
    assert rested.voltage_v == pytest.approx(cell.open_circuit_voltage(np.float64(soc)), abs=0.02)


def test_one_pulse_amid_hours_of_rest(cell):
    model = Stepper(cell, 0.5)
    model.step(0, 4 * 3600)
    model.step(-cell.capacity_ah, 10)
    assert model.step(0, 6 * 3600).soc == pytest.approx(0.5 - 10 / 3600, abs=1e-12)


@pytest.mark.parametrize("ambient_c", [-30, 25, 60])
def test_any_step_length_without_recompiling(cell, ambient_c, caplog):
    model, rng, soc = Stepper(cell, 0.5, ambient_c=ambient_c), np.random.default_rng(0), 0.5
    with jax.log_compiles():
        for dt in 10 ** rng.uniform(-3, 4.2, 150) * (rng.random(150) > 0.1):
            rate = np.sign(0.5 - soc + rng.normal(0, 0.1)) * rng.random() * min(2, 200 / (dt + 1))
            (out,) = run(model, rate * cell.capacity_ah, 1, dt)
            soc += rate * dt / 3600
            assert out.soc == pytest.approx(soc, abs=1e-9)
    assert "ompil" not in caplog.text


def test_a_long_step_is_as_good_as_many_short_ones(m50):
    long, short = Stepper(m50, 0.9).step(-5, 1800), run(Stepper(m50, 0.9), -5, 1800)[-1]
    assert long.voltage_v == pytest.approx(short.voltage_v, abs=5e-4)
    assert long.temperature_c == pytest.approx(short.temperature_c, abs=0.05)


def test_a_step_of_length_zero_moves_only_potentials(han):
    model = Stepper(han, 0.8)
    before, inside = run(model, -30, 20)[-1], model.inside()
    assert model.step(30, 0).voltage_v > before.voltage_v + 0.05
    for key, values in model.inside().items():
        np.testing.assert_allclose(values, inside[key], rtol=1e-13)


def test_a_step_that_cannot_be_solved_counts_its_charge_and_says_so(m50):
    def no_number_when_hot(salt, kelvin):
        return m50.electrolyte.diffusivity(salt, kelvin) * jax.numpy.where(kelvin > 320, np.nan, 1.0)

    broken = dataclasses.replace(m50, electrolyte=dataclasses.replace(m50.electrolyte, diffusivity=no_number_when_hot))
    model = Stepper(broken, 0.5, Mesh(3, 1, 3, 4), isothermal=True)
    failed = model.step(-5, 10, ambient_c=60)
    assert "solver_failed" in failed.flags
    assert failed.soc == pytest.approx(0.5 - 50 / 3600 / m50.capacity_ah, abs=1e-12)
    assert model.step(-5, 1, ambient_c=25).flags == []


def test_only_the_layered_cell_has_a_temperature_profile(m50, han):
    lumped, layered = (run(Stepper(c, 0.9, heat_transfer=500), -2 * c.capacity_ah, 100)[-1] for c in (m50, han))
    assert lumped.temperature_max_c - lumped.temperature_c < 1e-4 < layered.temperature_max_c - layered.temperature_c


@pytest.mark.parametrize(
    ("current", "dt", "cause"),
    [(np.nan, 1, "current_a"), ("1", 1, "current_a"), (1e9, 1, "current_a"), (1, -1, "dt_s"), (1, np.inf, "dt_s")],
)
def test_bad_input_changes_nothing(m50, current, dt, cause):
    model = Stepper(m50, 0.5)
    with pytest.raises(InputError, match=cause):
        model.step(current, dt)
    assert model.step(-5, 1) == Stepper(m50, 0.5).step(-5, 1)


def test_importing_the_api_compiles_nothing():
    script = "from p2d_bms import *; load_cell('lg-m50'); import sys; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_goes_its_own_way(m50, duplicate):
    model = Stepper(m50, 0.5)
    model.step(-5, 10)
    other = duplicate(model)
    assert model.step(5, 10) == other.step(5, 10)
