"""One sample's whole effect, as one pure function: `take(state, sample)` gives the next state and the answer.

A state has room for some number of cells, of which the first `count` are in use.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from p2d_bms.arrays import Array, each, select
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.estimation import caution, clock, neighbours, notices, thermal, voltmeter
from p2d_bms.estimation.clock import Clock, Refusal, Stamp, Tick, Undo
from p2d_bms.estimation.correction import Result, correct, offset_vote
from p2d_bms.estimation.forecast import Measured, Step, forecast, surroundings
from p2d_bms.estimation.state import BLANK_SETTINGS, CellState, Design, Settings, lose_sight, start
from p2d_bms.estimation.summary import CellEstimate, Summary, summarise
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.trust import DISTRUSTED_SOC_STD
from p2d_bms.flags import UNTRUSTED, Flag, any_of, bits
from p2d_bms.limits.lookahead import look_ahead
from p2d_bms.limits.outlook import Outlook
from p2d_bms.packing import Packing, flatten

MAX_C_RATE = 100
_LOAD_S = 120.0  # over which the recent load is averaged
_ENERGY_PERIOD_S = 60.0
_GENTLE_C_RATE = 0.1  # energy is reckoned at no less than this load
_SUDDEN_K = 3.0  # a change of temperature that calls for new limits
_TRIALS = 3  # of a voltage that may move SOC far, since the polarisation that is taken off it depends on SOC
_SILENCE, _MISSED, _OWN = range(3)  # the steps of one sample. Trials follow its own
# A short silence is a lost connection, and the load goes on; a long one is a stop. With a load at both ends, longer.
_LOAD_OUTLASTS_S, _BOTH_OUTLAST_S = 1800.0, 7200.0
_STANDBY_RATE = 3e-4  # what a parked cell may lose, as a C-rate


class Sample(NamedTuple):
    """A reading that was not taken is NaN."""

    time_s: Array
    epoch: Array
    current_a: Array
    ambient_c: Array
    cells: Measured


class Common(NamedTuple):
    clock: Clock
    offset: Array  # the current sensor's, as a C-rate
    ambient_k: Array  # from a sample, or else from the first temperature; zero if there has been neither
    ambient_measured: Array
    load_a: Array  # the recent mean current
    swing_a2: Array  # and its variance
    limits_age_s: Array
    energy_age_s: Array


class Track(NamedTuple):
    """All but `common` has a row for each cell."""

    common: Common
    cells: CellState
    results: Result  # the last, which stand in for a cell whose step has none
    outlooks: Outlook
    flag_ages_s: Array


class Stream(NamedTuple):
    """All that samples have left behind. Before the first, every number is zero."""

    now: Array  # a `Track`, packed
    undo: Array  # what a later sample may prove wrong
    before: Array  # and the track to go back to then


class Answer(NamedTuple):
    refusal: Array
    undone: Array  # what this sample has proved wrong
    last_s: Array  # the time stamp before this one
    summary: Summary
    cells: CellEstimate


def take(design: Design, settings: Settings, count: Array, stream: Stream, sample: Sample) -> tuple[Stream, Answer]:
    one_c_a, present = design.model.cell.nominal_capacity_ah, jnp.arange(len(sample.cells.voltage_v)) < count
    stamp = Stamp(sample.time_s, sample.epoch, sample.current_a, _checksum(sample, present))
    tracks = track_packing(design, len(present))
    now, earlier = tracks.unpack(stream.now).common.clock, tracks.unpack(stream.before).common.clock.last
    goes_back = clock.proves_wrong(stream.undo, earlier, now.last, stamp)
    packed = select(goes_back, stream.before, stream.now)
    old = tracks.unpack(packed)

    tick = clock.tick(old.common.clock, stamp, one_c_a)
    absurd = jnp.abs(sample.current_a) > MAX_C_RATE * one_c_a
    refusal = jnp.where(absurd, Refusal.ABSURD_CURRENT, tick.refusal)
    new, estimates, failed = _accept(design, settings, present, jnp.where(refusal > 0, 0, count), old, sample, tick)
    refusal = jnp.where((refusal == 0) & failed & (old.common.clock.started == 0), Refusal.NO_SOLUTION, refusal)

    still_open = (stream.undo == Undo.NEW_CLOCK) & ~goes_back & ~tick.restarted & (sample.time_s < earlier.time_s)
    undo = jnp.where(tick.undo > 0, tick.undo, still_open * stream.undo)
    accepted = Stream(flatten(new), undo * 1.0, select(tick.undo > 0, packed, stream.before))
    waiting = flatten(select(refusal == Refusal.STRAY, tick.clock, now))  # a track begins with its clock
    refused = stream._replace(now=jnp.concatenate([waiting, stream.now[len(waiting) :]]))
    summary = summarise(estimates, new.outlooks, present, new.common.load_a)
    answer = Answer(refusal, goes_back * stream.undo, now.last.time_s, summary, estimates)
    return select(refusal > 0, refused, accepted), answer


@lru_cache(maxsize=32)
def track_packing(design: Design, room: int) -> Packing[Track]:
    def example(settings: Settings) -> Track:
        stamp, zeros = Stamp(*[0.0] * len(Stamp._fields)), jnp.zeros(room)
        common = Common(
            Clock(0.0, 0.0, stamp, jnp.zeros(clock.INTERVALS), 0.0, stamp, 0.0), *[0.0] * (len(Common._fields) - 1)
        )
        cells = jax.vmap(lambda kelvin: start(design, settings, kelvin, kelvin, kelvin > 0))(zeros)
        results, outlooks = Result(*[zeros] * len(Result._fields)), Outlook(*[zeros] * len(Outlook._fields))
        return Track(common, cells, results, outlooks, jnp.zeros((room, notices.FLAGS)))

    return Packing(jax.eval_shape(example, BLANK_SETTINGS))


def _checksum(sample: Sample, present: Array) -> Array:
    volts, celsius = (jnp.where(present & jnp.isfinite(x), x, 0.0).sum() for x in sample.cells)
    return sample.current_a + jnp.pi * volts + jnp.e * celsius


def _ambient(common: Common, settings: Settings) -> tuple[Array, Array]:
    """In kelvin, and whether it is known or only assumed."""
    measured, given = common.ambient_measured > 0, settings.ambient_given > 0
    return jnp.where(
        measured | (~given & (common.ambient_k > 0)), common.ambient_k, settings.ambient_k
    ), measured | given


def _accept(
    design: Design, settings: Settings, present: Array, count: Array, old: Track, sample: Sample, tick: Tick
) -> tuple[Track, CellEstimate, Array]:
    """Also return each cell's estimate, and whether any has no finite one."""
    first, has_ambient = old.common.clock.started == 0, thermal.in_range(sample.ambient_c)
    common = old.common._replace(
        clock=tick.clock,
        ambient_k=jnp.where(has_ambient, sample.ambient_c + ZERO_CELSIUS, old.common.ambient_k),
        ambient_measured=jnp.maximum(old.common.ambient_measured, has_ambient),
    )
    common, cells = jax.lax.cond(
        first, lambda: _start(design, settings, present, common, sample), lambda: (common, old.cells)
    )
    cells, results, offset = _advance(
        design, settings, present, count, common, cells, sample, tick, old.common.clock.last
    )

    interrupted, elapsed = first | tick.restarted | (tick.silence_s > 0), tick.missed_s + tick.dt
    load_a = common.load_a * _LOAD_S / (tick.silence_s + _LOAD_S)
    renewed = tick.dt / (tick.dt + _LOAD_S)
    limits_age_s, energy_age_s = common.limits_age_s + elapsed, common.energy_age_s + elapsed
    limits_due = interrupted | (limits_age_s >= settings.bounds.limit_period_s * (1 - 1e-4))
    energy_due = interrupted | (energy_age_s >= _ENERGY_PERIOD_S * (1 - 1e-9))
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
    ages_s = old.flag_ages_s + jnp.where(first | tick.restarted, NEVER_S, tick.silence_s + elapsed)

    def publish(
        state: CellState, result: Result, old_state: CellState, old_result: Result, outlook: Outlook, ages_s: Array
    ) -> tuple[CellState, Result, Outlook, Array, CellEstimate, Array]:
        # A cell whose step has no finite result keeps its state and its last values.
        failed = ~jnp.isfinite(sum(result))
        stand_in = old_result._replace(soc_std=DISTRUSTED_SOC_STD, flags=float(Flag.SOLVER_FAILED))
        state, result = select(failed, (old_state, stand_in), (state, result))
        outlook = _refresh(design, settings, common, state, result, old_result, outlook, limits_due, energy_due)
        limits = outlook.limits(any_of(result.flags, UNTRUSTED), settings.bounds.fallback_current_a)
        falls_back = (settings.bounds.horizon_s > 0) & limits.is_fallback()
        flags, announced, ages_s = notices.follow(
            result.flags + raised + bits({Flag.LIMITS_FALLBACK: falls_back}), ages_s
        )
        energy_wh = jnp.maximum(result.soc - outlook.empty_soc, 0.0) * result.capacity_ah * outlook.mean_v
        return (
            state,
            result,
            outlook,
            ages_s,
            CellEstimate(result._replace(flags=flags), energy_wh, limits, announced),
            failed,
        )

    *rows, estimates, failed = each(publish, count, cells, results, old.cells, old.results, old.outlooks, ages_s)
    return Track(common, *rows), estimates, failed.any()


