"""Taking every cell of a string through one sample: the start, and the steps of the model that the sample calls for."""

from __future__ import annotations

from p2d_bms import gaps
from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Result, correct, has_failed, offset_vote
from p2d_bms.estimation.pack import extremes
from p2d_bms.estimation.pack.outliers import DeviationMeasurement
from p2d_bms.estimation.predict import Measured, Prediction, Substep, predict
from p2d_bms.estimation.sensors.cross_check import CrossCheck, cross_check, interpolate
from p2d_bms.estimation.sensors.voltage_validity import in_range
from p2d_bms.estimation.soc.process import SOC
from p2d_bms.estimation.state import CellState, Design, Settings, after_gap, start
from p2d_bms.estimation.stream_state import Common, Sample, StringState
from p2d_bms.estimation.timing import UNKNOWN_S, Stamp, Tick
from p2d_bms.estimation.tuning import DISTRUSTED_SOC_STD, ITERATIONS, Tuning
from p2d_bms.flags import Flag, any_of
from p2d_bms.model.equilibrium import cell_kelvin

_GAP, _MISSED, _OWN = range(3)  # the steps of one sample, in their order. Iterations follow its own
_NOT_COMPARABLE = (
    Flag.VOLTAGE_JUMPED | Flag.SOC_UNKNOWN | Flag.SOLVER_FAILED | Flag.CURRENT_SUSPECT | Flag.EMPTY | Flag.FULL
)

_Carry = tuple[CellState, Result, DeviationMeasurement, Array]  # the last is the current sensor's offset


def with_extremes(
    design: Design, settings: Settings, common: Common, sample: Sample, elapsed_s: Array
) -> tuple[Common, Sample]:
    """Keep the sample's extremes, and turn its readings into those of each modelled cell."""
    t, has_voltage = design.tuning, in_range(design.model.cell, sample.cells.voltage_v, design.tuning)
    kept = extremes.recorded(common.extremes, sample.side, has_voltage, sample.extremes, elapsed_s, t)
    readings = extremes.readings(kept, sample.side, settings.series, sample.cells, sample.extremes)
    return common._replace(extremes=kept), sample._replace(cells=readings)


def start_cells(
    design: Design, settings: Settings, old: StringState, common: Common, sample: Sample, is_new: Array
) -> tuple[Common, CellState]:
    """Start the cells that are new. One that starts after the first sample finds its SOC from its voltage."""
    celsius, is_first = sample.cells.temperature_c, old.common.clock.started == 0
    measured = thermal.in_range(celsius) & (settings.isothermal == 0)
    kelvin = interpolate(celsius + ZERO_CELSIUS, measured)
    mean_k = jnp.where(measured, kelvin, 0.0).sum() / jnp.maximum(measured.sum(), 1)
    common = common._replace(ambient_k=jnp.where(is_first & (common.ambient_measured == 0), mean_k, common.ambient_k))
    settings = settings._replace(soc_std=jnp.where(is_first, settings.soc_std, jnp.nan))

    def started(state: CellState, own_k: Array, is_new: Array) -> CellState:
        own_k = jnp.where(jnp.isnan(own_k) & ~is_first, cell_kelvin(design.model, state.model), own_k)
        return select(is_new, start(design, settings, own_k, *common.ambient(settings)), state)

    return common, each(started, old.cells, kelvin, is_new)


