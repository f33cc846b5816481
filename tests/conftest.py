import pytest

from p2d_bms import load_cell


@pytest.fixture(scope="session")
def m50():
    return load_cell("lg-m50")


@pytest.fixture(scope="session")
def han():
    return load_cell("han2021")
