"""From maps and messages to samples, on a clock that the tests set."""

import json
import math
from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p2d_bms.cli import main
from p2d_bms.errors import InputError
from p2d_bms.mqtt.payloads import Decoder, Message
from p2d_bms.mqtt.sampler import Sampler
from p2d_bms.mqtt.topic_map import read_map
from tests.support import ROOT

STORED = ROOT / "tests/stored/mqtt-maps-1"
NOW_S = 1_750_000_000  # the host's Unix time when the tests' clock reads 0; it is 2025-06-15 15:06:40 UTC
PLAIN = 'current = "i"\nvoltage = "v"\n'
STAMPED = 'topic = "bms"\ntime = "t"\ncurrent = "i"\nvoltage = "v"\n'
UPTIME = STAMPED + 'time_unit = "s"'


class Bench:
    def __init__(self, folder, text):
        (folder / "map.toml").write_text(text)
        topic_map, self.faults, self.made, self.now = read_map(folder / "map.toml"), Counter(), [], 0.0
        self.decoder, self.sampler = Decoder(topic_map, self.faults), Sampler(topic_map, self.faults, NOW_S)

    def wait_until(self, at):
        while self.now + 0.05 <= at:
            self.now += 0.05
            self.made += self.sampler.poll(self.now)

    def send(self, at, topic, payload, **kinds):
        self.wait_until(at)
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.made += self.sampler.take(self.decoder.read(Message(topic, payload, at, **kinds)))

    def samples(self):
        self.made += self.sampler.interrupt()
        return [made.sample for made in self.made]

    def pairs(self):
        return [(x.current_a, x.voltage_v) for x in self.samples()]


@pytest.fixture
def bench(tmp_path):
    return lambda text: Bench(tmp_path, text)


def charge_as(samples):
    return sum(x.current_a * x.current_for_s for x in samples[1:])


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_example_for_a_jk_bms_reads_its_burst(bench, capsys, is_stored):
    with pytest.raises(SystemExit):
        main(["mqtt", "--example", "esphome-jk-bms"])
    jk = bench((STORED / "mqtt-esphome-jk-bms.toml").read_text() if is_stored else capsys.readouterr().out)
    burst = {f"cell_voltage_{k}": 3.3 + k / 1000 for k in range(1, 25)} | {"current": -12.5}
    for k, (name, value) in enumerate((burst | {"temperature_sensor_1": 21.5, "temperature_sensor_2": 23}).items()):
        jk.send(k / 50, f"jk-bms/sensor/jk-bms_{name}/state", value)
    (sample,) = jk.samples()
    assert (sample.current_a, sample.cell_temperatures_c) == (-12.5, [21.5, 23])
    assert sample.cell_voltages_v == list(burst.values())[:16]


def test_keys_lists_units_and_signs(bench):
    rig = bench("""
        topic = "bms"
        current_sign = "discharge-positive"
        current = { key = "pack.dc.amps", scale = 0.1, offset = -400 }
        cell_voltages = "modules[0].cells[*].u"
        cells = 3
        voltage_unit = "mV"
        cell_temperatures = ["T{09..10}", { topic = "probe", unit = "F" }]
        ambient = { topic = "room", key = "value", unit = "K" }
    """)
    rig.send(0, "probe", b" +68.0\r\n\0")
    rig.send(0, "room", {"value": 283.15})
    cells = [{"u": 3301}, {"u": None}, {"u": "3303"}]
    rig.send(0, "bms", {"pack": {"dc.amps": 4125}, "modules": [{"cells": cells}], "T09": 18, "T10": 19})
    (sample,) = rig.samples()
    assert (sample.current_a, sample.ambient_c) == pytest.approx((-12.5, 10))
    assert sample.cell_voltages_v == pytest.approx([3.301, math.nan, 3.303], nan_ok=True)
    assert sample.cell_temperatures_c == pytest.approx([18, 19, 20])


