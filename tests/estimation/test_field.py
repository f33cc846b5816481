"""Life on a BMS host: named situations, and random mixtures of their faults. benchmarks/field.py runs more."""

import numpy as np
import pytest

from p2d_bms import load_cell
from tests.estimation.mixtures import life
from tests.estimation.situations import SITUATIONS, missed


@pytest.fixture(scope="module")
def cells(m50):
    return {"nmc": m50, "lfp": load_cell("lfp")}


@pytest.mark.parametrize("situation", SITUATIONS, ids=lambda situation: situation.__name__)
def test_a_situation_holds(cells, situation):
    assert missed(situation, cells) == []


def test_random_faults_are_seldom_silent_and_leave_the_estimate_usable(cells):
    runs = {kind: [life(cell, seed)[0] for seed in range(1000, 1020)] for kind, cell in cells.items()}
    both = runs["nmc"] + runs["lfp"]
    assert np.concatenate([run.silent for run in both]).mean() < 0.001
    assert np.concatenate([run.trusted for run in both]).mean() > 0.97
    for kind, most in (("nmc", 0.025), ("lfp", 0.06)):
        assert np.median([estimate.soc_std for run in runs[kind] for estimate in run.estimates]) < most


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("lfp", 20158), ("lfp", 20171), ("lfp", 40081), ("lfp", 40150), ("nmc", 20200), ("nmc", 20548)],
    ids=[
        "dropout on a plateau",
        "default voltage, then a load",
        "default voltage, then a stuck one",
        "slow drift on a plateau",
        "spike after a stuck voltage",
        "both sensors frozen",
    ],
)
def test_the_band_stays_wide_where_the_filter_is_misled(cells, kind, seed):
    run = life(cells[kind], seed)[0]
    assert run.error.max() > 8
    assert run.silent.sum() < 15
