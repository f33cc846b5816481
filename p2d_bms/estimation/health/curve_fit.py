"""Fitting the health filter's state to the latest points, as an iterated extended Kalman filter.

Each iteration starts again from the prior, and linearises every point at the last result. So a knee that the newest
point has reached also puts right what was made of the earlier ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jax, jnp, row
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation import kalman
from p2d_bms.estimation.health import process
from p2d_bms.estimation.health.measurement import Linearised, linearise
from p2d_bms.estimation.health.points import Point
from p2d_bms.estimation.health.process import CURRENT_OFFSET, IN_ANODE, LOSSES, RESISTANCE, by_state
from p2d_bms.estimation.kalman import Gaussian, dot
from p2d_bms.estimation.tuning import POINTS, Tuning


class Fit(NamedTuple):
    posterior: Gaussian  # at the newest point
    log_likelihood: Array  # of all the points


def fit(cell: Cell, prior: Gaussian, guess: Array, points: Point, in_use: Array, offset_std: Array, t: Tuning) -> Fit:
    """Fit the last `in_use` points. `guess` is the state at the newest of them."""
    is_used = np.arange(POINTS) >= POINTS - in_use

    def iterate(carry: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        last = carry[0].posterior.mean
        charges = is_used * points.passed.net_charge(last[CURRENT_OFFSET])

        def take(index: Array, carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
            point, still_to_come = row(points, index), carry[1] - charges[index]
            predicted = carry[0]._replace(posterior=process.predict(carry[0].posterior, point.passed, offset_std, t))
            here = last - by_state({IN_ANODE: still_to_come})
            return _updated(predicted, here, linearise(cell, here, point, t), 1 / point.repeats, t), still_to_come

        found = jax.lax.fori_loop(jnp.int32(POINTS - in_use), POINTS, take, (Fit(prior, 0.0), charges.sum()))[0]
        mean = _within_bounds(found.posterior, t)
        moved = jnp.abs(by_state(dict.fromkeys((*LOSSES, IN_ANODE), 1.0)) * (mean - last)).max()
        return found._replace(posterior=found.posterior._replace(mean=mean)), carry[1] + 1, moved

    def goes_on(carry: tuple[Fit, Array, Array]) -> Array:
        _, iterations, moved = carry
        return (iterations < t.max_fit_iterations) & (moved > t.fit_tolerance)

    result: Fit = jax.lax.while_loop(goes_on, iterate, (Fit(prior._replace(mean=guess), 0.0), 0.0, jnp.inf))[0]
    return result


def _updated(before: Fit, linearised_at: Array, m: Linearised, share: Array, t: Tuning) -> Fit:
    """The innovation follows Student's t, so a point that the model can't explain counts for little.

    The point is this `share` of an independent one. The noise depends on the hypothesis, and its density counts by that
    share too. Otherwise every repeated cycle would favour the hypothesis with less noise, however well the other fits.
    """
    prior, dof = before.posterior, t.point_dof
    innovation, cross = m.residual_v - dot(m.jacobian, prior.mean - linearised_at), dot(prior.covariance, m.jacobian)
    variance = dot(cross, m.jacobian) + m.noise_variance
    surprise = 1 + innovation**2 / (dof * variance)
    posterior = kalman.update(prior, cross, innovation, 1 / (variance * jnp.maximum(surprise * dof / (dof + 1), 1.0)))
    cost = (dof + 1) * jnp.log(surprise) + jnp.log(variance / m.noise_variance) + share * jnp.log(m.noise_variance)
    return Fit(posterior, before.log_likelihood - cost / 2)


def _within_bounds(state: Gaussian, t: Tuning) -> Array:
    """Return the mean with each loss and the resistance within its bounds. States that are correlated move too."""
    mean, bounds = state.mean, dict.fromkeys(LOSSES, (t.min_loss, t.max_loss))
    bounds[RESISTANCE] = t.min_resistance_ratio - 1, t.max_resistance_ratio - 1
    for bounded, ends in bounds.items():
        excess = mean[bounded] - jnp.clip(mean[bounded], *ends)
        mean -= state.covariance[bounded] * (excess / state.covariance[bounded, bounded])
    return mean - by_state(
        {bounded: mean[bounded] - jnp.clip(mean[bounded], *ends) for bounded, ends in bounds.items()}
    )