def test_a_sum_and_its_extremes_as_victron_sends_them(bench):
    rig = bench("""
        topic_prefix = "N/c0/battery/512/"
        key = "value"
        current = "Dc/0/Current"
        voltage = "Dc/0/Voltage"
        series = 16
        cell_voltage_min_v = "System/MinCellVoltage"
        cell_voltage_max_v = "System/MaxCellVoltage"
    """)
    values = {"Dc/0/Voltage": 52.8, "Dc/0/Current": 7, "System/MinCellVoltage": 3.28, "System/MaxCellVoltage": None}
    for topic, value in values.items():
        rig.send(0, f"N/c0/battery/512/{topic}", {"value": value})
    (x,) = rig.samples()
    assert (x.current_a, x.voltage_v, x.series, x.cell_voltage_min_v, x.cell_voltage_max_v) == (7, 52.8, 16, 3.28, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('curent = "i"', "is 'current' meant"),
        ('voltage = "v"', "names no current"),
        ("current = 5", "current: give a topic"),
        ('current = "bms/+/i"', "wildcard"),
        ('current = "i "', "no space"),
        ('current = ["a", "b"]', "takes one value"),
        ('current = { topic = "i", scal = 2 }', "is 'scale' meant"),
        ('current = { topic = "i", unit = "V" }', "must be one of A, mA"),
        ('current = { topic = "i", scale = 0 }', "not be 0"),
        ('current = { key = "i" }', "names no topic"),
        ('current = "i"\nvoltage = "i"', "named twice, under current and voltage"),
        (PLAIN + 'cell_voltages = ["a", "a"]', "named twice"),
        (PLAIN + 'cell_voltages = "cell*"\ncells = 4', "range such as {1..4}"),
        (PLAIN + 'cell_voltages = "cells"', "give its length"),
        (PLAIN + 'cell_voltages = "c{1-4}"', "one range"),
        (PLAIN + 'cell_voltages = "c{1..600}"', "512"),
        (PLAIN + 'cell_voltage_min_v = "low"', "need series"),
        (PLAIN + "series = 1.5", "whole number"),
        (PLAIN + 'time = "t"', "needs a key"),
        (PLAIN + 'status_topic = ""', "is empty"),
        (STAMPED + "current_hold_s = 60", "cannot go with time"),
    ],
)
def test_a_mistake_in_the_map_is_named(bench, text, cause):
    with pytest.raises(InputError, match=r"map\.toml") as error:
        bench(text)
    assert cause in str(error.value)


def test_values_that_never_come_are_named(bench, caplog):
    rig = bench("""
        current = { topic = "bms", key = "pack.curent" }
        cell_voltages = { topic = "bms", key = "cells" }
        cells = 3
        temperature = "old"
        ambient = "typo"
        status_topic = "lwt"
    """)
    rig.send(0, "old", 20, is_retained=True)
    rig.send(0, "bms", {"pack": {"current": 1}, "cells": [3.3, 3.3]})
    assert "is 'pack.current' meant?" in caplog.text
    assert "the list 'cells' in bms has 2 item(s)" in caplog.text
    current, temperature, ambient, cells, status = rig.decoder.unheard()
    assert "'pack.curent' in bms" in current
    assert "old has only a retained value" in temperature
    assert "nothing has come on typo" in ambient
    assert "1 of 3 values are missing" in cells
    assert "nothing has come on lwt" in status


@pytest.mark.parametrize("last_v", [0, 3.3])
def test_a_cell_beyond_the_maps_last_gets_a_warning_unless_it_is_unused(bench, caplog, last_v):
    rig = bench('topic = "bms"\ncurrent = "i"\ncell_voltages = "cells"\ncells = 2')
    rig.send(0, "bms", {"i": 1, "cells": [3.3, 3.3, last_v]})
    assert ("names 2 cells, but bms has 'cells.2' too" in caplog.text) == bool(last_v)


@pytest.mark.parametrize(
    "payload",
    [
        b"nan",
        b"NaN",
        b"unavailable",
        b"None",
        b"",
        b"true",
        b"3,3",
        b"1_0",
        b"1e999",
        b"9" * 5000,
        b"\xff\0",
        b"[3]",
        b"[" * 100_000,
        b"1" + b" " * 300_000,
    ],
    ids=lambda payload: repr(payload[:12]),
)
def test_what_is_no_number_is_left_out_and_counted(bench, payload):
    rig = bench(PLAIN)
    for at, topic, sent in (0, "i", payload), (5, "v", payload), (5, "i", 2):
        rig.send(at, topic, sent)
    assert rig.pairs() == [(2, None)]
    assert rig.faults.total() == 2


DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text("0.e-:é") | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("itv"), inner),
    max_leaves=6,
)


