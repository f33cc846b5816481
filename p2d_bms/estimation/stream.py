"""One sample's whole effect, as one pure function: `take(state, sample)` gives the next state and the answer.

A state has room for some number of cells, of which the first `count` are in use.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from p2d_bms.arrays import Array, each, select
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.estimation import clock, notices, thermal
from p2d_bms.estimation.clock import Refusal, Stamp, Tick, Undo
from p2d_bms.estimation.correction import Result
from p2d_bms.estimation.refresh import refresh
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.steps import advance_cells, start_cells
from p2d_bms.estimation.summary import CellEstimate, Summary, summarise
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.track import LOAD_S, Sample, Track, track_packing
from p2d_bms.estimation.trust import DISTRUSTED_SOC_STD
from p2d_bms.flags import UNTRUSTED, Flag, any_of, bits
from p2d_bms.limits.outlook import Outlook
from p2d_bms.packing import flatten

MAX_C_RATE = 100
_ENERGY_PERIOD_S = 60.0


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


def _checksum(sample: Sample, present: Array) -> Array:
    volts, celsius = (jnp.where(present & jnp.isfinite(x), x, 0.0).sum() for x in sample.cells)
    return sample.current_a + jnp.pi * volts + jnp.e * celsius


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
        first, lambda: start_cells(design, settings, present, common, sample), lambda: (common, old.cells)
    )
    cells, results, offset = advance_cells(
        design, settings, present, count, common, cells, sample, tick, old.common.clock.last
    )

    interrupted, elapsed = first | tick.restarted | (tick.silence_s > 0), tick.missed_s + tick.dt
    load_a = common.load_a * LOAD_S / (tick.silence_s + LOAD_S)
    renewed = tick.dt / (tick.dt + LOAD_S)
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
        outlook = refresh(design, settings, common, state, result, old_result, outlook, limits_due, energy_due)
        limits = outlook.limits(any_of(result.flags, UNTRUSTED), settings.bounds.fallback_current_a)
        falls_back = (settings.bounds.horizon_s > 0) & limits.is_fallback()
        flags, announced, ages_s = notices.follow(
            result.flags + raised + bits({Flag.LIMITS_FALLBACK: falls_back}), ages_s
        )
        energy_wh = jnp.maximum(result.soc - outlook.empty_soc, 0.0) * result.capacity_ah * outlook.mean_v
        # The limits and what is learned go by the filter's own deviation: a wider one would strand a vehicle.
        soc_std = jnp.maximum(result.soc_std, state.caution.soc_std)
        estimate = CellEstimate(result._replace(flags=flags, soc_std=soc_std), energy_wh, limits, announced)
        return state, result, outlook, ages_s, estimate, failed

    published = each(publish, count, cells, results, old.cells, old.results, old.outlooks, ages_s)
    cells, results, outlooks, ages_s, estimates, failed = published
    return Track(common, cells, results, outlooks, ages_s), estimates, failed.any()
