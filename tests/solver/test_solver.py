import jax
import jax.numpy as jnp
import numpy as np
import pytest

import p2d_bms.backends.xla  # noqa: F401 - turns float64 on
from p2d_bms.solver import banded, multistep, newton, timestep, tridiagonal


def two_fields(x):
    a, b = x
    (coupled,) = banded.pointwise(lambda u, v: (jnp.sin(u) * v,), a[1:], b[:-1])
    (cubic,) = banded.pointwise(lambda v: (v**3 + 4 * v,), b)
    return [5 * a + banded.pad(coupled, 0, 1) - 1.0, cubic - banded.pad(coupled, 1, 0) + a]


def test_the_correction_is_the_dense_one():
    x = np.random.default_rng(0).normal(size=(2, 7))
    ours = tridiagonal.solve(two_fields(banded.unknowns(list(jnp.asarray(x)))))
    dense = jax.jacfwd(lambda v: jnp.concatenate(two_fields(v.reshape(2, 7))))(x.ravel())
    np.testing.assert_allclose(np.ravel(ours), np.linalg.solve(dense, np.ravel(two_fields(x))), rtol=1e-12)


def test_a_wider_stencil_is_an_error():
    (x,) = banded.unknowns([jnp.ones(5)])
    with pytest.raises(ValueError, match="neighbours"):
        tridiagonal.solve([x + banded.pad(x[2:], 0, 2)])


def solve(function, guess):
    residual = lambda x: banded.pointwise(lambda v: (function(v),), x[0])  # noqa: E731
    return newton.find_root(residual, [jnp.full(3, guess)], newton.Scales([1.0], [1.0]), 1e-6)


def test_damping_finds_a_root_that_plain_newton_flies_from():
    root = solve(lambda v: jnp.arctan(v - 1), 8.0)
    assert root.converged
    np.testing.assert_allclose(root.x[0], 1, atol=1e-10)


@pytest.mark.parametrize("function", [lambda v: v * v + 1, lambda v: v * jnp.nan])
def test_no_root_is_reported_as_failure(function):
    assert not solve(function, 0.3).converged


def cover(interval, succeeds):
    """Cover an interval with a toy state that counts time and steps, and shows any failed attempt that was kept."""

    def attempt(state, dt):
        return state + jnp.array([dt, 1, ~succeeds(dt)]), succeeds(dt)

    state, forced = timestep.cover(attempt, jnp.zeros(3), jnp.float64(interval), 10.0)
    assert state[0] == pytest.approx(interval, rel=1e-12)
    return int(state[1]), int(state[2]), bool(forced)


@pytest.mark.parametrize(("interval", "steps"), [(0, 1), (1e-3, 1), (10, 1), (25, 3), (3600, 360), (1e8, 1000)])
def test_only_a_long_interval_is_divided(interval, steps):
    assert cover(interval, lambda dt: dt >= 0) == (steps, 0, False)


def test_a_failed_step_is_dropped_and_retried_shorter():
    steps, marks, forced = cover(8.0, lambda dt: dt < 1)
    assert steps > 8
    assert (marks, forced) == (0, False)


def test_a_hopeless_interval_is_forced_through_in_bounded_work():
    steps, _, forced = cover(1e6, lambda dt: dt < 0)
    assert forced
    assert steps < 50


def test_the_multistep_formula_is_exact_for_a_cubic_at_uneven_times():
    cubic, path = np.polynomial.Polynomial([1.0, -2.0, 0.5, 0.3]), multistep.Polynomial.empty(1)
    for time in jnp.array([0.0, 0.3, 1.0, 1.2, 2.5]):
        path = path.through(time, cubic(np.array([time])))
    start, length = path.as_backward_euler(4.0)
    assert path.at(4.0) == pytest.approx(cubic(4.0))
    assert start + length * cubic.deriv()(4.0) == pytest.approx(cubic(4.0))
    assert np.hstack(path.restarted().as_backward_euler(4.0)) == pytest.approx([cubic(2.5), 1.5])
