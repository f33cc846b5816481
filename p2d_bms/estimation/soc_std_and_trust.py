"""The integrity stage. This is the one place that widens `soc_std` or finds a mismatch of the model.

The filter's covariance is right only as far as its model is. So this stage tests the model against the voltage, and
keeps a floor under `soc_std` for the times when a faulty reading or a plateau has left the filter certain but wrong.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.constants import HOUR
from p2d_bms.estimation.kalman import dot
from p2d_bms.estimation.predict import Prediction
from p2d_bms.estimation.sensors.voltage_validity import Validity
from p2d_bms.estimation.soc.gaussian_sum import PRIMARY
from p2d_bms.estimation.soc.measurement import Terms
from p2d_bms.estimation.soc.measurement_update import Update
from p2d_bms.estimation.soc.process import CAPACITY_ERROR, CURRENT_OFFSET, OHMIC_ERROR, SOC
from p2d_bms.estimation.state import CellState, Design, Integrity
from p2d_bms.estimation.tuning import DISTRUSTED_SOC_STD, UNIFORM_VARIANCE, Tuning


class Verdict(NamedTuple):
    soc_std: Array  # the one that is published, and that the limits, health and the current sensor's offset go by
    model_mismatch: Array
    current_suspect: Array
    must_restart: Array  # the model has failed its test, so the next voltage is to find SOC anew


def assess(
    design: Design,
    prior: CellState,
    state: CellState,
    prediction: Prediction,
    validity: Validity,
    update: Update,
    closed_loop: Array,
) -> tuple[Integrity, Verdict]:
    """`prior` is the cell before the measurement update, and `state` the cell after it."""
    t, old, dt = design.tuning, state.integrity, prediction.interval.hours * HOUR
    # A reading stands for the time since the last one, but for no more than one independent reading does.
    accepted_s = jnp.minimum(prior.history.since_voltage_s, t.noise_s) * validity.is_accepted()
    variance = state.filter.variance(SOC)

    normalised = update.unexplained_v / _tolerated_v(state, prediction.terms, variance, update.unexplained_v, t)
    weight = jnp.minimum(accepted_s / t.innovation_mean_s, t.max_innovation_weight)
    mean = old.mean_innovation + weight * (
        jnp.clip(normalised, -t.max_innovation, t.max_innovation) - old.mean_innovation
    )
    has_failed = jnp.abs(mean) > t.mismatch_innovation
    must_restart = has_failed & closed_loop
    mean *= ~must_restart

    score = _fault_score(design, prior, state, validity, update, dt) + must_restart
    mismatch = has_failed | (score > t.mismatch_score)
    suspect = state.response.is_suspect(t) | state.held_current.is_dead(state.step_gate.noise_v2, t)

    # An innovation that persists is an error of SOC that the filter has not taken up yet.
    tolerated_v = _tolerated_v(state, prediction.terms, variance, mean, t)
    excess_v = jnp.maximum(jnp.abs(mean) - t.widening_innovation, 0.0) * tolerated_v
    by_innovation = t.widening * excess_v / jnp.maximum(update.ocv_slope_v, t.min_widening_slope_v)
    variance += closed_loop * jnp.minimum(by_innovation, DISTRUSTED_SOC_STD) ** 2 + _elsewhere(state, closed_loop, t)
    soc_std = jnp.clip(jnp.sqrt(variance), (mismatch | suspect) * DISTRUSTED_SOC_STD, 1 / 2)

    # The floor falls as the variance of a filter would that saw only the OCV, and only good readings.
    troubled = state.response.is_noisy(t) | state.held_current.is_held(t)
    good_s = accepted_s * jnp.where(troubled, t.floor_current_fault, 1.0) / (1 + t.floor_innovation * mean**2)
    good_s *= ~prediction.is_regulated  # a charger's voltage is reached long before an old cell is full
    information = good_s * jnp.clip(update.ocv_slope_v, t.plateau_slope_v, t.max_floor_slope_v) ** 2 / t.floor_noise_v2s
    kept = 1 / jnp.sqrt(1 + (old.floor_variance + t.floor_end_soc**2) * information)
    correction = update.soc_correction * (prior.history.soc_unknown == 0)
    corrections = kept * old.corrections + t.floor_corrections * correction
    floor = kept * jnp.sqrt(old.floor_variance) + t.floor_stale_rate * state.repeats.stale * dt / HOUR
    floor = jnp.minimum(jnp.array([floor, t.floor_share * soc_std, jnp.abs(corrections)]).max(), DISTRUSTED_SOC_STD)
    floor, corrections = floor * closed_loop, corrections * closed_loop
    by_cell = prediction.terms.window_soc_std**2 + _by_unknown_age(state, prediction, update, t)
    published = jnp.minimum(jnp.sqrt(jnp.maximum(soc_std, floor) ** 2 + by_cell), 1 / 2)
    verdict = Verdict(published, mismatch, suspect, must_restart)
    return Integrity(mean, score, floor**2, corrections), verdict


def _tolerated_v(state: CellState, terms: Terms, soc_variance: Array, towards: Array, t: Tuning) -> Array:
    """Return the voltage error that is normal here, in the direction that has the sign of `towards`."""
    by_model = (t.tolerated_error * terms.model_error) ** 2 + t.tolerated_polarisation**2 * terms.load_v2()
    by_model += terms.hysteresis_error**2
    # An unknown age can only have added resistance.
    by_model += state.health.estimate.resistance_variance * terms.ohmic**2 * (terms.ohmic * towards > 0)
    return jnp.sqrt(by_model + terms.slope(towards) ** 2 * (t.tolerated_soc**2 + soc_variance))


def _fault_score(
    design: Design, prior: CellState, state: CellState, validity: Validity, update: Update, dt: Array
) -> Array:
    """Count how often the estimate has had to be given up of late. One whole fault is a mismatch."""
    t, history, mean = design.tuning, prior.history, state.filter.mean()
    is_distant = update.taken_over & (jnp.abs(update.soc_correction) > t.distant_soc)
    given_wrong_soc = is_distant & (history.starting > 0) & (update.prior_soc_variance < t.distant_soc**2)
    score = jnp.minimum(state.integrity.fault_score, t.max_fault_score) * jnp.exp(-dt / t.fault_memory_s)
    score += given_wrong_soc
    # A step among provisional readings shows that those before it were defaults, which excuses one fault.
    score = jnp.maximum(score - (validity.stepped & history.is_provisional(t)), 0.0)

    # A noisy current teaches too low a resistance, which is the sensor's fault and has a flag of its own.
    ratio = 1 + design.resistance_growth(state)
    unphysical = ((ratio < t.min_resistance_ratio) & ~state.response.is_noisy(t)) | (ratio > t.max_resistance_ratio)
    unphysical |= jnp.abs(mean[CURRENT_OFFSET]) > t.max_offset_rate
    return jnp.maximum(score, unphysical | (validity.is_first & ~update.fits))


def _by_unknown_age(state: CellState, prediction: Prediction, update: Update, t: Tuning) -> Array:
    """Return what the uncertainty of health adds to the variance of SOC, beyond what the filter allows for."""
    health, weights, soc = state.health.estimate, state.filter.weights[PRIMARY], state.filter.mean_of(SOC)
    soh = prediction.interval.soh

    def by_error(error: int, allowed: Array, variance: Array) -> Array:
        """The filter's covariance says how much of this error has gone into SOC."""
        sensitivity = dot(weights, state.filter.members.entry(SOC, error)[PRIMARY]) / allowed
        return sensitivity**2 * jnp.maximum(variance - allowed, 0.0)

    by_capacity = by_error(CAPACITY_ERROR, t.capacity_error_std**2, health.soh_variance / soh**2)
    by_resistance = by_error(OHMIC_ERROR, t.ohmic_error_std**2, health.resistance_variance)
    # In a knee that sensitivity is small, but enough resistance would put the cell on the plateau beside it.
    gentler_slope_v = jnp.maximum(update.ocv_slope_v, t.min_widening_slope_v)
    by_resistance *= jnp.maximum(prediction.terms.slope() / gentler_slope_v, 1) ** 2
    # Ageing changes the SOC that belongs to a voltage, except at the two ends. No cell goes far beyond those.
    inside = jnp.clip(soc, 0, 1)
    by_shape = (t.shape_error * inside * (1 - inside) / soh) ** 2 * health.ageing_variance
    return by_capacity + by_resistance + by_shape + ((soc - inside) / 2) ** 2


def _elsewhere(state: CellState, closed_loop: Array, t: Tuning) -> Array:
    """Return the mean square error of SOC that comes from the chance that the primary hypothesis is wrong."""
    probability = state.filter.alternative_probability
    weight = jnp.maximum(probability, jnp.minimum(t.alternative_weight * probability, t.max_alternative_weight))
    # After a gap, or while a provisional reading's jump is pending, there is no alternative yet: SOC may be anywhere.
    is_pending = closed_loop & (state.step_gate.pending > 0) & state.history.is_provisional(t)
    anywhere = jnp.maximum(state.history.moved_probability, is_pending * t.provisional_step_probability)
    from_centre = state.filter.mean_of(SOC) - 1 / 2
    return weight * state.filter.alternative_excess() + anywhere * (UNIFORM_VARIANCE + from_centre**2)
