"""The SOC filter's state, and how it moves from one sample to the next. docs/estimator.md has the equations."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, vector
from p2d_bms.constants import HOUR
from p2d_bms.estimation.kalman import Gaussian, dot, forget, outer, widened
from p2d_bms.estimation.tuning import Tuning

STATES = 12
(
    SOC,
    OFFSET,  # the current sensor's zero, as a C-rate
    HIDDEN,  # the C-rate that the sensor misses while its reading is held: in its dead band, saturated or dead
    GAIN,  # the relative error of the charge that moves SOC: lost active material, and the sensor's gain
    LOST,  # lithium, as a share of the capacity, beyond what has been taken out of the model
    VOLTMETER,  # its offset, in volts
    CURVE,  # the error of the rest voltage near this SOC, in volts
    OHMIC,  # the relative errors of the instant, the whole and the slow polarisation
    POLARISATION,
    SLOW,
    TRANSIENT,  # volts that a load stirs up, and that die away
    HISTORY,  # the load that the cell carried before it was seen, as a multiple of a typical one
) = range(STATES)
ENTANGLED = (SOC, HIDDEN, VOLTMETER, CURVE, TRANSIENT)  # what is wrong along with a wrong SOC


def by_state(values: dict[int, Array]) -> Array:
    return vector(STATES, values)


def chosen(*states: int) -> Array:
    return by_state(dict.fromkeys(states, 1.0))


def usual_variances(error_v: float, t: Tuning) -> Array:
    """Of the errors that are forgotten and renewed at a steady level. `error_v` is that of the cell's file."""
    sensors = {OFFSET: t.offset, HIDDEN: t.hidden, VOLTMETER: t.voltmeter_v}
    cell = {GAIN: t.gain, LOST: t.lost, CURVE: t.curve * error_v}
    resistances = {OHMIC: t.ohmic, POLARISATION: t.polarisation, SLOW: t.slow}
    return by_state(sensors | cell | resistances) ** 2


class Interval(NamedTuple):
    """What is known of the time since the last sample."""

    hours: Array
    hidden_is_new: Array  # the sensor has read beyond where it was held, so what it missed there is void
    rate: Array  # the current's reading, as a C-rate
    offset_applies: Array  # 0 or 1, as is the next
    hidden_applies: Array
    travel: Array  # the SOC that is believed to have passed, with its sign
    unseen_soc: Array  # the deviation of charge that went unmeasured
    unseen_v: Array  # and of the polarisation that it left
    hidden_swing: Array  # how far the C-rate behind a held reading may wander in an hour
    heeded: Array  # 0 where the readings are snapshots. An offset would then stand in for the whole load
    recent_v: Array  # the recent magnitude of the polarisation
    ageing: Array  # capacity found missing of late


def predict(old: Gaussian, interval: Interval, usual: Array, t: Tuning) -> Gaussian:
    """Count the charge, and let each error fade towards its `usual` variance."""
    hours, travel, distance = interval.hours, interval.travel, jnp.abs(interval.travel)
    old = forget(old, interval.hidden_is_new * chosen(HIDDEN), usual)

    # SOC is the only state that takes from the others: x ← (I + e_SOC effectsᵀ) x.
    soc = chosen(SOC)
    sensor = {OFFSET: -hours * interval.offset_applies, HIDDEN: hours * interval.hidden_applies}
    effects = by_state(sensor | {GAIN: travel, LOST: travel})
    cross = dot(old.covariance, effects)
    cross += soc * dot(cross, effects) / 2
    mean = old.mean + soc * (interval.rate * hours + dot(old.mean, effects))
    covariance = old.covariance + outer(soc, cross) + outer(cross, soc)

    ages = {
        OFFSET: hours / t.offset_hours,
        HIDDEN: hours / t.hidden_hours,
        VOLTMETER: hours / t.voltmeter_hours,
        CURVE: distance / t.curve_span + hours / t.curve_hours,
        OHMIC: distance / t.ohmic_span,
        TRANSIENT: hours * HOUR / t.transient_s,
    }
    ages |= dict.fromkeys((GAIN, LOST), distance / t.ageing_span)
    ages |= dict.fromkeys((POLARISATION, SLOW), distance / t.polarisation_span)
    kept = jnp.exp(-by_state(ages))
    noise = (usual + by_state({TRANSIENT: (t.transient * interval.recent_v) ** 2})) * (1 - kept**2)
    ageing = (t.further_ageing * interval.ageing) ** 2 * distance
    resistance = (t.further_ohmic * jnp.maximum(old.mean[OHMIC] - t.ohmic, 0.0)) ** 2 * distance
    by_hour = {
        SOC: t.drift,
        OFFSET: t.further_offset * old.mean[OFFSET] * interval.heeded / jnp.sqrt(1 + hours),  # a night is no evidence
        HIDDEN: interval.hidden_swing,
        VOLTMETER: t.voltmeter_drift_v,
    }
    noise += by_state(by_hour) ** 2 * hours + by_state({SOC: t.miscount**2 * distance})
    noise += by_state({GAIN: ageing, LOST: ageing, OHMIC: resistance})
    noise += by_state({SOC: interval.unseen_soc, TRANSIENT: interval.unseen_v}) ** 2

    # What has been learned of ageing grows less sure, but a cell does not heal.
    mean *= jnp.maximum(kept, chosen(GAIN, LOST, OHMIC))
    return widened(Gaussian(mean, covariance * outer(kept, kept)), noise)
