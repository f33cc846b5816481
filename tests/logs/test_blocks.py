"""Reading text in blocks gives exactly what reading it row by row gives."""

import random
from functools import partial

import numpy as np
import pytest

from p2d_bms.errors import InputError
from p2d_bms.logs import reader
from p2d_bms.logs.columns import clocks, layout, values
from p2d_bms.logs.columns.decimals import plain_numbers
from p2d_bms.logs.formats import readers, text
from p2d_bms.logs.formats.blocks import Block
from p2d_bms.logs.formats.fields import as_fields
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.logs import awkward


def _without_blocks(*arguments):
    return {name: table._replace(blocks=None) for name, table in readers.tables(*arguments).items()}


def _outcome(path):
    try:
        log = Log(str(path), LogOptions())
    except InputError as error:
        return str(error)
    return log.summary, log.warnings, log.notes, [x.tobytes() for x in log.whole()]


def test_awkward_files_are_read_alike_in_blocks_and_in_rows(tmp_path, monkeypatch):
    were_read = 0
    for seed in range(28):
        path = awkward.write(tmp_path / "log.csv", seed)
        with monkeypatch.context() as patch:
            patch.setattr(reader, "tables", _without_blocks)
            by_rows = _outcome(path)
        monkeypatch.setattr(text, "_BLOCK", (700, 3000, 1 << 19)[seed % 3])
        assert _outcome(path) == by_rows, seed
        were_read += not isinstance(by_rows, str)
    assert were_read >= 20


@pytest.mark.parametrize("separator", text.SEPARATORS)
@pytest.mark.parametrize("pieces", [("1", "a", " "), ("1", '"a"', '""'), ("1", '"a"', '"', " ", *"/(\t\0é\xa0")])
def test_a_plain_line_is_split_as_any_line_is(separator, pieces):
    chance = random.Random(0)
    lines = [
        separator.join("".join(chance.choices(pieces, k=chance.choice([0, 1, 1, 1, 2]))) for _ in range(k % 4 + 1))
        for k in range(1000)
    ]
    block = Block("\n".join(lines) + "\n", separator)
    assert list(block.lines) == lines and block.is_plain.sum() > 200
    for k in np.flatnonzero(block.is_plain):
        fields = list(block.fields[block.first[k] : block.first[k] + block.counts[k]])
        assert (fields or [""]) == text.split(lines[k], separator)


@pytest.mark.parametrize("mark", ".,")
def test_numbers_in_bulk_have_the_bits_of_float(mark):
    chance = random.Random(0)
    spellings = ("{:.0f}", "{:.2f}", "{:+.6f}", "{:14.9f}", "{!r}", "{:+.8E}", "{:.20f}")
    texts = [x.format(chance.uniform(-1, 1) * 10 ** chance.randint(-6, 17)) for x in spellings * 1000]
    found = plain_numbers(as_fields([x.replace(".", mark) for x in texts]), mark)
    assert found.tobytes() == np.array([*map(float, texts)]).tobytes()
    long = [x for x in texts if len(x) > 17] + texts[:100]
    assert plain_numbers(as_fields([x.replace(".", mark) for x in long]), mark).tolist() == [*map(float, long)]

    texts = ["".join(chance.choices("0123456789" * 3 + ".,-+e _/:", k=chance.randrange(19))) for _ in range(5000)]
    by_rule = [*map(values.number_reader(mark), texts)]
    np.testing.assert_array_equal(values.numbers(as_fields(texts), mark), by_rule)


@pytest.mark.parametrize("read", [values.stamp_s, partial(values.duration_s, two_parts_s=60)])
def test_times_in_bulk_are_those_of_the_full_rules(read):
    chance, texts = random.Random(0), []
    for head in ("2024-03-02T09", "3/2/24 12", "13.02.2024 1", "0", "-1", "100", "2 days 03", "1:02", "x"):
        for tail in ("", "Z", " PM", " am", "-05:00", " CET", ":5", ".", "x" * 50):
            for fraction in ("", ".25", ",125", ":500"):
                texts += [f"{head}:{chance.randrange(62):02}:{k * 7:02}{fraction}{tail}" for k in range(10)]
    np.testing.assert_array_equal(clocks.seconds(read, as_fields(texts)), clocks.seconds(read, texts))


def test_an_hour_of_dates_takes_few_readings():
    asked = []
    stamps = [f"2024-03-02 09:{k // 60:02}:{k % 60:02}.5" for k in range(3600)]
    found = clocks.seconds(lambda x: asked.append(x) or values.stamp_s(x), as_fields(stamps))
    assert (np.diff(found, axis=0) == 1).all() and len(asked) < 5


def test_idle_lines_are_counted_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 64)
    monkeypatch.setattr(layout, "MAX_IDLE_LINES", 100)
    path, rows = tmp_path / "log.csv", [f"{k},1,3.7" for k in range(300)]
    path.write_text("\n".join(["Time (s),Current (A),Voltage (V)", *rows[:200], *[""] * 100, *rows[200:]]))
    assert _outcome(path)[0]["rows"] == 300
    path.write_text(path.read_text().replace("\n\n", "\n\n\n", 1))
    assert "lines in a row without data" in _outcome(path)
