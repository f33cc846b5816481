"""Diffusion in the particles, decoupled exactly from the Newton system.

With the diffusivity taken at the start of the step, backward Euler is linear in the shells. One sweep
from the centre out leaves the surface as a straight line in the unknown flux; once Newton has the
flux, a sweep back in gives every shell.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.model.mesh import Shells

SLOWEST_MODE = 20.2  # the decay rate of the slowest gradient in a sphere, in units of D / R²


class Sweep(NamedTuple):
    """Each shell is `offset + pull * (the next shell out)`; the outermost is `offset - pull * drawn`."""

    offset: Array
    pull: Array


def couplings(shells: Shells, diffusivity: Array, radius_m: float, dt: Array) -> Array:
    """Return the stoichiometry that crosses each face during `dt`, for a unit difference across it."""
    return dt / radius_m**2 * shells.conductances[:, None] * diffusivity


def sweep_out(shells: Shells, old: Array, coupling: Array) -> Sweep:
    def eliminate(inside: tuple[Array, Array], shell: tuple[Array, ...]) -> tuple[tuple[Array, Array], Sweep]:
        # The shells further in act as one more volume, with its own content. Nothing is subtracted, so nothing is lost
        # to rounding however long the step.
        volume, content, outward, pulled = shell
        volume, content = volume + inside[0], content + inside[1]
        inverse = 1 / (volume + outward)
        return (volume * outward * inverse, content * outward * inverse), Sweep(content * inverse, pulled * inverse)

    nothing = jnp.zeros(old.shape[1])
    outward = jnp.pad(coupling, ((0, 1), (0, 0)))
    pulled = jnp.pad(coupling, ((0, 1), (0, 0)), constant_values=1.0)
    rows = (shells.volumes, shells.volumes[:, None] * old, outward, pulled)
    return jax.lax.scan(eliminate, (nothing, nothing), rows)[1]


def surface(shells: Shells, sweep: Sweep, drawn: Array) -> Array:
    """Return the surface stoichiometry, if the particle's mean stoichiometry falls by `drawn`."""
    undrawn = shells.surface(sweep.offset[-2] + sweep.pull[-2] * sweep.offset[-1], sweep.offset[-1])
    return drawn * -shells.surface(sweep.pull[-2] * sweep.pull[-1], sweep.pull[-1]) + undrawn


def sweep_in(sweep: Sweep, drawn: Array) -> Array:
    def substitute(outside: Array, shell: Sweep) -> tuple[Array, Array]:
        value = shell.offset + shell.pull * outside
        return value, value

    return jax.lax.scan(substitute, -drawn, sweep, reverse=True)[1]
