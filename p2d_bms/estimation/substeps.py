"""Taking every cell of a string through one sample: the start, and the steps of the model that it calls for."""

from __future__ import annotations

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Others, Result, correct, has_failed, offset_vote
from p2d_bms.estimation.integrity import DISTRUSTED_SOC_STD
from p2d_bms.estimation.pack.outliers import Clue
from p2d_bms.estimation.predict import Forecast, Measured, Step, forecast
from p2d_bms.estimation.sensors import cross_check as neighbours
from p2d_bms.estimation.sensors import voltage_steps as voltmeter
from p2d_bms.estimation.state import CellState, Design, Settings, lose_sight, start
from p2d_bms.estimation.stream_state import LOAD_S, Common, Sample
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.timing import Stamp, Tick
from p2d_bms.flags import Flag, any_of

_TRIALS = 3  # of a voltage that may move SOC far, since the polarisation that is taken off it depends on SOC
_SILENCE, _MISSED, _OWN = range(3)  # the steps of one sample. Trials follow its own
# A short silence is a lost connection, and the load goes on; a long one is a stop. With a load at both ends, longer.
_LOAD_OUTLASTS_S, _BOTH_OUTLAST_S = 1800.0, 7200.0
_STANDBY_RATE = 3e-4  # what a parked cell may lose, as a C-rate
_NO_CLUE = Flag.VOLTAGE_JUMPED | Flag.SOC_UNKNOWN | Flag.SOLVER_FAILED | Flag.CURRENT_SUSPECT | Flag.EMPTY | Flag.FULL

_Carry = tuple[CellState, Result, Clue, Array]  # the last is the current sensor's offset


def start_cells(design: Design, settings: Settings, common: Common, sample: Sample) -> tuple[Common, CellState]:
    celsius = sample.cells.temperature_c
    measured = thermal.in_range(celsius) & (settings.isothermal == 0)
    kelvin = neighbours.interpolate(celsius + ZERO_CELSIUS, measured)
    mean_k = jnp.where(measured, kelvin, 0.0).sum() / jnp.maximum(measured.sum(), 1)
    common = common._replace(ambient_k=jnp.where(common.ambient_measured > 0, common.ambient_k, mean_k))
    return common, each(lambda own_k: start(design, settings, own_k, *common.ambient(settings)), kelvin)


