"""Forward-mode differentiation that builds a banded Jacobian directly.

A `Banded` is a vector over nodes with the non-zero diagonals of its Jacobian. Equations are written
from linear stencils (sums, scaling, slices, `pad`) and nonlinear functions of one node (`pointwise`),
which JAX differentiates. No zero is ever computed. The same equations also run on plain arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from p2d_bms.arrays import Array, jax, jnp, namespace


@dataclass(frozen=True)
class Banded:
    value: Array
    diagonals: dict[tuple[int, int], Array]  # (field, offset): ∂ value[k] / ∂ unknowns[field][k + offset]

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    def _map(self, linear: Callable[[Array], Array], shift: int = 0) -> Banded:
        moved = {(field, offset + shift): linear(d) for (field, offset), d in self.diagonals.items()}
        return Banded(linear(self.value), moved)

    def __getitem__(self, nodes: slice) -> Banded:
        return self._map(lambda v: v[nodes], nodes.indices(len(self.value))[0])

    def __mul__(self, constant: Array) -> Banded:
        return self._map(lambda v: v * constant)

    def __neg__(self) -> Banded:
        return self._map(lambda v: -v)

    def __add__(self, other: Array) -> Banded:
        if not isinstance(other, Banded):
            return Banded(self.value + other, self.diagonals)
        summed = dict(self.diagonals)
        for key, diagonal in other.diagonals.items():
            summed[key] = summed[key] + diagonal if key in summed else diagonal
        return Banded(self.value + other.value, summed)

    def __sub__(self, other: Array) -> Banded:
        return self + -other

    def __rsub__(self, other: Array) -> Banded:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def unknowns(fields: Sequence[Array]) -> list[Banded]:
    return [Banded(value, {(field, 0): np.ones(len(value))}) for field, value in enumerate(fields)]


def pad(vector: Array, before: int, after: int) -> Array:
    """Pad a vector, plain or `Banded`, with zeros on both sides."""
    if isinstance(vector, Banded):
        return vector._map(lambda v: pad(v, before, after), -before)
    return (
        np.pad(vector, (before, after)) if namespace(vector) is np else jax.lax.pad(vector, 0.0, [(before, after, 0)])
    )


def pointwise(function: Callable[..., tuple[Array, ...]], *arguments: Array) -> tuple[Array, ...]:
    """Apply a function whose results at one node depend only on its arguments at that node."""
    if not any(isinstance(argument, Banded) for argument in arguments):
        return function(*arguments)
    traced_once = jax.jit(function, inline=True)
    values = [argument.value for argument in arguments]

    def partials(k: int) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return jax.jvp(lambda v: traced_once(*values[:k], v, *values[k + 1 :]), [values[k]], [jnp.ones_like(values[k])])

    results, slopes = zip(*map(partials, range(len(values))), strict=True)
    # The barrier keeps XLA from computing these again inside each diagonal that uses them.
    outputs, slopes = jax.lax.optimization_barrier((results[0], slopes))
    return tuple(
        sum((Banded(0.0, (a * s[n]).diagonals) for a, s in zip(arguments, slopes, strict=True)), Banded(output, {}))
        for n, output in enumerate(outputs)
    )
