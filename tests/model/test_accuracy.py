"""Against PyBaMM's curves, and against the model's own refinement."""

import numpy as np
import pytest

from p2d_bms import Mesh, Stepper, load_cell
from tests.support import CELLS, LFP, NMC, ROOT, rms, shared

CURVES = {
    **{f"han2021_{name}": ("han2021", 1.0, {"heat_transfer": 1}) for name in ("0.5C", "1C", "2C", "pulses")},
    "nmc_pulses": (NMC, 0.9, {"heat_transfer": 10}),
    "nmc_1C_0degC": (NMC, 1.0, {"heat_transfer": 10, "ambient_c": 0}),
    "lfp_pulses": (LFP, 0.9, {"heat_transfer": 10}),
    "chen2020_charge_1.5C": ("data/bpx/explorebpx/chen2020.json", 0.1, {"isothermal": True}),
    "blended_pulses": ("data/bpx/faraday/nmc_pouch_cell_BPX_blended_electrode.json", 0.9, {"isothermal": True}),
    "ai2020_pulses": ("data/bpx/explorebpx/ai2020.json", 0.9, {"isothermal": True}),
    "si_graphite": (CELLS / "si_graphite.json", 0.45, {"isothermal": True}),
    "contact_resistance": (CELLS / "contact_resistance.json", 0.8, {"heat_transfer": 10, "ambient_c": 10}),
}


@pytest.mark.parametrize("name", CURVES)
def test_reference_curve(name):
    file, soc, options = CURVES[name]
    path = ROOT / f"tests/reference/{name}.csv"
    if not path.exists():
        path, file = shared(f"reference/{name}.csv"), shared(file)
    time, current, voltage, temperature, anode = np.loadtxt(path, delimiter=",", skiprows=1).T
    model = Stepper(load_cell(file), soc, **({"ambient_c": 25} | options))
    ours = [model.step(i, dt) for i, dt in zip(current, np.diff(time, prepend=0), strict=True)]
    assert rms([o.voltage_v for o in ours] - voltage) < 1.5e-3
    assert np.abs([o.temperature_c for o in ours] - temperature).max() < 0.1
    assert rms([o.anode_potential_v for o in ours] - anode) < 3e-3


def orders(results):
    """Observed orders of convergence, from three results of halving steps."""
    coarse, middle, fine = np.array(results)
    return np.log2((coarse - middle) / (middle - fine))


def pulse(cell, mesh, dt):
    model = Stepper(cell, 0.8, mesh)
    for _ in range(round(40 / dt)):
        out = model.step(-1.5 * cell.nominal_capacity_ah, dt)
    return out.voltage_v, out.temperature_c


def test_first_order_in_time(han):
    assert orders([pulse(han, Mesh(), dt) for dt in (1, 0.5, 0.25)]) == pytest.approx(1, abs=0.1)


def test_second_order_across_the_cell(han):
    assert orders([pulse(han, Mesh(2 * n, n, 2 * n, 10), 5) for n in (5, 10, 20)]) == pytest.approx(2, abs=0.15)


def test_second_order_in_the_particles(m50):
    assert orders([pulse(m50, Mesh(3, 1, 3, n), 5) for n in (20, 40, 80)]) == pytest.approx(2, abs=0.2)
