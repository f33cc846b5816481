"""The thermal filter: a measured temperature corrects the model's, its heat transfer and the ambient."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.backends.xla import diagonal, sparse_vector

_UNMEASURED_K = 20.0  # before the first reading
_SENSOR_K, _SENSOR_S = 0.3, 5.0  # its error, and the time over which that is correlated
_DRIFT_K2_S = 1e-5
_HEAT_ERROR, _HEAT_S = 0.3, 60.0  # relative error of the model's heat, likewise
_LOG_COOLING, _COOLING_S = 1.0, 1e5  # deviation of ln h, and the time in which it may change by as much
_AMBIENT_K = {True: 0.5, False: 3.0}  # by whether the ambient is known
_AMBIENT_S = 3600.0
_MAX_LOG_COOLING = 5.0


class Thermal(NamedTuple):
    log_cooling: Array  # the heat transfer is the given one times the exponential of this
    ambient_error: Array
    covariance: Array  # of temperature and these two


def start(measured: bool, ambient_known: bool, usual_error_k: Array) -> Thermal:
    # A cell of unknown temperature has usually settled at an ambient that is just as unknown.
    unknown = np.array([1.0, 0.0, not ambient_known]) * (0.0 if measured else _UNMEASURED_K)
    own = np.array([_SENSOR_K, _LOG_COOLING, _AMBIENT_K[ambient_known]])
    return Thermal(0.0, usual_error_k, np.outer(unknown, unknown) + np.diag(own**2))


def predict(
    old: Thermal, dt: Array, cooling_rate: Array, excess_k: Array, heating: Array, known: Array, usual_error_k: Array
) -> Thermal:
    """`cooling_rate` is h A / C, `excess_k` the cell less the ambient, and `heating` the heat over C."""
    cooled = cooling_rate * dt / (1 + cooling_rate * dt)
    trust = jnp.where(known, jnp.exp(-dt / _AMBIENT_S), 1.0)  # a known ambient's error returns to the usual one

    def through(rows: Array) -> Array:
        warmed = (1 - cooled) * rows[0] - cooled * excess_k * rows[1] + cooled * rows[2]
        return jnp.stack([warmed, rows[1], trust * rows[2]])

    ambient = jnp.where(known, _AMBIENT_K[True] ** 2 * (1 - trust**2), _AMBIENT_K[False] ** 2 * dt / _AMBIENT_S)
    cooling = jnp.minimum(dt / _COOLING_S, 1.0) * jnp.maximum(_LOG_COOLING**2 - old.covariance[1, 1], 0.0)
    heat = (_DRIFT_K2_S + (_HEAT_ERROR * heating) ** 2 * _HEAT_S) * dt * (1 - cooled)
    noise = diagonal(sparse_vector(3, {0: heat, 1: cooling, 2: ambient}))
    covariance = through(through(old.covariance).T)
    return Thermal(
        old.log_cooling,
        usual_error_k + trust * (old.ambient_error - usual_error_k),
        (covariance + covariance.T) / 2 + noise,
    )


def correct(old: Thermal, residual_k: Array, since_s: Array) -> tuple[Thermal, Array]:
    """Also return the change of the cell's temperature."""
    share = jnp.minimum(since_s / _SENSOR_S, 1.0)
    root = jnp.sqrt(share / (share * old.covariance[0, 0] + _SENSOR_K**2))
    gain = old.covariance[0] * root
    change = gain * root * residual_k
    log_cooling = jnp.clip(old.log_cooling + change[1], -_MAX_LOG_COOLING, _MAX_LOG_COOLING)
    return Thermal(log_cooling, old.ambient_error + change[2], old.covariance - gain[:, None] * gain), change[0]