def _start(
    design: Design, settings: Settings, present: Array, common: Common, sample: Sample
) -> tuple[Common, CellState]:
    celsius = sample.cells.temperature_c
    measured = present & thermal.in_range(celsius) & (settings.isothermal == 0)
    kelvin = neighbours.interpolate(celsius + ZERO_CELSIUS, measured)
    mean_k = jnp.where(measured, kelvin, 0.0).sum() / jnp.maximum(measured.sum(), 1)
    common = common._replace(ambient_k=jnp.where(common.ambient_measured > 0, common.ambient_k, mean_k))
    return common, jax.vmap(lambda own_k: start(design, settings, own_k, *_ambient(common, settings)))(kelvin)


def _advance(
    design: Design,
    settings: Settings,
    present: Array,
    count: Array,
    common: Common,
    cells: CellState,
    sample: Sample,
    tick: Tick,
    last: Stamp,
) -> tuple[CellState, Result, Array]:
    """Take the cells through a silence, a missed interval and the sample's own. Also return the sensor's offset."""
    cell, (ambient_k, ambient_known) = design.model.cell, _ambient(common, settings)
    unwatched_s = jnp.where(tick.restarted, NEVER_S, tick.silence_s)
    ends = jnp.abs(last.current_a) / cell.capacity_ah, jnp.abs(sample.current_a) / cell.capacity_ah
    silent_rate = jnp.maximum(*ends) / 2 * jnp.exp(-tick.silence_s / _LOAD_OUTLASTS_S) + _STANDBY_RATE
    silent_rate += jnp.minimum(*ends) * jnp.exp(-tick.silence_s / _BOTH_OUTLAST_S)
    in_silence = silent_rate * tick.silence_s / HOUR
    # A reading stands for a whole dropout only as well as the load is steady.
    missed_rate = jnp.sqrt((sample.current_a - last.current_a) ** 2 / 4 + common.swing_a2) / cell.capacity_ah
    in_dropout = missed_rate * tick.dropout_s / HOUR
    awaited = (cells.memory.awaits_voltage() | (unwatched_s > 0)) & voltmeter.in_range(cell, sample.cells.voltage_v)
    may_use = (settings.closed_loop > 0) | (cells.memory.unknown > 0)
    final = _OWN + _TRIALS * (present & awaited & may_use).any()
    was_unknown = cells.memory.unknown > 0

    def out_of_sight(state: CellState) -> CellState:
        rate = last.current_a / cell.capacity_ah * jnp.exp(-unwatched_s / _LOAD_OUTLASTS_S)
        return lose_sight(state, unwatched_s, rate)._replace(
            thermal=thermal.unwatched(state.thermal, unwatched_s, ambient_known)
        )

    def turn(stage: Array, carry: tuple[CellState, Result, Array]) -> tuple[CellState, Result, Array]:
        cells, earlier, offset = carry
        silent, missed, own = stage == _SILENCE, stage == _MISSED, stage == _OWN
        step = Step(
            dt=silent * tick.silence_s + missed * tick.missed_s + own * tick.dt,
            current_a=jnp.where(stage >= _OWN, sample.current_a, missed * tick.missed_a),
            watched=~silent,
            unseen_soc=jnp.minimum(silent * in_silence + own * in_dropout, DISTRUSTED_SOC_STD),
            unseen_rate=own * missed_rate * tick.dropout_s / (tick.dropout_s + _LOAD_S),
            dropout_s=own * tick.dropout_s,
            offset=offset,
            ambient_k=ambient_k,
            ambient_known=ambient_known,
            trial=(stage >= _OWN) & (stage < final),
        )
        measured = select(stage >= _OWN, sample.cells, Measured(jnp.nan, jnp.nan))
        cells = select(own & (unwatched_s > 0), jax.vmap(out_of_sight)(cells), cells)
        cells, forecasts = each(partial(forecast, design, settings, step), count, cells, measured)
        others = neighbours.compare(cells, forecasts, measured, present)
        cells, results = each(partial(correct, design, settings, step), count, cells, forecasts, measured, others)
        # The cells' model errors are much the same, so their views of the offset are averaged, not added up.
        moves, weights = (
            jnp.where(present, x, 0.0) for x in jax.vmap(offset_vote, (0, 0, None))(cells, results, offset)
        )
        # A trial has used the voltage, so what follows one is no prediction. But a guess at SOC is none either.
        predicted = jnp.where((stage > _OWN) & ~was_unknown, earlier.voltage_v, results.voltage_v)
        return cells, results._replace(voltage_v=predicted), offset + moves.sum() / (weights.sum() + 1e-300)

    begin = jnp.where(tick.silence_s > 0, _SILENCE, jnp.where(tick.missed_s > 0, _MISSED, _OWN))
    blank = Result(*[jnp.zeros(len(present))] * len(Result._fields))
    return jax.lax.fori_loop(begin, jnp.where(count > 0, final + 1, begin), turn, (cells, blank, common.offset))


