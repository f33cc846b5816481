"""The thermal filter: a measured temperature corrects the model's, its heat transfer and the ambient."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select, vector
from p2d_bms.constants import TEMPERATURE_RANGE_C
from p2d_bms.estimation.kalman import Gaussian, observe, outer, widened

TEMPERATURE, COOLING, AMBIENT = range(3)  # the errors of the model's temperature, of ln h, and of the ambient

_UNWATCHED_K, _UNWATCHED_S = 20.0, 600.0  # how far the temperature can go while nobody looks, and how soon
_SENSOR_K, _SENSOR_S = 0.3, 5.0  # its error, and the time over which that is correlated
_NEIGHBOUR_K = 1.5  # the error of a temperature that is taken from other cells
_DRIFT_K2_S = 1e-5
_HEAT_ERROR, _HEAT_S = 0.3, 60.0  # relative error of the model's heat, likewise
_LOG_COOLING, _COOLING_S = 1.0, 1e5  # deviation of ln h, and the time in which it may change by as much
_KNOWN_AMBIENT_K, _ASSUMED_AMBIENT_K, _AMBIENT_S = 0.5, 3.0, 3600.0
_MAX_LOG_COOLING = 5.0
_JUMP_K, _JUMP_READINGS = 10.0, 5
_OWN_READING_S = 60.0  # a cell that has had one of late takes none from its neighbours
_NEGLIGIBLE_K, _MOST_CHILL_K = 1.0, 30.0
NEVER_S = 1e9


class Thermal(NamedTuple):
    log_cooling: Array  # the heat transfer is the given one times the exponential of this
    ambient_error: Array
    covariance: Array
    since_s: Array = NEVER_S  # the last reading that was used
    since_own_s: Array = NEVER_S  # and the last that was the cell's own
    jumps: Array = 0.0  # readings in a row that were too far from the model
    jump_k: Array = 0.0  # the last one's distance


def in_range(celsius: Array) -> Array:
    return (celsius >= TEMPERATURE_RANGE_C[0]) & (celsius <= TEMPERATURE_RANGE_C[1])


def start(measured: Array, ambient_known: Array, usual_error_k: Array) -> Thermal:
    ambient_k = jnp.where(ambient_known, _KNOWN_AMBIENT_K, _ASSUMED_AMBIENT_K)
    own = jnp.eye(3) * vector(3, {TEMPERATURE: _SENSOR_K, COOLING: _LOG_COOLING, AMBIENT: ambient_k}) ** 2
    return unwatched(Thermal(0.0, usual_error_k, own), jnp.where(measured, 0.0, NEVER_S), ambient_known)


def unwatched(old: Thermal, seconds: Array, ambient_known: Array) -> Thermal:
    """A cell of unknown temperature has usually settled at an ambient that is just as unknown."""
    way = vector(3, {TEMPERATURE: 1.0, AMBIENT: ~ambient_known * 1.0})
    unknown = jnp.maximum(_UNWATCHED_K**2 - old.covariance[0, 0], 0.0) * (seconds / (seconds + _UNWATCHED_S)) ** 2
    return old._replace(
        covariance=old.covariance + outer(way, way) * unknown, since_s=jnp.minimum(old.since_s + seconds, NEVER_S)
    )


def predict(
    old: Thermal, dt: Array, cooling_rate: Array, excess_k: Array, heating: Array, known: Array, usual_error_k: Array
) -> Thermal:
    """`cooling_rate` is h A / C, `excess_k` the cell less the ambient, and `heating` the heat over C."""
    cooled = cooling_rate * dt / (1 + cooling_rate * dt)
    kept = jnp.where(known, jnp.exp(-dt / _AMBIENT_S), 1.0)  # a known ambient's error returns to the usual one

    def through(rows: Array) -> Array:
        warmed = (1 - cooled) * rows[TEMPERATURE] - cooled * excess_k * rows[COOLING] + cooled * rows[AMBIENT]
        return jnp.stack([warmed, rows[COOLING], kept * rows[AMBIENT]])

    noise = {
        TEMPERATURE: (_DRIFT_K2_S + (_HEAT_ERROR * heating) ** 2 * _HEAT_S) * dt * (1 - cooled),
        COOLING: jnp.minimum(dt / _COOLING_S, 1.0) * jnp.maximum(_LOG_COOLING**2 - old.covariance[1, 1], 0.0),
        AMBIENT: jnp.where(known, _KNOWN_AMBIENT_K**2 * (1 - kept**2), _ASSUMED_AMBIENT_K**2 * dt / _AMBIENT_S),
    }
    covariance = through(through(old.covariance).T)
    return old._replace(
        ambient_error=usual_error_k + kept * (old.ambient_error - usual_error_k),
        covariance=widened(Gaussian(0.0, (covariance + covariance.T) / 2), vector(3, noise)).covariance,
        since_s=jnp.minimum(old.since_s + dt, NEVER_S),
        since_own_s=jnp.minimum(old.since_own_s + dt, NEVER_S),
    )


def judge(old: Thermal, measured_c: Array, model_c: Array, follows: Array) -> tuple[Thermal, Array]:
    """Also return whether to use the reading. Where the model `follows` no readings, a distance from it is no jump.

    A jump is ignored at first, but not for long: a cell that really is that hot must not be hidden.
    """
    present, distance = in_range(measured_c), measured_c - model_c
    jumped = present & follows & (jnp.abs(distance) > _JUMP_K + 4 * jnp.sqrt(old.covariance[0, 0]))
    jumps = jnp.where(present, (old.jumps + 1) * jumped, old.jumps)
    usable = present & ((jumps == 0) | (jumps >= _JUMP_READINGS))
    since_own_s = jnp.where(usable, 0.0, old.since_own_s)
    return old._replace(jumps=jumps, jump_k=jnp.where(jumped, distance, 0.0), since_own_s=since_own_s), usable


def has_own_readings(thermal: Thermal) -> Array:
    return thermal.since_own_s < _OWN_READING_S


def correct(old: Thermal, residual_k: Array, own: Array) -> tuple[Thermal, Array]:
    """Also return the change of the cell's temperature."""
    share, noise = jnp.minimum(old.since_s / _SENSOR_S, 1.0), jnp.where(own, _SENSOR_K, _NEIGHBOUR_K) ** 2
    prior = Gaussian(jnp.zeros(3), old.covariance)
    change, covariance = observe(prior, old.covariance[0], residual_k, share / (share * old.covariance[0, 0] + noise))
    # A jump that lasts is taken whole, and teaches nothing about the cooling.
    whole = (old.jumps > 0) | (~own & (jnp.abs(residual_k) > _JUMP_K))
    change, covariance = select(whole, (vector(3, {TEMPERATURE: residual_k}), old.covariance), (change, covariance))
    log_cooling = jnp.clip(old.log_cooling + change[COOLING], -_MAX_LOG_COOLING, _MAX_LOG_COOLING)
    new = Thermal(log_cooling, old.ambient_error + change[AMBIENT], covariance, 0.0, old.since_own_s)
    return new, change[TEMPERATURE]


def chill_k(thermal: Thermal, sigmas: Array) -> Array:
    """How much colder than the model the cell may be, while its thermometer is silent or in doubt."""
    unsure = sigmas * jnp.sqrt(thermal.covariance[0, 0]) * (thermal.since_own_s < NEVER_S)
    return jnp.maximum(jnp.clip(unsure - _NEGLIGIBLE_K, 0.0, _MOST_CHILL_K), -thermal.jump_k)
