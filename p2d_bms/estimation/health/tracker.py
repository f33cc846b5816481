"""All that the health filter keeps of a cell, and how a new point changes it.

There are two hypotheses. At first the primary one says that the cell is as its file describes it, and the alternative
that it is a used cell of any age. Later the alternative stands for a sudden change, such as a replaced cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, each, jax, jnp, namespace, row, select
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation import kalman
from p2d_bms.estimation.health import curve_fit, process
from p2d_bms.estimation.health.points import Count, Observation, Point, Sums, appended
from p2d_bms.estimation.health.process import CURRENT_OFFSET, IN_ANODE, LOSSES, NEGATIVE_LOSS, RESISTANCE, by_state
from p2d_bms.estimation.health.summary import Estimate, diagonal, summarise
from p2d_bms.estimation.kalman import Gaussian, dot
from p2d_bms.estimation.soc.gaussian_sum import ALTERNATIVE, PRIMARY
from p2d_bms.estimation.tuning import EXPOSURE_BINS, POINTS, Tuning


class Health(NamedTuple):
    priors: Gaussian  # of each hypothesis, before the first of the points in use
    log_odds: Array  # of the alternative, before the first of those points
    recent_log_odds: Array  # their mean at the last few points
    means: Array  # of each hypothesis, at the newest point
    estimate: Estimate
    points: Point
    exposure: Array  # how many cycles have passed through each part of the SOC window of late
    in_use: Array = 0.0  # so many of the newest points are in use. The others have gone into the priors
    offset_std: Array = 0.0  # of the current sensor, as a C-rate
    passed: Count = Count()  # since the newest point
    sums: Sums = Sums()
    is_broken: Array = 1.0  # the count of charge has been broken since the newest point
    progress: Array = 0.0  # towards the next regular point
    recent_v: Array = 0.0  # the recent mean of the OCV that the measured voltage implies, or zero
    point_v: Array = 0.0  # that mean at the newest point
    cycles: Array = 0.0

    def without_points(self) -> Health:
        """Drop all that has not gone into the priors yet."""
        return self._replace(
            in_use=0.0, sums=Sums(), means=self.priors.mean, recent_log_odds=self.log_odds, is_broken=1.0
        )


def start(cell: Cell, t: Tuning) -> Health:
    new, used = process.prior(0.0, t.new_age_std, t), process.prior(t.used_age, t.used_age_std, t)
    new = kalman.add_noise(new, by_state({NEGATIVE_LOSS: t.new_negative_std, RESISTANCE: t.new_resistance_std}) ** 2)
    return from_priors(cell, new, used, t.used_probability, t)


def from_priors(cell: Cell, primary: Gaussian, alternative: Gaussian, probability: Array, t: Tuning) -> Health:
    priors, blank = _both(primary, alternative), np.zeros(POINTS)
    count, seen = (kind(*[blank] * len(kind._fields)) for kind in (Count, Observation))
    estimate = summarise(cell, priors, probability, t)[0]
    points = Point(count, seen, blank, blank)  # type: ignore[arg-type]
    return Health(
        priors, _log_odds(probability), _log_odds(probability), priors.mean, estimate, points, np.zeros(EXPOSURE_BINS)
    )


def after_sudden_change(primary: Gaussian, t: Tuning) -> Gaussian:
    return primary._replace(covariance=primary.covariance + process.unseen_ageing(t.used_age_std, t))


def _both(primary: Gaussian, alternative: Gaussian) -> Gaussian:
    return Gaussian._make(namespace(*pair).stack(pair) for pair in zip(primary, alternative, strict=True))


def _log_odds(probability: Array) -> Array:
    return namespace(probability).log(probability / (1 - probability))


def with_point(health: Health, point: Point, in_anode: Array, offset_std: Array, t: Tuning) -> Health:
    """`in_anode` is the model's lithium at the point, near which a broken count starts again."""
    place = jnp.clip(point.seen.soc, 0, 1) * (EXPOSURE_BINS - 1)
    near = jnp.maximum(1 - jnp.abs(place - np.arange(EXPOSURE_BINS)), 0.0)
    exposure = health.exposure * jnp.exp(-point.passed.wear / t.exposure_span)
    exposure += near * (point.passed.distance * (EXPOSURE_BINS - 1) / 2)
    point = point._replace(repeats=jnp.maximum(dot(near, exposure), 1.0))

    # The model's lithium follows from the last estimate of health, so it must be no evidence for the next one.
    anode, is_broken = by_state({IN_ANODE: 1.0}), health.is_broken
    priors = kalman.reset(health.priors, anode * is_broken, anode * point.repeats)
    priors = priors._replace(mean=priors.mean + anode * (is_broken * (in_anode - point.passed.charge)))
    counted = point.passed.net_charge(health.means[:, CURRENT_OFFSET])
    # The SOC filter weighs every place on a plateau, so the primary hypothesis always starts its fit from the model's.
    moved = jnp.where((is_broken > 0) | (np.arange(2) == PRIMARY), in_anode - health.means[:, IN_ANODE], counted)
    offset_std = jnp.maximum(offset_std, health.offset_std)
    return health._replace(
        priors=kalman.add_noise(priors, by_state({CURRENT_OFFSET: offset_std**2 - health.offset_std**2})),
        means=health.means + moved[:, None] * anode,
        points=appended(health.points, point),
        exposure=exposure,
        in_use=health.in_use + 1,
        offset_std=offset_std,
        is_broken=0.0,
    )


