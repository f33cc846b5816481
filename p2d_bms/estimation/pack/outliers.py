"""Finding a string's outlier cells: those that lose charge or gain resistance unlike the others.

Each cell has a Kalman filter of how it differs from the rest. What all the cells share, such as the model's error or
the current sensor's, is taken out first. Charge is in units of SOC, and time in days.
docs/explanation/strings.md has the rules.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jax, jnp, select, vector
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import DAY
from p2d_bms.estimation import kalman
from p2d_bms.estimation.kalman import Gaussian, add_noise, dot
from p2d_bms.estimation.sensors.cross_check import median
from p2d_bms.estimation.tuning import NEIGHBOURS, WITNESSES, Tuning

# Checkpoints hold the states in this order, so a change to it is a new format.
STATES = 7
(
    SOC,  # the cell's SOC less the others', at half charge
    LOST,  # the charge that it has lost, compared with the others, while it was observed
    LEAK,  # how fast it loses charge
    SMALLER,  # the relative excess of its swing of SOC
    RESISTANCE,  # the relative excess of its polarisation
    SLOW,  # how that excess differs for the polarisation's recent mean
    VOLTAGE_OFFSET,
) = range(STATES)
BY_LEAK, BY_RESISTANCE = 1, 2  # the bits of `DeviationFilter.outlier_by`


class DeviationMeasurement(NamedTuple):
    """What one sample shows of one cell."""

    usable: Array
    ocv_v: Array  # the reading less the model's polarisation
    soc: Array  # the model's, which serves only as a place to linearise
    soc_variance: Array  # in the SOC filter, which says how far that linearisation has to hold
    polarisation_v: Array
    mean_polarisation_v: Array
    noise_v2: Array  # the variance of the voltage sensor's noise
    step_v: Array  # zero unless the reading has made a step that nothing explains
    residual_v: Array  # the reading less the voltage that was predicted before the reading was used
    is_revised: Array  # the SOC filter has just found the cell at another SOC
    is_provisional: Array  # the reading may still be a sensor's default


class DeviationFilter(NamedTuple):
    estimate: Gaussian
    since_update_s: Array
    gap_s: Array  # the part of that time without samples
    reports_balancing: Array  # 1 once the string has reported any
    leak: Array  # compared with the string's median, as of the last ranking
    excess_resistance: Array  # compared with the string's median, as of the last ranking
    outlier_by: Array
    has_moved: Array  # 1 while readings show a move of SOC that may be another cell's in its place


class _Innovation(NamedTuple):
    volts: Array
    jacobian: Array
    noise_variance: Array


def blank() -> DeviationFilter:
    return DeviationFilter(Gaussian(jnp.zeros(STATES), jnp.zeros((STATES, STATES))), *[0.0] * 7)


def advance(
    cell: Cell,
    filters: DeviationFilter,
    measurements: DeviationMeasurement,
    bled_soc: Array,
    seconds: Array,
    gap_s: Array,
    t: Tuning,
) -> tuple[DeviationFilter, Array]:
    """Take one sample, and also return which cells have been replaced.

    Arrays have a row for each cell, and `bled_soc` is what balancing took from it.
    """
    usable, mean_soc, mean_bled = measurements.usable > 0, measurements.soc.mean(), bled_soc.mean()

    def predicted(
        old: DeviationFilter, m: DeviationMeasurement, bled: Array
    ) -> tuple[DeviationFilter, _Innovation, Array]:
        prior = _predict(old.estimate, seconds / DAY, bled - mean_bled, t)
        new = old._replace(
            estimate=add_noise(prior, vector(STATES, {VOLTAGE_OFFSET: m.step_v**2})),
            since_update_s=old.since_update_s + seconds,
            gap_s=old.gap_s + gap_s,
            reports_balancing=jnp.maximum(old.reports_balancing, mean_bled > 0),
        )
        own = _innovation(cell, m, mean_soc, prior.mean, t)
        return new, own, dot(dot(prior.covariance, own.jacobian), own.jacobian) + own.noise_variance

    filters, innovations, variances = each(predicted, filters, measurements, bled_soc)
    # The innovation that the cells share is an iteratively reweighted mean. It resists outliers, as a median does,
    # but costs less.
    weights = usable / variances
    volts = jnp.where(usable, innovations.volts, 0.0)
    for _ in range(3):
        shared_v = (weights * volts).sum() / (weights.sum() + 1e-300)
        weights = usable / (variances + (volts - shared_v) ** 2)
    has_witnesses = usable.sum() >= WITNESSES

    def updated(
        old: DeviationFilter, m: DeviationMeasurement, own: _Innovation, variance: Array
    ) -> tuple[DeviationFilter, Array]:
        own = own._replace(volts=own.volts - shared_v)
        has_moved, fresh = _after_a_pause(old, m, own, variance, t)
        is_usable = (m.usable > 0) & has_witnesses
        is_replaced = is_usable & has_moved & (old.has_moved > 0) & (m.is_provisional == 0)
        new = select(is_usable & ~has_moved, _update(old, own, m.noise_v2, t), old)
        new = new._replace(has_moved=jnp.where(is_usable, has_moved, old.has_moved))
        return select(is_replaced, fresh, new), is_replaced

    return each(updated, filters, measurements, innovations, variances)


def _after_a_pause(
    old: DeviationFilter, m: DeviationMeasurement, innovation: _Innovation, variance: Array, t: Tuning
) -> tuple[Array, DeviationFilter]:
    """Return whether SOC has moved as only another cell's could, and the filter for that other cell.

    The move may also be a leak that began in the pause, so that filter would take a second such loss for one.
    """
    moved, days = (
        jnp.abs(innovation.volts) / (jnp.abs(innovation.jacobian[SOC]) + t.plateau_slope_v),
        old.since_update_s / DAY,
    )
    is_far = moved > jnp.minimum(t.max_leak * days, t.replaced_soc) / (1 + old.has_moved)
    # On a plateau the SOC filter may change its mind about a cell that has not moved. So a revision counts only if
    # an unexpected reading has led to it, and if it goes beyond that filter's own uncertainty.
    is_unexpected = jnp.abs(m.residual_v) > t.gate_sigmas * t.cell_noise_v
    is_found_elsewhere = (m.is_revised > 0) & is_unexpected & (moved**2 > m.soc_variance)
    is_certain = (innovation.volts**2 > t.gate_sigmas**2 * (variance + m.noise_v2)) | is_found_elsewhere
    has_paused = (old.gap_s > 0) | (old.since_update_s > t.replacement_s)
    estimate = add_noise(_first(t), vector(STATES, {LEAK: jnp.minimum(moved / (days + 1e-9), t.max_leak) ** 2}))
    fresh = blank()._replace(estimate=estimate, reports_balancing=old.reports_balancing)
    return is_far & ((has_paused & is_certain) | (old.has_moved > 0)), fresh


def _first(t: Tuning) -> Gaussian:
    stds = {SOC: t.cell_soc_std, LEAK: t.cell_leak_std, SMALLER: t.cell_capacity_std}
    stds |= dict.fromkeys((RESISTANCE, SLOW), t.cell_resistance_std) | {VOLTAGE_OFFSET: t.voltage_offset_std_v}
    return add_noise(blank().estimate, vector(STATES, stds) ** 2)


def _predict(old: Gaussian, days: Array, bled: Array, t: Tuning) -> Gaussian:
    mean, covariance = old.mean, old.covariance + (old.covariance[SOC, SOC] == 0) * _first(t).covariance
    kept = jnp.exp(-days / t.loss_memory_days)

    def transition(rows: Array) -> Array:
        moved = rows[SOC] - days * rows[LEAK], kept * rows[LOST] + (1 - kept) * t.loss_memory_days * rows[LEAK]
        return jnp.concatenate([jnp.stack(moved), rows[LEAK:]])

    in_a_day = {LEAK: t.cell_leak_drift, SMALLER: t.cell_capacity_drift, VOLTAGE_OFFSET: t.cell_offset_drift_v}
    in_a_day |= dict.fromkeys((RESISTANCE, SLOW), t.cell_resistance_drift)
    growth = vector(STATES, {LEAK: t.cell_leak_growth, RESISTANCE: t.cell_resistance_growth})
    noise = (vector(STATES, in_a_day) ** 2 + (growth * mean) ** 2) * jnp.minimum(days, t.max_drift_days)
    # What a cell loses at random lowers its SOC and adds to its lost charge alike.
    drift = vector(STATES, {SOC: -t.cell_soc_drift, LOST: t.cell_soc_drift})
    covariance = transition(transition(covariance).T) + drift[:, None] * drift * days
    return add_noise(Gaussian(transition(mean) - vector(STATES, {SOC: bled}), covariance), noise)


def _innovation(cell: Cell, m: DeviationMeasurement, mean_soc: Array, mean: Array, t: Tuning) -> _Innovation:
    """All cells are read on the new cell's OCV, whatever their own filters have learned of ageing."""
    step = t.slope_step_soc
    soc, reach = jnp.clip(m.soc, step, 1 - step), jnp.clip(2 * jnp.sqrt(m.soc_variance), step, t.cell_soc_std)
    places = jnp.clip(soc + jnp.array([-reach, -step, 0.0, step, reach]), 0, 1)
    lowest, below, own, above, highest = cell.open_circuit_voltage(places)
    slope, apart = (above - below) / (2 * step), soc - mean_soc
    # The tangent holds only as far as the OCV is straight across the uncertainty of SOC.
    bend = jnp.abs(lowest - own - slope * (places[0] - soc)) + jnp.abs(highest - own - slope * (places[-1] - soc))
    by_state = {SOC: slope, SMALLER: slope * (mean_soc - 1 / 2), VOLTAGE_OFFSET: 1.0}
    jacobian = vector(STATES, by_state | {RESISTANCE: m.polarisation_v, SLOW: m.mean_polarisation_v})
    noise = t.cell_noise_v**2 + t.cell_load_noise**2 * (m.polarisation_v**2 + m.mean_polarisation_v**2)
    noise += slope**2 * (t.cell_noise_soc**2 + (t.cell_distance_noise * apart) ** 2) + bend**2
    return _Innovation(m.ocv_v - own + slope * apart - dot(jacobian, mean), jacobian, noise)


