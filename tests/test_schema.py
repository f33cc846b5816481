"""Every stored value reaches its field, and a name that does not fit the schema is an error."""

import shutil

import numpy as np
import pytest

from p2d_bms import Estimator, InputError, Mesh, Stepper
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.estimation.health.summary import summarise
from p2d_bms.estimation.kalman import Gaussian
from p2d_bms.estimation.soc.members import PLACES
from p2d_bms.estimation.state import Design
from p2d_bms.model import ageing
from p2d_bms.model.equations import Equations
from p2d_bms.packing import named
from p2d_bms.storage import format2, format4, schema, states
from p2d_bms.storage.arrays import split
from p2d_bms.storage.checkpoints import StateFolder
from tests.estimation.aged import without_lithium
from tests.support import ROOT, cli, read_table

STORED = ROOT / "tests/stored"
RETIRED = {f"now.{name}" for name in format2.RETIRED}
FILTER = {"now.cells.bank.members.mean", "now.cells.bank.members.covariance"}


def stream_in(folder, cell, stream_id="string"):
    return StateFolder(STORED / folder, cell).read()[stream_id]


def arrays_of(state):
    return split(np.frombuffer(state["values"], "<f8"), state["layout"])


def with_arrays(stream, arrays):
    layout = [[name, list(x.shape)] for name, x in arrays.items()]
    values = b"".join(x.tobytes() for x in arrays.values())
    return stream | {"state": stream["state"] | {"layout": layout, "values": values}}


def resumed(cell, stream):
    estimator = Estimator(cell)
    estimator.resume(stream)
    return estimator


def test_the_schema_names_exactly_the_fields_of_the_state(m50):
    """This fails when a field is renamed, added or removed, and the schema is not changed with it."""
    state, _ = estimator_program(Design(Equations(m50, Mesh()))).example(1)
    fields = {schema.split_index(path)[0] for path in named(state.now)}
    # This cell has no blend and no relaxations, so these tuples are empty.
    fields |= {
        "cells.model.blended",
        "cells.model.relaxations",
        "cells.initial_polarisation.relaxations",
    }
    assert sorted(fields) == sorted(schema.FIELDS.values())
    assert len({schema.stored_name(path) for path in named(state)}) == len(named(state))


def test_a_released_checkpoint_resumes_with_every_value_in_place(m50):
    stream = stream_in("v2-aged/state", m50)
    estimator = resumed(m50, stream)
    stored, again = arrays_of(stream["state"]), arrays_of(states.store(estimator.snapshot()))
    assert stored.keys() - again.keys() == stored.keys() & (RETIRED | {f"now.{name}" for name in format4.REPLACED})
    for name in (stored.keys() & again.keys()) - FILTER:
        np.testing.assert_array_equal(again[name], stored[name], err_msg=name)

    # The values are also in the fields that give them their meaning.
    before = estimator.latest
    after = estimator.step(before.time_s + 1e-3, before.current_a, epoch="boot 7")
    assert before.soh == pytest.approx(0.9, abs=0.01)
    for key, values in before.cells.items():
        if key not in ("flags", "voltage_v", "charge_limit_by", "discharge_limit_by"):
            assert after.cells[key] == pytest.approx(values, rel=1e-3, abs=1e-6), key
    assert after.flags == []


def test_released_health_stays_when_the_cell_goes_on_as_it_was(m50):
    estimator = resumed(m50, stream_in("v2-aged/state", m50))
    before, plant = estimator.latest, Stepper(without_lithium(m50, 0.1), estimator.latest.soc)
    for k, current_a in enumerate([0.0] * 60 + [-2.0] * 120, 1):
        volts = plant.step(current_a, 10).voltage_v
        after = estimator.step(before.time_s + 10 * k, current_a, cell_voltages_v=[volts] * 3, epoch="boot 7")
    assert after.soh == pytest.approx(before.soh, abs=0.01)
    assert after.soh_std < before.soh_std + 0.015
    assert after.lithium_loss == pytest.approx(0.08, abs=2 * after.lithium_loss_std)


