"""One sample's whole effect, as one pure function: `take(state, sample)` gives the next state and the answer."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.constants import DAY, HOUR, ZERO_CELSIUS
from p2d_bms.estimation import flag_timers, thermal, timing
from p2d_bms.estimation.correct import Result, has_failed
from p2d_bms.estimation.health.summary import unseen_variance
from p2d_bms.estimation.learn_health import started_afresh
from p2d_bms.estimation.limit_margins import anode_bound
from p2d_bms.estimation.look_ahead import Due, refresh, without_searches
from p2d_bms.estimation.pack import extremes, outliers
from p2d_bms.estimation.pack.extremes import Spread
from p2d_bms.estimation.pack.outliers import DeviationFilter, DeviationMeasurement
from p2d_bms.estimation.pack.summary import CellDeviation, CellEstimate, Modes, Summary, summarise
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.stream_state import Common, Sample, StringState
from p2d_bms.estimation.substeps import advance_cells, start_cells, with_extremes
from p2d_bms.estimation.timing import UNKNOWN_S, Refusal, Stamp, Tick, Undo
from p2d_bms.estimation.tuning import DISTRUSTED_SOC_STD, MAX_BALANCING_RATE, MAX_CURRENT_RATE, WITNESSES
from p2d_bms.flags import UNTRUSTED, Flag, any_of, bits
from p2d_bms.limits.bounds import CURRENTS
from p2d_bms.limits.outlook import Limits, Outlook


class Stream(NamedTuple):
    """All that samples have left behind. Before the first, every number is zero."""

    now: StringState
    undo: Array  # what a later sample may prove wrong
    before: StringState  # the state to return to if it does


class Answer(NamedTuple):
    refusal: Array
    undone: Array  # what this sample has proved wrong
    last_s: Array  # the time stamp before this one
    summary: Summary
    cells: CellEstimate


def take(design: Design, stream: Stream, settings: Settings, sample: Sample) -> tuple[Stream, Answer]:
    goes_back = proves_wrong(stream, settings, sample)
    settings, sample = _for_one_cell(settings, sample)
    one_c_a = design.model.cell.nominal_capacity_ah
    now, earlier = stream.now.common.clock, stream.before.common.clock
    tick = timing.tick(select(goes_back, earlier, now), _stamp(sample), sample.current_for_s, one_c_a)
    refusal = jnp.where(jnp.abs(sample.current_a) > MAX_CURRENT_RATE * one_c_a, Refusal.ABSURD_CURRENT, tick.refusal)
    refusal = jnp.where(
        jnp.abs(sample.balancing_a).max() > MAX_BALANCING_RATE * one_c_a, Refusal.ABSURD_BALANCING, refusal
    )

    def refuse() -> tuple[Stream, CellEstimate, Array]:
        common = stream.now.common._replace(clock=select(refusal == Refusal.STRAY, tick.clock, now))
        zeros = jnp.zeros_like(sample.cells.voltage_v)
        result, limits = Result(*[zeros] * len(Result._fields)), Limits(*[zeros] * len(Limits._fields))
        nothing = CellEstimate(
            result,
            zeros,
            limits,
            zeros,
            CellDeviation(zeros, zeros, zeros),
            zeros,
            Modes(*[zeros] * len(Modes._fields)),
        )
        return stream._replace(now=stream.now._replace(common=common)), nothing, refusal * 1.0

    def accept() -> tuple[Stream, CellEstimate, Array]:
        old = select(goes_back, stream.before, stream.now)
        before = select(tick.undo > 0, old, stream.before)
        new, estimates, failed = _accept(design, settings, old, sample, tick)
        unsolved = failed & (old.common.clock.started == 0)  # then the next sample starts the cells anew
        new = new._replace(common=select(unsolved, old.common, new.common))
        still_open = (
            (stream.undo == Undo.NEW_CLOCK) & ~goes_back & ~tick.restarted & (sample.time_s < earlier.last.time_s)
        )
        undo = jnp.where(tick.undo > 0, tick.undo, still_open * stream.undo)
        return Stream(new, undo * 1.0, before), estimates, unsolved * float(Refusal.NO_SOLUTION)

    after, estimates, refused = jax.lax.cond(refusal > 0, refuse, accept)
    summary = summarise(estimates, settings.series * (sample.side == extremes.MEAN), after.now, design)
    summary = summary._replace(whole=summary.whole.of_group(settings.parallel))
    answer = Answer(refused, goes_back * stream.undo, now.last.time_s, summary, estimates.of_group(settings.parallel))
    return after, answer


def proves_wrong(stream: Stream, settings: Settings, sample: Sample) -> Array:
    """Return whether this sample sends the stream back to its earlier state."""
    stamps = stream.before.common.clock.last, stream.now.common.clock.last, _stamp(_for_one_cell(settings, sample)[1])
    return timing.proves_wrong(stream.undo, *stamps)


def _for_one_cell(settings: Settings, sample: Sample) -> tuple[Settings, Sample]:
    """Divide the currents among the cells in parallel. The state is one cell's, so their number may change."""
    bounds, share = settings.bounds, 1 / settings.parallel
    bounds = bounds._replace(**{name: getattr(bounds, name) * share for name in CURRENTS})
    balancing_a = jnp.where(jnp.isfinite(sample.balancing_a), sample.balancing_a * share, 0.0)
    return settings._replace(bounds=bounds), sample._replace(
        current_a=sample.current_a * share, balancing_a=balancing_a
    )