def _update(old: DeviationFilter, innovation: _Innovation, sensor_v2: Array, t: Tuning) -> DeviationFilter:
    (volts, jacobian, noise), prior = innovation, old.estimate
    cross = dot(prior.covariance, jacobian)
    state_variance, share = dot(cross, jacobian), jnp.minimum((old.since_update_s - old.gap_s) / t.cell_noise_s, 1.0)
    noise += share * sensor_v2
    inflated = noise * jnp.sqrt(1 + volts**2 / (4 * (noise + state_variance)))  # a pseudo-Huber loss, from two sigmas
    estimate = kalman.update(prior, cross, volts, share / (share * state_variance + inflated))
    return old._replace(estimate=estimate, since_update_s=0.0, gap_s=0.0)


def rank(filters: DeviationFilter, celsius: Array, t: Tuning) -> DeviationFilter:
    """Report the cells whose deviation is certain, large, and far outside the spread of the others'."""

    def of_one(estimate: Gaussian) -> tuple[Array, ...]:
        mean, deviations = estimate.mean, [jnp.sqrt(jnp.abs(estimate.covariance[k, k])) for k in (LOST, RESISTANCE)]
        log_resistance = jnp.log(jnp.maximum(1 + mean[RESISTANCE], 1 / 10))
        return mean[LEAK], mean[SOC], mean[SMALLER], mean[LOST], log_resistance, *deviations

    *found, lost_std, resistance_std = each(of_one, filters.estimate)
    sigmas = t.outlier_sigmas * (filters.outlier_by == 0)  # a parked pack grows uncertain, but that clears no cell
    everyone = celsius == celsius
    leak, higher, smaller, lost, resistance, warmer = (x - median(x, everyone) for x in (*found, celsius))

    def spread(excess: Array) -> Array:
        """Return the median absolute deviation, scaled to a normal distribution's standard deviation."""
        return 1.48 * median(jnp.abs(excess), everyone)

    def evidence(excess: Array, normal: Array, deviation: Array, of_cells: Array) -> Array:
        return excess / jnp.maximum(jnp.maximum(normal, sigmas * deviation), t.outlier_spreads * spread(of_cells))

    # Cells on one monitoring board drift together, since boards draw different currents.
    beyond_neighbours = lost - _of_neighbours(lost)
    own_loss = jnp.where(leak > t.fast_leak, lost, jnp.minimum(lost, beyond_neighbours))
    normal_loss = t.min_loss_soc + t.distance_loss * (jnp.abs(higher + lost) + jnp.abs(smaller) / 2)
    leaks = evidence(own_loss, normal_loss, lost_std, beyond_neighbours)
    # Balancing that is not reported looks like a leak, so a leaking cell must then also lie below the median.
    leaks *= (higher < -t.min_lower_soc) | (filters.reports_balancing > 0)
    normal_resistance = jnp.log(t.min_outlier_resistance) + t.resistance_per_k * jnp.maximum(-warmer, 0.0)
    resists = evidence(resistance, normal_resistance, resistance_std, resistance)
    needed = jnp.where(filters.outlier_by > 0, t.outlier_cleared, 1.0)
    outlier_by = (leaks > needed) * BY_LEAK + (resists > needed) * BY_RESISTANCE
    # Only differences are measured, so what all the filters share would drift if it were not taken out.
    # A replaced cell, whose filter starts from zero, would then stand out.
    shared = {LEAK: found[0].mean() - leak.mean(), LOST: found[3].mean() - lost.mean()}
    shared[RESISTANCE] = filters.estimate.mean[:, RESISTANCE].mean()
    estimate = each(lambda own: own._replace(mean=own.mean - vector(STATES, shared)), filters.estimate)
    return filters._replace(
        estimate=estimate, leak=leak, excess_resistance=jnp.exp(resistance) - 1, outlier_by=outlier_by * 1.0
    )


def _of_neighbours(values: Array) -> Array:
    """Return the median of each cell's nearest neighbours along the string."""

    def shifted(last: Array, value: Array) -> tuple[Array, Array]:
        return jnp.append(last[1:], value), last

    nothing = jnp.full(NEIGHBOURS, jnp.nan)
    sides = [jax.lax.scan(shifted, nothing, values, reverse=back)[1] for back in (False, True)]

    def middle(left: Array, right: Array) -> Array:
        near = jnp.concatenate([left, right])
        return (median(near, near == near) - median(-near, near == near)) / 2

    return each(middle, *sides)
