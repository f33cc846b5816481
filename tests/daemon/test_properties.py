"""Seeded property tests: whatever arrives, the answer is one finite estimate or one refusal."""

import json
from functools import partial

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p2d_bms import Estimator, SampleRefused, load_cell
from p2d_bms.daemon import protocol, streams
from p2d_bms.daemon.keeper import Keeper
from p2d_bms.live.records import Sample

seeded = partial(settings, derandomize=True, deadline=None, database=None)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
anything = st.recursive(
    scalars, lambda x: st.lists(x, max_size=4) | st.dictionaries(st.text(), x, max_size=3), max_leaves=8
)


def daemon():
    published = []
    cell = load_cell("lg-m50")

    def make(_):
        return Estimator(cell, 0.5, horizon_s=0)

    about = {"current_sign": None}
    return streams.Streams(make, about, Keeper(None, None, {}), lambda _, message: published.append(message)), published


@seeded(max_examples=400)
@given(
    st.binary(max_size=60)
    | anything.map(msgpack.packb)
    | st.dictionaries(st.sampled_from([*Sample._fields, "id", "seq", "version"]), anything).map(msgpack.packb)
)
def test_the_decoder_raises_only_refusals(frame):
    try:
        message = protocol.decode([frame])
        stream_id, _, sample = protocol.read_id(message), protocol.read_seq(message), protocol.read_sample(message)
    except SampleRefused as refusal:
        assert refusal.kind in ("malformed", "invalid", "bad_id")
    else:
        assert "/" not in stream_id
        assert type(sample.time_s) is type(sample.current_a) is float


reading = st.none() | st.floats() | st.floats(2, 5) | st.floats(-70, 130)
samples = st.fixed_dictionaries(
    {
        "time_s": st.floats(0, 200) | st.floats(-1e5, 1e5) | st.floats(),
        "current_a": st.floats(-20, 20) | st.floats(-600, 600),
    },
    optional={"voltage_v": reading, "temperature_c": reading, "ambient_c": reading, "epoch": st.integers(0, 1)},
)


@seeded(max_examples=150)
@given(st.lists(samples, max_size=25))
def test_any_sequence_is_answered_and_leaves_another_id_alone(sequence):
    (noisy, published), (quiet, expected) = daemon(), daemon()
    for seq, sample in enumerate(sequence):
        calm = [msgpack.packb({"id": "calm", "time_s": seq, "current_a": -1})]
        noisy.take([msgpack.packb(sample | {"seq": seq})]), noisy.take(calm), quiet.take(calm)
    answers = [m for m in published if m["id"] == "cell" and m.get("refused", True)]
    assert [m["seq"] for m in answers] == list(range(len(sequence)))
    json.dumps(answers, allow_nan=False)
    assert [m for m in published if m["id"] == "calm"] == expected


@pytest.mark.parametrize(("limit", "kind"), [("MAX_IDS", "too_many_ids"), ("MAX_CELLS_IN_ALL", "too_many_cells")])
def test_ever_more_ids_are_refused(monkeypatch, limit, kind):
    monkeypatch.setattr(streams, limit, 3)
    server, published = daemon()
    for name in "abcda":
        server.take([msgpack.packb({"id": name, "time_s": 0, "current_a": 0})])
    assert [message.get("kind") for message in published] == [None, None, None, kind, None]