def advance_cells(
    design: Design,
    settings: Settings,
    common: Common,
    cells: CellState,
    sample: Sample,
    tick: Tick,
    last: Stamp,
) -> _Carry:
    """Take the cells through a silence, a missed interval and the sample's own."""
    cell, (ambient_k, ambient_known) = design.model.cell, common.ambient(settings)
    unwatched_s = jnp.where(tick.restarted, NEVER_S, tick.silence_s)
    ends = jnp.abs(last.current_a) / cell.capacity_ah, jnp.abs(sample.current_a) / cell.capacity_ah
    recent_rate = jnp.sqrt(common.load_a**2 + common.swing_a2) / cell.capacity_ah  # a car may stand at both ends
    silent_rate = (
        jnp.maximum(jnp.maximum(*ends), recent_rate) / 2 * jnp.exp(-tick.silence_s / _LOAD_OUTLASTS_S) + _STANDBY_RATE
    )
    silent_rate += jnp.minimum(*ends) * jnp.exp(-tick.silence_s / _BOTH_OUTLAST_S)
    in_silence = silent_rate * tick.silence_s / HOUR
    # A reading stands for a whole dropout only as well as the load is steady.
    missed_rate = jnp.sqrt((sample.current_a - last.current_a) ** 2 / 4 + common.swing_a2) / cell.capacity_ah
    in_dropout = missed_rate * tick.dropout_s / HOUR
    awaited = (cells.memory.awaits_voltage() | (unwatched_s > 0)) & voltmeter.in_range(cell, sample.cells.voltage_v)
    may_use = (settings.closed_loop > 0) | (cells.memory.unknown > 0)
    final = _OWN + _TRIALS * (awaited & may_use).any()
    was_unknown = cells.memory.unknown > 0

    def out_of_sight(state: CellState) -> CellState:
        rate = last.current_a / cell.capacity_ah * jnp.exp(-unwatched_s / _LOAD_OUTLASTS_S)
        return lose_sight(state, unwatched_s, rate)._replace(
            thermal=thermal.unwatched(state.thermal, unwatched_s, ambient_known)
        )

    def turn(stage: Array, carry: _Carry) -> _Carry:
        cells, earlier, _, offset = carry
        silent, missed, own = stage == _SILENCE, stage == _MISSED, stage == _OWN
        step = Step(
            dt=silent * tick.silence_s + missed * tick.missed_s + own * tick.dt,
            current_a=jnp.where(stage >= _OWN, sample.current_a, missed * tick.missed_a),
            watched=~silent,
            unseen_soc=jnp.minimum(silent * in_silence + own * in_dropout, DISTRUSTED_SOC_STD),
            unseen_rate=own * missed_rate * tick.dropout_s / (tick.dropout_s + LOAD_S),
            snapshot_soc=own * missed_rate * (tick.dt - tick.dropout_s) / HOUR,
            dropout_s=own * tick.dropout_s,
            offset=offset,
            ambient_k=ambient_k,
            ambient_known=ambient_known,
            trial=(stage >= _OWN) & (stage < final),
        )
        measured = select(stage >= _OWN, sample.cells, Measured(*[jnp.full_like(sample.cells.voltage_v, jnp.nan)] * 2))

        def first_half(state: CellState, measured: Measured, bled_a: Array) -> tuple[CellState, Forecast]:
            state = select(own & (unwatched_s > 0), out_of_sight(state), state)
            return forecast(design, settings, step, state, measured, bled_a * (stage >= _OWN))

        def second_half(
            old: CellState, ahead: Forecast, measured: Measured, others: Others
        ) -> tuple[CellState, Result, Clue, tuple[Array, Array]]:
            state, result = correct(design, settings, step, old, ahead, measured, others)
            return state, result, _clue(old, ahead, measured, result), offset_vote(state, result, offset)

        cells, forecasts = each(first_half, cells, measured, sample.balancing_a)
        others = neighbours.compare(cells, forecasts, measured)
        # The cells' model errors are much the same, so their views of the offset are averaged, not added up.
        cells, results, clues, (moves, weights) = each(second_half, cells, forecasts, measured, others)
        # A trial has used the voltage, so what follows one is no prediction. But a guess at SOC is none either.
        predicted = jnp.where((stage > _OWN) & ~was_unknown, earlier.voltage_v, results.voltage_v)
        return cells, results._replace(voltage_v=predicted), clues, offset + moves.sum() / (weights.sum() + 1e-300)

    begin = jnp.where(tick.silence_s > 0, _SILENCE, jnp.where(tick.missed_s > 0, _MISSED, _OWN))
    zeros = jnp.zeros_like(sample.cells.voltage_v)
    blanks = Result(*[zeros] * len(Result._fields)), Clue(*[zeros] * len(Clue._fields))
    return jax.lax.fori_loop(begin, final + 1, turn, (cells, *blanks, common.offset))


def _clue(old: CellState, ahead: Forecast, measured: Measured, result: Result) -> Clue:
    judged, terms, failed = ahead.judged, ahead.terms, has_failed(result)
    usable = judged.present & ~judged.stale & ~any_of(result.flags, _NO_CLUE)
    has_stepped = any_of(result.flags, Flag.VOLTAGE_JUMPED) & voltmeter.jump_has_lasted(old.voltmeter)
    clue = Clue(
        usable=usable * 1.0,
        rest_v=jnp.where(usable, measured.voltage_v - terms.polarisation, 0.0),
        soc=ahead.reading.soc / (1 - old.memory.lost),
        soc_std=result.soc_std,
        polarisation=terms.polarisation,
        slow=terms.slow,
        noise_v2=judged.noise + (judged.tolerance_v / voltmeter.STEP_SIGMAS) ** 2 / 2,
        jump_v=has_stepped * judged.jump_v,
    )
    return Clue(*(jnp.where(failed, 0.0, x) for x in clue))
