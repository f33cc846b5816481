import json

import numpy as np
import pytest

from p2d_bms import InputError, load_cell
from tests.support import LFP, NMC, bpx_document, save, shared


def changed(folder, section, key, value):
    document = bpx_document()
    document["Parameterisation"][section][key] = value
    return save(document, folder)


def test_built_in_cells(han, m50):
    assert han.capacity_ah == pytest.approx(29.23, abs=0.005)
    assert m50.open_circuit_voltage(np.array([0.0, 1.0])) == pytest.approx([2.5, 4.2], abs=1e-4)
    assert m50.notes == ()
    assert load_cell("lg-m50") == m50


@pytest.mark.parametrize(("file", "capacity_ah"), [(NMC, 13.187), (LFP, 2.080)])
def test_capacity_of_measured_cells(file, capacity_ah):
    assert load_cell(shared(file)).capacity_ah == pytest.approx(capacity_ah, abs=1e-3)


def test_version_0_gives_the_same_cell(m50, tmp_path):
    document = bpx_document()
    del document["State"]
    document["Header"]["BPX"] = 0.4
    document["Parameterisation"]["Electrolyte"]["Initial concentration [mol.m-3]"] = 1000
    document["Parameterisation"]["Cell"]["Ambient temperature [K]"] = 298.15
    assert load_cell(save(document, tmp_path)) == m50


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(m50, tmp_path, encoding):
    (tmp_path / "cell.json").write_text(json.dumps(bpx_document()), encoding=encoding)
    assert load_cell(tmp_path / "cell.json") == m50


def test_activation_energy_and_transport_efficiency_are_used(tmp_path):
    conductivity = load_cell(
        changed(tmp_path, "Electrolyte", "Conductivity activation energy [J.mol-1]", 20000)
    ).electrolyte.conductivity
    salt = np.float64(1000)
    assert conductivity(salt, 273.15) / conductivity(salt, 298.15) == pytest.approx(0.478, abs=1e-3)
    assert load_cell(changed(tmp_path, "Separator", "Transport efficiency", 0.9)).separator.transport_efficiency == 0.9


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("Positive electrode", "Entropic change coefficient [V.K-1]", -0.1),
        ("Positive electrode", "Diffusivity activation energy [kJ.mol-1]", 30),
        ("Positive electrode", "Diffusivity activation energy [J.mol-1]", 30),
        ("Cell", "Nominal cell capacity [A.h]", 5000),
        ("Cell", "Density [kg.m-3]", None),
    ],
)
def test_a_doubtful_field_is_named_in_a_warning(tmp_path, caplog, section, key, value):
    load_cell(changed(tmp_path, section, key, value))
    assert key in caplog.text


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("Porosity", None, "missing"),
        ("Porosity", 25, "between 0 and 1"),
        ("Porosity", "a quarter", "must be a number"),
        ("Thickness [m]", 0, "above zero"),
        ("Thickness [m]", float("nan"), "finite"),
        ("Minimum stoichiometry", 0.99, "below the maximum"),
        ("OCP [V]", "log(x - 0.5)", "not finite"),
        ("OCP [V]", "9**9**9**9", "not finite"),
        ("OCP [V]", {"x": [0, 1], "y": [1]}, "one length"),
        ("OCP [V]", {"x": [0, 0, 1], "y": [1, 2, 0]}, "repeats"),
        ("Diffusivity [m2.s-1]", "1e-14 * (x - 0.5)", "positive"),
    ],
)
def test_a_bad_field_is_refused_by_name(tmp_path, key, value, cause):
    with pytest.raises(InputError, match=cause) as error:
        load_cell(changed(tmp_path, "Negative electrode", key, value))
    assert f"Negative electrode / {key}" in str(error.value)


def test_an_expression_is_never_run(tmp_path):
    mark = tmp_path / "mark"
    with pytest.raises(InputError, match="may hold only"):
        load_cell(changed(tmp_path, "Negative electrode", "OCP [V]", f"open({str(mark)!r}, 'w').close() or x"))
    assert not mark.exists()


def test_a_single_particle_set_is_refused(tmp_path):
    document = bpx_document()
    del document["Parameterisation"]["Electrolyte"]
    with pytest.raises(InputError, match="no 'Electrolyte'"):
        load_cell(save(document, tmp_path))


@pytest.mark.parametrize("content", [b"", b"[]", b"{", b"\xff\xfe\xfd", b"[" * 100_000, b'{"Header": {"BPX": "2.0"}}'])
def test_what_is_no_bpx_file_is_refused(tmp_path, content):
    (tmp_path / "cell.json").write_bytes(content)
    with pytest.raises(InputError, match=r"cell\.json"):
        load_cell(tmp_path / "cell.json")
