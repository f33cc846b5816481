"""Damped Newton's method for block-tridiagonal systems."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.solver import banded, tridiagonal

_MAX_ITERATIONS = 40
_MIN_DAMPING = 0.02  # a step that is damped to less than this fraction is accepted even if it does not improve


class Scales(NamedTuple):
    """A typical size for each field, and for each equation's residual."""

    unknowns: Sequence[Array]
    residuals: Sequence[Array]


class Root(NamedTuple):
    x: list[Array]
    converged: Array  # where false, `x` means nothing


class _Search(NamedTuple):
    origin: list[Array]
    correction: list[Array]
    length: Array  # the scaled norm of the undamped correction
    residual_norm: Array  # the scaled norm of the residual
    damping: Array
    iterations: Array


def find_root(
    residual: Callable[[Sequence[Array]], Sequence[Array]], guess: list[Array], scales: Scales, tolerance: float
) -> Root:
    """Iterate until the scaled correction and residual are both below `tolerance`.

    That last correction is applied too, so the error left is about the square of the tolerance.
    """

    def converged(search: _Search) -> Array:
        return (search.length <= tolerance) & (search.residual_norm <= tolerance)

    def unfinished(search: _Search) -> Array:
        return ~converged(search) & (search.iterations < _MAX_ITERATIONS)

    def iterate(search: _Search) -> _Search:
        x = [a - search.damping * b for a, b in zip(search.origin, search.correction, strict=True)]
        equations = residual(banded.unknowns(x))
        correction = tridiagonal.solve(equations)
        length, residual_norm = (
            _norm(correction, scales.unknowns),
            _norm([e.value for e in equations], scales.residuals),
        )
        # A trial that is not better has overshot, and a shorter one follows. A very short one is always accepted.
        better = (residual_norm < search.residual_norm) | (length < search.length / 4) | (search.damping < _MIN_DAMPING)
        better &= jnp.isfinite(length)
        moved = _Search(
            x, correction, length, residual_norm, jnp.minimum(1.0, 2 * search.damping), search.iterations + 1
        )
        return select(better, moved, search._replace(damping=search.damping / 2, iterations=moved.iterations))

    start = _Search(guess, [jnp.zeros_like(field) for field in guess], jnp.inf, jnp.inf, 1.0, 0)
    end = jax.lax.while_loop(unfinished, iterate, start)
    return Root([a - b for a, b in zip(end.origin, end.correction, strict=True)], converged(end))


def _norm(fields: Sequence[Array], scales: Sequence[Array]) -> Array:
    return jnp.sqrt(jnp.sum(sum((field * (1 / scale)) ** 2 for field, scale in zip(fields, scales, strict=True))))
