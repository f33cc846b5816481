"""The health filter's state, its prior, and its time update from one point to the next."""

from __future__ import annotations

import numpy as np

from p2d_bms.arrays import Array, jnp, vector
from p2d_bms.estimation.health.points import Count
from p2d_bms.estimation.kalman import Gaussian, add_noise, added_to_one, outer
from p2d_bms.estimation.tuning import Tuning

# Checkpoints hold the states in this order, so a change to it is a new format.
STATES = 9
(
    LITHIUM_LOSS,
    NEGATIVE_LOSS,
    POSITIVE_LOSS,
    RESISTANCE,  # its growth, relative to the cell's typical resistance
    IN_ANODE,  # the lithium in the negative electrode, in units of the capacity of the cell's file
    CURRENT_OFFSET,  # as a C-rate
    OCV_ERROR,  # the model's, near this SOC, in standard deviations
    POLARISATION_ERROR,  # the model's, near this SOC, in standard deviations
    VOLTAGE_OFFSET,  # the voltage sensor's, in volts
) = range(STATES)
LOSSES = range(RESISTANCE)


def by_state(values: dict[int, Array]) -> Array:
    return vector(STATES, values)


def _typical_ageing(t: Tuning) -> Array:
    """Return how each state changes in a typical cell, for a unit of lost lithium."""
    others = {NEGATIVE_LOSS: t.negative_per_lithium, POSITIVE_LOSS: t.positive_per_lithium}
    return by_state({LITHIUM_LOSS: 1.0, RESISTANCE: t.resistance_per_lithium} | others)


def _ageing_covariance(own_factor: Array, t: Tuning) -> Array:
    """Return the covariance of typical ageing with a variance of one, to which each mode adds a part of its own."""
    own = dict.fromkeys(LOSSES, t.own_loss_std) | {RESISTANCE: t.own_resistance_std}
    return outer(_typical_ageing(t), _typical_ageing(t)) + np.eye(STATES) * (own_factor * by_state(own)) ** 2


def unseen_ageing(age_std: Array, t: Tuning) -> Array:
    """Return the covariance of ageing under conditions that nobody knows."""
    return age_std**2 * _ageing_covariance(t.unseen_own_factor, t)


def _error_variances(t: Tuning) -> Array:
    return by_state({OCV_ERROR: 1.0, POLARISATION_ERROR: 1.0, VOLTAGE_OFFSET: t.voltage_offset_std_v**2})


def prior(age: Array, age_std: Array, t: Tuning) -> Gaussian:
    """Nothing has been seen yet of a cell that has lost about `age` of its lithium."""
    errors = np.eye(STATES) * _error_variances(t)
    return Gaussian(age * _typical_ageing(t), unseen_ageing(age_std, t) + errors)


def predict(old: Gaussian, count: Count, offset_std: Array, t: Tuning) -> Gaussian:
    """Count the charge, let the cell age, and let each error relax."""
    anode = by_state({IN_ANODE: 1.0})
    mean, covariance = added_to_one(old, anode, by_state({CURRENT_OFFSET: -count.counted_h}), count.charge)

    decay = {
        CURRENT_OFFSET: count.hours / t.sensor_error_h,
        VOLTAGE_OFFSET: count.hours / t.sensor_error_h,
        OCV_ERROR: count.distance / t.curve_ocv_span + count.hours / t.ocv_error_h,
        POLARISATION_ERROR: count.distance / t.curve_polarisation_span + count.hours / t.ocv_error_h,
    }
    kept = jnp.exp(-by_state(decay))
    noise = (by_state({CURRENT_OFFSET: offset_std**2}) + _error_variances(t)) * (1 - kept**2)
    ageing = _ageing_covariance(1.0, t) * jnp.minimum(t.ageing_drift_std**2 * count.wear, t.used_age_std**2)
    return add_noise(Gaussian(mean * kept, covariance * outer(kept, kept) + ageing), noise + anode * count.variance)
