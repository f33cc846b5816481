"""The load that a cell carried before it was seen.

Its trace is what a typical load leaves in the particles and the relaxations. The trace fades as the cell's own
gradients do, so it lasts minutes in a warm cell and hours in a cold one. The SOC filter estimates its multiple.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp
from p2d_bms.constants import HOUR
from p2d_bms.estimation.kalman import Gaussian, observe
from p2d_bms.estimation.soc.process import HISTORY
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.model import particle
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import cell_kelvin, open_circuit, typical_surfaces
from p2d_bms.model.state import State
from p2d_bms.model.step import rested

_TYPICAL_RATE = 0.5  # of the trace, as a charge
_DURATION_S = (20.0, 7200.0)  # the time constant over which the past load is weighted
_IDLE_RATE = 0.1  # a cell that is found at this C-rate is as likely to have rested as not
_LASTING_S = 300.0  # a faster relaxation follows the last few seconds, not the history
_SLOWEST_MODE = 20.2  # of diffusion in a sphere, in D / R²
_SWING_S = 120.0
_PROBE = 0.5
_STEEPEST_V = 3.0  # for each unit of stoichiometry. A cliff nearby says nothing of the trace
_ON_ITS_BRANCH = 0.8
MOST = 6.0  # multiple that the model is given


class History(NamedTuple):
    particles: tuple[Array, ...]  # each electrode's change of stoichiometry, as (shell, 1)
    relaxations: tuple[Array, ...]  # volts
    room: Array = 0.0  # the SOC that the load can have passed
    unwatched_s: Array = 0.0
    diffusion_v: Array = 0.0  # what the particles' part was worth at first
    diffusion_s: Array = 0.0  # and its time constant
    applied: Array = 0.0  # the multiple that is in the model
    loaded: Array = 0.0  # the probability that the cell was found under load
    age_s: Array = 0.0
    mean_rate: Array = 0.0  # of the loads since
    mean_square: Array = 0.0  # of the same, as multiples


def blank(model: Equations) -> History:
    return History((np.zeros((model.mesh.shells, 1)),) * 2, (0.0,) * len(model.cell.relaxations))


def loaded(rate: Array) -> Array:
    return rate**4 / (rate**4 + _IDLE_RATE**4)


def begin(model: Equations, state: State, rate: Array, unwatched_s: Array) -> History:
    """For a cell that is found at this C-rate. The load can't have lasted longer than the SOC leaves room for."""
    cell, soc, kelvin = model.cell, jnp.clip(model.state_of_charge(state), 0, 1), cell_kelvin(model, state)
    trace = blank(model)._replace(room=jnp.where(rate > 0, soc, 1 - soc), unwatched_s=unwatched_s)
    duration_s = _duration_s(trace, _TYPICAL_RATE)
    filled = [e.material.window * _TYPICAL_RATE * duration_s / HOUR for e in cell.electrodes]
    particles = tuple(
        x - mean for x, mean in zip(_diffuse(model, state, blank(model), duration_s, filled), filled, strict=True)
    )
    relaxations = tuple(
        r.steady_voltage(_TYPICAL_RATE * cell.capacity_ah, soc, kelvin)
        * (duration_s / (duration_s + r.time_constant(soc, kelvin)))
        for r in cell.relaxations
    )
    pairs = zip((e.material for e in cell.electrodes), typical_surfaces(model, state), strict=True)
    trace = trace._replace(
        particles=particles,
        relaxations=relaxations,
        diffusion_s=jnp.maximum(*(m.radius_m**2 / (_SLOWEST_MODE * m.diffusivity(x, kelvin)) for m, x in pairs)),
        loaded=loaded(rate),
        mean_rate=jnp.sign(rate) * _TYPICAL_RATE,
        mean_square=(1 + (rate / _TYPICAL_RATE) ** 2) / 2,
    )
    return trace._replace(diffusion_v=jnp.maximum(_diffusion_v(model, state, trace), 1e-3))


def _duration_s(trace: History, rate: Array) -> Array:
    return jnp.minimum(jnp.clip(trace.room * HOUR / (jnp.abs(rate) + 1e-9), *_DURATION_S), trace.unwatched_s)


def _diffuse(model: Equations, state: State, trace: History, dt: Array, filled: list[Array]) -> list[Array]:
    shells, kelvin, result = model.grid.shells, cell_kelvin(model, state), []
    for electrode, old, theta, gain in zip(
        model.cell.electrodes, trace.particles, typical_surfaces(model, state), filled, strict=True
    ):
        material = electrode.material
        diffusivity = material.diffusivity(jnp.reshape(theta, (1, 1)), kelvin)
        sweep = particle.sweep_out(shells, old, particle.couplings(shells, diffusivity, material.radius_m, dt))
        result.append(particle.sweep_in(sweep, jnp.full(1, -gain)))
    return result


