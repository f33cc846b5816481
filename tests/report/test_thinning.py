"""Thinning keeps every peak and every flag, in bounded memory, however the rows arrive."""

import pickle

import msgpack
import numpy as np
import pytest

from p2d_bms.fleet.history import History, flags_raised, lines_with_peaks
from p2d_bms.life import table
from p2d_bms.life.options import Extremes
from p2d_bms.life.reading import read_ageing
from p2d_bms.live.blocks import Estimates, objects
from p2d_bms.replay.thinning import BUCKETS, Envelope, FlagSpans, thinned
from p2d_bms.replay.trace import CELL_KEYS


def estimates(time_s, flags=None, **columns):
    """`flags` maps a name to the rows that have it."""
    rows = [()] * len(time_s)
    for name, own in (flags or {}).items():
        for row in own:
            rows[row] += (name,)
    whole = {key: np.broadcast_to(np.asarray(x, float), len(time_s)) for key, x in columns.items()}
    return Estimates({"time_s": np.asarray(time_s, float), "flags": objects(rows), **whole})


def parts(rows, size):
    return [slice(start, start + size) for start in range(0, rows, size)]


def test_peaks_are_kept_at_their_times_however_the_rows_are_split():
    random = np.random.default_rng(0)
    time_s = 1.7e9 + np.cumsum(random.choice([0, 0.1, 1], 200_000))
    values = np.where(random.random(len(time_s)) < 0.01, np.nan, random.normal(size=len(time_s)))
    spikes = np.arange(17, len(values), 4999)
    values[spikes] = (20 + np.arange(len(spikes))) * (-1) ** np.arange(len(spikes))
    whole = thinned(time_s, values)
    assert len(whole[0]) <= 4 * BUCKETS + 4
    assert set(zip(time_s[spikes], values[spikes], strict=True)) <= set(zip(*whole, strict=True))
    for size in (777, 4096):
        envelope, most_bytes = Envelope(), 0
        for rows in parts(len(values), size):
            envelope.add(time_s[rows], values[rows])
            most_bytes = max(most_bytes, len(pickle.dumps(envelope)))
        np.testing.assert_array_equal(envelope.line(), whole)
        assert most_bytes < 500_000


def test_a_line_breaks_at_gaps_and_dropouts_but_not_between_a_slow_channels_readings():
    time_s = np.arange(1000.0)
    values = np.where((time_s % 20 == 0) & ((time_s <= 300) | (time_s >= 600)), 1.0, np.nan)
    envelope = Envelope()
    envelope.add(time_s, values, time_s == 810)
    times, kept = envelope.line()
    assert times[np.isnan(kept)].tolist() == [450, 810]
    assert np.isfinite(kept).sum() == np.isfinite(values).sum()
    assert not np.isnan(thinned(time_s // 10, time_s)[1]).any()  # ten rows share each stamp


def test_a_flag_of_one_sample_survives_and_a_flickering_one_is_bounded():
    time_s = np.arange(50_000.0) + 5000 * (np.arange(50_000) >= 30_000)
    whole = estimates(
        time_s, {"full": [123], "empty": range(10_001, 20_000, 2), "gap": [30_000], "soc_revised": [30_000]}
    )
    spans = FlagSpans()
    for rows in parts(len(whole), 4096):
        spans.add(time_s[rows], whole.rows(rows))
    assert {name: (x.samples, x.seconds, x.spans.tolist()) for name, x in spans.raised.items()} == {
        "full": (1, 1, [[122, 123]]),
        "empty": (5000, 5000, [[10_000, 19_999]]),
        "gap": (1, 5001, [[29_999, 35_000]]),
        "soc_revised": (1, 0, [[35_000, 35_000]]),
    }


def test_a_vehicles_history_keeps_peaks_and_flags_and_reads_an_earlier_releases():
    steps = []
    for day in range(3):
        soc = np.full(5000, 0.5)
        soc[[1001, 3003]] = 0.9 + day / 100, 0.1
        flags = {"plating_risk": [1001], "gap": [0] * bool(day)}
        history = History(len(soc))
        block = estimates(86400 * day + np.arange(5000), flags, soc=soc, soh=1, soh_std=0, resistance_growth=0)
        block.cells = {key: np.column_stack([soc, np.full((5000, 2), 0.5)]) for key in CELL_KEYS}
        history.add(block)
        steps.append({"history": msgpack.unpackb(msgpack.packb(history.stored()))})
    del steps[0]["history"]["peaks"], steps[0]["history"]["flags"]
    time_s, soc = (lines := lines_with_peaks(steps))["soc"]
    assert [*zip(time_s[soc > 0.5], soc[soc > 0.5], strict=True)] == [(87401, 0.91), (173801, 0.92)]
    assert lines["lowest_cell_voltage_v"][1].min() == pytest.approx(-0.4)
    raised = flags_raised(steps, time_s[-1])
    assert raised["plating_risk"].spans.tolist() == [[87400, 87401], [173800, 173801]]
    assert raised["gap"].spans.tolist() == [[4999, 86400], [91399, 172800]]


@pytest.mark.parametrize(("heading", "scale"), [("soh", 100), ("capacity_ah", 5)])
def test_a_long_table_of_ageing_keeps_a_reading_that_the_forecast_skips(tmp_path, monkeypatch, heading, scale):
    monkeypatch.setattr(table, "_RUN_ROWS", 1111)
    soh = 1 - np.arange(9000) / 1e5
    soh[7777] = 0.7
    (tmp_path / "a.csv").write_text(f"cycles,{heading}\n" + "".join(f"{k},{scale * x}\n" for k, x in enumerate(soh)))
    columns = read_ageing([tmp_path / "a.csv"], Extremes())["a"].columns
    lowest = columns["soh"] * columns["soh_lowest"]
    assert columns["soh"].min() > 0.9
    assert (lowest.min(), columns["cycles"][lowest.argmin()]) == (pytest.approx(0.7), 7776)
