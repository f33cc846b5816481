"""The Kalman filter's algebra, for one Gaussian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


def dot(a: Array, b: Array) -> Array:
    """The product along the last axis, of two vectors or of a matrix and a vector."""
    return jnp.sum(a * b, axis=-1)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b


def update(prior: Gaussian, cross: Array, innovation: Array, precision: Array) -> Gaussian:
    """Update by one measurement. `cross` is P hᵀ and `precision` is 1 / (h P hᵀ + R), so the gain is their product."""
    return Gaussian(prior.mean + cross * (precision * innovation), prior.covariance - outer(cross, cross) * precision)


def added_to_one(prior: Gaussian, which: Array, effects: Array, known: Array) -> Gaussian:
    """Add `effects` · state + `known` to the state where `which` is 1.

    The transition matrix is the identity plus one row, so the covariance needs no product of matrices.
    """
    cross = dot(prior.covariance, effects)
    cross += which * dot(cross, effects) / 2
    mean = prior.mean + which * (known + dot(prior.mean, effects))
    return Gaussian(mean, prior.covariance + outer(which, cross) + outer(cross, which))


def add_noise(prior: Gaussian, variances: Array) -> Gaussian:
    """Add independent noise to each state. This also takes a stack of Gaussians."""
    return prior._replace(covariance=prior.covariance + np.eye(len(variances)) * variances)


def reset(prior: Gaussian, which: Array, variances: Array) -> Gaussian:
    """Make the states where `which` is 1 zero and independent, with these variances. This also takes a stack."""
    kept = 1 - which
    return add_noise(Gaussian(prior.mean * kept, prior.covariance * outer(kept, kept)), variances * which)
