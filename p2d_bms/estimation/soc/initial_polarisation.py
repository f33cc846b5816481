"""The polarisation that a cell has when it is first seen, from the load that it carried before.

This keeps the profile that a typical load leaves in the particles and the relaxations. It decays as the cell's own
gradients do, in minutes in a warm cell and in hours in a cold one. The SOC filter estimates its multiple.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp
from p2d_bms.constants import HOUR
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.model import particle
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import cell_kelvin, open_circuit, typical_surfaces
from p2d_bms.model.state import State
from p2d_bms.model.step import rested


class InitialPolarisation(NamedTuple):
    particles: tuple[Array, ...]  # each electrode's change of stoichiometry, as (shell, 1)
    relaxations: tuple[Array, ...]  # volts
    soc_room: Array = 0.0  # the most SOC that the earlier load can have passed
    gap_s: Array = 0.0  # the longest that it can have lasted unseen
    diffusion_v: Array = 0.0  # what the particles' part added to the voltage at first
    diffusion_s: Array = 0.0  # the time constant of that part
    applied: Array = 0.0  # the multiple that is in the model
    loaded: Array = 0.0  # the probability that the cell was found under load
    age_s: Array = 0.0  # since it was found
    mean_rate: Array = 0.0  # of the load since then
    mean_square: Array = 0.0  # of that load, as a multiple of the typical one


def blank(model: Equations) -> InitialPolarisation:
    return InitialPolarisation((np.zeros((model.mesh.shells, 1)),) * 2, (0.0,) * len(model.cell.relaxations))


def begin(model: Equations, state: State, rate: Array, gap_s: Array, t: Tuning) -> InitialPolarisation:
    """Make the profile for a cell that is found at this C-rate."""
    cell, soc, kelvin = model.cell, jnp.clip(model.state_of_charge(state), 0, 1), cell_kelvin(model, state)
    initial = blank(model)._replace(soc_room=jnp.where(rate > 0, soc, 1 - soc), gap_s=gap_s)
    duration_s = _duration_s(initial, t.typical_load_rate, t)
    filled = [e.material.window * t.typical_load_rate * duration_s / HOUR for e in cell.electrodes]
    particles = tuple(
        x - mean for x, mean in zip(_diffuse(model, state, blank(model), duration_s, filled), filled, strict=True)
    )
    relaxations = tuple(
        r.steady_voltage(t.typical_load_rate * cell.capacity_ah, soc, kelvin)
        * (duration_s / (duration_s + r.time_constant(soc, kelvin)))
        for r in cell.relaxations
    )
    pairs = zip((e.material for e in cell.electrodes), typical_surfaces(model, state), strict=True)
    time_constants = (m.radius_m**2 / (particle.SLOWEST_MODE * m.diffusivity(x, kelvin)) for m, x in pairs)
    initial = initial._replace(
        particles=particles,
        relaxations=relaxations,
        diffusion_s=jnp.maximum(*time_constants),
        loaded=rate**4 / (rate**4 + t.idle_rate**4),
        mean_rate=jnp.sign(rate) * t.typical_load_rate,
        mean_square=(1 + (rate / t.typical_load_rate) ** 2) / 2,
    )
    return initial._replace(diffusion_v=jnp.maximum(_diffusion_v(model, state, initial, t), 1e-3))


def _duration_s(initial: InitialPolarisation, rate: Array, t: Tuning) -> Array:
    """Return how long a load of this C-rate can have lasted, given the SOC and the gap."""
    by_soc = initial.soc_room * HOUR / (jnp.abs(rate) + 1e-9)
    return jnp.minimum(jnp.clip(by_soc, t.min_load_s, t.max_load_s), initial.gap_s)


def _diffuse(
    model: Equations, state: State, initial: InitialPolarisation, dt: Array, filled: list[Array]
) -> list[Array]:
    """Take one backward-Euler step, in which each electrode's mean stoichiometry rises by `filled`."""
    shells, kelvin, result = model.grid.shells, cell_kelvin(model, state), []
    for electrode, old, theta, gain in zip(
        model.cell.electrodes, initial.particles, typical_surfaces(model, state), filled, strict=True
    ):
        material = electrode.material
        diffusivity = material.diffusivity(jnp.reshape(theta, (1, 1)), kelvin)
        sweep = particle.sweep_out(shells, old, particle.couplings(shells, diffusivity, material.radius_m, dt))
        result.append(particle.sweep_in(sweep, jnp.full(1, -gain)))
    return result


def decay(model: Equations, state: State, initial: InitialPolarisation, dt: Array) -> InitialPolarisation:
    soc, kelvin = model.state_of_charge(state), cell_kelvin(model, state)
    pairs = zip(model.cell.relaxations, initial.relaxations, strict=True)
    return initial._replace(
        particles=tuple(_diffuse(model, state, initial, dt, [0.0, 0.0])),
        relaxations=tuple(volts * jnp.exp(-dt / r.time_constant(soc, kelvin)) for r, volts in pairs),
        age_s=initial.age_s + dt,
    )


