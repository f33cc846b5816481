"""What a fit makes of a reference electrode's column, and what it records of its own response to a load."""

from dataclasses import replace

import numpy as np
import pytest

from p2d_bms.fitting import anode, survival
from p2d_bms.fitting.response import response_error
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.estimation.plant import drive, play
from tests.fitting import simulated


def anode_column(tmp_path, heading, value, **options):
    rows = "".join(f"{k},-1,{3.9 - k / 1000},{value}\n" for k in range(30))
    (tmp_path / "log.csv").write_text(f"time_s,current_a,voltage_v,{heading}\n{rows}")
    whole = Log(str(tmp_path / "log.csv"), LogOptions(**options)).whole()
    assert whole.voltage_v[0] == 3.9
    return whole.anode_potential_v[0]


@pytest.mark.parametrize(
    ("heading", "value", "expected"),
    [
        ("anode_potential_v", 0.1, 0.1),
        ("Anode potential vs Li / mV", 100, 0.1),
        ("Negative electrode voltage [V]", 0.1, 0.1),
        ("U_anode", 100, 0.1),
        ("anode_potential_std_v", 0.1, np.nan),
        ("Negative voltage [V]", 0.1, np.nan),
        ("Anode mass", 0.1, np.nan),
    ],
)
def test_the_anodes_column_is_found_by_its_heading(tmp_path, heading, value, expected):
    assert anode_column(tmp_path, heading, value) == pytest.approx(expected, nan_ok=True)


def test_the_anodes_column_can_be_named_or_left_out(tmp_path):
    assert anode_column(tmp_path, "Aux 1", 0.1, anode_column="Aux 1") == 0.1
    assert np.isnan(anode_column(tmp_path, "anode_potential_v", 0.1, anode_column="none"))


@pytest.mark.parametrize(
    ("gain", "shift_v", "fault"),
    [(1, 0, None), (1, -1.55, "falls to -1.5"), (1, 3.7, "falls to"), (0, 0.001, "not fall")],
)
def test_another_reference_the_cathode_or_a_dead_channel_is_left_out(m50, gain, shift_v, fault):
    rows = simulated.cycles(m50, 1)
    run = simulated.planned(rows).runs[0]
    measured = gain * np.interp(run.fine.time_s, rows[:, 0], rows[:, 5]) + shift_v
    (kept,), doubts = anode.with_usable_references([replace(run, fine=run.fine._replace(anode_v=measured))], m50)
    assert kept.fine.has_reference == (fault is None)
    assert [fault in doubt for doubt in doubts] == [True] * bool(fault)


def test_the_response_error_is_that_of_the_pulses_and_not_of_a_drift(m50):
    rows = play(m50, 0.6, drive(3000, 5, mean_rate=0))
    soc, modelled = rows[:, 4], rows[:, 2].copy()

    def at_this_soc_and_far_off(measured):
        log = simulated.series(rows)._replace(voltage_v=measured)
        return response_error([(log, soc, modelled, rows[:, 3])], 5.0)(np.array([0.55, 0.1]))

    drifting, unseen = at_this_soc_and_far_off(modelled + rows[:, 0] * 2e-5)
    assert drifting < 0.05 < 0.1 < unseen
    assert at_this_soc_and_far_off(3.8 + 1.25 * (modelled - 3.8))[0] == pytest.approx(0.25, abs=0.02)


def test_a_warm_log_does_not_vouch_for_the_soc_that_a_cold_one_never_reached(m50):
    rows = play(m50, 0.6, drive(3000, 5, mean_rate=0))
    log, soc = simulated.series(rows), rows[:, 4]

    def near_empty(other_c):
        replays = [(log, soc - 0.4, log.voltage_v, 25.0), (log, soc, log.voltage_v, other_c)]
        return response_error(replays, 5.0)(0.2)

    assert near_empty(other_c=25.0) < 0.05 < 0.08 < near_empty(other_c=-10.0)


def test_a_cell_that_gives_heavy_pulses_is_built_to_survive_a_heavy_load():
    assert survival.survived_rate(1.0, 2.0) == 3
    assert survival.survived_rate(1.0, 12.0) > 8
