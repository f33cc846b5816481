import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import p2d_bms
from p2d_bms import Mesh, load_cell
from p2d_bms.backends import cache, choice, native
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Program
from p2d_bms.backends.xla import compile_vector_function
from p2d_bms.model.equations import Equations
from tests.support import bpx_document, needs, save


@pytest.fixture
def traces(monkeypatch, tmp_path):
    """Compiles a function, and returns how often it has been traced."""
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    traced = []

    def run():
        doubled = compile_vector_function(lambda x: traced.append(1) or jax.numpy.add(x, x), 2, "doubling")
        assert doubled(np.array([1.0, 2.0])).tolist() == [2, 4]
        return len(traced)

    return run


def test_a_cached_kernel_is_not_traced_again(traces):
    assert (traces(), traces()) == (1, 1)


@pytest.mark.parametrize("spoil", [lambda f: f.write_bytes(f.read_bytes()[:-1]), lambda f: f.chmod(0o666)])
def test_a_doubtful_file_is_replaced(traces, spoil, tmp_path):
    traces()
    spoil(next(tmp_path.iterdir()))
    assert (traces(), traces()) == (2, 2)


def test_a_kernel_that_xla_cannot_load_is_replaced(traces, tmp_path):
    traces()
    cache.write(next(tmp_path.iterdir()), b"of another XLA")
    assert (traces(), traces()) == (2, 2)


@needs("gcc")
def test_a_kernel_whose_library_is_gone_is_built_again(monkeypatch, tmp_path, caplog):
    library = tmp_path / "libgone.so"
    subprocess.run(["gcc", "-shared", "-xc", "-", "-o", library], input=b"int gone;", check=True)
    program = Program("doubling", lambda _, x: ((), 2 * x), lambda _: ((), jax.ShapeDtypeStruct((), float)))
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setenv(choice.VARIABLE, "c")
    # An earlier process, so that the library has never been loaded into this one.
    with monkeypatch.context() as earlier:
        earlier.setattr(native, "Library", lambda *_: None)
        native.build(program, 1, ["gcc", "-Wl,--no-as-needed", f"-L{tmp_path}", "-lgone", f"-Wl,-rpath,{tmp_path}"])
    library.unlink()
    assert Machine(choice.compiled(program), 1).run(np.array([3.0])).tolist() == [6]
    assert "libgone.so" in caplog.text
    assert native.cached(program, 1)


def test_the_source_of_the_model_is_in_the_key():
    assert Path(p2d_bms.__file__).with_name("model") / "equations.py" in cache.sources()


def test_every_parameter_and_the_mesh_are_in_the_key(m50, han, tmp_path):
    document = bpx_document()
    document["Parameterisation"]["Negative electrode"]["OCP [V]"] += " + 1e-9"
    models = [
        Equations(m50, Mesh()),
        Equations(m50, Mesh(shells=9)),
        Equations(m50, Mesh(), True),
        Equations(han, Mesh()),
    ]
    models.append(Equations(load_cell(save(document, tmp_path)), Mesh()))
    assert len({cache.path_for(model) for model in models} - {None}) == 5
    assert cache.path_for(lambda: 1) is None