def _stamp(sample: Sample) -> Stamp:
    volts, celsius = (jnp.where(jnp.isfinite(x), x, 0.0).sum() for x in sample.cells)
    return Stamp(sample.time_s, sample.epoch, sample.current_a, sample.current_a + jnp.pi * volts + jnp.e * celsius)


def _accept(
    design: Design, settings: Settings, old: StringState, sample: Sample, tick: Tick
) -> tuple[StringState, CellEstimate, Array]:
    """Also return each cell's estimate, and whether any cell has no finite one."""
    t, first, has_ambient = design.tuning, old.common.clock.started == 0, thermal.in_range(sample.ambient_c)
    interrupted, elapsed_s = first | tick.restarted, tick.gap_s + tick.missed_s + tick.dt
    since_last_s = jnp.where(interrupted, UNKNOWN_S, elapsed_s)
    common = old.common._replace(
        clock=tick.clock,
        ambient_k=jnp.where(has_ambient, sample.ambient_c + ZERO_CELSIUS, old.common.ambient_k),
        ambient_measured=jnp.maximum(old.common.ambient_measured, has_ambient),
    )
    common, sample = with_extremes(design, settings, common, sample, since_last_s)
    is_new = first | (old.common.extremes.is_mirrored(sample.side) & ~common.extremes.is_mirrored(sample.side))
    common, cells = jax.lax.cond(
        is_new.any(), lambda: start_cells(design, settings, old, common, sample, is_new), lambda: (common, old.cells)
    )
    last = old.common.clock.last
    cells, results, measurements, offset_rate = advance_cells(design, settings, common, cells, sample, tick, last)
    common, filters, is_replaced = _compare_cells(design, common, old.deviations, measurements, results, sample, tick)
    cells = jax.lax.cond(
        is_replaced.any(), lambda: each(partial(started_afresh, design), cells, is_replaced), lambda: cells
    )

    limits_age_s, energy_age_s = common.limits_age_s + elapsed_s, common.energy_age_s + elapsed_s
    period_s = settings.bounds.limit_period_s
    limits_due = interrupted | is_new.any() | (limits_age_s >= period_s * (1 - 1e-4))
    energy_period_s = jnp.maximum(jnp.maximum(t.energy_period_s, period_s), t.energy_samples * tick.dt)
    energy_due = interrupted | is_new.any() | (energy_age_s >= energy_period_s * (1 - 1e-9))
    common = _with_load(design, common, sample, cells, results, tick)._replace(
        offset_rate=offset_rate, limits_age_s=limits_age_s * ~limits_due, energy_age_s=energy_age_s * ~energy_due
    )
    due = Due(limits_due, energy_due, interrupted | (tick.gap_s > t.energy_period_s), elapsed_s)
    raised = bits(
        {
            Flag.AMBIENT_IMPLAUSIBLE: ~has_ambient & ~jnp.isnan(sample.ambient_c),
            Flag.GAP: tick.gap_s > 0,
            Flag.CLOCK_RESTART: tick.restarted,
        }
    )
    raised += extremes.flags(common.extremes, sample.extremes, settings.bounds)

    cells, results, failed = each(_unless_failed, cells, results, old.cells, old.results)
    growth = each(design.polarisation_growth, cells)
    spreads = extremes.spreads(common.extremes, sample.side, results, growth, settings.bounds, t)
    now = old._replace(common=common, cells=cells, results=results, deviations=filters)
    now = jax.lax.cond(is_new.any(), lambda: without_searches(now, is_new), lambda: now)
    now = refresh(design, settings, now, old.results, spreads, due)

    def publish(
        state: CellState,
        result: Result,
        old_result: Result,
        outlook: Outlook,
        ages_s: Array,
        deviation: CellDeviation,
        spread: Spread,
    ) -> tuple[Array, CellEstimate]:
        limits = outlook.limits(any_of(result.flags, UNTRUSTED), settings.bounds.fallback_current_a)
        falls_back = (settings.bounds.horizon_s > 0) & limits.is_fallback()
        anode = anode_bound(design, state, result, settings.bounds.limit_sigmas)
        # A charger has had no chance yet to follow a limit that a sudden rise of soc_std has only now lowered.
        judged_v = jnp.where(result.soc_std > 2 * old_result.soc_std, result.anode_potential_v, anode.lowest_v)
        may_plate = design.model.cell.can_plate & (judged_v < 0)
        own = bits(
            {
                Flag.LIMITS_FALLBACK: falls_back,
                Flag.CELL_OUTLIER: deviation.outlier_by > 0,
                Flag.PLATING_RISK: may_plate,
            }
        )
        flags, announced, ages_s = flag_timers.advance(
            result.flags.astype(jnp.int32) | (raised + own).astype(jnp.int32), ages_s, since_last_s
        )
        energy_wh = outlook.usable_ah(result.soc, result.capacity_ah) * outlook.mean_v
        estimate = CellEstimate(
            result._replace(flags=flags * 1.0, temperature_max_c=result.temperature_max_c + spread.hotter_k),
            energy_wh,
            limits,
            announced * 1.0,
            deviation,
            anode.std_v,
            _modes(design, state),
        )
        return ages_s, estimate

    leak_a = filters.leak * design.model.cell.capacity_ah * HOUR / DAY
    deviations = CellDeviation(leak_a, filters.excess_resistance, filters.outlier_by)
    ages_s, estimates = each(publish, cells, results, old.results, now.outlooks, old.flag_ages_s, deviations, spreads)
    return now._replace(flag_ages_s=ages_s), estimates, failed.any()


