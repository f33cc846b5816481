"""The alternative hypothesis: when it is reinitialised, how probable it is beforehand, and when it takes over."""

from __future__ import annotations

from functools import partial

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.estimation.kalman import Gaussian, dot, reset
from p2d_bms.estimation.soc.gaussian_sum import ALTERNATIVE, PRIMARY, GaussianSum, updated_probability
from p2d_bms.estimation.soc.grid_posterior import Posterior, blank, posterior
from p2d_bms.estimation.soc.measurement import Innovation, Measurement
from p2d_bms.estimation.soc.process import (
    OCV_ERROR,
    SOC,
    TRANSIENT,
    UNMEASURED_CURRENT,
    VOLTAGE_OFFSET,
    by_state,
    mask,
)
from p2d_bms.estimation.state import CellState, Design


def after_voltage_step(design: Design, state: CellState, step_v: Array) -> tuple[CellState, Array]:
    """Explain a step of the voltage that the current's reading does not.

    Its cause is a fault of the voltage sensor, a current that was not measured, or another SOC. This adds variance to
    the states for the first two, and returns the probability of the third.
    """
    t, gate, provisional = design.tuning, state.step_gate, state.history.is_provisional(design.tuning)
    held = ~provisional & state.held_current.could_explain(step_v, gate.pending_s, gate.since_s, t)
    detected, is_elsewhere = state.held_current.detect(t)
    known = held & ~is_elsewhere & (state.held_current.detected > 0)
    sensor_v = jnp.where(held, jnp.minimum(jnp.abs(step_v), t.small_step_v), step_v)
    deviations = {
        SOC: (held & ~known) * t.unmeasured_std_soc,
        UNMEASURED_CURRENT: held * step_v / design.pulse_v,
        VOLTAGE_OFFSET: (~provisional & ~known) * sensor_v,
    }
    members = state.filter.members.reset(mask(UNMEASURED_CURRENT) * (held & is_elsewhere), design.stationary())
    state = state._replace(
        filter=state.filter._replace(members=members.with_noise(by_state(deviations) ** 2)),
        held_current=select(held, detected, state.held_current),
    )
    by_size = t.step_probability * step_v**2 / (step_v**2 + t.small_step_v**2)
    return state, jnp.where(provisional, t.provisional_step_probability, ~held * by_size)


def _fresh_alternative(design: Design, state: CellState) -> Gaussian:
    """It shares what has been learned of the cell, but none of the errors that a wrong SOC would have caused.

    It is centred on the last alternative's SOC, because a step of the voltage may be a return to that.
    """
    t, primary, last = design.tuning, state.filter.merged(), state.filter.merged(ALTERNATIVE)
    unmeasured = primary.covariance[UNMEASURED_CURRENT, UNMEASURED_CURRENT] + primary.mean[UNMEASURED_CURRENT] ** 2
    variances = {
        SOC: last.covariance[SOC, SOC],
        UNMEASURED_CURRENT: state.held_current.detected * unmeasured,
        TRANSIENT: primary.covariance[TRANSIENT, TRANSIENT] + (t.transient_std * state.history.magnitude_v) ** 2,
    }
    own = mask(SOC, UNMEASURED_CURRENT, VOLTAGE_OFFSET, OCV_ERROR, TRANSIENT)
    mean, covariance = reset(primary, own, design.stationary() + by_state(variances))
    return Gaussian(mean + by_state({SOC: last.mean[SOC]}), covariance)


def reinitialise(
    design: Design,
    state: CellState,
    updated: GaussianSum,
    innovations: Innovation,
    step_probability: Array,
    m: Measurement,
    voltage: Array,
    is_first: Array,
) -> tuple[GaussianSum, Array]:
    """Try a fresh alternative, and split the primary anew if its members are too wide.

    Also return whether any SOC fits, which is found out only for a first voltage or while SOC is unknown.
    `state` has the filter before this voltage, and `updated` is the filter after its ordinary update.
    `step_probability` is zero unless the voltage has made a step.
    """
    t, history, prior, stepped = design.tuning, state.history, state.filter, step_probability > 0
    split = (prior.member_variance(SOC) > t.max_member_std**2) | (history.starting + history.soc_unknown > 0)
    priors = jax.tree.map(lambda *both: jnp.stack(both), prior.merged(), _fresh_alternative(design, state))
    uniform = jnp.stack([history.soc_unknown, jnp.where(stepped, 1 / 2, 1.0)])

    def on_the_grid(gaussian: Gaussian, share: Array, is_needed: Array) -> Posterior:
        return jax.lax.cond(is_needed, lambda: posterior(gaussian, share, m, voltage, design.lowest_soc, t), blank)

    fresh = each(on_the_grid, priors, uniform, jnp.stack([split | is_first, True]))

    variances, dof = (innovations.state_variance + innovations.noise_variance)[PRIMARY], t.likelihood_dof
    densities = (1 + innovations.volts[PRIMARY] ** 2 / (dof * variances)) ** (-(dof + 1) / 2) / jnp.sqrt(variances)
    of_primary = jnp.where(split, fresh.log_likelihood[PRIMARY], jnp.log(dot(prior.weights[PRIMARY], densities)))
    recheck = t.gap_probability * history.recheck_due * ~history.is_provisional(t)
    for_cause = jnp.maximum(history.moved_probability, recheck) + history.starting * t.wrong_start_probability
    max_ratio = jnp.where(for_cause > 0, 1e80, t.max_routine_ratio)
    ratio = jnp.minimum(jnp.exp(fresh.log_likelihood[ALTERNATIVE] - of_primary), max_ratio)
    # After a step the voltage is no further evidence, since a sensor's fault would explain it as well as another SOC.
    probability = jnp.where(stepped, step_probability, updated_probability(for_cause + t.routine_probability, ratio))
    candidate = GaussianSum(fresh.as_members(), fresh.weights, probability * fresh.fits[ALTERNATIVE])

    def with_fresh(primary: Array, alternative: Array) -> GaussianSum:
        is_fresh = jnp.stack([primary, alternative])[:, None]
        members, weights = jax.tree.map(partial(jnp.where, is_fresh), candidate[:2], updated[:2])
        return GaussianSum(members, weights, jnp.where(alternative, candidate[2], updated[2]))

    # Of the two alternatives, keep the one that adds more to the mean square error of SOC. A probable one that has
    # come to agree with the primary would only stand in the way of others.
    matters_more = with_fresh(jnp.bool_(False), jnp.bool_(True)).alternative_risk() > updated.alternative_risk()
    return with_fresh(split, stepped | matters_more), fresh.fits.any()


def take_over(both: GaussianSum, threshold: Array) -> tuple[GaussianSum, Array]:
    """Swap the hypotheses if the alternative has become that probable. Also return whether it has."""
    wins = both.alternative_probability > threshold
    members, weights = jax.tree.map(lambda x: jnp.flip(x, -2), (both.members, both.weights))
    return select(wins, GaussianSum(members, weights, 1 - both.alternative_probability), both), wins
