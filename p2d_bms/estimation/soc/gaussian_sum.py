"""The SOC filter's belief: two hypotheses, each a mixture of Kalman filters.

The believed hypothesis gives the estimate. Its members keep the SOCs of a plateau alive until the voltage decides,
where a single filter would settle early. The rival says that SOC is somewhere else altogether. It is drawn anew
whenever a fresh one would be more probable, gathers evidence for as long as it lives, and takes over when it wins.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from p2d_bms.arrays import Array, each, jax, jnp, row, select
from p2d_bms.estimation.kalman import Gaussian, dot, forget, merge
from p2d_bms.estimation.soc import measurement
from p2d_bms.estimation.soc.grid_posterior import MEMBERS, spread
from p2d_bms.estimation.soc.measurement import Innovation, Measurement
from p2d_bms.estimation.soc.process import ENTANGLED, SOC, by_state, chosen
from p2d_bms.estimation.tuning import Tuning

BELIEVED, RIVAL = range(2)
_TAKES_OVER = 0.6  # more than a half, so that two even hypotheses don't take turns
_AGREES = 2.5  # a ratio of mean square errors
_LEAST_WEIGHT = 1e-30
_SURPRISE_TAILS = 10.0


class Bank(NamedTuple):
    members: Gaussian  # as (hypothesis, member, ...)
    weights: Array  # each hypothesis's sum to one
    rival: Array  # its probability


def start(prior: Gaussian) -> Bank:
    members = jax.tree.map(lambda x: jnp.broadcast_to(x, (2, MEMBERS, *x.shape)), prior)
    return Bank(members, jnp.full((2, MEMBERS), 1 / MEMBERS), 0.0)


def for_members(function: Callable[..., object]) -> Callable[..., Array]:
    return jax.vmap(jax.vmap(function))


def mapped(bank: Bank, function: Callable[[Gaussian], Gaussian]) -> Bank:
    return bank._replace(members=for_members(function)(bank.members))


def merged(bank: Bank, hypothesis: int = BELIEVED) -> Gaussian:
    return merge(row(bank.members, hypothesis), bank.weights[hypothesis])


def mean(bank: Bank, hypothesis: int = BELIEVED) -> Array:
    return dot(bank.members.mean[hypothesis].T, bank.weights[hypothesis])


def variance(bank: Bank, state: int, hypothesis: int = BELIEVED) -> Array:
    (means, covariances), weights = row(bank.members, hypothesis), bank.weights[hypothesis]
    return dot(weights, covariances[:, state, state] + (means[:, state] - dot(weights, means[:, state])) ** 2)


def variance_of_sum(bank: Bank, one: int, other: int) -> Array:
    """Within a typical believed member."""
    own = bank.members.covariance[BELIEVED]
    return dot(bank.weights[BELIEVED], own[:, one, one] + 2 * own[:, one, other] + own[:, other, other])


def moved_by(bank: Bank, changes: Array) -> Bank:
    return bank._replace(members=bank.members._replace(mean=bank.members.mean + changes))


def without_soc(bank: Bank, soc: Array, soc_variance: float, usual: Array) -> Bank:
    """Forget SOC, and the errors that a wrong one would have caused."""
    mean, covariance = forget(merged(bank), chosen(*ENTANGLED), usual + by_state({SOC: soc_variance}))
    return start(Gaussian(mean + by_state({SOC: soc}), covariance))


def soc_error(bank: Bank) -> Array:
    """The mean square error of the believed SOC, over both hypotheses."""
    apart = mean(bank, RIVAL)[SOC] - mean(bank)[SOC]
    own = variance(bank, SOC)
    return own + bank.rival * jnp.maximum(variance(bank, SOC, RIVAL) + apart**2 - own, 0.0)


def member_width(bank: Bank) -> Array:
    """The deviation of SOC within a typical believed member."""
    return jnp.sqrt(dot(bank.weights[BELIEVED], bank.members.covariance[BELIEVED, :, SOC, SOC]))


def soc_range(bank: Bank, sigmas: Array, least: float) -> tuple[Array, Array]:
    """As far as any member reaches whose probability is at least `least`."""
    socs, reach = bank.members.mean[..., SOC], sigmas * jnp.sqrt(bank.members.covariance[..., SOC, SOC])
    counts = bank.weights * jnp.stack([1 - bank.rival, bank.rival])[:, None] >= least
    return jnp.where(counts, socs - reach, jnp.inf).min(), jnp.where(counts, socs + reach, -jnp.inf).max()


def innovations(bank: Bank, m: Measurement, voltage: Array, t: Tuning) -> Innovation:
    return for_members(lambda member: measurement.innovation(member, m, voltage, t))(bank.members)


def correct(bank: Bank, new: Innovation, share: Array, t: Tuning) -> Bank:
    members, fit = for_members(lambda member, own: measurement.correct(member, own, share, t))(bank.members, new)
    weights = bank.weights * (jnp.exp(fit - fit.max()) + _LEAST_WEIGHT) + _LEAST_WEIGHT**2
    believed, rival = totals = weights.sum(axis=1)
    odds = bank.rival / (1 - bank.rival) * (rival / believed) ** t.rival_evidence
    return Bank(members, weights / totals[:, None], _probability(odds))


def _probability(odds: Array) -> Array:
    return jnp.minimum(odds / (1 + odds), 1 - 1e-9)


class Challenge(NamedTuple):
    """A rival to draw, and how much to make of it."""

    prior: Gaussian
    anywhere: Array  # the probability that its SOC is not even the prior's
    chance: Array  # its probability before the voltage is seen
    least: Array  # bounds on the logarithm of the likelihood ratio that this one voltage may give it
    most: Array
    insists: Array  # it replaces even a more probable rival
    patient: Array  # it leaves one that agrees, since their histories may yet part them


class Renewal(NamedTuple):
    """Whether to spread the believed members anew, and whether over all SOCs."""

    wanted: Array
    anywhere: Array


def renew(
    before: Bank, after: Bank, new: Innovation, renewal: Renewal, challenge: Challenge, m: Measurement, voltage: Array
) -> tuple[Bank, Array]:
    """`before` and `after` are the bank around its correction by this voltage. Also return whether any SOC fits."""
    priors = jax.tree.map(lambda *both: jnp.stack(both), merged(before), challenge.prior)
    anywhere = jnp.stack([renewal.anywhere * 1.0, challenge.anywhere])
    drawn = each(lambda prior, chance: spread(prior, chance, m, voltage), priors, anywhere)

    residual, unsure = new.residual[BELIEVED], (new.explained + new.noise)[BELIEVED]
    densities = (1 + residual**2 / (_SURPRISE_TAILS * unsure)) ** (-(_SURPRISE_TAILS + 1) / 2) / jnp.sqrt(unsure)
    expected = jnp.where(renewal.wanted, drawn.log_density[BELIEVED], jnp.log(dot(before.weights[BELIEVED], densities)))
    ratio = jnp.exp(jnp.clip(drawn.log_density[RIVAL] - expected, challenge.least, challenge.most))
    rival = _probability(challenge.chance / (1 - challenge.chance) * ratio) * drawn.fits[RIVAL]

    # A rival that has come to agree with the believed hypothesis only stands in the way of others.
    agrees = ~challenge.patient & (soc_error(after._replace(rival=1.0)) < _AGREES * variance(after, SOC))
    replaced = jnp.stack([renewal.wanted, challenge.insists | agrees | (rival > after.rival)])
    members, weights = jax.vmap(select)(replaced, (drawn.members(), drawn.weights), (after.members, after.weights))
    return Bank(members, weights, jnp.where(replaced[RIVAL], rival, after.rival)), drawn.fits.any()


def settle(bank: Bank) -> tuple[Bank, Array]:
    """Let a rival that has won take over. Also return whether one did."""
    wins = bank.rival > _TAKES_OVER
    members, weights = jax.tree.map(lambda x: x[::-1], (bank.members, bank.weights))
    return select(wins, Bank(members, weights, 1 - bank.rival), bank), wins
