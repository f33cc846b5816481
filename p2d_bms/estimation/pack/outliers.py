"""Finding a string's sick cell: one that loses charge or gains resistance unlike the others.

Each cell has a Kalman filter of how it differs from the rest. What all the cells share, such as the model's error or
the current sensor's, is taken out first. Charge is in units of SOC, and time in days. docs/packs.md has the rules.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jax, jnp, select, vector
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import DAY
from p2d_bms.estimation.kalman import Gaussian, dot, observe, widened
from p2d_bms.estimation.sensors.cross_check import WITNESSES, median

STATES = 7
(
    HIGHER,  # the cell's SOC less the others', at half charge
    LOST,  # the part of that which has gone while we watched
    LEAK,  # and how fast it goes
    SMALLER,  # the relative excess of its swing of SOC
    RESISTANCE,  # and of its polarisation
    SLOW,  # how that differs for the slow part
    VOLTMETER,
) = range(STATES)
BY_LEAK, BY_RESISTANCE = 1, 2  # bits of `Watch.named`

_AT_FIRST = {HIGHER: 0.2, LEAK: 0.05, SMALLER: 0.1, RESISTANCE: 0.3, SLOW: 0.3, VOLTMETER: 0.003}
_IN_A_DAY = {LEAK: 8e-4, SMALLER: 1e-3, RESISTANCE: 0.1, SLOW: 0.1, VOLTMETER: 2e-4}
_WANDER = 0.002  # of the charge, in a day
_FURTHER = {LEAK: 1.5, RESISTANCE: 0.3}  # in a day, times what has been found
_MEMORY_DAYS = 90.0
_FASTEST_LEAK = 0.5  # a cell that moves faster during a silence was replaced
_NOISE_V, _NOISE_LOAD, _NOISE_SOC, _NOISE_APART = 0.002, 0.05, 0.002, 0.15
_NOISE_S = 600.0  # readings within this time count as one

VERDICT_PERIOD_S = 600.0
_SIGMAS, _SPREADS = 3.0, 4.0  # of the filter, and among the cells
_LEAST_LOSS, _LOSS_IF_APART = 0.015, 0.2
_BELOW = 0.004  # the median. Balancing stops short of that
_LEAST_RESISTANCE, _RESISTANCE_A_KELVIN = 1.4, 0.015
_CLEARED = 0.5  # a named cell stays so until its evidence falls below this share of the threshold
_NEIGHBOURS = 3  # on either side
_FAST_LEAK = 0.04  # beyond it, neighbours that leak as well are no excuse


class Clue(NamedTuple):
    """What one sample shows of one cell."""

    usable: Array
    rest_v: Array  # the reading less the model's polarisation
    soc: Array  # the model's, which serves only as a place to linearise
    soc_std: Array
    polarisation: Array
    slow: Array
    noise_v2: Array  # of the voltmeter, from one reading to the next
    jump_v: Array  # zero unless the reading has stepped by itself


class Watch(NamedTuple):
    belief: Gaussian
    unread_s: Array
    unwatched_s: Array  # of that time
    bled: Array  # 1 once the string has reported balancing
    leak: Array  # against the string's median, at the last verdict; as is the next
    resistance: Array
    named: Array


class _Reading(NamedTuple):
    residual_v: Array
    slopes: Array  # by each state
    noise: Array


def blank() -> Watch:
    return Watch(Gaussian(jnp.zeros(STATES), jnp.zeros((STATES, STATES))), *[0.0] * 6)


def follow(cell: Cell, watches: Watch, clues: Clue, bled_soc: Array, seconds: Array, unwatched_s: Array) -> Watch:
    """Take one sample. Arrays have a row for each cell; `bled_soc` is what balancing took from it."""
    usable, mean_soc, mean_bled = clues.usable > 0, clues.soc.mean(), bled_soc.mean()

    def compared(watch: Watch, clue: Clue, bled: Array) -> tuple[Watch, _Reading, Array]:
        belief = _predict(watch.belief, seconds / DAY, bled - mean_bled)
        watch = watch._replace(
            belief=widened(belief, vector(STATES, {VOLTMETER: clue.jump_v**2})),
            unread_s=watch.unread_s + seconds,
            unwatched_s=watch.unwatched_s + unwatched_s,
            bled=jnp.maximum(watch.bled, mean_bled > 0),
        )
        reading = _reading(cell, clue, mean_soc, belief.mean)
        return watch, reading, dot(dot(belief.covariance, reading.slopes), reading.slopes) + reading.noise

    watches, readings, variances = each(compared, watches, clues, bled_soc)
    # A mean that gives way to outliers costs less than a median.
    weights = usable / variances
    residuals_v = jnp.where(usable, readings.residual_v, 0.0)
    for _ in range(3):
        shared_v = (weights * residuals_v).sum() / (weights.sum() + 1e-300)
        weights = usable / (variances + (residuals_v - shared_v) ** 2)
    has_witnesses = usable.sum() >= WITNESSES

    def corrected(watch: Watch, clue: Clue, reading: _Reading) -> Watch:
        new = _correct(watch, reading._replace(residual_v=reading.residual_v - shared_v), clue.noise_v2)
        return select((clue.usable > 0) & has_witnesses, new, watch)

    return each(corrected, watches, clues, readings)


def _predict(old: Gaussian, days: Array, bled: Array) -> Gaussian:
    is_new = old.covariance[HIGHER, HIGHER] == 0
    mean, covariance = widened(old, is_new * vector(STATES, _AT_FIRST) ** 2)
    kept = jnp.exp(-days / _MEMORY_DAYS)

    def through(rows: Array) -> Array:
        moved = rows[HIGHER] - days * rows[LEAK], kept * rows[LOST] + (1 - kept) * _MEMORY_DAYS * rows[LEAK]
        return jnp.concatenate([jnp.stack(moved), rows[LEAK:]])

    both = vector(STATES, {HIGHER: -_WANDER, LOST: _WANDER})
    noise = vector(STATES, _IN_A_DAY) ** 2 + (vector(STATES, _FURTHER) * mean) ** 2
    covariance = through(through(covariance).T) + both[:, None] * both * days
    return widened(Gaussian(through(mean) - vector(STATES, {HIGHER: bled}), covariance), noise * jnp.minimum(days, 3.0))


def _reading(cell: Cell, clue: Clue, mean_soc: Array, believed: Array) -> _Reading:
    """All cells are read on the new cell's rest curve, whatever their own filters have learned of ageing."""
    soc, reach = jnp.clip(clue.soc, 0.02, 0.98), jnp.clip(2 * clue.soc_std, 0.02, 0.2)
    places = jnp.clip(soc + jnp.array([-reach, -0.02, 0.0, 0.02, reach]), 0, 1)
    lowest, below, own, above, highest = cell.open_circuit_voltage(places)
    slope, apart = (above - below) / 0.04, soc - mean_soc
    bend = jnp.abs(lowest - own - slope * (places[0] - soc)) + jnp.abs(highest - own - slope * (places[-1] - soc))
    charge = {HIGHER: slope, SMALLER: slope * (mean_soc - 0.5)}
    slopes = vector(STATES, charge | {RESISTANCE: clue.polarisation, SLOW: clue.slow, VOLTMETER: 1.0})
    # The model's error differs between cells as far as their SOCs do, and the line holds as far as SOC is known.
    noise = _NOISE_V**2 + _NOISE_LOAD**2 * (clue.polarisation**2 + clue.slow**2)
    noise += slope**2 * (_NOISE_SOC**2 + (_NOISE_APART * apart) ** 2) + bend**2
    return _Reading(clue.rest_v - own + slope * apart - dot(slopes, believed), slopes, noise)


