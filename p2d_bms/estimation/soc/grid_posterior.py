"""From one wide Gaussian and a voltage to a mixture of narrow ones.

Given SOC, the measurement is linear. So the posterior is worked out on a grid of SOC, where no shape of the rest
voltage can mislead it, and is then cut into slices.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jnp
from p2d_bms.estimation.kalman import Gaussian, dot, observe, outer
from p2d_bms.estimation.soc.measurement import Measurement, linearise
from p2d_bms.estimation.soc.process import SOC

MEMBERS = 6
_SOC_RANGE = (-0.02, 1.002)
_POINTS = 401
_OVERLAP = 3.0  # each slice's variance is widened by this, so that the mixture has no holes
_FITS = 30.0  # squared standard deviations between a voltage and the nearest that the prior allows


class Spread(NamedTuple):
    """Each member's covariance is a common one, plus what its own slice of SOC adds along its ridge."""

    means: Array
    common: Array
    ridges: Array
    weights: Array
    log_density: Array  # of the voltage under the prior, but for √(2π)
    fits: Array

    def members(self) -> Gaussian:
        """Also of a stack."""
        own = self.ridges[..., :, None] * self.ridges[..., None, :]
        return Gaussian(self.means, self.common[..., None, :, :] + own)


def spread(prior: Gaussian, anywhere: Array, m: Measurement, voltage: Array) -> Spread:
    """With the probability `anywhere`, SOC is not the prior's, but is equally likely to have any value."""
    centre, variance = jnp.clip(prior.mean[SOC], *_SOC_RANGE), prior.covariance[SOC, SOC]
    reach = jnp.where(anywhere > 0, 2.0, 6 * jnp.sqrt(variance))
    low, high = jnp.clip(centre - reach, *_SOC_RANGE), jnp.clip(centre + reach, *_SOC_RANGE)
    spacing = (high - low) / (_POINTS - 1)
    socs = low + spacing * jnp.arange(float(_POINTS))

    # Given SOC, the state has the mean `prior.mean + along (SOC - centre)`, and this covariance.
    along = prior.covariance[SOC] / variance
    given = Gaussian(prior.mean - along * prior.mean[SOC], prior.covariance - outer(along, along) * variance)
    cross = dot(given.covariance, m.slopes)
    unsure = dot(cross, m.slopes) + m.noise
    implied_v = voltage - m.added - dot(prior.mean, m.slopes)
    residuals = implied_v - m.rest_voltage(socs) - dot(along, m.slopes) * (socs - prior.mean[SOC])

    # Where the curve is steep, the residual can pass through zero between two points.
    blurred = unsure + jnp.diff(residuals, append=residuals[-1:]) ** 2 / 4
    resolved = variance + spacing**2
    bell = jnp.exp(-((socs - centre) ** 2) / (2 * resolved))
    log_prior = jnp.log((1 - anywhere) * bell / bell.sum() + anywhere / _POINTS + 1e-300)
    log_joint = log_prior - (residuals**2 / blurred + jnp.log(blurred)) / 2
    fits = (residuals**2 / blurred - 2 * log_prior).min() + 2 * log_prior.max() < _FITS
    density = jnp.exp(log_joint - log_joint.max()) + 1e-30
    log_density = log_joint.max() + jnp.log(density.sum())

    # Each member takes an equal slice of the density's square root, which reaches further into the tails.
    root = jnp.sqrt(density)
    upper = jnp.cumsum(root)

    def member(place: Array) -> tuple[Array, Array, Array]:
        first, last = upper[-1] * place / MEMBERS, upper[-1] * (place + 1) / MEMBERS
        mass = jnp.maximum(jnp.minimum(upper, last) - jnp.maximum(upper - root, first), 0) * root
        weight = mass.sum()
        soc = dot(mass, socs) / weight
        width = _OVERLAP * dot(mass, (socs - soc) ** 2) / weight + spacing**2
        residual = jnp.clip(dot(mass, residuals) / weight, -3 * jnp.sqrt(unsure), 3 * jnp.sqrt(unsure))
        mean = given.mean + cross * (residual / unsure) + along * soc
        ridge = along - cross / unsure * (linearise(m.rest_voltage, soc, width, implied_v)[1] + dot(along, m.slopes))
        return mean, ridge * jnp.sqrt(width), weight

    means, ridges, weights = each(member, jnp.arange(float(MEMBERS)))
    common = observe(given, cross, 0.0, 1 / unsure).covariance
    return Spread(means, common, ridges, weights / weights.sum(), log_density, fits)
