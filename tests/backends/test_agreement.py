"""C against XLA, the lanes against each other, and the choice between the back ends."""

import os
import subprocess
import sys

import numpy as np
import pytest

from p2d_bms import Estimator, InputError, Stepper
from p2d_bms.backends import xla
from tests.backends.logs import estimates, eventful
from tests.support import Daemon, cli_json, needs_compiler


def assert_alike(ours, theirs):
    for key, most in (("soc", 1e-6), ("voltage_v", 1e-5), ("charge_limit_a", 1e-3), ("energy_wh", 1e-3)):
        assert max(abs(getattr(a, key) - getattr(b, key)) for a, b in zip(ours, theirs, strict=True)) < most
    np.testing.assert_allclose(*([e.time_to_full_s or 0 for e in run] for run in (ours, theirs)), rtol=1e-3)
    assert [(e.flags, e.cells and e.cells["flags"]) for e in ours] == [
        (e.flags, e.cells and e.cells["flags"]) for e in theirs
    ]


@needs_compiler
def test_c_and_xla_agree_and_take_over_each_others_checkpoints(m50, tmp_path, monkeypatch):
    """A string runs all that a single cell does. XLA takes a minute for each, so only the string is compiled there."""
    cells = 5
    rows, runs = eventful(m50, cells), {}
    for backend, other in (("c", None), ("xla", "c"), ("c", "xla")):
        with monkeypatch.context() as patch:
            estimator = Estimator(m50, limit_period_s=10)
            patch.setenv("P2D_BMS_BACKEND", backend)
            patch.setitem(xla._OPTIONS, "xla_backend_optimization_level", 0)
            runs[backend] = estimates(estimator, rows[:100])
            estimator.save(tmp_path / backend)
            if other:
                estimator.restore(tmp_path / other)
            runs[backend] += estimates(estimator, rows[100:])
            assert estimator.prepare(cells).backend == backend
            assert_alike(runs[backend], runs["c"] if backend == "xla" else runs.get("xla", runs["c"]))
    assert {"gap", "voltage_jumped", "soc_revised", "temperature_implausible"} <= {
        x for e in runs["c"] for x in e.flags
    }


def test_a_cell_does_not_feel_the_lanes_beside_it(m50):
    """Cold cells need more iterations than the others. Limits are exact only for the cells that bind."""
    rows = eventful(m50, 7)
    rows[:, 2:9], rows[:, 9:] = np.nan, 25
    others = rows.copy()
    others[:, [9, 11, 12, 14]] = -30
    moved = rows.copy()
    moved[:, [9, 11, 12, 13]] = -30
    warm, cold, other = (estimates(Estimator(m50, 0.3, ambient_c=25, open_loop=True), x) for x in (rows, others, moved))
    for key in ("voltage_v", "temperature_c", "anode_potential_v"):
        a, b = (np.array([e.cells[key] for e in run]) for run in (warm, cold))
        assert (a[:, [1, 4, 6]] == b[:, [1, 4, 6]]).all()
        assert (a[:, 0] != b[:, 0]).any()
    for key in ("charge_limit_a", "discharge_limit_a"):
        a, b = (np.array([e.cells[key] for e in run]) for run in (warm, cold))
        np.testing.assert_allclose(a[:, [1, 4, 6]], b[:, [1, 4, 6]], rtol=0.15, atol=m50.capacity_ah / 40)
        np.testing.assert_allclose(*([getattr(e, key) for e in run] for run in (cold, other)), rtol=0.005)
    np.testing.assert_allclose(cold[-1].energy_wh, other[-1].energy_wh, rtol=0.01)


def python(program, **env):
    command = [sys.executable, "-c", f"from p2d_bms import *; import sys; cell = load_cell('lg-m50'); {program}"]
    return subprocess.Popen(command, env=os.environ | env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


STEP = "print(round(Stepper(cell, 0.5, Mesh(3, 2, 3, 3)).step(-5, 1).voltage_v, 9), 'jax' in sys.modules)"


@needs_compiler
def test_auto_takes_a_compiler_or_a_cached_build_or_else_xla(tmp_path):
    def run(**env):
        return python(STEP, P2D_BMS_CACHE=str(tmp_path), **{"P2D_BMS_BACKEND": "auto"} | env)

    volts, told = run(CC="no-such-compiler").communicate(timeout=120)
    assert told.splitlines() == [
        "no C compiler was found (install gcc or clang, or set CC), so the model runs on XLA, which is slower"
    ]
    assert "the C build failed" in run(CC="false", P2D_BMS_BACKEND="c").communicate(timeout=120)[1]
    at_once = [run(), run()]
    assert [process.communicate(timeout=120) for process in at_once] == [(volts, "")] * 2
    assert run(CC="no-such-compiler").communicate(timeout=120) == (volts.replace("True", "False"), "")
    assert [file.suffix for file in tmp_path.iterdir()] == [".kernel"] * 2


def test_an_unknown_back_end_is_refused(m50, monkeypatch):
    monkeypatch.setenv("P2D_BMS_BACKEND", "fortran")
    with pytest.raises(InputError, match="auto, c or xla"):
        Stepper(m50)


@needs_compiler
def test_a_warm_daemon_imports_no_jax_whatever_its_strings_sizes(m50, tmp_path, monkeypatch):
    monkeypatch.setenv("P2D_BMS_BACKEND", "c")
    Estimator(m50).prepare(2)
    (tmp_path / "jax.py").write_text("raise SystemExit('JAX was imported')")
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]), "CC": "no-such-compiler"}
    with Daemon("--backend=c", "--state", tmp_path / "state", env=env) as daemon:
        for cells in (1, 2, 13, 96):
            estimate = daemon.step(id=cells, time_s=0, current_a=-1, cell_voltages_v=[3.7] * cells, inside=True)
            assert len(estimate["cells"]["soc"]) == cells
        assert daemon.stop() == 0
        daemon.start("--state", tmp_path / "state")
        assert daemon.step(id=96, time_s=1, current_a=-1)["soc"] == pytest.approx(estimate["soc"], abs=1e-3)
        assert cli_json("status", *daemon.options)["backend"] == "c"