def fade(model: Equations, state: State, trace: History, dt: Array) -> History:
    soc, kelvin = model.state_of_charge(state), cell_kelvin(model, state)
    pairs = zip(model.cell.relaxations, trace.relaxations, strict=True)
    return trace._replace(
        particles=tuple(_diffuse(model, state, trace, dt, [0.0, 0.0])),
        relaxations=tuple(volts * jnp.exp(-dt / r.time_constant(soc, kelvin)) for r, volts in pairs),
        age_s=trace.age_s + dt,
    )


def _diffusion_v(model: Equations, state: State, trace: History) -> Array:
    probe = _PROBE * jnp.arange(-1.0, 2.0, 2.0)
    changes = [model.grid.shells.surface(x[-2, 0], x[-1, 0]) for x in trace.particles]
    thetas = [theta + probe * change for theta, change in zip(typical_surfaces(model, state), changes, strict=True)]
    negative, positive = open_circuit(model, state, thetas)
    less, more = positive - negative
    return jnp.minimum((more - less) / (2 * _PROBE), _STEEPEST_V * sum(map(jnp.abs, changes)))


def voltage(model: Equations, state: State, trace: History) -> Array:
    """What one trace adds to the terminal voltage."""
    return _diffusion_v(model, state, trace) + sum(trace.relaxations)


def apply(model: Equations, state: State, trace: History, multiple: Array) -> tuple[State, History]:
    """Give the model this multiple of the trace, in place of the one that it has. No lithium moves."""
    more = multiple - trace.applied
    particles = tuple(x + more * trace.particles[p.side] for p, x in zip(model.phases, state.particles, strict=True))
    relaxations = tuple(x + more * own for x, own in zip(state.relaxations, trace.relaxations, strict=True))
    return state._replace(particles=particles, relaxations=relaxations), trace._replace(applied=multiple)


def as_multiple(
    model: Equations, state: State, trace: History, current_a: Array, since_s: Array
) -> tuple[History, Array]:
    """The multiple of the trace that this current would have left, had it lasted as long as the mean one could."""
    cell, soc, kelvin = model.cell, model.state_of_charge(state), cell_kelvin(model, state)
    renewed = jnp.minimum(since_s / (trace.age_s + _LASTING_S), 0.5)
    trace = trace._replace(mean_rate=trace.mean_rate + renewed * (current_a / cell.capacity_ah - trace.mean_rate))
    typical_a, typical_s = _TYPICAL_RATE * cell.capacity_ah, _duration_s(trace, _TYPICAL_RATE)

    seconds = _duration_s(trace, trace.mean_rate)

    # The trace was made by one backward-Euler step, which builds less than the exponential does.
    built = (1 - jnp.exp(-seconds / (trace.diffusion_s + 1e-9))) * (typical_s + trace.diffusion_s) / (typical_s + 1e-9)
    left_v, typical_v = trace.diffusion_v * built * current_a / typical_a, trace.diffusion_v
    for relaxation in cell.relaxations:
        tau = relaxation.time_constant(soc, kelvin)
        lasting = tau / (tau + _LASTING_S)
        left_v += lasting * (1 - jnp.exp(-seconds / tau)) * relaxation.steady_voltage(current_a, soc, kelvin)
        typical_v += lasting * typical_s / (typical_s + tau) * relaxation.steady_voltage(typical_a, soc, kelvin)
    return trace, left_v / (typical_v + 1e-12)


def prior_variance(trace: History, t: Tuning) -> Array:
    return t.rested**2 + trace.loaded * t.loaded**2 * trace.mean_square


def likeness(trace: History, multiple: Array, since_s: Array, t: Tuning) -> tuple[History, Array]:
    """The load goes on much as it was, so the present one measures the history. Return that measurement's precision."""
    share = jnp.minimum(since_s / t.likeness_s, 1.0)
    mean_square = trace.mean_square + share / (1 + share) * (multiple**2 - trace.mean_square)
    relevance = trace.loaded * jnp.exp(-trace.age_s / t.likeness_fades_s)
    # The first seconds' load may be a mere swing.
    relevance *= (trace.age_s**2 + (_SWING_S / 6) ** 2) / (trace.age_s**2 + _SWING_S**2)
    return trace._replace(mean_square=mean_square), share * relevance / (t.likeness**2 * mean_square + t.rested**2)


def is_recent(trace: History, t: Tuning) -> Array:
    """Whether the present load still says anything of the history."""
    return (trace.loaded > 0.01) & (trace.age_s < 5 * t.likeness_fades_s)


def branches(model: Equations, trace: History, current_a: Array) -> tuple[Array, ...]:
    """The hysteresis of a cell that is first seen at this current: towards that current's branches."""
    initial, towards = rested(model, 0.0, 0.0).hysteresis, (-jnp.sign(current_a), jnp.sign(current_a))
    share = _ON_ITS_BRANCH * trace.loaded
    return tuple(h + share * (end - h) * bool(np.ndim(h)) for h, end in zip(initial, towards, strict=True))


def observe_load(prior: Gaussian, multiple: Array, precision: Array) -> Gaussian:
    cross = prior.covariance[HISTORY]
    return observe(prior, cross, multiple - prior.mean[HISTORY], precision / (1 + precision * cross[HISTORY]))