def _refresh(
    design: Design,
    settings: Settings,
    common: Common,
    state: CellState,
    result: Result,
    old: Result,
    outlook: Outlook,
    limits_due: Array,
    energy_due: Array,
) -> Outlook:
    """Look ahead when it is due, or when the estimate has just changed by more than a period would explain."""
    bounds = settings.bounds
    sudden = any_of(result.flags, Flag.SOC_REVISED) | (any_of(old.flags, UNTRUSTED) & ~any_of(result.flags, UNTRUSTED))
    chilled = (jnp.abs(result.temperature_c - old.temperature_c) > _SUDDEN_K) | (state.thermal.jumps == 1)
    limits_due, energy_due = (limits_due | sudden | chilled) & (bounds.horizon_s > 0), energy_due | sudden

    def refreshed() -> Outlook:
        load_a = jnp.minimum(common.load_a, -_GENTLE_C_RATE * design.model.cell.capacity_ah)
        drive = surroundings(state, settings, _ambient(common, settings)[0], load_a)
        allowance = caution.allowance(design, state, result.soc_std, bounds.limit_sigmas)
        ahead = look_ahead(
            design.model, state.model, drive, allowance, bounds, limits_due, energy_due, outlook.guesses()
        )
        return outlook.updated(ahead, limits_due, energy_due, result.soc, result.capacity_ah, bounds.fallback_current_a)

    return jax.lax.cond(limits_due | energy_due, refreshed, lambda: outlook)
