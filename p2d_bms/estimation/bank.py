"""The SOC filter: a small bank of Kalman filters that share one P2D model.

The model sits at the bank's mean SOC and supplies the polarisation. Each member adds the difference of
rest voltage at its own SOC, and terms for what the model gets wrong. On a plateau the members keep
rival explanations alive until the voltage decides; a single filter settles early, and is sure of it.
docs/estimator.md has the reasoning. Currents are in units of the cell's capacity an hour.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.backends.xla import diagonal, sparse_vector
from p2d_bms.constants import HOUR

MEMBERS = 8  # a power of two
SOC, OFFSET, GAIN, LOST, BIAS, OHMIC, POLARISATION, SLOW, TRANSIENT = range(_STATES := 9)
SOC_RANGE = (-0.02, 1.002)


class Tuning(NamedTuple):
    """Standard deviations and scales. One tuning serves all cells."""

    offset: float = 0.011  # of the current sensor
    offset_hours: float = 500.0
    gain: float = 0.022  # relative error of the charge that moves SOC: lost active material, and the sensor's gain
    lost: float = 0.01  # lithium, as a share of the capacity, beyond what the model has been told of
    ageing_span: float = 10.0  # every span is the SOC travelled over which an error is forgotten
    surprise: float = 1.0  # a cell that has aged by more than expected may have aged further
    drift: float = 0.005  # of SOC in an hour, from all else
    bias_v: float = 0.009  # of the rest voltage
    bias_span: float = 0.045
    ohmic: float = 0.2  # relative errors of the instant, the whole and the slow polarisation
    polarisation: float = 0.35
    slow: float = 0.3
    resistance_span: float = 0.5
    slow_s: float = 40.0
    transient_s: float = 170.0  # a voltage error that load stirs up, and that dies away
    transient_load: float = 0.06
    start_v: float = 0.005  # the same error at a start, where the gradients inside the cell are unknown
    start_load: float = 0.25
    start_mean: float = 0.5  # a cell found under load has probably been under load for a while
    noise_v: float = 0.0015  # what is left, correlated over `noise_s`
    noise_load: float = 0.04
    noise_soc: float = 0.003
    cliff_v: float = 2.0  # a rest voltage steeper than this nearby adds to the noise
    noise_s: float = 75.0
    tails: float = 0.7  # degrees of freedom of Student's t: outliers are softened, never gated out


def tuning_for(fit_rmse_v: float | None) -> Tuning:
    """The defaults suit a model that is 20 mV off on a drive cycle: about twice what it would be on its own logs."""
    t, scale = Tuning(), 1.0 if fit_rmse_v is None else float(np.clip(fit_rmse_v / 0.01, 0.5, 3.0))
    scaled = ("bias_v", "transient_load", "start_v", "noise_v", "noise_load")
    return t._replace(**{name: scale * getattr(t, name) for name in scaled})


_GRID_POINTS = 521
_CONTRADICTION = 30.0  # squared standard deviations between a first voltage and the given SOC


class Bank(NamedTuple):
    mean: Array  # (state, member)
    covariance: Array  # (state, state, member)
    weight: Array


class Load(NamedTuple):
    """What the model says of one sample, in volts."""

    rest_voltage: Callable[[Array], Array]  # of SOC
    lost: Array  # its change for each unit of lost lithium
    ohmic: Array  # the current times the cell's typical resistance
    polarisation: Array  # the model's voltage less its rest voltage
    slow: Array  # the same, averaged over `slow_s`
    recent: Array  # its magnitude, likewise
    unsettled: Array  # what the cell's relaxations could hold after a load that nobody saw
    steepness: Array  # of the rest voltage nearby: close to a cliff, a small error of the model is many volts

    def regressors(self) -> dict[int, Array]:
        return {
            LOST: self.lost,
            BIAS: 1.0,
            OHMIC: self.ohmic,
            POLARISATION: self.polarisation,
            SLOW: self.slow,
            TRANSIENT: 1.0,
        }


def _variances(t: Tuning) -> dict[int, float]:
    """Of the errors that are forgotten and renewed at a steady level."""
    levels = {
        OFFSET: t.offset,
        GAIN: t.gain,
        LOST: t.lost,
        BIAS: t.bias_v,
        OHMIC: t.ohmic,
        POLARISATION: t.polarisation,
        SLOW: t.slow,
    }
    return {state: level**2 for state, level in levels.items()}


def by_state(values: dict[int, Array]) -> Array:
    return sparse_vector(_STATES, values)


def start(soc: float, soc_std: float, t: Tuning) -> Bank:
    variances = _variances(t) | {SOC: soc_std**2}
    covariance = np.diag([variances.get(state, 0.0) for state in range(_STATES)])
    means = np.zeros((_STATES, MEMBERS))
    means[SOC] = soc
    return Bank(means, np.dstack([covariance] * MEMBERS), np.full(MEMBERS, 1 / MEMBERS))


def _total(values: Array) -> Array:
    """The sum over the members. Each `jnp.sum` would cost three allocations in every call."""
    while (half := values.shape[-1] // 2) > 0:
        values = values[..., :half] + values[..., half:]
    return values[..., 0]


def mean(bank: Bank, state: int) -> Array:
    return _total(bank.weight * bank.mean[state])


def variance(bank: Bank, state: int) -> Array:
    return _total(bank.weight * (bank.covariance[state, state] + (bank.mean[state] - mean(bank, state)) ** 2))


def resistance_ratio(bank: Bank) -> Array:
    """The cell's resistance to a pulse, over the model's."""
    return 1 + _total(bank.weight * (bank.mean[OHMIC] + bank.mean[POLARISATION]))


def error_under(bank: Bank, ohmic: Array, polarisation: Array, slow: Array, soon: Array = 1.0) -> Array:
    """The volts that the bank adds to the model's. Only the resistances apply to what is not `soon`."""
    regressors = {BIAS: soon, OHMIC: ohmic, POLARISATION: polarisation, SLOW: slow, TRANSIENT: soon}
    return _total(bank.weight * _project(bank.mean, regressors))