@settings(max_examples=30, deadline=None)
@given(st.lists(DOCUMENTS | st.fixed_dictionaries(dict.fromkeys("itv", st.floats())), max_size=6))
def test_no_payload_raises_or_makes_a_sample_that_is_not_finite(tmp_path_factory, documents):
    rig = Bench(tmp_path_factory.getbasetemp(), UPTIME)
    for k, document in enumerate(documents):
        rig.send(k, "bms", document)
    assert all(math.isfinite(x.time_s + x.current_a) and x.current_for_s > 0 for x in rig.samples())


@pytest.mark.parametrize("period_s", [0.1, 1, 5, 60])
@pytest.mark.parametrize("order", ["iv", "vi"])
def test_a_voltage_joins_the_current_of_its_own_burst(bench, period_s, order):
    rig = bench(PLAIN + f"period_s = {period_s}" * (period_s > 30))
    for k in range(8):
        for place, topic in enumerate(order):
            rig.send(period_s * k + min(period_s / 10, 0.7) * place, topic, k)
    assert rig.pairs() == [(k, k) for k in range(8)]
    assert charge_as(rig.samples()) == pytest.approx(28 * period_s)


def test_a_retained_or_old_voltage_is_not_used_and_none_is_used_twice(bench):
    rig = bench(PLAIN)
    rig.send(0, "i", 9, is_retained=True)
    rig.send(0, "v", 9, is_retained=True)
    for at, topic, value in (0.1, "i", 1), (5, "v", 3), (5, "i", 2), (6, "i", 3), (8, "v", 4), (11, "i", 4):
        rig.send(at, topic, value)
    assert rig.pairs() == [(1, None), (2, 3), (3, None), (4, None)]
    assert "more than max_skew_s" in next(iter(rig.faults))


def test_the_values_that_follow_a_birth_message_are_not_used(bench):
    rig = bench(PLAIN + 'status_topic = "status"')
    rig.send(0, "status", b"offline", is_retained=True)
    assert not rig.sampler.is_offline
    for at, topic, value in (1, "i", 1), (2, "status", b"offline"), (9, "status", b"online"), (9.2, "i", 1):
        rig.send(at, topic, value)
    assert rig.sampler.is_offline
    rig.send(12, "i", 2)
    assert not rig.sampler.is_offline
    assert rig.pairs() == [(1, None), (2, None)]


@pytest.mark.parametrize("pause_s", [30, 600])
def test_unstamped_readings_that_were_held_up_keep_their_charge(bench, caplog, pause_s):
    rig = bench(PLAIN)
    for k in range(5):
        rig.send(k, "i", 0)
    for k in range(1, 31):
        rig.send(4 + pause_s + k / 1e4, "i", k)
        rig.send(4 + pause_s + (k + 0.5) / 1e4, "v", k)
    assert charge_as(rig.samples()) == pytest.approx(sum(range(31)), rel=1e-3)
    assert rig.pairs()[5:] == [(k, None) for k in range(1, 30)] + [(30, 30)]
    assert ("is a gap" if pause_s > 30 else "30 readings of the current came at once") in caplog.text


def test_a_pause_is_a_gap_and_a_slow_device_is_learned(bench):
    rig = bench(PLAIN)
    for at in 0, 1, 2, 3, 13, 14, 114, 174, 234, 294, 354:
        rig.send(at, "i", 1)
    assert [x.current_for_s for x in rig.samples()[1:]] == pytest.approx([1, 1, 1, 10, 1, 1, 1, 10, 60, 60])


def test_a_current_that_is_sent_on_change_is_held_while_the_device_is_heard(bench):
    rig = bench(PLAIN + "current_hold_s = 30")
    for at, topic, value in (0, "i", 0), (25, "v", 3.3), (50.5, "i", 10), (70.5, "i", 0):
        rig.send(at, topic, value)
    rig.wait_until(200)
    samples = rig.samples()
    assert charge_as(samples) == pytest.approx(200, abs=10)
    assert [x.voltage_v for x in samples if x.voltage_v] == [3.3]
    assert samples[-1].time_s - NOW_S == pytest.approx(100, abs=1.1)