def _diffusion_v(model: Equations, state: State, initial: InitialPolarisation, t: Tuning) -> Array:
    """Return the central difference of the OCV across the profile's change at the particles' surfaces."""
    changes = [model.grid.shells.surface(x[-2, 0], x[-1, 0]) for x in initial.particles]
    either_side = jnp.arange(2.0) - 1 / 2
    thetas = [x + either_side * change for x, change in zip(typical_surfaces(model, state), changes, strict=True)]
    negative, positive = open_circuit(model, state, thetas)
    less, more = positive - negative
    return jnp.minimum(more - less, t.max_surface_slope_v * sum(map(jnp.abs, changes)))


def voltage(model: Equations, state: State, initial: InitialPolarisation, t: Tuning) -> Array:
    """Return what the profile adds to the terminal voltage, at a multiple of one."""
    return _diffusion_v(model, state, initial, t) + sum(initial.relaxations)


def apply(
    model: Equations, state: State, initial: InitialPolarisation, multiple: Array
) -> tuple[State, InitialPolarisation]:
    """Give the model this multiple of the profile, in place of the one that it has. No lithium moves."""
    more = multiple - initial.applied
    particles = tuple(x + more * initial.particles[p.side] for p, x in zip(model.phases, state.particles, strict=True))
    relaxations = tuple(x + more * own for x, own in zip(state.relaxations, initial.relaxations, strict=True))
    return state._replace(particles=particles, relaxations=relaxations), initial._replace(applied=multiple)


def prior_variance(initial: InitialPolarisation, t: Tuning) -> Array:
    return t.rested_load_std**2 + initial.loaded * t.running_load_std**2 * initial.mean_square


def relevance(initial: InitialPolarisation, t: Tuning) -> Array:
    """Return how much the present load still says about the earlier one, from 0 to 1."""
    return initial.loaded * jnp.exp(-initial.age_s / t.load_relevance_s)


def measure_load(
    model: Equations, state: State, initial: InitialPolarisation, current_a: Array, since_s: Array, t: Tuning
) -> tuple[InitialPolarisation, Array, Array]:
    """A load goes on much as it was, so the present current is a measurement of the earlier load.

    Return the running means brought up to date, the multiple that is measured, and that measurement's precision.
    """
    renewed = jnp.minimum(since_s / (initial.age_s + t.load_swing_s), 1 / 2)
    mean_rate = initial.mean_rate + renewed * (current_a / model.cell.capacity_ah - initial.mean_rate)
    multiple = _as_multiple(model, state, initial, current_a, _duration_s(initial, mean_rate, t), t)
    share = jnp.minimum(since_s / t.load_noise_s, 1.0)
    mean_square = initial.mean_square + share / (1 + share) * (multiple**2 - initial.mean_square)
    lasted = (initial.age_s**2 + t.min_load_s**2) / (initial.age_s**2 + t.load_swing_s**2)
    variance = t.load_similarity_std**2 * mean_square + t.rested_load_std**2
    precision = share * lasted * relevance(initial, t) / variance
    return initial._replace(mean_rate=mean_rate, mean_square=mean_square), multiple, precision


def _as_multiple(
    model: Equations, state: State, initial: InitialPolarisation, current_a: Array, seconds: Array, t: Tuning
) -> Array:
    """Return the multiple of the profile that this current would have left after so many seconds."""
    cell, soc, kelvin = model.cell, model.state_of_charge(state), cell_kelvin(model, state)
    typical_a, typical_s = t.typical_load_rate * cell.capacity_ah, _duration_s(initial, t.typical_load_rate, t)
    # The profile was made by one backward-Euler step, which builds up less than the exponential does.
    tau = initial.diffusion_s
    built = (1 - jnp.exp(-seconds / (tau + 1e-9))) * (typical_s + tau) / (typical_s + 1e-9)
    left_v, typical_v = initial.diffusion_v * built * current_a / typical_a, initial.diffusion_v
    for relaxation in cell.relaxations:
        tau = relaxation.time_constant(soc, kelvin)
        lasting = tau / (tau + t.load_swing_s)  # a fast relaxation follows the last swing, and not the mean load
        left_v += lasting * (1 - jnp.exp(-seconds / tau)) * relaxation.steady_voltage(current_a, soc, kelvin)
        typical_v += lasting * typical_s / (typical_s + tau) * relaxation.steady_voltage(typical_a, soc, kelvin)
    return left_v / (typical_v + 1e-12)


def hysteresis(model: Equations, initial: InitialPolarisation, current_a: Array, t: Tuning) -> tuple[Array, ...]:
    """Return the hysteresis of a cell that is first seen at this current, which lies towards that current's branch."""
    at_rest, towards = rested(model, 0.0, 0.0).hysteresis, (-jnp.sign(current_a), jnp.sign(current_a))
    share = t.branch_share * initial.loaded
    return tuple(h + share * (end - h) * bool(np.ndim(h)) for h, end in zip(at_rest, towards, strict=True))
