import shutil

import msgpack
import numpy as np
import pytest

from p2d_bms import Estimator, InputError, Mesh, load_cell
from p2d_bms.storage import checkpoints
from tests.estimation.plant import drive, follow, play
from tests.support import CELLS, ROOT, bpx_document, cli_json, save


@pytest.fixture(scope="module")
def rows(m50):
    return play(m50, 0.9, drive(1200, 5), heat_transfer=20) + np.array([0, 0.05, 0, 0, 0])


@pytest.fixture
def saved(m50, rows, tmp_path):
    """An estimator, after it has saved at 500 s and at 1000 s."""
    estimator = Estimator(m50, horizon_s=0)
    for part in (rows[:501], rows[501:1001]):
        follow(estimator, part)
        estimator.save(tmp_path)
    return estimator


def restored(cell, folder, stream_id="cell", **settings):
    estimator = Estimator(cell, horizon_s=0, **settings)
    estimator.restore(folder, stream_id)
    return estimator


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_restoring_is_exact_whatever_the_cell_file_is_called(saved, rows, tmp_path):
    document = bpx_document()
    document["Header"]["Title"] = "Renamed"
    document["Parameterisation"]["Cell"]["Nominal cell capacity [A.h]"] = 5.0
    again = restored(load_cell(save(document, tmp_path)), tmp_path)
    assert follow(again, rows[1001:]) == follow(saved, rows[1001:])


def test_a_string_and_a_pending_leap_survive(m50, tmp_path):
    estimator = Estimator(m50, horizon_s=0)
    for time_s in (0, 1, 2, 5000):
        estimator.step(time_s, -5, cell_voltages_v=[3.7, 3.8])
    estimator.save(tmp_path, "../pack")
    after = restored(m50, tmp_path, "../pack").step(3, -5, cell_voltages_v=[3.7, 3.8])
    assert after == estimator.step(3, -5, cell_voltages_v=[3.7, 3.8])
    assert list(contents(tmp_path)) == ["checkpoint.msgpack"]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]]
)
def test_a_damaged_checkpoint_falls_back(m50, saved, tmp_path, damage, caplog):
    newest, previous = tmp_path / "checkpoint.msgpack", tmp_path / "checkpoint.previous.msgpack"
    newest.write_bytes(damage(newest.read_bytes()))
    assert restored(m50, tmp_path).latest.time_s == 500
    assert "damaged" in caplog.text
    previous.write_bytes(damage(previous.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        restored(m50, tmp_path)


def test_another_cell_is_refused_and_left_untouched(saved, tmp_path):
    before = contents(tmp_path)
    with pytest.raises(InputError, match="another cell"):
        checkpoints.StateFolder(tmp_path, load_cell("han2021")).resume()
    assert contents(tmp_path) == before


@pytest.mark.usefixtures("quick_compile")
def test_a_cell_with_more_salt_is_refused_by_old_and_new_checkpoints(saved, tmp_path):
    for folder in (tmp_path, ROOT / "tests/stored/v1/state"):
        with pytest.raises(InputError, match="another cell: its electrolyte holds 1000 mol"):
            restored(load_cell(CELLS / "lg_m50_more_salt.json"), folder)


@pytest.mark.usefixtures("quick_compile")
def test_a_stored_hysteresis_state_of_a_whole_electrode_is_taken_over():
    estimator = restored(load_cell(CELLS / "si_graphite.json"), ROOT / "tests/stored/v1-cells/si_graphite_state")
    before = estimator.latest
    after = estimator.step(before.time_s + 0.01, before.current_a)
    for key in ("soc", "soc_std", "temperature_c", "voltage_v", "anode_potential_v"):
        assert getattr(after, key) == pytest.approx(getattr(before, key), abs=1e-3)


def test_a_later_format_is_refused(m50, saved, tmp_path):
    outer = msgpack.unpackb((tmp_path / "checkpoint.msgpack").read_bytes())
    outer |= {"format": 99, "sha256": checkpoints._digest(99, outer["body"])}
    (tmp_path / "checkpoint.msgpack").write_bytes(msgpack.packb(outer))
    with pytest.raises(InputError, match="format 99"):
        restored(m50, tmp_path)


@pytest.mark.usefixtures("quick_compile")
def test_another_mesh_keeps_soc_and_what_was_learned(m50, saved, rows, tmp_path):
    other = restored(m50, tmp_path, mesh=Mesh(4, 2, 5, 6))
    ours, expected = other.step(*rows[1000, :2]), saved.step(*rows[1000, :2])
    for key in ("soc", "current_offset_a", "resistance_growth", "heat_transfer_w_m2k", "soh", "temperature_c"):
        assert getattr(ours, key) == pytest.approx(getattr(expected, key), abs=1e-6)
    assert follow(other, rows[1001:])[-1].soc == pytest.approx(rows[-1, 4], abs=0.015)


def test_format_1_keeps_health_the_offset_and_the_epoch(m50):
    estimator = restored(m50, ROOT / "tests/stored/v1-aged")
    before = estimator.latest
    assert (before.soh, before.current_offset_a) == pytest.approx((0.9, 0.05), abs=0.02)
    rest = [estimator.step(before.time_s + 5 * k, 0.05, before.voltage_v, epoch="boot 7") for k in range(1, 20)]
    assert not {flag for estimate in rest for flag in estimate.flags}
    for key in ("soc", "soh", "soh_std", "capacity_ah", "current_offset_a", "resistance_growth"):
        assert getattr(rest[-1], key) == pytest.approx(getattr(before, key), abs=2e-3)
    assert estimator.step(0, 0, epoch="boot 8").flags == ["clock_restart"]


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4", "v5", "v6", "v7", "v8"])
def test_the_files_of_each_format_open(m50, tmp_path, version):
    """Each folder was written when its format was new, and must never be made anew."""
    shutil.copytree(ROOT / "tests/stored" / version, tmp_path, dirs_exist_ok=True)
    for stream_id, cells in (("cell", 1), ("string", 6)):
        estimator = restored(m50, tmp_path / "state", stream_id)
        before = estimator.latest
        after = estimator.step(before.time_s + 0.01, before.current_a)
        assert len((after.cells or {"soc": [0]})["soc"]) == cells
        for key in ("soc", "soc_std", "temperature_c", "current_offset_a", "resistance_growth", "soh"):
            assert getattr(after, key) == pytest.approx(getattr(before, key), abs=2e-3)
    summary = cli_json("replay", tmp_path / "recording")
    assert summary["samples"] == 101
    assert summary["end_soc"] == pytest.approx(restored(m50, tmp_path / "state").latest.soc, abs=2e-3)
