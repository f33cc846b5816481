"""One sample's whole effect, as one pure function: `take(state, sample)` gives the next state and the answer."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.constants import DAY, HOUR, ZERO_CELSIUS
from p2d_bms.estimation import flag_timers as notices
from p2d_bms.estimation import thermal
from p2d_bms.estimation import timing as clock
from p2d_bms.estimation.correct import Result, has_failed
from p2d_bms.estimation.integrity import DISTRUSTED_SOC_STD
from p2d_bms.estimation.limit_margins import refresh
from p2d_bms.estimation.pack import outliers
from p2d_bms.estimation.pack.outliers import Clue, Watch
from p2d_bms.estimation.pack.summary import CellEstimate, Oddity, Summary, summarise
from p2d_bms.estimation.sensors.cross_check import WITNESSES
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.stream_state import LOAD_S, Common, Sample, Track
from p2d_bms.estimation.substeps import advance_cells, start_cells
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.timing import Refusal, Stamp, Tick, Undo
from p2d_bms.flags import UNTRUSTED, Flag, any_of, bits
from p2d_bms.limits.bounds import CURRENTS
from p2d_bms.limits.outlook import Limits, Outlook

MAX_C_RATE, MAX_BALANCING = 100, 2  # both are C-rates
_ENERGY_PERIOD_S = 60.0
_RESTART_S = HOUR  # is taken to pass while a clock starts again


class Stream(NamedTuple):
    """All that samples have left behind. Before the first, every number is zero."""

    now: Track
    undo: Array  # what a later sample may prove wrong
    before: Track  # and the track to go back to then


class Answer(NamedTuple):
    refusal: Array
    undone: Array  # what this sample has proved wrong
    last_s: Array  # the time stamp before this one
    summary: Summary
    cells: CellEstimate


def take(design: Design, stream: Stream, settings: Settings, sample: Sample) -> tuple[Stream, Answer]:
    settings, sample = _for_one_cell(settings, sample)
    one_c_a = design.model.cell.nominal_capacity_ah
    stamp = Stamp(sample.time_s, sample.epoch, sample.current_a, _checksum(sample))
    now, earlier = stream.now.common.clock, stream.before.common.clock
    goes_back = clock.proves_wrong(stream.undo, earlier.last, now.last, stamp)
    tick = clock.tick(select(goes_back, earlier, now), stamp, sample.current_for_s, one_c_a)
    refusal = jnp.where(jnp.abs(sample.current_a) > MAX_C_RATE * one_c_a, Refusal.ABSURD_CURRENT, tick.refusal)
    refusal = jnp.where(jnp.abs(sample.balancing_a).max() > MAX_BALANCING * one_c_a, Refusal.ABSURD_BALANCING, refusal)

    def refuse() -> tuple[Stream, CellEstimate, Array]:
        common = stream.now.common._replace(clock=select(refusal == Refusal.STRAY, tick.clock, now))
        zeros = jnp.zeros_like(sample.cells.voltage_v)
        result, limits = Result(*[zeros] * len(Result._fields)), Limits(*[zeros] * len(Limits._fields))
        nothing = CellEstimate(result, zeros, limits, zeros, Oddity(zeros, zeros, zeros))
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
    summary = summarise(estimates, after.now.outlooks, after.now.common.load_a)
    summary = summary._replace(whole=summary.whole.of_group(settings.parallel))
    answer = Answer(refused, goes_back * stream.undo, now.last.time_s, summary, estimates.of_group(settings.parallel))
    return after, answer


def _for_one_cell(settings: Settings, sample: Sample) -> tuple[Settings, Sample]:
    """Of each group in parallel. The state is that of one cell, so it outlives a change of their number."""
    bounds, share = settings.bounds, 1 / settings.parallel
    bounds = bounds._replace(**{name: getattr(bounds, name) * share for name in CURRENTS})
    balancing_a = jnp.where(jnp.isfinite(sample.balancing_a), sample.balancing_a * share, 0.0)
    return settings._replace(bounds=bounds), sample._replace(
        current_a=sample.current_a * share, balancing_a=balancing_a
    )


def _checksum(sample: Sample) -> Array:
    volts, celsius = (jnp.where(jnp.isfinite(x), x, 0.0).sum() for x in sample.cells)
    return sample.current_a + jnp.pi * volts + jnp.e * celsius


def _accept(
    design: Design, settings: Settings, old: Track, sample: Sample, tick: Tick
) -> tuple[Track, CellEstimate, Array]:
    """Also return each cell's estimate, and whether any has no finite one."""
    first, has_ambient = old.common.clock.started == 0, thermal.in_range(sample.ambient_c)
    common = old.common._replace(
        clock=tick.clock,
        ambient_k=jnp.where(has_ambient, sample.ambient_c + ZERO_CELSIUS, old.common.ambient_k),
        ambient_measured=jnp.maximum(old.common.ambient_measured, has_ambient),
    )
    common, cells = jax.lax.cond(
        first, lambda: start_cells(design, settings, common, sample), lambda: (common, old.cells)
    )
    cells, results, clues, offset = advance_cells(design, settings, common, cells, sample, tick, old.common.clock.last)
    common, watches = _watch(design, common, old.watches, clues, results, sample, tick)

    interrupted, elapsed = first | tick.restarted, tick.silence_s + tick.missed_s + tick.dt
    load_a = common.load_a * LOAD_S / (tick.silence_s + LOAD_S)
    renewed = tick.dt / (tick.dt + LOAD_S)
    limits_age_s, energy_age_s = common.limits_age_s + elapsed, common.energy_age_s + elapsed
    period_s = settings.bounds.limit_period_s
    limits_due = interrupted | (limits_age_s >= period_s * (1 - 1e-4))
    energy_due = interrupted | (energy_age_s >= jnp.maximum(_ENERGY_PERIOD_S, period_s) * (1 - 1e-9))
    common = common._replace(
        offset=offset,
        load_a=load_a + (sample.current_a - load_a) * renewed,
        swing_a2=common.swing_a2 + renewed * ((sample.current_a - load_a) ** 2 * (1 - renewed) - common.swing_a2),
        limits_age_s=limits_age_s * ~limits_due,
        energy_age_s=energy_age_s * ~energy_due,
    )
    raised = bits(
        {
            Flag.AMBIENT_IMPLAUSIBLE: ~has_ambient & ~jnp.isnan(sample.ambient_c),
            Flag.GAP: tick.silence_s > 0,
            Flag.CLOCK_RESTART: tick.restarted,
        }
    )
    older_s = jnp.where(interrupted, NEVER_S, elapsed)

    def publish(
        state: CellState,
        result: Result,
        old_state: CellState,
        old_result: Result,
        outlook: Outlook,
        ages_s: Array,
        oddity: Oddity,
    ) -> tuple[CellState, Result, Outlook, Array, CellEstimate, Array]:
        # A cell whose step has no finite result keeps its state and its last values.
        failed, old_state = has_failed(result), old_state._replace(bank=state.bank)  # `correct` has kept that
        stand_in = old_result._replace(soc_std=DISTRUSTED_SOC_STD, flags=float(Flag.SOLVER_FAILED))
        state, result = select(failed, (old_state, stand_in), (state, result))
        outlook = refresh(design, settings, common, state, result, old_result, outlook, limits_due, energy_due)
        limits = outlook.limits(any_of(result.flags, UNTRUSTED), settings.bounds.fallback_current_a)
        falls_back = (settings.bounds.horizon_s > 0) & limits.is_fallback()
        own = bits({Flag.LIMITS_FALLBACK: falls_back, Flag.CELL_OUTLIER: oddity.named_by > 0})
        flags, announced, ages_s = notices.follow(result.flags + raised + own, ages_s, older_s)
        energy_wh = jnp.maximum(result.soc - outlook.empty_soc, 0.0) * result.capacity_ah * outlook.mean_v
        # The limits and what is learned go by the filter's own deviation: a wider one would strand a vehicle.
        soc_std = jnp.maximum(result.soc_std, state.caution.soc_std)
        shown = result._replace(flags=flags * 1.0, soc_std=soc_std)
        estimate = CellEstimate(shown, energy_wh, limits, announced * 1.0, oddity)
        return state, result, outlook, ages_s, estimate, failed

    oddities = Oddity(watches.leak * design.model.cell.capacity_ah * HOUR / DAY, watches.resistance, watches.named)
    published = each(publish, cells, results, old.cells, old.results, old.outlooks, old.flag_ages_s, oddities)
    cells, results, outlooks, ages_s, estimates, failed = published
    return Track(common, cells, results, outlooks, ages_s, watches), estimates, failed.any()


def _watch(
    design: Design, common: Common, watches: Watch, clues: Clue, results: Result, sample: Sample, tick: Tick
) -> tuple[Common, Watch]:
    """Compare the cells with each other, if there are enough."""
    is_string = jnp.ones_like(clues.soc).sum() >= WITNESSES
    bled_soc = sample.balancing_a * tick.dt / (HOUR * design.model.cell.capacity_ah)
    seconds = tick.elapsed_s + tick.restarted * _RESTART_S
    unwatched_s = jnp.where(tick.restarted | (tick.silence_s > 0), seconds - tick.dt, 0.0)
    followed = jax.lax.cond(
        is_string,
        lambda: outliers.follow(design.model.cell, watches, clues, bled_soc, seconds, unwatched_s),
        lambda: watches,
    )
    age_s = common.verdict_age_s + tick.dt
    is_due = is_string & (age_s >= outliers.VERDICT_PERIOD_S) & jnp.isfinite(results.temperature_c).all()
    judged = jax.lax.cond(is_due, lambda: outliers.judge(followed, results.temperature_c), lambda: followed)
    return common._replace(verdict_age_s=age_s * (is_string & ~is_due)), judged
