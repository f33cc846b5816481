"""From the health filter's two hypotheses to one estimate, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, namespace
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation import kalman
from p2d_bms.estimation.health.process import LITHIUM_LOSS, LOSSES, RESISTANCE, by_state
from p2d_bms.estimation.kalman import Gaussian
from p2d_bms.estimation.soc.gaussian_sum import PRIMARY
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.model import ageing


class Estimate(NamedTuple):
    """Each variance is a mean square error, in which both hypotheses count by their probabilities."""

    losses: Array
    resistance: Array
    loss_variances: Array
    resistance_variance: Array
    soh_variance: Array
    ageing_variance: Array  # of SOH, as far as the primary hypothesis has found the cell to have aged


def diagonal(covariance: Array) -> Array:
    return (covariance * np.eye(covariance.shape[-1])).sum(axis=-1)


def capacities(cell: Cell, means: Array, t: Tuning) -> tuple[Array, Array]:
    """Return the ends of the SOC window for each row of `means`, and the gradient of SOH by the losses."""
    trials = [means[:, loss, None] + t.slope_step_soc * np.eye(len(LOSSES) + 1)[loss + 1] for loss in LOSSES]
    ends = ageing.window(cell, trials)
    sohs = ageing.capacity(ends)
    return ends[..., 0], (sohs[:, 1:] - sohs[:, :1]) / t.slope_step_soc


def _believed_share(state: Gaussian, modes: Sequence[int], unfitted_variance: Array, t: Tuning) -> Array:
    """Return the share of these modes' estimate to publish, from 0 to 1.

    It goes by their Mahalanobis distance from no ageing, since a capacity can be known though each mode is not.
    """
    # The errors of a file that was not fitted are unknown, so a wide estimate has to be the more significant there.
    total, needed = 0.0, t.significant_sigmas**2 * (1 + (unfitted_variance / t.unfitted_loss_std**2) ** 2)
    for mode in modes:
        precision = 1 / state.covariance[mode, mode]
        total += state.mean[mode] ** 2 * precision
        state = kalman.update(state, state.covariance[mode], -state.mean[mode], precision)
    return total**4 / (total**4 + needed**4)


def summarise(cell: Cell, both: Gaussian, probability: Array, t: Tuning) -> tuple[Estimate, Array]:
    """Also return the ends of the SOC window. `probability` is the alternative hypothesis's.

    The estimate is the primary hypothesis's, as far as that differs significantly from no ageing. Otherwise the
    estimate's noise would move the steps of a new cell's OCV, by which the SOC filter finds its way.
    """
    xp, size, variances = namespace(*both), len(LOSSES), diagonal(both.covariance)
    ends, gradients = capacities(cell, both.mean, t)
    own = (both.covariance[:, :size, :size] * gradients[:, :, None] * gradients[:, None]).sum(axis=(1, 2))
    primary = Gaussian(both.mean[PRIMARY], both.covariance[PRIMARY])
    unfitted = 0.0 if cell.fit_record else xp.minimum(own, variances[:, LITHIUM_LOSS])[PRIMARY]
    believed, of_resistance = (_believed_share(primary, x, unfitted, t) for x in (LOSSES, [RESISTANCE]))
    mean = primary.mean * by_state(dict.fromkeys(LOSSES, believed) | {RESISTANCE: of_resistance})
    window, weights = ageing.window(cell, list(mean[:size])), xp.stack([1 - probability, probability])
    soh = ageing.capacity(window)
    of_soh = (weights * (own + (ageing.capacity(ends) - soh) ** 2)).sum() + (t.worn_error * (1 - soh) ** 2) ** 2
    of_states = (weights[:, None] * (variances + (both.mean - mean) ** 2)).sum(axis=0)
    estimate = Estimate(
        mean[:size], mean[RESISTANCE], of_states[:size], of_states[RESISTANCE], of_soh, believed * own[PRIMARY]
    )
    return estimate, window


def unseen_variance(cell: Cell, t: Tuning) -> Array:
    """No voltage shows an error of the current sensor's gain, or of the capacity in the cell's file."""
    return t.gain_std**2 + (cell.fit_record.capacity_std if cell.fit_record else 0.0) ** 2
