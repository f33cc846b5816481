import os

import pytest

from p2d_bms import load_cell
from p2d_bms.backends import xla


@pytest.fixture(scope="session")
def m50():
    return load_cell("lg-m50")


@pytest.fixture(scope="session")
def han():
    return load_cell("han2021")


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """One cache for the run, its workers and its daemons, so that each kernel compiles once."""
    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault(
        "P2D_BMS_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels")
    )


@pytest.fixture
def quick_compile(monkeypatch):
    """For a cell that only one test takes a few steps with: a shorter time to compile, and slower steps."""
    monkeypatch.setenv("P2D_BMS_CFLAGS", "-O0")
    monkeypatch.setitem(xla._OPTIONS, "xla_backend_optimization_level", 0)
