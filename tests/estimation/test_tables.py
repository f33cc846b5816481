"""`Estimator.run` against `step`, on simulated samples."""

import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest

from p2d_bms import Estimator, InputError, SampleRefused
from p2d_bms.backends.machine import Machine
from p2d_bms.live import blocks
from tests.backends.logs import eventful

QUICK = {"limit_period_s": 60}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_ROWS", 37)


@pytest.fixture(scope="module")
def rows(m50):
    """Three cells, with gaps, missing and faulty readings, an absurd current and a late sample."""
    rows = eventful(m50, 3, 60)
    return np.insert(rows, 50, rows[47], axis=0)


def table_of(rows, kind):
    table, volts, celsius = {"time_s": rows[:, 0], "current_a": rows[:, 1]}, rows[:, 2:5], rows[:, 5:]
    if kind == "cell":
        return table | {"voltage_v": volts[:, 0], "temperature_c": celsius[:, 0], "ambient_c": celsius[:, 1] - 2}
    if kind == "string":
        return table | {"cell_voltages_v": volts, "cell_temperatures_c": celsius, "cell_balancing_a": volts * 0 + 0.01}
    table |= {"voltage_v": volts.sum(axis=1), "temperature_c": celsius[:, 1]}
    table |= {"cell_voltage_min_v": volts.min(axis=1), "cell_voltage_max_v": volts.max(axis=1)}
    table["cell_voltage_min_v"][:15] = table["cell_voltage_max_v"][:15] = np.nan  # the shape changes within a block
    if kind == "sum with lists":
        return table | {"cell_temperatures_c": celsius, "cell_balancing_a": volts * [0, 0.001, 0.003]}
    return table | {"cell_temperature_min_c": celsius[:, 0], "cell_temperature_max_c": celsius[:, 2]}


def assert_run_equals_step(estimator, table):
    stepped, result = copy.copy(estimator), estimator.run(table)
    assert {(x.ndim, len(x)) for x in result.values()} == {(1, len(table["time_s"]))}
    for row, values in enumerate(zip(*table.values(), strict=True)):
        found = {key: x[row] for key, x in result.items()}
        found = {key: x for key, x in found.items() if not (x is None or (isinstance(x, float) and math.isnan(x)))}
        try:
            estimate = stepped.step(**dict(zip(table, values, strict=True)))
        except SampleRefused as refusal:
            expected = {"refused": refusal.kind, "events": ((refusal.kind, str(refusal)),), "flags": []}
            assert {key: x for key, x in found.items() if key not in ("time_s", "current_a", "cells")} == expected
        else:
            if estimate.cells is None and "cells" in found:
                assert np.isnan(found.pop("cells")["soc"]).all()
            assert found == {key: x for key, x in estimate.as_dict().items() if x is not None} | {
                "events": estimate.events
            }
    assert estimator.latest == stepped.latest
    assert estimator.snapshot().shape == stepped.snapshot().shape
    np.testing.assert_equal(estimator.snapshot().state.arrays(), stepped.snapshot().state.arrays())
    return result


@pytest.mark.parametrize("as_lists", [False, True])
@pytest.mark.parametrize("kind", ["cell", "string", "sum", "sum with lists"])
def test_run_equals_step(m50, rows, kind, as_lists, caplog):
    table = {key: x.tolist() if as_lists else x for key, x in table_of(rows, kind).items()}
    result = assert_run_equals_step(Estimator(m50, series=3 if "sum" in kind else None, **QUICK), table)
    assert {"late", "absurd_current"} <= set(result["refused"])
    assert any("gap" in flags for flags in result["flags"])
    assert f"{np.isnan(result['soc']).sum()} of {len(rows)} rows were refused" in caplog.text
    assert ("cell_soc_min" in result, "cells" in result) == ("sum" in kind, kind == "string")


def test_rows_that_are_invalid_or_change_the_shape(m50):
    three, two = [3.8, None, 3.81], [3.8, 3.8]
    table = {
        "time_s": [0, 1, math.nan, 2, 3, 4, 5, 6, 7, 0, 100],
        "current_a": [0, 1e5, 0, "1", True, -1, -1, math.inf, -1, 0, 0],
        "cell_voltages_v": [None, two, three, three, three, three, two, three, None, three, three],
        "epoch": ["a"] * 9 + [2, 2],
        "current_for_s": [None] * 10 + [1],
    }
    result = assert_run_equals_step(Estimator(m50, horizon_s=0), table)
    kinds = [None, "absurd_current", *["invalid"] * 3, None, "wrong_size", "invalid", None, None, None]
    assert result["refused"].tolist() == kinds
    assert ("clock_restart" in result["flags"][9], "gap" in result["flags"][10]) == (True, True)