def _unless_failed(state: CellState, result: Result, old: CellState, last: Result) -> tuple[CellState, Result, Array]:
    """A cell whose step has no finite result keeps its state and its last values. `correct` saw to its filters."""
    stand_in = last._replace(soc_std=jnp.maximum(last.soc_std, DISTRUSTED_SOC_STD), flags=float(Flag.SOLVER_FAILED))
    failed = has_failed(result)
    return *select(failed, (old._replace(filter=state.filter, health=state.health), stand_in), (state, result)), failed


def _modes(design: Design, state: CellState) -> Modes:
    """The losses count from the new cell, so they include those that the cell's file states."""
    health, cell = state.health, design.model.cell
    left, stds = (
        1 - np.array(cell.losses),
        jnp.sqrt(health.estimate.loss_variances + unseen_variance(cell, design.tuning)),
    )
    return Modes._make([*(1 - left * (1 - health.estimate.losses)), *(left * stds), health.cycles])


def _with_load(design: Design, common: Common, sample: Sample, cells: CellState, results: Result, tick: Tick) -> Common:
    """Bring the recent load up to date. It fades in a gap, and is forgotten when the clock starts again."""
    t, current_a, mean_s = design.tuning, sample.current_a, design.tuning.load_mean_s
    kept = ~tick.restarted * mean_s / (tick.gap_s + mean_s)
    mean_a, variance, renewed = common.load_a * kept, common.load_variance * kept, tick.dt / (tick.dt + mean_s)
    # A current without its drop in the measured voltage is a false reading, and must not count as a peak.
    tolerated_v = jnp.maximum(t.unanswered_share * jnp.abs(cells.history.polarisation_v), t.knee_v)
    is_unanswered = jnp.sign(current_a) * (results.voltage_v - sample.cells.voltage_v) > tolerated_v
    is_doubtful = is_unanswered | any_of(results.flags, Flag.CURRENT_NOISY | Flag.CURRENT_SUSPECT)
    believed_a = jnp.where(is_doubtful.all(), mean_a, current_a)
    voltage_v = jnp.where(jnp.isfinite(results.voltage_v), results.voltage_v, design.model.cell.voltage_min_v).mean()
    gap_s = tick.gap_s + tick.restarted * UNKNOWN_S
    return common._replace(
        load_a=mean_a + renewed * (current_a - mean_a),
        load_variance=variance + renewed * ((current_a - mean_a) ** 2 * (1 - renewed) - variance),
        load=common.load.after(gap_s, tick.missed_s + tick.dt, believed_a, voltage_v, design.idle_a),
    )


def _compare_cells(
    design: Design,
    common: Common,
    filters: DeviationFilter,
    measurements: DeviationMeasurement,
    results: Result,
    sample: Sample,
    tick: Tick,
) -> tuple[Common, DeviationFilter, Array]:
    """Look for outlier cells and replaced ones, if the string has enough cells to compare."""
    t, cell, is_string = design.tuning, design.model.cell, (sample.side == extremes.MEAN).sum() >= WITNESSES
    bled_soc = sample.balancing_a * tick.dt / (HOUR * cell.capacity_ah)
    seconds = tick.elapsed_s + tick.restarted * t.restart_s
    gap_s = jnp.where(tick.restarted | (tick.gap_s > 0), seconds - tick.dt, 0.0)
    advanced, is_replaced = jax.lax.cond(
        is_string,
        lambda: outliers.advance(cell, filters, measurements, bled_soc, seconds, gap_s, t),
        lambda: (filters, sample.side != sample.side),
    )
    age_s = common.outliers_age_s + tick.dt
    is_due = is_string & (age_s >= t.ranking_period_s) & jnp.isfinite(results.temperature_c).all()
    ranked = jax.lax.cond(is_due, lambda: outliers.rank(advanced, results.temperature_c, t), lambda: advanced)
    return common._replace(outliers_age_s=age_s * (is_string & ~is_due)), ranked, is_replaced
