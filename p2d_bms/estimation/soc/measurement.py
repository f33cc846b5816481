"""The voltage as a measurement of the SOC filter's state: its model, its noise, and the Kalman filters' innovations.

One P2D model serves all the filters. Each adds the difference in OCV at its own SOC, and its own error states.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation.soc.members import STATES, Members, for_all
from p2d_bms.estimation.soc.process import (
    EARLIER_LOAD,
    OCV_ERROR,
    OHMIC_ERROR,
    POLARISATION_ERROR,
    SLOW_ERROR,
    SOC,
    TRANSIENT,
    UNMEASURED_CURRENT,
    VOLTAGE_OFFSET,
    by_state,
)
from p2d_bms.estimation.tuning import Tuning


class Terms(NamedTuple):
    """What the model says of one sample, in volts."""

    ohmic: Array  # the current times the cell's typical resistance
    polarisation: Array  # the model's voltage less its OCV
    mean_polarisation: Array  # the recent mean of the polarisation
    magnitude: Array  # the recent mean of its magnitude
    by_unmeasured_current: Array  # the voltage's derivative by that state
    by_earlier_load: Array
    slope_below: Array  # of the OCV just below the SOC of the particles' surfaces, for the whole SOC window
    slope_above: Array
    model_error: Array  # to be expected of the cell's file at this SOC, current and temperature
    hysteresis_error: Array  # to be expected of the model's hysteresis state
    window_soc_std: Array  # in SOC, from ends of the window that the cell's file does not know

    def slope(self, towards: Array = 0.0) -> Array:
        """Return the slope above if `towards` is positive, the one below if it is negative, and else the steeper."""
        return jnp.maximum(self.slope_below * (towards <= 0), self.slope_above * (towards >= 0))

    def load_v2(self) -> Array:
        """Return the squared size of the load, in which the present and the recent polarisation both count."""
        return self.polarisation**2 + self.magnitude**2


class Measurement(NamedTuple):
    """voltage = ocv(SOC) + known_v + jacobian · state + noise"""

    ocv: Callable[[Array], Array]
    known_v: Array
    jacobian: Array  # zero for SOC, which enters through the OCV
    noise_variance: Array


def jacobian(terms: Terms, typical_error_v: Array) -> Array:
    return by_state(
        {
            UNMEASURED_CURRENT: terms.by_unmeasured_current,
            VOLTAGE_OFFSET: 1.0,
            OCV_ERROR: terms.model_error / typical_error_v,
            OHMIC_ERROR: terms.ohmic,
            POLARISATION_ERROR: terms.polarisation,
            SLOW_ERROR: terms.mean_polarisation,
            TRANSIENT: 1.0,
            EARLIER_LOAD: terms.by_earlier_load,
        }
    )


def model_noise(terms: Terms, innovation_v: Array, t: Tuning) -> Array:
    """Return the variance of the model's errors that no state describes.

    Near a knee of the OCV, the noise is inflated only for an innovation towards the knee, and only under load.
    """
    knee = (t.knee_noise_std_soc * jnp.maximum(terms.slope(innovation_v) - t.knee_slope_v, 0.0)) ** 2
    knee = 1 / (1 / (knee + 1e-12) + 1 / (t.max_knee_noise**2 * terms.load_v2() + 1e-12))
    return (t.noise_std * terms.model_error) ** 2 + t.load_noise_std**2 * terms.load_v2() + knee


def linearise(
    ocv: Callable[[Array], Array], soc: Array, variance: Array, implied_v: Array, t: Tuning
) -> tuple[Array, Array, Array]:
    """Return the OCV's mean and slope across an uncertain SOC, and the variance that this line misses.

    This is a statistical linearisation on three sigma points of the mean SOC. The slope at the particles' surfaces
    would move with the load, as the model's error does, and the filter would mistake that error for information.
    The outer points' OCVs are clipped to near the range from the centre's to `implied_v`, the OCV that the reading
    implies. Otherwise a knee nearby would inflate the variance, and the gain would vanish.
    """
    reach = jnp.sqrt(3 * variance) + t.slope_step_soc / 10
    below, centre, above = ocv(soc + reach * np.arange(-1.0, 2.0).reshape(3, *[1] * np.ndim(soc)))
    margin = 3 * jnp.minimum(jnp.abs(centre - below), jnp.abs(above - centre)) + t.knee_margin_v
    low, high = jnp.minimum(centre, implied_v) - margin, jnp.maximum(centre, implied_v) + margin
    below, above = jnp.clip(below, low, high), jnp.clip(above, low, high)
    bend = (below + above - 2 * centre) / 6
    return centre + bend, (above - below) / (2 * reach), 2 * bend**2


class Innovation(NamedTuple):
    volts: Array  # the measured voltage less the predicted one
    cross: Array  # P hᵀ
    state_variance: Array  # h P hᵀ
    noise_variance: Array  # R


def innovations(prior: Members, m: Measurement, voltage: Array, t: Tuning) -> Innovation:
    implied_v = voltage - m.known_v - (prior.mean * for_all(m.jacobian)).sum(axis=0)
    ocv, slope, missed = linearise(m.ocv, prior.mean[SOC], prior.entry(SOC, SOC), implied_v, t)
    h = {state: m.jacobian[state] for state in range(STATES)} | {SOC: slope}
    cross = prior.times(h)
    state_variance = (cross * for_all(m.jacobian)).sum(axis=0) + cross[SOC] * slope
    return Innovation(implied_v - ocv, cross, state_variance, m.noise_variance + missed)