def shortfall(bank: Bank) -> tuple[Array, Array]:
    """The share of capacity that the model has too much of, and its variance."""
    each = bank.mean[GAIN] + bank.mean[LOST]
    own = bank.covariance[GAIN, GAIN] + 2 * bank.covariance[GAIN, LOST] + bank.covariance[LOST, LOST]
    return _total(bank.weight * each), _total(bank.weight * own)


def moved_by(bank: Bank, changes: dict[int, Array]) -> Bank:
    return bank._replace(mean=bank.mean + by_state(changes)[:, None])


def _project(rows: Array, regressors: dict[int, Array]) -> Array:
    return sum(rows[state] * factor for state, factor in regressors.items())


def predict(bank: Bank, rate: Array, dt: Array, recent_v: Array, unknown_soc: Array, ageing: Array, t: Tuning) -> Bank:
    """Count the charge. `unknown_soc` is the deviation of any that went unmeasured.

    `ageing` is the capacity that has been found missing of late.
    """
    hours = dt / HOUR
    moved = rate * hours
    # A reading of exactly zero is an open contactor or a dead band, and carries no offset.
    effects = {OFFSET: jnp.where(rate == 0, 0.0, -hours), GAIN: moved, LOST: moved}
    ages = {OFFSET: hours / t.offset_hours, TRANSIENT: dt / t.transient_s}
    spans = {GAIN: t.ageing_span, LOST: t.ageing_span, BIAS: t.bias_span} | dict.fromkeys(
        (OHMIC, POLARISATION, SLOW), t.resistance_span
    )
    kept = jnp.exp(-by_state(ages | {state: jnp.abs(moved) / span for state, span in spans.items()}))
    noise = by_state(_variances(t) | {TRANSIENT: (t.transient_load * recent_v) ** 2}) * (1 - kept**2)
    further = (t.surprise * ageing) ** 2 * jnp.abs(moved)
    noise += by_state({SOC: t.drift**2 * hours + unknown_soc**2, GAIN: further, LOST: further})

    # Only SOC, the first state, takes from the others. The root makes XLA compute the noise once.
    first = _project(bank.covariance, effects) + bank.covariance[SOC]
    first = jnp.concatenate([(first[SOC] + _project(first, effects))[None], first[1:]])
    others = jnp.concatenate([first[1:, None], bank.covariance[1:, 1:]], axis=1)
    covariance = jnp.concatenate([first[None], others]) * (kept[:, None] * kept)[:, :, None]
    soc = bank.mean[SOC] + moved + _project(bank.mean, effects)
    # What has been learned of ageing grows less sure, but doesn't heal.
    lasting = by_state(dict.fromkeys((GAIN, LOST, OHMIC, POLARISATION), 1.0))
    means = jnp.concatenate([soc[None], bank.mean[1:]]) * jnp.maximum(kept, lasting)[:, None]
    return Bank(means, covariance + diagonal(jnp.sqrt(noise))[:, :, None] ** 2, bank.weight)


