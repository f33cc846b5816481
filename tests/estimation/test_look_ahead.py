"""The look ahead's short cuts, beside a search from nothing for every cell. All of it is simulated."""

from copy import copy

import numpy as np
import pytest

from p2d_bms import Estimator
from tests.estimation.packs import Pack
from tests.estimation.plant import drive, play

LIMITS = "charge_limit_a", "discharge_limit_a"


def forgetful(estimator):
    """A copy that has forgotten its earlier searches, and so brackets the limit of every cell."""
    other = copy(estimator)
    state = other._machine.state
    state.load({name: 0.0 for name in state.arrays() if name.startswith(("now.searched.", "now.bindings."))})
    return other


def ratios(estimator, samples, every):
    found = []
    for number, sample in enumerate(samples):
        full = forgetful(estimator).step(**sample) if number % every == 0 else None
        ours = estimator.step(**sample)
        found += [getattr(ours, key) / getattr(full, key) for key in LIMITS if full and getattr(full, key) > 0.5]
    return np.array(found)


@pytest.mark.parametrize("celsius", [0, 30])
def test_one_trial_gives_the_limit_of_a_whole_search(m50, celsius):
    rows = play(m50, 0.6, drive(900, 7, mean_rate=-0.7), ambient_c=celsius)
    samples = [
        dict(zip(("time_s", "current_a", "voltage_v", "temperature_c"), row, strict=False)) for row in rows.tolist()
    ]
    found = ratios(Estimator(m50, ambient_c=celsius, rated_discharge_a=60), samples, every=5)
    assert 0.99 < found.min() < 1 - 1e-4
    assert found.max() < 1.002


def test_no_cell_that_binds_is_passed_over(m50):
    pack = Pack(m50, 12, seed=5, step_s=4.0, lower={1: 0.1, 2: -0.05}, colder={3: 8}, capacities={4: 0.85})
    estimator, samples = Estimator(m50), list(pack.day())
    found = ratios(estimator, samples, every=11)
    assert found.min() > 0.99
    assert found.max() < 1.004
    estimator = Estimator(m50)
    for sample in samples[:30]:
        estimator.step(**sample)
    searched_s = estimator._machine.state.arrays("now.searched.")["charge.time_s"]
    assert 1 <= np.count_nonzero(searched_s == searched_s.max()) < 6


def test_each_cell_of_a_string_comes_to_its_own_energy(m50):
    currents, temperatures = np.full(1500, -4.0), (25, 25, 0)
    cells = np.array(
        [play(m50, soc, currents, ambient_c=c) for soc, c in zip((0.9, 0.8, 0.9), temperatures, strict=True)]
    )
    string, alone = Estimator(m50, horizon_s=0), [Estimator(m50, horizon_s=0, ambient_c=25) for _ in cells]
    for rows in cells.transpose(1, 0, 2):
        ours = string.step(*rows[0, :2], ambient_c=25, cell_voltages_v=rows[:, 2], cell_temperatures_c=rows[:, 3])
        theirs = [estimator.step(*row[:4]).energy_wh for estimator, row in zip(alone, rows, strict=True)]
    assert ours.cells["energy_wh"] == pytest.approx(theirs, rel=0.01)