def updated(cell: Cell, health: Health, is_last: Array, t: Tuning) -> tuple[Health, Array]:
    """Fit both hypotheses to the points. Also return the ends of the SOC window.

    If no further point can join these, because `is_last` says so or there is no room, the results become the priors.
    """

    def fit(prior: Gaussian, guess: Array) -> curve_fit.Fit:
        return curve_fit.fit(cell, prior, guess, health.points, health.in_use, health.offset_std, t)

    posteriors, log_likelihoods = each(fit, health.priors, health.means)
    log_odds = health.log_odds + log_likelihoods[ALTERNATIVE] - log_likelihoods[PRIMARY]
    # The likelihood jumps with the places of linearisation, so the decision goes by the mean of the last few.
    recent = health.recent_log_odds + t.odds_learning * (log_odds - health.recent_log_odds)
    takes_over, both = (
        jnp.minimum(recent, log_odds) > _log_odds(t.used_takeover_probability),
        (posteriors, health.priors),
    )
    posteriors, priors = select(takes_over, jax.tree.map(lambda x: x[::-1], both), both)
    sign = jnp.where(takes_over, -1.0, 1.0)
    estimate, ends = summarise(cell, posteriors, 1 / (1 + jnp.exp(-sign * recent)), t)
    fitted = health._replace(
        priors=priors,
        log_odds=sign * health.log_odds,
        recent_log_odds=sign * recent,
        means=posteriors.mean,
        estimate=estimate,
    )
    closed = _with_useful_alternative(fitted._replace(priors=posteriors, log_odds=sign * log_odds, in_use=0.0), t)
    # A fit that has failed teaches nothing, and its points are dropped.
    failed, given_up = ~jnp.isfinite(log_odds + estimate.soh_variance), health.without_points()
    return select(failed, given_up, select(is_last | (health.in_use >= POINTS), closed, fitted)), ends


def _with_useful_alternative(health: Health, t: Tuning) -> Health:
    """An alternative that is refuted, or that has come to agree with the primary, gives way to a fresh one."""
    primary = row(health.priors, PRIMARY)
    fresh = after_sudden_change(primary, t)

    def risk(alternative: Gaussian, log_odds: Array) -> Array:
        """Return what it adds to the mean square error of the losses."""
        excess = (alternative.mean - primary.mean) ** 2 + diagonal(alternative.covariance - primary.covariance)
        return jnp.exp(log_odds) * excess[: len(LOSSES)].sum()

    priors, log_odds = _both(primary, fresh), _log_odds(t.replaced_probability)
    is_spent = risk(row(health.priors, ALTERNATIVE), health.log_odds) < risk(fresh, log_odds)
    return select(
        is_spent, health._replace(priors=priors, log_odds=log_odds, recent_log_odds=log_odds, means=priors.mean), health
    )
