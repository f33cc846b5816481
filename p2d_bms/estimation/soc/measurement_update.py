"""The SOC filter's measurement update: how much one voltage counts, and what it does to the filter."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.estimation.kalman import dot
from p2d_bms.estimation.predict import Prediction
from p2d_bms.estimation.sensors.voltage_validity import Validity
from p2d_bms.estimation.soc import hypotheses, initial_polarisation, measurement, model_error
from p2d_bms.estimation.soc.gaussian_sum import PRIMARY, GaussianSum, updated_probability
from p2d_bms.estimation.soc.measurement import Innovation, Measurement, Terms
from p2d_bms.estimation.soc.members import Members
from p2d_bms.estimation.soc.process import EARLIER_LOAD, OCV_ERROR, SOC, TRANSIENT, VOLTAGE_OFFSET, by_state, mask
from p2d_bms.estimation.state import CellState, Design
from p2d_bms.estimation.tuning import UNIFORM_VARIANCE, Tuning
from p2d_bms.model.equilibrium import cell_ocv


class Update(NamedTuple):
    """What one voltage did, for the sensors' tests and for the integrity stage."""

    soc_correction: Array
    prior_soc_variance: Array
    taken_over: Array  # the alternative hypothesis has become the primary
    fits: Array  # some SOC explains the voltage. It has a meaning for a first one, and while SOC is unknown
    residual_v: Array  # the measured voltage less the one that the updated filter predicts
    unexplained_v: Array  # the same, if only SOC, the resistances and the currents may explain the voltage
    prediction_change_v: Array  # by how much the update has moved the predicted voltage
    unsettled_v: Array  # how far the model's voltage may be from the cell's, because it has just been moved or started
    ocv_slope_v: Array  # on the gentler side of the estimate, since the true SOC may lie there


def update_members(prior: Members, innovation: Innovation, share: Array, t: Tuning) -> tuple[Members, Array]:
    """Update each Kalman filter by this `share` of an independent reading. Also return their log-likelihoods.

    The noise follows Student's t, so an outlier gets less weight, but is never gated out.
    """
    volts, cross, state_variance, noise = innovation
    inflated = noise * (1 + volts**2 / (t.update_dof * (noise + state_variance)))
    posterior = prior.updated(cross, volts, share / (share * state_variance + inflated))
    total = noise + share * state_variance
    surprise = (t.likelihood_dof + 1) * jnp.log(1 + volts**2 / (t.likelihood_dof * total))
    return posterior, -(share * (surprise + jnp.log(noise)) + jnp.log(total / noise)) / 2


def update_sum(prior: GaussianSum, innovations: Innovation, share: Array, evidence: Array, t: Tuning) -> GaussianSum:
    """Update every member, and weigh the members and the hypotheses by their likelihoods.

    `evidence` is the power on the hypotheses' likelihood ratio.
    """
    members, log_likelihoods = update_members(prior.members, innovations, share, t)
    weights = prior.weights * (jnp.exp(log_likelihoods - log_likelihoods.max()) + 1e-30) + 1e-60  # none may reach zero
    primary, alternative = totals = weights.sum(axis=1)
    probability = updated_probability(prior.alternative_probability, (alternative / primary) ** evidence)
    return GaussianSum(members, weights / totals[:, None], probability)


