"""On a simulated string of 12. benchmarks/packs.py has 96 cells and a whole month."""

import re

import numpy as np
import pytest

from p2d_bms import Estimator, load_cell
from tests.estimation.packs import DAY_S, Pack
from tests.support import ROOT


def run(pack, days, estimator=None):
    """The last estimate, and each event that names a cell with its day."""
    estimator, named = estimator or Estimator(pack.cell, horizon_s=0, limit_period_s=3600), []
    for sample in pack.days(days):
        last = estimator.step(**sample)
        named += [(last.time_s / DAY_S, event.message) for event in last.events if event.kind == "cell_outlier"]
    return last, named


@pytest.mark.parametrize("parked_step_s", [1200.0, None])
def test_a_leak_is_named_once_with_its_size(m50, parked_step_s):
    last, ((day, message),) = run(Pack(m50, 12, leaks={5: 1 / 2000}, parked_step_s=parked_step_s), 4)
    assert day < 3
    assert message.startswith("cell 5,")
    assert float(re.search(r"([\d.]+) mA", message)[1]) == pytest.approx(1e3 * m50.capacity_ah / 2000, rel=0.3)
    assert last.outlier_cells == [5]
    assert ["cell_outlier" in flags for flags in last.cells["flags"]] == [k == 5 for k in range(12)]


def test_a_leak_that_begins_later_survives_a_checkpoint(m50, tmp_path):
    pack, estimator = Pack(m50, 12, leaks={0: 1 / 2000}, faults_from_s=3 * DAY_S), Estimator(m50, horizon_s=0)
    assert run(pack, 4, estimator)[1] == []
    estimator.save(tmp_path)
    (again := Estimator(m50, horizon_s=0)).restore(tmp_path)
    assert run(pack, 2, again)[0].outlier_cells == [0]


def test_a_high_resistance_is_named_with_its_size(m50):
    last, ((_, message),) = run(Pack(m50, 12, resistances={11: 2.0}), 2)
    assert re.match(r"cell 11,.* \d+ % more resistance", message)
    assert last.cells["excess_resistance"][11] == pytest.approx(1.0, abs=0.3)


def test_a_cell_that_is_lower_smaller_colder_or_bled_is_not_named(m50):
    pack = Pack(m50, 12, lower={2: 0.1}, capacities={4: 0.85}, colder={7: 15}, bled={9: 1 / 1000})
    last, named = run(pack, 5)
    assert (named, last.outlier_cells) == ([], [])
    assert last.cells["soc"][9] == pytest.approx(pack.socs[9], abs=0.02)
    assert np.median(pack.socs) - pack.socs[9] > 0.1


def test_a_pack_that_is_swapped_names_no_cell(m50):
    estimator, first, second = Estimator(m50, horizon_s=0), Pack(m50, 12), Pack(m50, 12, lower={3: 0.08})
    run(first, 2, estimator)
    for sample in second.days(2):
        assert not estimator.step(**sample, epoch="another pack").outlier_cells


def test_a_cell_that_is_replaced_in_a_gap_does_not_leak_and_its_health_starts_afresh(m50):
    rows, estimator = (
        np.loadtxt(ROOT / "tests/inputs/packs/replaced_lower.csv", skiprows=1, delimiter=","),
        Estimator(m50, horizon_s=0),
    )
    estimates = [
        estimator.step(t, amperes, None, celsius, cell_voltages_v=volts)
        for t, amperes, celsius, *volts in rows.tolist()
    ]
    assert not any(estimate.outlier_cells for estimate in estimates)
    after = estimates[np.diff(rows[:, 0]).argmax() + 20].cells
    assert after["soc"][3] == pytest.approx(0.15, abs=0.01)
    assert after["soh_std"][3] > 0.08 > 0.03 > max(np.delete(after["soh_std"], 3))
    assert after["cycles"][3] == 0 < after["cycles"][2]


def test_a_fast_leak_while_parked_is_not_taken_for_a_replaced_cell_each_night(m50):
    pack = Pack(m50, 12, leaks={5: 1 / 150}, parked_step_s=None, faults_from_s=1.5 * DAY_S)
    _, named = run(pack, 3)
    assert [message[:7] for _, message in named] == ["cell 5,"]


def test_no_lfp_cell_is_taken_for_a_replaced_one_while_it_rests_near_full():
    """There the SOC filter may revise a cell's SOC by a tenth, although its voltage has not moved."""
    pack = Pack(load_cell("lfp"), 24, 3001, capacities={20: 0.85})
    estimator = Estimator(pack.cell, horizon_s=0)
    estimates = [estimator.step(**sample) for sample in pack.days(2)]
    assert any("soc_revised" in estimate.flags for estimate in estimates)
    assert np.diff([estimate.cells["cycles"] for estimate in estimates], axis=0).min() >= 0
    assert not any(estimate.outlier_cells for estimate in estimates)