def test_a_coarse_clock_is_reported(m50):
    table = {"time_s": np.float32(1.7e9 + np.arange(50)), "current_a": np.zeros(50, int), "epoch": np.full(50, 7)}
    events = assert_run_equals_step(Estimator(m50, horizon_s=0), table)["events"]
    assert [event.kind for row in events[1:] for event in row] == ["coarse_time"]


def test_a_back_end_without_a_compiled_loop_gives_the_same(m50, rows):
    estimator = Estimator(m50, **QUICK)
    estimator._machine._call_for_rows = None
    assert_run_equals_step(estimator, table_of(rows[:60], "cell"))


def test_each_cell_by_key_and_by_row(m50, rows):
    table = table_of(rows[:9], "string")
    cells = Estimator(m50, **QUICK).run(table, cell_keys=["soc"])["cells"]
    assert cells["soc"].shape == (9, 3)
    assert [dict(cells[4])] == [{"soc": x} for x in cells[4:5]["soc"].tolist()]
    assert pickle.loads(pickle.dumps(cells))[4] == cells[4]
    assert "cells" not in Estimator(m50, **QUICK).run(table, cell_keys=[])
    with pytest.raises(InputError, match="no key 'charge'"):
        Estimator(m50).run(table, cell_keys=["charge"])


def test_pandas(m50, rows):
    pd = pytest.importorskip("pandas")
    table = table_of(rows[:30], "string")
    frame = pd.DataFrame({key: list(x) for key, x in table.items()}, index=range(130, 100, -1))
    frame["ambient_c"] = pd.array([None] * 30, "Float64")
    found, expected = (pd.DataFrame(Estimator(m50, **QUICK).run(x)) for x in (frame, table))
    pd.testing.assert_frame_equal(found.drop(columns="cells"), expected.drop(columns="cells"), check_exact=True)
    assert found["cells"][29] == expected["cells"][29]


def test_a_masked_reading_is_missing_and_an_unknown_column_is_named(m50, caplog):
    table = {"time_s": [0], "current_a": [0], "voltage_v": np.ma.array([3.9], mask=[True]), "Volts": [3.9], "seq": [0]}
    assert "soc_unknown" in Estimator(m50).run(table)["flags"][0]
    ignored, distrusted = caplog.messages
    assert ignored == "these columns are not keys of a sample, and are ignored: Volts"
    assert distrusted.startswith("SOC is not to be trusted in 1 of 1 rows")


def test_an_empty_table_gives_empty_columns(m50):
    result = Estimator(m50).run({"time_s": [], "current_a": []})
    assert result.keys() == Estimator(m50).run({"time_s": [0], "current_a": [0]}).keys()
    assert set(map(len, result.values())) == {0}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0, 1]], "a dict of columns"),
        ({"Time": [0], "current_a": [0]}, "no column time_s; it has Time"),
        ({"time_s": [0, 1], "current_a": [0]}, "2 rows of time_s, but 1 of current_a"),
        ({"time_s": [0], "current_a": 0.0}, "current_a must be a list or an array"),
        ({"time_s": np.zeros(1, "datetime64[ns]"), "current_a": [0]}, "give seconds"),
        ({"time_s": [0, 1], "current_a": [0, 0], "id": ["a", "b"]}, "2 ids"),
    ],
)
def test_a_bad_table_is_refused_whole(m50, table, message):
    with pytest.raises(InputError, match=message):
        Estimator(m50).run(table)


def test_an_interrupted_run_leaves_the_estimator_as_it_was(m50, rows, monkeypatch):
    estimator, table = Estimator(m50, **QUICK), table_of(rows, "cell")
    first, untouched, run_rows = estimator.step(-1, 0, 3.9), copy.copy(estimator), Machine.run_rows

    def interrupted(machine, inputs):
        outputs = run_rows(machine, inputs)
        if estimator.latest is not first:
            raise KeyboardInterrupt
        return outputs

    monkeypatch.setattr(Machine, "run_rows", interrupted)
    with pytest.raises(KeyboardInterrupt):
        estimator.run(table)
    assert estimator.latest is first
    assert estimator.step(0, -1, 3.88) == untouched.step(0, -1, 3.88)


@pytest.mark.parametrize(
    "use",
    [
        copy.copy,
        copy.deepcopy,
        dataclasses.replace,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: type(x)(**dataclasses.asdict(x)),
        lambda x: type(x)(**x.as_dict()),
    ],
)
def test_a_strings_cells_are_plain_lists_whenever_they_are_first_used(m50, use):
    late, early = (Estimator(m50, horizon_s=0) for _ in range(2))
    unused, used = (x.step(0, 0, cell_voltages_v=[3.8, 3.9]) for x in (late, early))
    assert (type(used.cells), type(used.cells["soc"])) == (dict, list)
    late.step(1, -9, cell_voltages_v=[3.6, 3.7])
    assert use(unused) == used
    assert unused.cells is unused.cells