@pytest.mark.parametrize(
    "stamp", [NOW_S, NOW_S * 1000, str(NOW_S), NOW_S * 10**9, "2025-06-15T15:06:40Z", "2025-06-15 17:06:40+02:00"]
)
def test_stamps_are_read_in_their_usual_forms(bench, stamp):
    rig = bench(STAMPED)
    rig.send(1, "bms", {"t": stamp, "i": 1})
    assert [x.time_s for x in rig.samples()] == pytest.approx([NOW_S], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "document", "cause"),
    [
        (STAMPED, {"t": 5000}, "Give its unit"),
        (UPTIME, {"t": NOW_S * 1000}, "too large"),
        (STAMPED, {"t": "noon"}, "ISO 8601"),
        (STAMPED, {"ts": NOW_S}, "is 'ts' meant"),
    ],
)
def test_a_stamp_is_never_guessed(bench, caplog, text, document, cause):
    rig = bench(text)
    rig.send(0, "bms", document | {"i": 1, "v": 3})
    assert not rig.samples()
    assert cause in caplog.text


def test_a_backlog_is_counted_once_and_in_order_and_is_not_live(bench):
    rig = bench(STAMPED)
    rig.sampler.resume_after(NOW_S - 97)
    for k in [-100, -99, -98, -97, -96, -95, -90, -94, -93, -93, -92, -91]:
        rig.send(0, "bms", {"t": NOW_S + k, "i": k, "v": k})
    rig.wait_until(2)
    assert rig.pairs() == [(k, k) for k in range(-96, -89)]
    assert all(x.current_for_s == 1 for x in rig.samples())
    assert all(made.read_at < -rig.sampler.stale_s for made in rig.made)
    rig.send(3, "bms", {"t": NOW_S + 3, "i": 0})
    assert rig.samples()[-1].current_for_s == 1  # the rest is a gap
    assert rig.made[-1].read_at == 3


@pytest.mark.parametrize(("last_s", "expected"), [(NOW_S - 4, [-3, -2]), (math.nan, [])])
def test_a_queue_that_the_broker_marks_as_retained_counts_after_the_last_sample(bench, last_s, expected):
    rig = bench(STAMPED)
    rig.sampler.resume_after(last_s)
    for k in -4, -3, -2, -900, -1:
        rig.send(0, "bms", {"t": NOW_S + k, "i": k}, is_retained=True, is_queued=True, is_from_session=k != -1)
    assert [x.current_a for x in rig.samples()] == expected


def test_old_messages_that_are_sent_again_slowly_are_no_new_clock(bench):
    rig = bench(STAMPED)
    rig.sampler.resume_after(NOW_S)
    for k in range(20):
        rig.send(k, "bms", {"t": NOW_S - 500 + k, "i": 1})
    assert not rig.samples()


@pytest.mark.parametrize("is_stray", [False, True])
def test_a_clock_that_starts_again_is_followed_and_a_stray_stamp_is_not(bench, is_stray):
    rig = bench(UPTIME)
    stamps = [900, 901, 902, *([3, *range(904, 913)] if is_stray else range(10))]
    for at, stamp in enumerate(stamps):
        rig.send(at, "bms", {"t": stamp, "i": 1, "v": 3})
    samples = rig.samples()
    assert [x.time_s for x in samples] == [x for x in stamps if not (is_stray and x == 3)]
    assert all(x.voltage_v == 3 for x in samples)
    assert [b.time_s for a, b in pairwise(samples) if a.epoch != b.epoch] == [0] * (not is_stray)
    assert rig.made[-1].read_at == pytest.approx(len(stamps) - 1)


def test_a_stamp_far_in_the_future_does_not_block_the_rest(bench):
    rig = bench(STAMPED)
    for at in range(9):
        rig.send(at, "bms", {"t": NOW_S + at + 3e8 * (at == 3), "i": at})
    assert [x.current_a for x in rig.samples()] == [0, 1, 2, 4, 5, 6, 7, 8]


def test_stamped_topics_are_paired_by_their_stamps(bench):
    rig = bench('key = "value"\ntime = "t"\n' + PLAIN)
    for k in range(5):
        for topic in "vi":
            rig.send(0, topic, {"t": NOW_S + k, "value": k}, is_queued=True)
    rig.send(0, "v", {"t": NOW_S + 4, "value": 4})  # delivered twice
    rig.send(0, "i", {"t": NOW_S + 5, "value": 5})
    assert rig.pairs() == [(k, k) for k in range(5)] + [(5, None)]