def _correct(watch: Watch, reading: _Reading, voltmeter_v2: Array) -> Watch:
    residual_v, slopes, noise = reading
    moved = jnp.abs(residual_v) / (jnp.abs(slopes[HIGHER]) + 0.1)
    replaced = (watch.unwatched_s > 0) & (moved > _FASTEST_LEAK * watch.unread_s / DAY) & (residual_v**2 > 25 * noise)
    prior = widened(watch.belief, vector(STATES, {HIGHER: replaced * moved**2}))
    cross = dot(prior.covariance, slopes)
    explained, share = dot(cross, slopes), jnp.minimum((watch.unread_s - watch.unwatched_s) / _NOISE_S, 1.0)
    noise += share * voltmeter_v2
    softened = noise * jnp.sqrt(1 + residual_v**2 / (4 * (noise + explained)))
    belief = observe(prior, cross, residual_v, share / (share * explained + softened))
    return watch._replace(belief=belief, unread_s=0.0, unwatched_s=0.0)


def judge(watches: Watch, celsius: Array) -> Watch:
    """Name the cells whose evidence is sure, large, and far outside the spread of the others'."""

    def of_one(belief: Gaussian) -> tuple[Array, ...]:
        mean, deviations = belief.mean, [jnp.sqrt(jnp.abs(belief.covariance[k, k])) for k in (LOST, RESISTANCE)]
        return (
            mean[HIGHER],
            mean[SMALLER],
            mean[LOST],
            mean[LEAK],
            jnp.log(jnp.maximum(1 + mean[RESISTANCE], 0.1)),
            *deviations,
        )

    *found, lost_std, resistance_std = each(of_one, watches.belief)
    sigmas = _SIGMAS * (watches.named == 0)  # growing unsure, as a parked pack does, clears no cell
    everyone = celsius == celsius
    higher, smaller, lost, leak, resistance, warmer = (x - median(x, everyone) for x in (*found, celsius))

    def spread(excess: Array) -> Array:
        return 1.48 * median(jnp.abs(excess), everyone)

    # Cells on one monitoring board drift together, since boards draw different currents.
    alone = jnp.where(leak > _FAST_LEAK, lost, jnp.minimum(lost, lost - _beside(lost)))
    least_loss = _LEAST_LOSS + _LOSS_IF_APART * (jnp.abs(higher + lost) + jnp.abs(smaller) / 2)
    leaks = alone / jnp.maximum(jnp.maximum(least_loss, sigmas * lost_std), _SPREADS * spread(lost - _beside(lost)))
    leaks *= (higher < -_BELOW) | (watches.bled > 0)  # or else it may be bled, without our being told
    least_resistance = jnp.log(_LEAST_RESISTANCE) + _RESISTANCE_A_KELVIN * jnp.maximum(-warmer, 0.0)
    resists = resistance / jnp.maximum(
        jnp.maximum(least_resistance, sigmas * resistance_std), _SPREADS * spread(resistance)
    )
    needed = jnp.where(watches.named > 0, _CLEARED, 1.0)
    named = (leaks > needed) * BY_LEAK + (resists > needed) * BY_RESISTANCE
    # Only differences are seen, so what all the filters share would drift.
    shared = vector(
        STATES, {LEAK: found[3].mean() - leak.mean(), RESISTANCE: watches.belief.mean[:, RESISTANCE].mean()}
    )
    belief = each(lambda own: own._replace(mean=own.mean - shared), watches.belief)
    return watches._replace(belief=belief, leak=leak, resistance=jnp.exp(resistance) - 1, named=named * 1.0)


def _beside(values: Array) -> Array:
    """The median of each cell's nearest neighbours along the string."""

    def shifted(last: Array, value: Array) -> tuple[Array, Array]:
        return jnp.append(last[1:], value), last

    nothing = jnp.full(_NEIGHBOURS, jnp.nan)
    sides = [jax.lax.scan(shifted, nothing, values, reverse=back)[1] for back in (False, True)]

    def middle(left: Array, right: Array) -> Array:
        near = jnp.concatenate([left, right])
        return (median(near, near == near) - median(-near, near == near)) / 2

    return each(middle, *sides)