@pytest.mark.parametrize("lost", [0.0, 0.15])
def test_a_released_soh_counts_though_its_modes_are_unknown(han, lost):
    design = Design(Equations(han, Mesh()))
    fields = format4.cell_fields(design, 0.85, 0.02**2, lost, 0.0)
    priors = Gaussian(fields["cells.health.priors.mean"], fields["cells.health.priors.covariance"])
    estimate, ends = summarise(han, priors, 0.0, design.tuning)
    assert ageing.capacity(ends) == pytest.approx(0.85, abs=0.02)
    assert estimate.soh_variance < 0.03**2


def test_a_released_recording_resumes_from_its_learned_health(m50, tmp_path):
    shutil.copytree(STORED / "v2-aged/recording", tmp_path / "recording")
    cli("replay", tmp_path / "recording", "--out", tmp_path / "again.csv")
    rows, then = read_table(tmp_path / "again.csv"), stream_in("v2-aged/state", m50)["latest"]
    assert len(rows) == 60
    for key in ("time_s", "soc", "soh", "soh_std", "current_offset_a", "resistance_growth", "temperature_c"):
        assert float(rows[-1][key]) == pytest.approx(then[key], abs=1e-3), key


@pytest.mark.parametrize("folder", [f"{name}/state" for name in ("v2", "v2-aged", "v3", "v4", "v5", "v6", "v7", "v8")])
def test_a_missing_or_unknown_name_is_an_error(m50, folder):
    stream = stream_in(folder, m50)
    arrays = arrays_of(stream["state"])
    for name in arrays.keys() - RETIRED:
        with pytest.raises(InputError, match="lacks"):
            resumed(m50, with_arrays(stream, {key: x for key, x in arrays.items() if key != name}))
    with pytest.raises(InputError, match=r"does not know now\.cells\.health\.age\."):
        resumed(m50, with_arrays(stream, arrays | {"now.cells.health.age": arrays["now.results.soh"]}))


def test_the_health_filter_of_format_5_keeps_what_it_had_learned(m50):
    stream = stream_in("v5/state", m50)
    stored, again = arrays_of(stream["state"]), arrays_of(states.store(resumed(m50, stream).snapshot()))
    for name in stored.keys() - FILTER:
        np.testing.assert_array_equal(again[name][tuple(map(slice, stored[name].shape))], stored[name], err_msg=name)
    assert again["now.cells.health.priors.covariance"][..., -1, -1] == pytest.approx(0.004**2)


def test_the_soc_filter_of_format_7_keeps_every_member(m50):
    stream = stream_in("v7/state", m50)
    stored, again = arrays_of(stream["state"]), arrays_of(states.store(resumed(m50, stream).snapshot()))
    covariances, means = sorted(FILTER)
    np.testing.assert_array_equal(again[means].transpose(0, 2, 3, 1), stored[means])
    whole = again[covariances][:, PLACES].transpose(0, 3, 4, 1, 2)
    np.testing.assert_allclose(whole, stored[covariances], rtol=1e-9, atol=1e-20)


def test_a_wrong_shape_or_a_later_format_is_an_error(m50):
    stream = stream_in("v2-aged/state", m50)
    with pytest.raises(InputError, match=r"soh has the shape \(2,\)"):
        resumed(m50, with_arrays(stream, arrays_of(stream["state"]) | {"now.cells.health.soh": np.ones(2)}))
    with pytest.raises(InputError, match="format 99"):
        resumed(m50, stream | {"state": stream["state"] | {"format": 99}})


def test_format_1_is_held_to_its_names_too(m50):
    stream = stream_in("v1-aged", m50, "cell")
    layout = [[name.replace("health.soh", "health.ratio"), shape] for name, shape in stream["state"]["layout"]]
    with pytest.raises(InputError, match=r"lacks health\.soh, and this release does not know health\.ratio"):
        resumed(m50, stream | {"state": stream["state"] | {"layout": layout}})
