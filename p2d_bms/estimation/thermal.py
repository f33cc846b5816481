"""The thermal filter: a measured temperature corrects the model's, its heat transfer and the ambient."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select, vector
from p2d_bms.constants import TEMPERATURE_RANGE_C
from p2d_bms.estimation import kalman
from p2d_bms.estimation.kalman import Gaussian, add_noise, outer
from p2d_bms.estimation.timing import UNKNOWN_S
from p2d_bms.estimation.tuning import Tuning

STATES = 3
TEMPERATURE, COOLING, AMBIENT = range(STATES)  # the errors of the model's temperature, of ln h, and of the ambient


class Thermal(NamedTuple):
    log_cooling: Array  # the heat transfer is the given one times the exponential of this
    ambient_error: Array  # kelvin
    covariance: Array
    since_s: Array = UNKNOWN_S  # since the last reading that was used
    since_own_s: Array = UNKNOWN_S  # since the last one that came from the cell's own sensor
    jumps: Array = 0.0  # readings in a row that were outside the gate
    jump_k: Array = 0.0  # the innovation of the last of them


def in_range(celsius: Array) -> Array:
    return (celsius >= TEMPERATURE_RANGE_C[0]) & (celsius <= TEMPERATURE_RANGE_C[1])


def start(measured: Array, ambient_known: Array, offset_k: Array, t: Tuning) -> Thermal:
    ambient_k = jnp.where(ambient_known, t.known_ambient_std_k, t.assumed_ambient_std_k)
    deviations = vector(STATES, {TEMPERATURE: t.temperature_std_k, COOLING: t.log_cooling_std, AMBIENT: ambient_k})
    first = Thermal(0.0, offset_k, jnp.eye(STATES) * deviations**2)
    return after_gap(first, jnp.where(measured, 0.0, UNKNOWN_S), ambient_known, t)


def after_gap(old: Thermal, seconds: Array, ambient_known: Array, t: Tuning) -> Thermal:
    """A cell has usually settled at the ambient during a gap, so an unknown ambient shares the temperature's error."""
    direction = vector(STATES, {TEMPERATURE: 1.0, AMBIENT: ~ambient_known * 1.0})
    room = jnp.maximum(t.gap_std_k**2 - old.covariance[TEMPERATURE, TEMPERATURE], 0.0)
    return old._replace(
        covariance=old.covariance + outer(direction, direction) * room * (seconds / (seconds + t.thermal_gap_s)) ** 2,
        since_s=jnp.minimum(old.since_s + seconds, UNKNOWN_S),
    )


def predict(
    old: Thermal,
    dt: Array,
    cooling_rate: Array,
    excess_k: Array,
    heating: Array,
    known: Array,
    offset_k: Array,
    t: Tuning,
) -> Thermal:
    """`cooling_rate` is h A / C, `excess_k` is the cell's temperature less the ambient, and `heating` is heat over C.

    The error of an ambient that is `known` returns to `offset_k`. That of an assumed one is a random walk.
    """
    cooled = cooling_rate * dt / (1 + cooling_rate * dt)
    kept = jnp.where(known, jnp.exp(-dt / t.ambient_s), 1.0)

    def transition(rows: Array) -> Array:
        warmed = (1 - cooled) * rows[TEMPERATURE] - cooled * excess_k * rows[COOLING] + cooled * rows[AMBIENT]
        return jnp.stack([warmed, rows[COOLING], kept * rows[AMBIENT]])

    cooling_room = jnp.maximum(t.log_cooling_std**2 - old.covariance[COOLING, COOLING], 0.0)
    noise = {
        TEMPERATURE: (t.temperature_drift_k2_s + (t.heat_error_std * heating) ** 2 * t.heat_error_s)
        * dt
        * (1 - cooled),
        COOLING: jnp.minimum(dt / t.cooling_s, 1.0) * cooling_room,
        AMBIENT: jnp.where(
            known, t.known_ambient_std_k**2 * (1 - kept**2), t.assumed_ambient_std_k**2 * dt / t.ambient_s
        ),
    }
    covariance = transition(transition(old.covariance).T)
    return old._replace(
        ambient_error=offset_k + kept * (old.ambient_error - offset_k),
        covariance=add_noise(Gaussian(0.0, (covariance + covariance.T) / 2), vector(STATES, noise)).covariance,
        since_s=jnp.minimum(old.since_s + dt, UNKNOWN_S),
        since_own_s=jnp.minimum(old.since_own_s + dt, UNKNOWN_S),
    )


def gate(old: Thermal, measured_c: Array, model_c: Array, is_corrected: Array, t: Tuning) -> tuple[Thermal, Array]:
    """Apply the temperature sensor's innovation test. Also return whether to use the reading.

    A jump is ignored at first, but not for long, because a cell that really is that hot must not be hidden. A model
    that is not corrected may be far from the readings, so its innovations are not tested.
    """
    present, innovation = in_range(measured_c), measured_c - model_c
    gate_k = t.temperature_gate_k + t.gate_sigmas * jnp.sqrt(old.covariance[TEMPERATURE, TEMPERATURE])
    jumped = present & is_corrected & (jnp.abs(innovation) > gate_k)
    jumps = jnp.where(present, (old.jumps + 1) * jumped, old.jumps)
    usable = present & ((jumps == 0) | (jumps >= t.temperature_jump_readings))
    since_own_s = jnp.where(usable, 0.0, old.since_own_s)
    return old._replace(jumps=jumps, jump_k=jnp.where(jumped, innovation, 0.0), since_own_s=since_own_s), usable


def update(old: Thermal, innovation_k: Array, own: Array, t: Tuning) -> tuple[Thermal, Array]:
    """Take a reading of the cell's `own` sensor, or its neighbours'. Also return the change of its temperature."""
    share = jnp.minimum(old.since_s / t.temperature_noise_s, 1.0)
    noise, cross = jnp.where(own, t.temperature_std_k, t.neighbour_std_k) ** 2, old.covariance[TEMPERATURE]
    prior = Gaussian(jnp.zeros(STATES), old.covariance)
    change, covariance = kalman.update(prior, cross, innovation_k, share / (share * cross[TEMPERATURE] + noise))
    # A jump that has lasted sets the temperature outright, and teaches nothing about the cooling.
    is_jump = (old.jumps > 0) | (~own & (jnp.abs(innovation_k) > t.temperature_gate_k))
    outright = vector(STATES, {TEMPERATURE: innovation_k}), old.covariance
    change, covariance = select(is_jump, outright, (change, covariance))
    log_cooling = jnp.clip(old.log_cooling + change[COOLING], -t.max_log_cooling, t.max_log_cooling)
    new = Thermal(log_cooling, old.ambient_error + change[AMBIENT], covariance, 0.0, old.since_own_s)
    return new, change[TEMPERATURE]


def cold_margin_k(thermal: Thermal, sigmas: Array, t: Tuning) -> Array:
    """Return how much colder than the model the cell may be, while its sensor has stopped reporting or has jumped."""
    margin_k = sigmas * jnp.sqrt(thermal.covariance[TEMPERATURE, TEMPERATURE]) * (thermal.since_own_s < UNKNOWN_S)
    return jnp.maximum(jnp.clip(margin_k - t.min_cold_margin_k, 0.0, t.max_cold_margin_k), -thermal.jump_k)
