"""One sample's whole effect, as one pure function: `take(state, sample)` gives the next state and the answer."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.estimation import clock, notices, thermal
from p2d_bms.estimation.clock import Refusal, Stamp, Tick, Undo
from p2d_bms.estimation.correction import Result, has_failed
from p2d_bms.estimation.refresh import refresh
from p2d_bms.estimation.state import CellState, Design, Settings
from p2d_bms.estimation.steps import advance_cells, start_cells
from p2d_bms.estimation.summary import CellEstimate, Summary, summarise
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.track import LOAD_S, Sample, Track
from p2d_bms.estimation.trust import DISTRUSTED_SOC_STD
from p2d_bms.flags import UNTRUSTED, Flag, any_of, bits
from p2d_bms.limits.outlook import Limits, Outlook

MAX_C_RATE = 100
_ENERGY_PERIOD_S = 60.0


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
    one_c_a = design.model.cell.nominal_capacity_ah
    stamp = Stamp(sample.time_s, sample.epoch, sample.current_a, _checksum(sample))
    now, earlier = stream.now.common.clock, stream.before.common.clock
    goes_back = clock.proves_wrong(stream.undo, earlier.last, now.last, stamp)
    tick = clock.tick(select(goes_back, earlier, now), stamp, one_c_a)
    refusal = jnp.where(jnp.abs(sample.current_a) > MAX_C_RATE * one_c_a, Refusal.ABSURD_CURRENT, tick.refusal)

    def refuse() -> tuple[Stream, CellEstimate, Array]:
        common = stream.now.common._replace(clock=select(refusal == Refusal.STRAY, tick.clock, now))
        zeros = jnp.zeros_like(sample.cells.voltage_v)
        nothing = CellEstimate(
            Result(*[zeros] * len(Result._fields)), zeros, Limits(*[zeros] * len(Limits._fields)), zeros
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
    summary = summarise(estimates, after.now.outlooks, after.now.common.load_a)
    return after, Answer(refused, goes_back * stream.undo, now.last.time_s, summary, estimates)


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
    cells, results, offset = advance_cells(design, settings, common, cells, sample, tick, old.common.clock.last)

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
    older_s = jnp.where(first | tick.restarted, NEVER_S, tick.silence_s + elapsed)

    def publish(
        state: CellState, result: Result, old_state: CellState, old_result: Result, outlook: Outlook, ages_s: Array
    ) -> tuple[CellState, Result, Outlook, Array, CellEstimate, Array]:
        # A cell whose step has no finite result keeps its state and its last values.
        failed, old_state = has_failed(result), old_state._replace(bank=state.bank)  # `correct` has kept that
        stand_in = old_result._replace(soc_std=DISTRUSTED_SOC_STD, flags=float(Flag.SOLVER_FAILED))
        state, result = select(failed, (old_state, stand_in), (state, result))
        outlook = refresh(design, settings, common, state, result, old_result, outlook, limits_due, energy_due)
        limits = outlook.limits(any_of(result.flags, UNTRUSTED), settings.bounds.fallback_current_a)
        falls_back = (settings.bounds.horizon_s > 0) & limits.is_fallback()
        flags, announced, ages_s = notices.follow(
            result.flags + raised + bits({Flag.LIMITS_FALLBACK: falls_back}), ages_s + older_s
        )
        energy_wh = jnp.maximum(result.soc - outlook.empty_soc, 0.0) * result.capacity_ah * outlook.mean_v
        # The limits and what is learned go by the filter's own deviation: a wider one would strand a vehicle.
        soc_std = jnp.maximum(result.soc_std, state.caution.soc_std)
        estimate = CellEstimate(result._replace(flags=flags * 1.0, soc_std=soc_std), energy_wh, limits, announced * 1.0)
        return state, result, outlook, ages_s, estimate, failed

    published = each(publish, cells, results, old.cells, old.results, old.outlooks, old.flag_ages_s)
    cells, results, outlooks, ages_s, estimates, failed = published
    return Track(common, cells, results, outlooks, ages_s), estimates, failed.any()