def adopt_offset(bank: Bank, offset: Array) -> Bank:
    """Move to the offset that the whole string agrees on, taking what is correlated with it along."""
    gain = bank.covariance[OFFSET] / bank.covariance[OFFSET, OFFSET]
    return bank._replace(mean=bank.mean + gain * (offset - mean(bank, OFFSET)))


def linearise(load: Load, soc: Array, soc_variance: Array) -> tuple[Array, Array, Array]:
    """The rest voltage across each member's uncertainty: its mean, its slope, and the variance a line misses.

    The slope at the particles' surfaces would move with the load, as the model's error does, and a
    filter that used it would mistake that error for information.
    """
    reach = jnp.sqrt(3 * soc_variance) + 0.002
    below, centre, above = load.rest_voltage(jnp.concatenate([soc - reach, soc, soc + reach])).reshape(3, -1)
    bend = (below + above - 2 * centre) / 6
    return centre + bend, (above - below) / (2 * reach), 2 * bend**2


def correct(bank: Bank, load: Load, voltage: Array, since_s: Array, t: Tuning) -> tuple[Bank, Array, Array]:
    """Use a voltage measured `since_s` after the last one.

    Also return what SOC and the resistances leave unexplained, and the mean slope of the rest voltage.
    """
    rest, slope, missed = linearise(load, bank.mean[SOC], bank.covariance[SOC, SOC])
    regressors = load.regressors() | {SOC: slope}
    residual = voltage - rest - load.polarisation - _project(bank.mean, load.regressors())
    cross = _project(bank.covariance, regressors)
    explained = _project(cross, regressors)
    cliff = jnp.maximum(load.steepness - t.cliff_v, 0.0)
    noise = _noise(load, t) + missed + t.noise_soc**2 * (slope**2 + cliff**2)

    # Samples within `noise_s` of each other count as one, so a faster rate adds no certainty.
    share = jnp.minimum(since_s / t.noise_s, 1.0)
    softened = noise * (1 + residual**2 / (t.tails * (noise + explained)))
    deviation = jnp.sqrt(explained + softened / (share + 1e-300))
    gain = cross / deviation
    spread = noise + share * explained
    surprise = (t.tails + 1) * jnp.log(1 + residual**2 / (t.tails * spread)) + jnp.log(noise)
    weight = bank.weight * jnp.exp(-share * surprise / 2) * jnp.sqrt(noise / spread) + 1e-30
    corrected = Bank(
        bank.mean + gain * (residual / deviation), bank.covariance - gain[:, None] * gain, weight / _total(weight)
    )
    unexplained = _total(bank.weight * (residual + bank.mean[BIAS] + bank.mean[TRANSIENT]))
    return corrected, unexplained, _total(bank.weight * jnp.abs(slope))


