"""The live table, in a terminal of 80 columns."""

from p2d_bms.cli.estimates import estimate_table

FLAGS = ["voltage_jumped", "current_noisy", "limits_fallback", "temperature_implausible", "model_mismatch"]


def estimate(name, cells=1, flags=()):
    each = {"voltage_v": 3.7, "soc": 1.0, "soc_std": 0.25, "temperature_max_c": -20.0, "anode_potential_v": -0.1}
    pack = {"id": name, "time_s": 1.7e9, "current_a": -1234.5, "temperature_c": -20.0, "flags": list(flags)}
    pack |= {"voltage_v": 3.7 * cells, "charge_limit_a": 999.0, "discharge_limit_a": 1999.0}
    lists = {key: [x] * cells for key, x in each.items()} | {"soc": [0.5] * (cells - 1) + [0.4]}
    return each | pack | ({"cells": lists, "weakest_cell": cells - 1, "hottest_cell": 0} if cells > 1 else {})


def test_nothing_of_a_string_is_cut_off():
    text = estimate_table([estimate("cell"), estimate("n" * 64, 96, FLAGS)], 21).plain
    assert max(map(len, text.splitlines())) < 80
    assert all(word in text for word in [*FLAGS, "n" * 64, "1700000000.0", "-1999 +999", "cell 95", "██▁"])


def test_ids_with_flags_are_the_last_to_be_left_out():
    lines = estimate_table([estimate(f"id{k}", 96, FLAGS[: k == 39]) for k in range(40)], 21).plain.splitlines()
    assert len(lines) <= 21
    assert (lines[1].split()[0], lines[-1]) == ("id39", "and 22 more; --id shows one")
