import jax
import numpy as np
import pytest

import p2d_bms.backends.xla  # noqa: F401 - turns float64 on
from p2d_bms import InputError
from p2d_bms.cells import curves
from p2d_bms.cells.expressions import Expression
from p2d_bms.cells.han2021 import anode_ocp, cathode_ocp


@pytest.mark.parametrize("x", [np.linspace(0, 1, 7), np.geomspace(1e-9, 1, 400), np.array([0.2, 0.9])])
def test_table_interpolates_linearly(x):
    y = np.random.default_rng(0).normal(size=x.size)
    table, at = curves.Table(tuple(x), tuple(y)), np.concatenate([x, (x[1:] + x[:-1]) / 2])
    np.testing.assert_allclose(table(at), np.interp(at, x, y), atol=1e-9)
    np.testing.assert_allclose(jax.jit(table)(at), np.interp(at, x, y), atol=1e-9)


def test_ocps_fall_through_their_poles(han):
    theta = np.linspace(-2, 3, 50001)
    for electrode, fit in zip(han.electrodes, (anode_ocp, cathode_ocp), strict=True):
        material = electrode.material
        assert (np.diff(material.ocp(theta)) < 0).all()
        assert np.abs(material.ocp(theta)).max() < 8
        assert np.abs(material.entropic(theta)).max() < 5e-3
        window = material.stoichiometry(np.linspace(0, 1, 101))
        np.testing.assert_array_equal(material.ocp(window), fit(window))


def test_transport_stays_positive(han, m50):
    salt, kelvin = np.meshgrid(np.geomspace(1, 2e4, 200), np.linspace(200, 400, 50))
    for cell in (han, m50):
        for values in (cell.electrolyte.diffusivity(salt, kelvin), cell.electrolyte.conductivity(salt, kelvin)):
            assert np.isfinite(values).all()
            assert (values > 0).all()


def test_expression_follows_python_precedence():
    x = np.array([0.25, 2.0])
    expected = -(x**2) + 2**-x / np.cosh(x) * x**1.5
    np.testing.assert_allclose(Expression(" -x**2 +\n 2 ** -x / cosh(x) * x ** 1.5")(x), expected)


@pytest.mark.parametrize(
    "text",
    [
        "open('f')",
        "x.real",
        "y",
        "[x][0]",
        "exp(x, 1)",
        "x if x else 1",
        "'a'",
        "lambda: 1",
        "x ^ 2",
        "",
        "x+" * 900 + "x",
    ],
)
def test_anything_but_mathematics_is_refused(text):
    with pytest.raises(InputError):
        Expression(text)


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
def test_random_text_is_an_expression_or_a_message():
    tokens = ["x", "x", "2", "0", "1e308", "9" * 400, "-", "+", "*", "**", "/", "(", ")", "exp(", "log(", ",", ".", " "]
    tokens += [
        "[",
        "'",
        "\0",
        "\ud800",
        "lambda:",
        "if",
        "1j",
        "True",
        "(" * 300,
        "-" * 3000,
        "+x" * 3000,
        "f'{x}'",
        ".a" * 3000,
    ]
    random, valid = np.random.default_rng(0), 0
    for _ in range(4000):
        text = "".join(tokens[k] for k in random.integers(random.choice([15, len(tokens)]), size=random.integers(1, 7)))
        try:
            expression = Expression(text)
        except InputError:
            continue
        with np.errstate(all="ignore"):
            assert expression(np.linspace(0, 1, 3)).dtype == float
        valid += 1
    assert valid > 200
