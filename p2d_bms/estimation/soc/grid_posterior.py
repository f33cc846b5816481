"""Splitting one wide Gaussian, given a voltage, into a sum of narrow ones.

Given SOC, the measurement is linear. So the posterior is evaluated on a grid of SOC, where no shape of the OCV can
mislead it, and is then cut into one slice for each member.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jnp
from p2d_bms.estimation import kalman
from p2d_bms.estimation.kalman import Gaussian, dot, outer
from p2d_bms.estimation.soc import members
from p2d_bms.estimation.soc.measurement import Measurement, linearise
from p2d_bms.estimation.soc.process import SOC
from p2d_bms.estimation.tuning import GRID_POINTS, MEMBERS, Tuning


class Posterior(NamedTuple):
    """Each member's covariance is a common one, plus the outer product of a vector for its own slice of SOC."""

    means: Array
    common_covariance: Array
    slice_vectors: Array
    weights: Array
    log_likelihood: Array  # of the voltage under the prior, without the factor √(2π)
    fits: Array  # some SOC that the prior allows explains the voltage

    def as_members(self) -> members.Members:
        """This takes a stack of one posterior for each hypothesis."""
        means, vectors = (jnp.moveaxis(x, -1, 0) for x in (self.means, self.slice_vectors))
        common = members.packed(jnp.moveaxis(self.common_covariance, 0, -1))
        return members.Members(means, common[..., None] + members.outer(vectors, vectors))


def blank() -> Posterior:
    """Return a stand-in for a posterior that is not needed."""
    vectors, matrix = jnp.zeros((MEMBERS, members.STATES)), jnp.zeros((members.STATES, members.STATES))
    return Posterior(vectors, matrix, vectors, jnp.zeros(MEMBERS), 0.0, False)


def posterior(
    prior: Gaussian, uniform: Array, m: Measurement, voltage: Array, lowest_soc: float, t: Tuning
) -> Posterior:
    """With the probability `uniform`, SOC does not follow the prior, but is equally likely to have any value."""
    ends = lowest_soc - t.below_empty_soc, t.max_grid_soc
    centre, variance = jnp.clip(prior.mean[SOC], *ends), prior.covariance[SOC, SOC]
    reach = jnp.where(uniform > 0, jnp.inf, 6 * jnp.sqrt(variance))
    low, high = jnp.clip(centre - reach, *ends), jnp.clip(centre + reach, *ends)
    spacing = (high - low) / (GRID_POINTS - 1)
    socs = low + spacing * jnp.arange(float(GRID_POINTS))

    # Given SOC, the state has the mean `given.mean + regression * SOC`, and the covariance of `given`.
    regression = prior.covariance[SOC] / variance
    given = Gaussian(
        prior.mean - regression * prior.mean[SOC], prior.covariance - outer(regression, regression) * variance
    )
    cross = dot(given.covariance, m.jacobian)
    innovation_variance = dot(cross, m.jacobian) + m.noise_variance
    implied_v = voltage - m.known_v - dot(prior.mean, m.jacobian)
    innovations = implied_v - m.ocv(socs) - dot(regression, m.jacobian) * (socs - prior.mean[SOC])

    # Where the OCV is steep, the innovation can pass through zero between two points, so their spacing adds variance.
    blurred = innovation_variance + jnp.diff(innovations, append=innovations[-1:]) ** 2 / 4
    bell = jnp.exp(-((socs - centre) ** 2) / (2 * (variance + spacing**2)))
    log_prior = jnp.log((1 - uniform) * bell / bell.sum() + uniform / GRID_POINTS + 1e-300)
    log_joint = log_prior - (innovations**2 / blurred + jnp.log(blurred)) / 2
    fits = (innovations**2 / blurred - 2 * log_prior).min() + 2 * log_prior.max() < t.max_fit_sigmas**2
    density = jnp.exp(log_joint - log_joint.max()) + 1e-30
    log_likelihood = log_joint.max() + jnp.log(density.sum())

    # Each member takes an equal slice of the density's square root, which reaches further into the tails.
    root = jnp.sqrt(density)
    upper = jnp.cumsum(root)

    def member(place: Array) -> tuple[Array, Array, Array]:
        first, last = upper[-1] * place / MEMBERS, upper[-1] * (place + 1) / MEMBERS
        mass = jnp.maximum(jnp.minimum(upper, last) - jnp.maximum(upper - root, first), 0) * root
        weight = mass.sum()
        soc = dot(mass, socs) / weight
        soc_variance = t.member_overlap * dot(mass, (socs - soc) ** 2) / weight + spacing**2
        bound = 3 * jnp.sqrt(innovation_variance)  # so that the error states do not absorb a voltage that fits no SOC
        innovation = jnp.clip(dot(mass, innovations) / weight, -bound, bound)
        mean = given.mean + cross * (innovation / innovation_variance) + regression * soc
        slope = linearise(m.ocv, soc, soc_variance, implied_v, t)[1] + dot(regression, m.jacobian)
        return mean, (regression - cross / innovation_variance * slope) * jnp.sqrt(soc_variance), weight

    means, slice_vectors, weights = each(member, jnp.arange(float(MEMBERS)))
    common = kalman.update(given, cross, 0.0, 1 / innovation_variance).covariance
    return Posterior(means, common, slice_vectors, weights / weights.sum(), log_likelihood, fits)
