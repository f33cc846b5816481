"""The Kalman filter's algebra, for one Gaussian."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


def dot(a: Array, b: Array) -> Array:
    """Along the last axis: of two vectors, or of a matrix and a vector."""
    return jnp.sum(a * b, axis=-1)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b


def observe(prior: Gaussian, cross: Array, residual: Array, precision: Array) -> Gaussian:
    """The update by one measurement. `cross` is P hᵀ, and `precision` is 1 / (h P hᵀ + R), which may be zero."""
    return Gaussian(prior.mean + cross * (precision * residual), prior.covariance - outer(cross, cross) * precision)


def widened(prior: Gaussian, variances: Array) -> Gaussian:
    """With independent noise added. Also takes a stack of Gaussians."""
    return prior._replace(covariance=prior.covariance + jnp.eye(len(variances)) * variances)


def forget(prior: Gaussian, which: Array, variances: Array) -> Gaussian:
    """The states where `which` is 1 start again: zero, independent, and with these variances. Also takes a stack."""
    kept = 1 - which
    return widened(Gaussian(prior.mean * kept, prior.covariance * outer(kept, kept)), variances * which)


def merge(stack: Gaussian, weights: Array) -> Gaussian:
    """The one Gaussian with the mean and covariance of a mixture."""
    mean = (weights[:, None] * stack.mean).sum(axis=0)
    apart = stack.mean - mean
    return Gaussian(
        mean, (weights[:, None, None] * (stack.covariance + apart[:, :, None] * apart[:, None])).sum(axis=0)
    )
