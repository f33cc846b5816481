"""The SOC filter's state, and its time update from one sample to the next.

docs/explanation/estimator.md has the equations.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, vector
from p2d_bms.constants import HOUR
from p2d_bms.estimation.soc.members import STATES, Members, arrow, for_all, outer
from p2d_bms.estimation.tuning import Tuning

# Checkpoints hold the states in this order, so a change to it is a new format.
(
    SOC,
    CURRENT_OFFSET,  # the current sensor's zero, as a C-rate
    UNMEASURED_CURRENT,  # the C-rate that the sensor misses while it is in its dead band, saturated or dead
    CAPACITY_ERROR,  # the relative error of the charge that moves SOC, from the sensor's gain and the model's SOH
    VOLTAGE_OFFSET,  # the voltage sensor's, in volts
    OCV_ERROR,  # near this SOC, in volts
    OHMIC_ERROR,  # the relative error of the resistance to a pulse
    POLARISATION_ERROR,  # the relative error of the whole polarisation
    SLOW_ERROR,  # the relative error of the polarisation's recent mean
    TRANSIENT,  # a voltage error that a load leaves behind and that then decays, in volts
    EARLIER_LOAD,  # the load that the cell carried before it was seen, as a multiple of a typical one
) = range(STATES)


def by_state(values: dict[int, Array]) -> Array:
    return vector(STATES, values)


def mask(*states: int) -> Array:
    return by_state(dict.fromkeys(states, 1.0))


def stationary_variances(model_error_v: Array, t: Tuning) -> Array:
    """Return the variance that each error state has at the start, and returns to when nothing is measured."""
    deviations = {
        CURRENT_OFFSET: t.current_offset_std_rate,
        UNMEASURED_CURRENT: t.dead_band_std_rate,
        CAPACITY_ERROR: t.capacity_error_std,
        VOLTAGE_OFFSET: t.voltage_offset_std_v,
        OCV_ERROR: t.ocv_error_std * model_error_v,
        OHMIC_ERROR: t.ohmic_error_std,
        POLARISATION_ERROR: t.polarisation_error_std,
        SLOW_ERROR: t.slow_error_std,
    }
    return by_state(deviations) ** 2


class Interval(NamedTuple):
    """What is known of the time since the last sample."""

    hours: Array
    rate: Array  # the current's reading, as a C-rate
    offset_applies: Array  # 1 if the reading includes the sensor's offset, which a held one does not
    is_held: Array  # 1 if the reading is held, so that the unmeasured current flows as well
    hold_has_ended: Array  # the sensor has read beyond where it was held, so the unmeasured current starts anew
    unmeasured_swing: Array  # the random walk of the unmeasured current in an hour, as a C-rate
    soc_change: Array  # as it is estimated, with its sign
    uncounted_soc_std: Array  # of the charge that flowed in a gap, or between snapshots of the current
    is_mean: Array  # from 1 for a reading that is the interval's mean, to 0 for a snapshot
    polarisation_v: Array  # the recent magnitude of the polarisation
    soh: Array  # the model's
    resistance_variance: Array  # the health filter's, of the relative growth of the resistance


def predict(old: Members, interval: Interval, stationary: Array, t: Tuning) -> Members:
    """Count the charge, and let each error state relax towards its `stationary` variance.

    The transition matrix is diagonal but for the row of SOC, so the covariances are passed over only once.
    """
    hours, change, distance = interval.hours, interval.soc_change, jnp.abs(interval.soc_change)
    anew = interval.hold_has_ended * mask(UNMEASURED_CURRENT)
    goes_on, fresh_variances = 1 - anew, anew * stationary

    soc, by_rate = mask(SOC), hours / interval.soh
    effects = {
        CURRENT_OFFSET: -by_rate * interval.offset_applies,
        UNMEASURED_CURRENT: by_rate * interval.is_held,
        CAPACITY_ERROR: change,
    }
    old_effects = {state: effect * goes_on[state] for state, effect in effects.items()}
    counted = interval.rate * by_rate + sum(old.mean[state] * effect for state, effect in old_effects.items())
    cross = old.times(old_effects) * for_all(goes_on) + for_all(fresh_variances * by_state(effects))
    counted_variance = cross[SOC] + sum(cross[state] * effect for state, effect in effects.items())

    # Each error state is a Gauss-Markov process, in time or in the SOC that passes.
    decay = {
        OCV_ERROR: distance / t.ocv_error_span + hours / t.ocv_error_h,
        OHMIC_ERROR: distance / t.ohmic_error_span,
        CAPACITY_ERROR: distance / t.capacity_error_span,
        TRANSIENT: hours * HOUR / t.transient_s,
    }
    decay |= dict.fromkeys((CURRENT_OFFSET, UNMEASURED_CURRENT, VOLTAGE_OFFSET), hours / t.sensor_error_h)
    decay |= dict.fromkeys((POLARISATION_ERROR, SLOW_ERROR), distance / t.polarisation_error_span)
    kept = jnp.exp(-by_state(decay))
    # A resistance that is well above a new cell's may be as much higher as the health filter allows.
    is_used = jnp.clip(old.mean[OHMIC_ERROR] / (2 * t.ohmic_error_std), 0, 1) ** 2
    varying = by_state({TRANSIENT: (t.transient_std * interval.polarisation_v) ** 2})
    noise = (stationary + varying) * (1 - kept**2) + fresh_variances * kept**2
    ohmic_noise = is_used * (interval.resistance_variance * (1 - kept[OHMIC_ERROR] ** 2))

    # The offset's random walk levels off in a long interval, which holds no evidence of it. With snapshots there is
    # none at all, or the offset would come to stand in for the load between them.
    offset_walk = old.mean[CURRENT_OFFSET] * (t.current_offset_growth * interval.is_mean / jnp.sqrt(1 + hours))
    in_an_hour = {
        SOC: t.soc_drift_std,
        UNMEASURED_CURRENT: interval.unmeasured_swing,
        VOLTAGE_OFFSET: t.voltage_drift_std_v,
    }
    noise += by_state(in_an_hour) ** 2 * hours + soc * interval.uncounted_soc_std**2
    own = {SOC: counted_variance, CURRENT_OFFSET: offset_walk**2 * hours, OHMIC_ERROR: ohmic_noise}
    noise = for_all(noise) + sum(for_all(mask(state)) * variance for state, variance in own.items())

    # The estimates of ageing grow less certain, but their means stay, because a cell does not heal.
    mean = old.mean * for_all(goes_on * jnp.maximum(kept, mask(CAPACITY_ERROR, OHMIC_ERROR))) + for_all(soc) * counted
    added = arrow(cross * for_all(kept) + noise * for_all(soc), noise)
    return Members(mean, old.covariance * for_all(outer(kept * goes_on, kept * goes_on)) + added)