def _noise(load: Load, t: Tuning) -> Array:
    return t.noise_v**2 + t.noise_load**2 * (load.polarisation**2 + load.recent**2)


def restart(bank: Bank, load: Load, voltage: Array, soc_std: Array, bias_v: Array, t: Tuning) -> tuple[Bank, Array]:
    """Spread the members anew over the SOCs that one voltage allows, keeping the learned offset and resistances.

    The posterior is worked out on a grid, so no shape of the rest voltage misleads it. Also return
    whether any SOC within the prior of `soc_std` fits.
    """
    lasting = 1 - by_state({SOC: 1.0, BIAS: 1.0, TRANSIENT: 1.0})
    centre = _total(bank.weight * bank.mean)
    apart = bank.mean - centre[:, None]
    covariance = _total(bank.weight * (bank.covariance + apart[:, None] * apart)) * lasting[:, None] * lasting
    transient = t.start_v**2 + (t.start_load * load.polarisation) ** 2 + load.unsettled**2
    covariance += diagonal(by_state({BIAS: bias_v**2, TRANSIENT: transient}))
    errors = centre * lasting + by_state({TRANSIENT: t.start_mean * (load.polarisation - load.slow)})

    cross = _project(covariance, load.regressors())
    spread = _project(cross, load.regressors()) + _noise(load, t)
    prior = jnp.clip(centre[SOC], *SOC_RANGE)
    low, high = (jnp.clip(prior + side * soc_std, *SOC_RANGE) for side in (-6, 6))
    grid = jax.lax.iota(float, _GRID_POINTS) / (_GRID_POINTS - 1)
    socs = low + (high - low) * grid
    residuals = voltage - load.rest_voltage(socs) - load.polarisation - _project(errors, load.regressors())
    # Where the curve is steep, the residual can pass through zero between two points of the grid.
    blurred = spread + jnp.diff(residuals, append=residuals[-1:]) ** 2 / 4
    misfit = ((socs - prior) / soc_std) ** 2 + residuals**2 / blurred
    best = misfit.min()
    density = jnp.exp((best - misfit) / 2) / jnp.sqrt(blurred) + 1e-30

    # Each member takes an equal slice of the density's square root, which reaches further into the tails.
    upper = jax.lax.associative_scan(jnp.add, jnp.sqrt(density))
    lower, cuts = upper - jnp.sqrt(density), upper[-1] * jax.lax.iota(float, MEMBERS + 1)[:, None] / MEMBERS
    slices = jnp.maximum(jnp.minimum(upper, cuts[1:]) - jnp.maximum(lower, cuts[:-1]), 0) * jnp.sqrt(density)
    moments = jnp.sum(slices * jnp.stack([jnp.ones_like(socs), grid, grid**2, residuals])[:, None], axis=2)
    weight = moments[0]
    place, square, residual = (moments[k] / weight for k in (1, 2, 3))
    soc = low + (high - low) * place
    soc_variance = (high - low) ** 2 * (3 * (square - place**2) + _GRID_POINTS**-2.0)  # widened, so that they overlap

    # Given SOC, the rest is linear.
    gain = (cross / spread)[:, None]
    along = by_state({SOC: 1.0})[:, None] - gain * linearise(load, soc, soc_variance)[1]
    residual = residual.clip(-3 * jnp.sqrt(spread), 3 * jnp.sqrt(spread))
    means = errors[:, None] + gain * residual + by_state({SOC: 1.0})[:, None] * soc
    covariance = (covariance - gain * gain.T * spread)[:, :, None] + along[:, None] * along * soc_variance
    return Bank(means, covariance, weight / _total(weight)), best < _CONTRADICTION