def update(
    design: Design, state: CellState, prediction: Prediction, validity: Validity, volts: Array, closed_loop: Array
) -> tuple[CellState, Update]:
    """`volts` is the predicted voltage where none was measured."""
    t, history, terms = design.tuning, state.history, prediction.terms
    after_gap, stepped = history.gap_s > 0, validity.stepped & closed_loop
    state = select(after_gap, _with_unknown_past(design, state, terms), state)
    # A reading stands for the time since the last one. After a gap or a step, it is an independent reading.
    counts_s = jnp.maximum(history.since_voltage_s, (validity.is_first | validity.stepped) * t.noise_s) * validity.used
    share = jnp.minimum(counts_s / t.noise_s, 1.0)
    state = _update_by_load(design, state, prediction.drive.current_a, counts_s)
    jump_v = prediction.step_test.jump_v
    state, step_probability = select(stepped, hypotheses.after_voltage_step(design, state, jump_v), (state, 0.0))

    # The load may have come on, or changed, a moment before the first voltage.
    load_v2 = terms.ohmic**2 + state.initial_polarisation.loaded * terms.by_earlier_load**2
    start_noise = after_gap * t.start_noise_std**2 * load_v2
    sensor_noise = prediction.stuck_test.lag_v**2 + share * state.step_gate.noise_v2 / 2
    sensor_noise += validity.is_pending() * (2 * jump_v) ** 2
    m = Measurement(
        ocv=lambda soc: cell_ocv(design.model, state.model, soc - prediction.reading.soc),
        known_v=prediction.known_v,
        jacobian=measurement.jacobian(terms, design.typical_error_v),
        noise_variance=measurement.model_noise(terms, volts - prediction.voltage_v, t) + sensor_noise + start_noise,
    )
    prior = state.filter
    innovations = measurement.innovations(prior.members, m, volts, t)
    # While the cell's resistance is unknown, a voltage under load says little about whether SOC is elsewhere.
    by_resistance = state.health.estimate.resistance_variance * terms.ohmic**2
    evidence = t.alternative_evidence / (1 + by_resistance / terms.model_error**2)
    updated = select(validity.used, update_sum(prior, innovations, share, evidence, t), prior)

    sparse_s = t.reinitialise_readings * jnp.minimum(history.since_voltage_s, t.reinitialise_s)
    is_due = history.since_reinitialised_s >= jnp.maximum(t.reinitialise_s, sparse_s)
    reinitialised = validity.used & validity.is_accepted() & (is_due | validity.is_first | (step_probability > 0))
    updated, fits = jax.lax.cond(
        reinitialised,
        lambda: hypotheses.reinitialise(
            design, state, updated, innovations, step_probability, m, volts, validity.is_first
        ),
        lambda: (updated, jnp.bool_(True)),
    )
    updated, taken_over = hypotheses.take_over(updated, t.takeover_probability)

    before, after = prior.mean(), updated.mean()
    ocv_before, below, ocv, above = m.ocv(
        jnp.append(before[SOC], after[SOC] + t.slope_reach_soc * jnp.arange(-1.0, 2.0))
    )
    residual_v = volts - jnp.where(closed_loop, ocv + m.known_v + dot(m.jacobian, after), prediction.voltage_v)
    # An SOC that rests on provisional readings is checked again once they are no longer provisional.
    provisional = history.is_provisional(t)
    set_by_voltage = (history.soc_unknown > 0) | (taken_over & (validity.is_first | provisional))
    history = history._replace(
        soc_unknown=history.soc_unknown * ~(validity.readable & fits),
        starting=history.starting * ~validity.readable,
        moved_probability=history.moved_probability * ~validity.used,
        gap_s=0.0,
        readings=history.readings + validity.present,
        recheck_due=jnp.maximum(history.recheck_due * (provisional | ~reinitialised), set_by_voltage),
        since_voltage_s=history.since_voltage_s * ~validity.readable,
        since_reinitialised_s=history.since_reinitialised_s * ~reinitialised,
        ocv_v=ocv,
    )
    return state._replace(filter=updated, history=history), Update(
        soc_correction=after[SOC] - before[SOC],
        prior_soc_variance=prior.variance(SOC),
        taken_over=taken_over,
        fits=fits,
        residual_v=residual_v,
        unexplained_v=residual_v + dot(m.jacobian * mask(VOLTAGE_OFFSET, OCV_ERROR, TRANSIENT), after),
        prediction_change_v=ocv - ocv_before + dot(m.jacobian, after - before),
        unsettled_v=taken_over * 2 * terms.magnitude + jnp.sqrt(start_noise),
        ocv_slope_v=jnp.minimum(jnp.abs(ocv - below), jnp.abs(above - ocv)) / t.slope_reach_soc,
    )


def _with_unknown_past(design: Design, state: CellState, terms: Terms) -> CellState:
    """Reset the states that depend on the load before this sample. At a start, the hysteresis is unknown too."""
    t = design.tuning
    variances = {
        EARLIER_LOAD: initial_polarisation.prior_variance(state.initial_polarisation, t),
        TRANSIENT: (t.start_transient_std * terms.polarisation) ** 2,
    }
    members = state.filter.members.reset(mask(*variances), by_state(variances))
    # The cell is anywhere between its two branches. The OCV's error is counted in multiples of the model error.
    gap_v = sum(model_error.hysteresis_gaps_v(design.model.cell)) * design.typical_error_v / terms.model_error
    branch = by_state({OCV_ERROR: UNIFORM_VARIANCE * gap_v**2 * state.history.starting})
    return state._replace(filter=state.filter._replace(members=members.with_noise(branch)))


def _update_by_load(design: Design, state: CellState, current_a: Array, counts_s: Array) -> CellState:
    """Take the present load as a measurement of the earlier one. The alternative hypothesis does not assume so."""

    def updated() -> tuple[initial_polarisation.InitialPolarisation, GaussianSum]:
        initial, multiple, precision = initial_polarisation.measure_load(
            design.model, state.model, state.initial_polarisation, current_a, counts_s, design.tuning
        )
        prior, precision = state.filter.members, precision * (jnp.arange(2) == PRIMARY)[:, None]
        cross, innovation = prior.row(EARLIER_LOAD), multiple - prior.mean[EARLIER_LOAD]
        members = prior.updated(cross, innovation, precision / (1 + precision * cross[EARLIER_LOAD]))
        return initial, state.filter._replace(members=members)

    is_relevant = initial_polarisation.relevance(state.initial_polarisation, design.tuning) > 1 / 100
    initial, both = jax.lax.cond(is_relevant, updated, lambda: (state.initial_polarisation, state.filter))
    return state._replace(initial_polarisation=initial, filter=both)
