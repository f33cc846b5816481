from functools import partial

import jax
import numpy as np
import pytest

import p2d_bms.backends.xla  # noqa: F401 - turns float64 on
from p2d_bms import Mesh, load_cell
from p2d_bms.constants import FARADAY
from p2d_bms.model import step
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import Drive
from tests.support import bpx_document, save


def inventory(model, state):
    """Moles of lithium in each electrode, and of salt."""
    solid = [
        electrode.sites_mol_m2 * (model.grid.shells.volumes @ np.asarray(shells)).mean()
        for electrode, shells in zip(model.cell.electrodes, state.particles, strict=True)
    ]
    return np.array([*solid, model.grid.pore_volumes @ np.asarray(state.salt)]) * model.cell.area_m2


@pytest.mark.parametrize("name", ["han2021", "varying"])
def test_lithium_salt_and_charge(name, tmp_path):
    document = bpx_document()
    document["Parameterisation"]["Positive electrode"] |= {
        "Diffusivity [m2.s-1]": {"x": [0, 0.5, 1], "y": [2e-14, 1e-15, 8e-15]},
        "Diffusivity activation energy [J.mol-1]": 40000,
    }
    negative = document["Parameterisation"]["Negative electrode"]
    negative["OCP (lithiation) [V]"] = negative["OCP [V]"] + " - 0.03"
    document["Parameterisation"]["User-defined"] = {
        "Contact resistance [Ohm]": 0.005,
        "Relaxation 1 resistance [Ohm]": 0.01,
        "Relaxation 1 time constant [s]": 5,
        "Positive electrode reaction rate factor": "1.1 - x",
    }
    model = Equations(load_cell(save(document, tmp_path) if name == "varying" else name), Mesh(8, 3, 6, 7))
    advance, rng = jax.jit(partial(step.advance, model)), np.random.default_rng(1)
    state, coulombs = step.rested(model, 0.5, 298.0), 0.0
    start = inventory(model, state)
    for _ in range(500):
        current, dt = rng.uniform(-2, 2) * model.cell.nominal_capacity_ah, 10 ** rng.uniform(-3, 1.5)
        state, reading = advance(state, Drive(current, rng.uniform(253, 333), 200.0, False), dt)
        coulombs += current * dt
        expected = start + np.array([1, -1, 0]) * coulombs / FARADAY
        np.testing.assert_allclose(inventory(model, state), expected, rtol=1e-9)
        assert reading.soc == pytest.approx(0.5 + coulombs / 3600 / model.cell.capacity_ah, abs=1e-9)


def test_heat_is_the_electrical_loss(m50):
    """Without cooling or entropy, the cell warms by the gap between its voltage and its surface potentials."""
    model = Equations(m50, Mesh(8, 3, 6, 7))
    old = step.rested(model, 0.5, 298.15)
    state, reading = jax.jit(partial(step.advance, model))(old, Drive(-10.0, 298.15, 0.0, False), 5.0)
    reaction = np.diff(state.ionic, prepend=0) * m50.area_m2
    stored_w = -sum(
        reaction[nodes] @ electrode.material.ocp(np.asarray(theta))
        for electrode, nodes, theta in zip(
            m50.electrodes, model.grid.electrodes, step.surfaces(model, state), strict=True
        )
    )
    warming_w = m50.thermal.heat_capacity_j_k * (reading.temperature_c - 25) / 5
    assert float(warming_w) == pytest.approx(float(stored_w - 10 * reading.voltage_v), rel=1e-5)