def advance_cells(
    design: Design, settings: Settings, common: Common, cells: CellState, sample: Sample, tick: Tick, last: Stamp
) -> _Carry:
    """Take the cells through a gap, the interval of a sample that was refused as stray, and this sample's own."""
    t, cell, (ambient_k, ambient_known) = design.tuning, design.model.cell, common.ambient(settings)
    # The sample's current stands for a whole dropout only as well as the load is steady.
    error_rate = jnp.sqrt((sample.current_a - last.current_a) ** 2 / 4 + common.load_variance) / cell.capacity_ah
    in_dropout = error_rate * tick.dropout_s / HOUR
    in_gap = _gap_current_a(common, last.current_a, sample.current_a, tick.gap_s, t) / cell.capacity_ah + t.standby_rate
    in_gap *= tick.gap_s / HOUR

    # A dropout of a few seconds only adds to the variance of SOC. A longer one leaves the polarisation unknown too.
    after_dropout = tick.dropout_s > 0
    unseen_s = tick.gap_s + tick.dropout_s * (tick.dropout_s > gaps.NEVER_A_GAP_S)
    unseen_s = jnp.where(tick.restarted, UNKNOWN_S, unseen_s)
    unseen_rate = jnp.where(
        after_dropout, error_rate, last.current_a / cell.capacity_ah * jnp.exp(-unseen_s / t.gap_load_s)
    )

    awaited = (cells.history.awaits_voltage() | (unseen_s > 0)) & in_range(cell, sample.cells.voltage_v, t)
    was_unknown = cells.history.soc_unknown > 0
    final = _OWN + ITERATIONS * (awaited & ((settings.closed_loop > 0) | was_unknown)).any()

    def turn(stage: Array, carry: _Carry) -> _Carry:
        cells, earlier, _, offset_rate = carry
        is_gap, is_missed, is_own = stage == _GAP, stage == _MISSED, stage == _OWN
        step = Substep(
            dt=is_gap * tick.gap_s + is_missed * tick.missed_s + is_own * tick.dt,
            current_a=jnp.where(stage >= _OWN, sample.current_a, is_missed * tick.missed_a),
            is_gap=is_gap,
            elapsed_s=tick.elapsed_s,
            dropout_s=is_own * tick.dropout_s,
            after_gap=(unseen_s > 0) & ~after_dropout,
            after_dropout=after_dropout,
            uncounted_soc_std=jnp.minimum(is_gap * in_gap + is_own * in_dropout, DISTRUSTED_SOC_STD),
            snapshot_soc_std=is_own * error_rate * (tick.dt - tick.dropout_s) / HOUR,
            offset_rate=offset_rate,
            ambient_k=ambient_k,
            ambient_known=ambient_known,
            is_iteration=(stage >= _OWN) & (stage < final),
        )
        measured = select(stage >= _OWN, sample.cells, Measured(*[jnp.full_like(sample.cells.voltage_v, jnp.nan)] * 2))

        def first_half(state: CellState, measured: Measured, balancing_a: Array) -> tuple[CellState, Prediction]:
            found = after_gap(state, unseen_s, t, unseen_rate, after_dropout)
            found = found._replace(thermal=thermal.after_gap(state.thermal, unseen_s, ambient_known, t))
            state = select(is_own & (unseen_s > 0), found, state)
            return predict(design, settings, step, state, measured, balancing_a * (stage >= _OWN))

        def second_half(
            old: CellState, prediction: Prediction, measured: Measured, others: CrossCheck
        ) -> tuple[CellState, Result, DeviationMeasurement, tuple[Array, Array]]:
            state, result = correct(design, settings, step, old, prediction, measured, others)
            deviation = _deviation_measurement(design, old, state, prediction, measured, result)
            return state, result, deviation, offset_vote(state, result, offset_rate, t)

        cells, predictions = each(first_half, cells, measured, sample.balancing_a)
        others = cross_check(cells, predictions, measured, t)
        cells, results, deviations, (moves, weights) = each(second_half, cells, predictions, measured, others)
        # The published voltage is predicted before the reading is used, so it comes from the first pass. Where SOC
        # was unknown, that pass had only a guess, so the last one's is published.
        predicted_v = jnp.where((stage > _OWN) & ~was_unknown, earlier.voltage_v, results.voltage_v)
        residual_v = jnp.where(deviations.usable > 0, measured.voltage_v - predicted_v, 0.0)
        deviations = deviations._replace(residual_v=residual_v)
        # The cells' model errors are much the same, so their estimates of the offset are averaged, not fused.
        # A bound has no vote, because it is not always the same cell.
        votes = sample.side == extremes.MEAN
        offset_rate += (moves * votes).sum() / ((weights * votes).sum() + 1e-300)
        return cells, results._replace(voltage_v=predicted_v), deviations, offset_rate

    begin = jnp.where(tick.gap_s > 0, _GAP, jnp.where(tick.missed_s > 0, _MISSED, _OWN))
    zeros = jnp.zeros_like(sample.cells.voltage_v)
    blanks = (kind(*[zeros] * len(kind._fields)) for kind in (Result, DeviationMeasurement))
    return jax.lax.fori_loop(begin, final + 1, turn, (cells, *blanks, common.offset_rate))


def _gap_current_a(common: Common, before_a: Array, after_a: Array, gap_s: Array, t: Tuning) -> Array:
    """Return the standard deviation of the mean current in a gap, from the load on either side of it."""
    ends = jnp.abs(before_a), jnp.abs(after_a)
    recent_a = jnp.sqrt(common.load_a**2 + common.load_variance)  # a car that was driving may stand at both ends
    at_either_end = jnp.maximum(jnp.maximum(*ends), recent_a) / 2 * jnp.exp(-gap_s / t.gap_load_s)
    return at_either_end + jnp.minimum(*ends) * jnp.exp(-gap_s / t.gap_steady_load_s)


def _deviation_measurement(
    design: Design, old: CellState, new: CellState, prediction: Prediction, measured: Measured, result: Result
) -> DeviationMeasurement:
    """A resistance that has grown in one cell's model is left out of it, or that cell would no longer stand out."""
    t, stuck, step, terms = design.tuning, prediction.stuck_test, prediction.step_test, prediction.terms
    ohms = design.model.ageing(old.model).ohms
    polarisation_v = terms.polarisation - ohms * prediction.drive.current_a
    usable = prediction.has_voltage & ~stuck.stale & ~any_of(result.flags, _NOT_COMPARABLE)
    has_stepped = any_of(result.flags, Flag.VOLTAGE_JUMPED) & old.step_gate.jump_has_lasted(t)
    measurement = DeviationMeasurement(
        usable=usable * 1.0,
        ocv_v=jnp.where(usable, measured.voltage_v - polarisation_v, 0.0),
        soc=prediction.reading.soc,
        soc_variance=new.filter.variance(SOC) + new.filter.alternative_risk(),
        polarisation_v=polarisation_v,
        mean_polarisation_v=terms.mean_polarisation - ohms / design.resistance * old.response.mean_ohmic_v,
        noise_v2=stuck.lag_v**2 + (step.gate_v / t.gate_sigmas) ** 2 / 2,
        step_v=has_stepped * step.jump_v,
        residual_v=0.0 * usable,  # `advance_cells` knows it, since a sample may take several passes
        is_revised=any_of(result.flags, Flag.SOC_REVISED) * 1.0,
        is_provisional=new.history.is_provisional(t) * 1.0,
    )
    return DeviationMeasurement(*(jnp.where(has_failed(result), 0.0, x) for x in measurement))
