"""The SOC filter's estimate: two hypotheses, each a weighted sum of Kalman filters, which are called its members.

The primary hypothesis gives the estimate. Its members keep the SOCs of a plateau apart until the voltage decides,
where a single filter would settle early. The alternative hypothesis says that SOC is somewhere else altogether.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation.kalman import Gaussian, dot
from p2d_bms.estimation.soc.members import Members, for_all, outer, packed, unpacked
from p2d_bms.estimation.soc.process import SOC
from p2d_bms.estimation.tuning import MEMBERS

PRIMARY, ALTERNATIVE = range(2)


class GaussianSum(NamedTuple):
    members: Members
    weights: Array  # of the members. Those of each hypothesis add up to one
    alternative_probability: Array

    def merged(self, hypothesis: int = PRIMARY) -> Gaussian:
        """Return the one Gaussian that has the mean and covariance of this hypothesis."""
        mean = self.mean(hypothesis)
        apart = self.members.mean[:, hypothesis] - mean[:, None]
        covariance = dot(self.members.covariance[:, hypothesis] + outer(apart, apart), self.weights[hypothesis])
        return Gaussian(mean, unpacked(covariance))

    def mean(self, hypothesis: int = PRIMARY) -> Array:
        return dot(self.members.mean[:, hypothesis], self.weights[hypothesis])

    def mean_of(self, state: int, hypothesis: int = PRIMARY) -> Array:
        return dot(self.members.mean[state, hypothesis], self.weights[hypothesis])

    def variance(self, state: int, hypothesis: int = PRIMARY) -> Array:
        means, weights = self.members.mean[state, hypothesis], self.weights[hypothesis]
        return dot(
            weights, self.members.entry(state, state)[hypothesis] + (means - self.mean_of(state, hypothesis)) ** 2
        )

    def member_variance(self, *states: int) -> Array:
        """Return the variance of the sum of these states within a typical member of the primary hypothesis."""
        return dot(self.weights[PRIMARY], sum(self.members.entry(i, j)[PRIMARY] for i in states for j in states))

    def alternative_excess(self) -> Array:
        """Return how much larger the mean square error of the primary's SOC is if the alternative is true."""
        apart = self.mean_of(SOC, ALTERNATIVE) - self.mean_of(SOC)
        return jnp.maximum(self.variance(SOC, ALTERNATIVE) + apart**2 - self.variance(SOC), 0.0)

    def alternative_risk(self) -> Array:
        """Return what the alternative adds to the mean square error of SOC."""
        return self.alternative_probability * self.alternative_excess()

    def soc_range(self, sigmas: Array, min_probability: Array) -> tuple[Array, Array]:
        """Return the lowest and highest SOC that any member of at least this probability reaches."""
        socs, reach = self.members.mean[SOC], sigmas * jnp.sqrt(self.members.entry(SOC, SOC))
        hypotheses = jnp.stack([1 - self.alternative_probability, self.alternative_probability])
        counts = self.weights * hypotheses[:, None] >= min_probability
        return jnp.where(counts, socs - reach, jnp.inf).min(), jnp.where(counts, socs + reach, -jnp.inf).max()

    def shifted(self, changes: Array) -> GaussianSum:
        return self._replace(members=self.members.shifted(changes))

    def regressed(self, state: int, change: Array) -> GaussianSum:
        """Change the mean of one state. The states that are correlated with it move too."""
        return self.shifted(self.members.row(state) * (change / self.members.entry(state, state)))


def start(prior: Gaussian) -> GaussianSum:
    alike = (jnp.broadcast_to(for_all(x), (len(x), 2, MEMBERS)) for x in (prior.mean, packed(prior.covariance)))
    return GaussianSum(Members(*alike), jnp.full((2, MEMBERS), 1 / MEMBERS), 0.0)


def updated_probability(probability: Array, likelihood_ratio: Array) -> Array:
    """Apply Bayes' rule. The result stays below one, so that the other hypothesis can still recover."""
    odds = probability / (1 - probability) * likelihood_ratio
    return jnp.minimum(odds / (1 + odds), 1 - 1e-9)
