"""The live table, in a terminal of 80 columns."""

import pytest
from rich.cells import cell_len

from p2d_bms.cli.estimates import estimate_table

FLAGS = ["voltage_jumped", "current_noisy", "limits_fallback", "temperature_implausible", "model_mismatch"]


def estimate(name, cells=1, flags=()):
    each = {"voltage_v": 3.7, "soc": 1.0, "soc_std": 0.25, "temperature_max_c": -20.0, "anode_potential_v": -0.1}
    pack = {"id": name, "time_s": 1.7e9, "current_a": -1234.5, "temperature_c": -20.0, "flags": list(flags)}
    pack |= {"voltage_v": 3.7 * cells, "charge_limit_a": 999.0, "discharge_limit_a": 1999.0}
    lists = {key: [x] * cells for key, x in each.items()} | {"soc": [0.5] * (cells - 1) + [0.4]}
    return each | pack | ({"cells": lists, "weakest_cell": cells - 1, "hottest_cell": 0} if cells > 1 else {})


def table(estimates, width=80, height=21, stale=None):
    return [line.plain for line in estimate_table(estimates, width, height, stale)]


def test_nothing_of_a_string_is_cut_off():
    lines = table([estimate("cell"), estimate("n" * 64, 96, FLAGS)])
    assert max(map(len, lines)) <= 80
    assert all(word in "\n".join(lines) for word in [*FLAGS, "n" * 64, "1700000000.0", "-1999 +999", "cell 95", "██▁"])


def test_ids_with_flags_and_then_stale_ones_are_the_last_to_be_left_out():
    lines = table([estimate(f"id{k}", 96, FLAGS[: k == 39]) for k in range(40)], stale={"id38": "STALE 9 s"})
    assert len(lines) <= 21
    assert [line.split()[0] for line in lines[1:5]] == ["id39", FLAGS[0], "id38", "id0"]
    assert lines[-1] == "and 22 more; --id shows one"
    lines = table([estimate(f"id{k}", flags=FLAGS[:1]) for k in range(40)], stale={"id38": "STALE 9 s"})
    assert lines[-1] == "and 31 more (31 flagged); --id shows one"


@pytest.mark.parametrize("width", [50, 80, 200])
@pytest.mark.parametrize(
    "name", ["n" * 64, "電池" * 32, "a電" * 20, "🔋" * 30, "e\u0301" * 30, "[bold]x[/", "a\u202eb\x1b[2J"]
)
def test_any_id_keeps_to_its_column(name, width):
    heading, plain, row, *_ = table([estimate("a"), estimate(name)], width)
    assert cell_len(heading) == cell_len(plain) == cell_len(row) <= width
    assert row.endswith(plain[1:].lstrip())
    assert row[0] == name[0]
    assert row.isprintable()


def test_long_ids_stay_distinct():
    names = [f"northern-site-hall-{hall}-battery-rack-{rack}-upper-shelf-module" for hall in "ab" for rack in (1, 2)]
    rows = table([*map(estimate, names)], height=5)[1:]
    assert [row.split()[0] for row in rows] == [f"…hall-{hall}…rack-{rack}…" for hall in "ab" for rack in (1, 2)]
    invisible = table([estimate("a\u200b"), estimate("a\u200c")], height=3)[1:]
    assert [row.split()[0] for row in invisible] == ["a?#1", "a?#2"]


def test_a_coin_cell_has_a_current_and_limits():
    coin = estimate("coin") | {"current_a": -0.0021, "charge_limit_a": 0.004, "discharge_limit_a": 0.02}
    assert {"-0.0021", "-0.020", "+0.004"} <= set(table([coin])[1].split())
