import numpy as np
import pytest

from p2d_bms import Estimator, InputError, Mesh, Stepper, load_cell
from tests.estimation.plant import column, drive, follow, play
from tests.support import bpx_document, save, shared

LAYER = ("Thickness [m]", "Porosity", "Transport efficiency", "Conductivity [S.m-1]")
AREA = "Surface area per unit volume [m-1]"


def blended(shares, **second):
    """lg-m50, with its negative material split in parts, the last of which is changed."""
    document = bpx_document()
    whole = document["Parameterisation"]["Negative electrode"]
    material = {key: whole.pop(key) for key in list(whole) if key not in LAYER}
    whole["Particle"] = {f"part {k}": material | {AREA: material[AREA] * share} for k, share in enumerate(shares)}
    whole["Particle"][f"part {len(shares) - 1}"] |= second
    return document


def test_a_blend_of_one_material_is_that_material(m50, tmp_path):
    blend, single = (
        Stepper(cell, 0.7, Mesh(3, 1, 3, 4)) for cell in (load_cell(save(blended([0.5, 0.3, 0.2]), tmp_path)), m50)
    )
    for current in drive(100, 10):
        assert blend.step(current, 5)[:-1] == pytest.approx(single.step(current, 5)[:-1], abs=1e-6)


@pytest.mark.usefixtures("quick_compile")
def test_a_blend_of_unlike_materials_counts_charge_and_is_estimated(tmp_path):
    silicon = {"OCP [V]": "0.04 + 0.5 * (1 - x) ** 2 + 1.5 * exp(-40 * x)", "Maximum stoichiometry": 0.68}
    cell = load_cell(save(blended([0.85, 0.15], **silicon), tmp_path))
    rows = play(cell, 1.0, drive(6000, cell.capacity_ah))
    np.testing.assert_allclose(rows[:, 4], 1 + np.cumsum(rows[:, 1]) / 3600 / cell.capacity_ah, atol=1e-9)
    estimates = follow(Estimator(cell, horizon_s=0), rows[3000:])
    assert np.abs(column(estimates, "soc") - rows[3000:, 4])[600:].max() < 0.02


def degraded(folder, lli, negative, positive, document=None):
    document = document or bpx_document()
    document["State"]["Degradation"] = {
        "LLI": lli,
        "LAM: Negative electrode": negative,
        "LAM: Positive electrode": positive,
    }
    return load_cell(save(document, folder))


def test_degradation(m50, tmp_path):
    shrunk = degraded(tmp_path, 0.1, 0.1, 0.1)
    assert shrunk.soh == pytest.approx(0.9, abs=1e-4)
    assert degraded(tmp_path, 10, 10, 10) == shrunk
    assert degraded(tmp_path, 0, 0, 0) == m50
    drained = degraded(tmp_path, 0.1, 0, 0)
    assert drained.open_circuit_voltage(np.array([0.0, 1.0])) == pytest.approx([2.5, 4.2], abs=1e-3)
    lithium = [sum(e.sites_mol_m2 * e.material.stoichiometry(0.5) for e in cell.electrodes) for cell in (drained, m50)]
    assert lithium[0] / lithium[1] == pytest.approx(0.9, abs=1e-5)
    each = degraded(tmp_path, 0.1, {"part 0": 0.2, "part 1": 0}, 0.1, blended([0.5, 0.5]))
    assert each.soh == pytest.approx(0.9, abs=2e-3)
    with pytest.raises(InputError, match="Degradation"):
        degraded(tmp_path, 0, 0.9, 0.9)


def test_every_published_dfn_file_loads():
    files = [file for file in shared("data/bpx").glob("*/*.json") if "SPM" not in file.name]
    assert len(files) >= 6
    for file in files:
        cell = load_cell(file)
        assert 0.8 < cell.capacity_ah / cell.nominal_capacity_ah < 1.2
