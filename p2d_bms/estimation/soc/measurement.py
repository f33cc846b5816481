"""The voltage as a measurement of the SOC filter's state, and one filter's correction by it.

One P2D model serves all filters. Each adds the difference of rest voltage at its own SOC, and its own errors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation.kalman import Gaussian, dot, observe
from p2d_bms.estimation.soc.process import (
    CURVE,
    HIDDEN,
    HISTORY,
    LOST,
    OHMIC,
    POLARISATION,
    SLOW,
    SOC,
    TRANSIENT,
    VOLTMETER,
    by_state,
    chosen,
)
from p2d_bms.estimation.tuning import Tuning

_GENTLE_SLOPE = 2.0  # volts for the whole of SOC. A steeper rest voltage is a cliff
_CLIFF_V = 0.02


class Terms(NamedTuple):
    """What the model says of one sample, in volts."""

    ohmic: Array  # the current times the cell's typical resistance
    polarisation: Array  # the model's voltage less its rest voltage
    slow: Array  # its recent mean
    recent: Array  # and its recent magnitude
    lost: Array  # for each unit of that state, as are the next two
    hidden: Array
    history: Array
    slope_below: Array  # of the rest voltage next to the particles' surfaces, for each unit of SOC
    slope_above: Array
    error: Array  # to be expected of the cell's file here

    def is_beside_cliff(self) -> Array:
        return self.steepness() > 2 * _GENTLE_SLOPE

    def steepness(self, way: Array = 0.0) -> Array:
        """Towards higher voltages if `way` is positive, lower ones if it is negative, and else the steeper."""
        return jnp.maximum(self.slope_below * (way <= 0), self.slope_above * (way >= 0))


class Measurement(NamedTuple):
    """voltage = rest_voltage(SOC) + added + slopes · state + noise"""

    rest_voltage: Callable[[Array], Array]
    added: Array
    slopes: Array
    noise: Array  # its variance


def slopes(terms: Terms, usual_error_v: float) -> Array:
    """Of the voltage, by each state but SOC."""
    errors = {VOLTMETER: 1.0, CURVE: terms.error / usual_error_v, TRANSIENT: 1.0}
    resistances = {OHMIC: terms.ohmic, POLARISATION: terms.polarisation, SLOW: terms.slow}
    return by_state(errors | resistances | {LOST: terms.lost, HIDDEN: terms.hidden, HISTORY: terms.history})


def model_noise(terms: Terms, way: Array, t: Tuning) -> Array:
    """The variance of what no state accounts for. A cliff only excuses a residual whose sign, `way`, is towards it."""
    load = terms.polarisation**2 + terms.recent**2
    cliff = (t.noise_cliff * jnp.maximum(terms.steepness(way) - _GENTLE_SLOPE, 0.0)) ** 2
    cliff = 1 / (1 / (cliff + 1e-12) + 1 / (t.most_cliff**2 * load + 1e-12))  # only a load drives a surface over one
    return (t.noise * terms.error) ** 2 + t.noise_load**2 * load + cliff


def linearise(
    rest_voltage: Callable[[Array], Array], soc: Array, variance: Array, implied_v: Array
) -> tuple[Array, Array, Array]:
    """The rest voltage across an uncertain SOC: its mean, its slope, and the variance that a line misses.

    The slope at the particles' surfaces would move with the load, as the model's error does, and a
    filter that used it would mistake that error for information. A cliff within reach counts only
    as far as the rest voltage that the reading implies, or a filter beside one would learn nothing.
    """
    reach = jnp.sqrt(3 * variance) + 0.002
    below, centre, above = rest_voltage(soc + reach * jnp.arange(-1.0, 2.0))
    margin = 3 * jnp.minimum(jnp.abs(centre - below), jnp.abs(above - centre)) + _CLIFF_V
    low, high = jnp.minimum(centre, implied_v) - margin, jnp.maximum(centre, implied_v) + margin
    below, above = jnp.clip(below, low, high), jnp.clip(above, low, high)
    bend = (below + above - 2 * centre) / 6
    return centre + bend, (above - below) / (2 * reach), 2 * bend**2


class Innovation(NamedTuple):
    residual: Array
    cross: Array  # the covariance of the state and the voltage
    explained: Array  # the voltage's variance that is the state's
    noise: Array


def innovation(prior: Gaussian, m: Measurement, voltage: Array, t: Tuning) -> Innovation:
    implied_v = voltage - m.added - dot(prior.mean, m.slopes)
    rest, slope, missed = linearise(m.rest_voltage, prior.mean[SOC], prior.covariance[SOC, SOC], implied_v)
    h = m.slopes + chosen(SOC) * slope
    cross = dot(prior.covariance, h)
    return Innovation(implied_v - rest, cross, dot(cross, h), m.noise + missed + (t.noise_soc * slope) ** 2)


def correct(prior: Gaussian, new: Innovation, share: Array, t: Tuning) -> tuple[Gaussian, Array]:
    """Count a reading as this `share` of an independent one. Also return its log-likelihood, but for a constant.

    The noise follows Student's t, so an outlier is softened and never gated out.
    """
    softened = new.noise * (1 + new.residual**2 / (t.tails * (new.noise + new.explained)))
    posterior = observe(prior, new.cross, new.residual, share / (share * new.explained + softened))
    spread = new.noise + share * new.explained
    surprise = (t.evidence_tails + 1) * jnp.log(1 + new.residual**2 / (t.evidence_tails * spread))
    return posterior, -(share * (surprise + jnp.log(new.noise)) + jnp.log(spread / new.noise)) / 2
