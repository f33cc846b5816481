"""A replay's results must not depend on where its blocks end. The samples are made up."""

import pytest

from p2d_bms import Estimator
from p2d_bms.live.blocks import Bridge, as_block
from p2d_bms.live.records import Sample
from p2d_bms.replay.score import Score
from p2d_bms.replay.session import consume
from p2d_bms.replay.sources import in_process
from tests.support import read_table

SAMPLES = [
    *(Sample(float(t), -3.6, 3.7) for t in range(6)),
    Sample(3.0, -3.6),  # late
    Bridge(1005.0, -1.8),  # after a gap, so its current counts for the usual second
    Bridge(1006.0, -1.8),
    Sample(1007.0, 1e4),  # absurd
    Sample(1008.0, -3.6, 3.7),
    Sample(1009.0, -3.6, 3.7),
    Sample(2000.0, -3.6, 3.7, current_for_s=3.0),
]


def replayed(cell, size, out):
    blocks = (as_block(SAMPLES[k : k + size]) for k in range(0, len(SAMPLES), size))
    answers, counts = in_process(Estimator(cell, 0.5, horizon_s=0), blocks), []
    summary = consume("log", answers, Score(0.5, cell.capacity_ah), out, None, lambda rows, _: counts.append(rows))
    return summary, read_table(out), sum(counts)


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_added_and_refused_samples_at_the_ends_of_blocks(m50, tmp_path, size):
    summary, rows, count = whole = replayed(m50, len(SAMPLES), tmp_path / "whole.csv")
    assert replayed(m50, size, tmp_path / "parts.csv") == whole
    assert (count, summary["samples"], summary["refusals"]) == (11, 9, {"late": 1, "absurd_current": 1})
    assert (summary["watched_s"], summary["net_ah"]) == (13, pytest.approx(-0.012))
    assert [row["time_s"] for row in rows if "gap" in row["flags"]] == ["1008.0", "2000.0"]
