"""The second half of one cell's step: the readings correct the filters, and the model moves to their estimates."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.estimation import learn_health, soc_std_and_trust, thermal
from p2d_bms.estimation.health.summary import unseen_variance
from p2d_bms.estimation.predict import Measured, Prediction, Substep, time_update
from p2d_bms.estimation.sensors import voltage_validity
from p2d_bms.estimation.sensors.cross_check import CrossCheck
from p2d_bms.estimation.sensors.voltage_validity import Validity
from p2d_bms.estimation.soc import initial_polarisation, measurement_update
from p2d_bms.estimation.soc.measurement_update import Update
from p2d_bms.estimation.soc.process import (
    CURRENT_OFFSET,
    EARLIER_LOAD,
    SOC,
    UNMEASURED_CURRENT,
    mask,
)
from p2d_bms.estimation.soc_std_and_trust import Verdict
from p2d_bms.estimation.state import CellState, Design, Settings, after_gap
from p2d_bms.estimation.timing import UNKNOWN_S
from p2d_bms.estimation.tuning import DISTRUSTED_SOC_STD, TOUCH_V, Tuning
from p2d_bms.flags import Flag, bits
from p2d_bms.model.equilibrium import kinetic_growth, shift
from p2d_bms.model.step import VOLTAGE_SLACK_V

_MODEL_FLAGS = int(Flag.EMPTY | Flag.FULL | Flag.SALT_DEPLETED | Flag.SOLVER_FAILED)


class Result(NamedTuple):
    """One cell's estimate. docs/reference/protocol.md describes each field."""

    voltage_v: Array
    soc: Array
    soc_std: Array
    temperature_c: Array
    temperature_max_c: Array
    anode_potential_v: Array
    current_offset_a: Array
    heat_transfer_w_m2k: Array
    resistance_growth: Array
    capacity_ah: Array
    soh: Array
    soh_std: Array
    flags: Array


def correct(
    design: Design,
    settings: Settings,
    step: Substep,
    old: CellState,
    prediction: Prediction,
    measured: Measured,
    others: CrossCheck,
) -> tuple[CellState, Result]:
    t, cell, reading, closed_loop = design.tuning, design.model.cell, prediction.reading, settings.closed_loop > 0
    prior = old._replace(filter=time_update(design, old.filter, step, prediction.interval))
    tests = prediction.has_voltage, prediction.stuck_test, prediction.step_test, others.contradicts_voltage
    validity = voltage_validity.validity(prior, *tests, closed_loop, t)
    volts = jnp.where(validity.present, measured.voltage_v, prediction.voltage_v)
    state, update = measurement_update.update(design, prior, prediction, validity, volts, closed_loop)
    state = _record_voltage(design, prior, state, prediction, validity, update, volts)
    state, warmer_k = _update_temperature(state, prediction, measured, others, closed_loop, t)
    state, is_fitted = learn_health.after_sample(design, step, prior, state, prediction, validity, volts, closed_loop)
    state = _move_model(design, step, prior, state, prediction, validity)

    trust, verdict = soc_std_and_trust.assess(design, prior, state, prediction, validity, update, closed_loop)
    mean, soh = state.filter.mean(), design.model.soh(state.model)
    revised = update.taken_over & (jnp.abs(update.soc_correction) > t.revised_soc) & (prior.history.soc_unknown == 0)
    state = state._replace(integrity=trust)

    flags = _flags(settings, state, prediction, measured, validity, verdict, warmer_k, t)
    lasting_v = (closed_loop & ~prior.response.is_noisy(t)) * prior.step_gate.lasting_residual_v(t)
    result = Result(
        voltage_v=prediction.voltage_v + lasting_v,
        soc=mean[SOC],
        soc_std=verdict.soc_std,
        temperature_c=reading.temperature_c + warmer_k,
        temperature_max_c=reading.temperature_max_c + warmer_k,
        anode_potential_v=reading.anode_potential_v,
        current_offset_a=step.offset_rate * cell.capacity_ah,
        heat_transfer_w_m2k=prediction.drive.heat_transfer,
        resistance_growth=design.resistance_growth(state)
        + kinetic_growth(cell, design.model.ageing(state.model).shares),
        capacity_ah=soh * cell.capacity_ah,
        soh=soh * cell.soh,
        soh_std=cell.soh * jnp.sqrt(state.health.estimate.soh_variance + unseen_variance(cell, t)),
        flags=flags + bits({Flag.SOC_REVISED: revised}),
    )
    # An iteration keeps only where the model has moved to. The filter takes the readings in the last pass alone.
    iterated = prior._replace(
        model=state.model,
        initial_polarisation=state.initial_polarisation,
        thermal=state.thermal,
        health=state.health,
    )
    state = jax.lax.cond(verdict.must_restart, lambda: _restarted(state, t), lambda: state)
    state, failed = select(step.is_iteration, iterated._replace(filter=state.filter), state), has_failed(result)
    # The time update is made again for an iteration, since keeping `prior` would cost a copy on every sample. The
    # factor is one where it counts, and keeps a compiler from seeing that the two are the same.
    again = prediction.interval._replace(hours=prediction.interval.hours * step.is_iteration)
    unread = select(failed, old.filter, time_update(design, old.filter, step, again))
    # A step without a finite result teaches nothing. A fit of health has its own test, and stays.
    unlearned = old.health._replace(points=state.health.points, priors=state.health.priors)
    return state._replace(
        filter=select(step.is_iteration | failed, unread, state.filter),
        health=select(failed & ~is_fitted, unlearned, state.health),
    ), result


def has_failed(result: Result) -> Array:
    return ~jnp.isfinite(sum(result))


def offset_vote(state: CellState, result: Result, offset_rate: Array, t: Tuning) -> tuple[Array, Array]:
    """Return how far this cell would move the current sensor's offset, times the cell's weight; and that weight."""
    move = jnp.clip(state.filter.mean_of(CURRENT_OFFSET), -t.offset_bound_rate, t.offset_bound_rate) - offset_rate
    # An offset beyond its range is itself a cause of distrust, so a move back counts even without trust.
    returns = (jnp.abs(offset_rate) > t.max_offset_rate) & (move * offset_rate < 0)
    counts = ((result.soc_std < DISTRUSTED_SOC_STD) | returns) & jnp.isfinite(result.voltage_v)
    weight = 1 / state.filter.variance(CURRENT_OFFSET)
    return jnp.where(counts, move * weight, 0.0), jnp.where(counts, weight, 0.0)


def _record_voltage(
    design: Design,
    prior: CellState,
    state: CellState,
    prediction: Prediction,
    validity: Validity,
    update: Update,
    volts: Array,
) -> CellState:
    """Bring the sensors' tests up to date with this reading."""
    t, old, stuck, test = design.tuning, prior.step_gate, prediction.stuck_test, prediction.step_test
    is_ordinary = stuck.changed & ~validity.jumped & ~validity.is_first & (old.pending == 0)
    accepted = validity.is_accepted() & (stuck.changed | (old.pending > 0) | validity.is_first)
    gate = select(is_ordinary, old.learned(test, t), old)._replace(
        residual_v=old.residual_v - update.prediction_change_v
    )
    gate = gate.recorded(volts, update.residual_v, test.jump_v, accepted, validity.jumped & ~accepted)
    gate = gate._replace(pending=jnp.where(stuck.stale, old.pending, gate.pending))
    repeats, gate = select(validity.present, (prior.repeats.recorded(volts, stuck), gate), (prior.repeats, old))
    # A model that has just been moved or started has another polarisation, which is no step of the reading.
    gate = gate._replace(recent_change_v=jnp.hypot(gate.recent_change_v, update.unsettled_v))

    continuous = ~validity.is_first & ~validity.stepped & (prior.repeats.stale == 0) & (prior.repeats.last_v > 0)
    # A regulated voltage can't answer the current, and one in the knee of an empty cell moves too fast to show it.
    is_emptied = (prediction.reading.soc < t.min_response_soc) & (prediction.interval.rate < t.min_time_rate)
    continuous &= ~prediction.is_regulated & ~is_emptied
    ohmic_v = prediction.drive.current_a * design.resistance
    response = prior.response.recorded(ohmic_v, volts, prior.history.since_voltage_s, continuous, t)
    response = select(validity.is_accepted() & stuck.changed, response, prior.response)
    return state._replace(repeats=repeats, step_gate=gate, response=response)


def _update_temperature(
    state: CellState, prediction: Prediction, measured: Measured, others: CrossCheck, closed_loop: Array, t: Tuning
) -> tuple[CellState, Array]:
    """Also return the change of the cell's temperature."""
    own = prediction.has_temperature
    celsius = jnp.where(own, measured.temperature_c, others.temperature_c)
    is_used = closed_loop & ~prediction.drive.isothermal & ~jnp.isnan(celsius)
    updated = thermal.update(state.thermal, celsius - prediction.reading.temperature_c, own, t)
    heat, warmer_k = select(is_used, updated, (state.thermal, 0.0))
    model = state.model._replace(temperature=state.model.temperature + warmer_k)
    return state._replace(model=model, thermal=heat), warmer_k


def _move_model(
    design: Design, step: Substep, prior: CellState, state: CellState, prediction: Prediction, validity: Validity
) -> CellState:
    """Give the model the filter's SOC and earlier load."""
    t, model, mean = design.tuning, design.model, state.filter.mean()
    moved = shift(model, state.model, mean[SOC] - prediction.reading.soc)
    load = jnp.clip(mean[EARLIER_LOAD], -t.max_load, t.max_load)
    moved, initial = initial_polarisation.apply(model, moved, state.initial_polarisation, load)
    is_start = validity.used & (prior.history.starting > 0) & (prior.history.gap_s > 0)
    hysteresis = select(is_start, initial_polarisation.hysteresis(model, initial, step.current_a, t), moved.hysteresis)
    return state._replace(model=moved._replace(hysteresis=hysteresis), initial_polarisation=initial)


def _restarted(state: CellState, t: Tuning) -> CellState:
    """The model has failed its test, so its past is as unknown as after a gap, and the next voltage finds SOC anew.

    If the current's reading is where the sensor may be held, the fault may be there, with an unmeasured current of 1C.
    While the readings are provisional, a default voltage is the likelier cause.
    """
    is_held = state.held_current.is_near_held_rate(t) & ~state.history.is_provisional(t)
    return after_gap(state, UNKNOWN_S, t)._replace(
        filter=state.filter._replace(members=state.filter.members.with_noise(mask(UNMEASURED_CURRENT) * is_held)),
        held_current=select(is_held, state.held_current.detect(t)[0], state.held_current),
    )


def _flags(
    settings: Settings,
    state: CellState,
    prediction: Prediction,
    measured: Measured,
    validity: Validity,
    verdict: Verdict,
    warmer_k: Array,
    t: Tuning,
) -> Array:
    bounds, reading, volts, model_v = settings.bounds, prediction.reading, measured.voltage_v, prediction.voltage_v
    by_sensor = validity.present & ~prediction.stuck_test.stuck
    by_model = ~(by_sensor & (settings.closed_loop > 0))
    celsius = jnp.where(prediction.has_temperature, measured.temperature_c, reading.temperature_c)
    raised = {
        Flag.VOLTAGE_LOW: (by_sensor & (volts < bounds.voltage_min_v + TOUCH_V))
        | (by_model & (model_v < bounds.voltage_min_v - VOLTAGE_SLACK_V)),
        Flag.VOLTAGE_HIGH: (by_sensor & (volts > bounds.voltage_max_v - TOUCH_V))
        | (by_model & (model_v > bounds.voltage_max_v + VOLTAGE_SLACK_V)),
        Flag.VOLTAGE_IMPLAUSIBLE: ~validity.present & ~jnp.isnan(volts),
        Flag.VOLTAGE_STUCK: prediction.stuck_test.stuck,
        Flag.VOLTAGE_JUMPED: validity.jumped,
        Flag.TEMPERATURE_IMPLAUSIBLE: ~prediction.has_temperature & ~jnp.isnan(measured.temperature_c),
        Flag.TEMPERATURE_LOW: jnp.minimum(celsius, reading.temperature_c + warmer_k) < bounds.temperature_min_c,
        Flag.TEMPERATURE_HIGH: jnp.maximum(celsius, reading.temperature_max_c + warmer_k) > bounds.temperature_max_c,
        Flag.MODEL_MISMATCH: verdict.model_mismatch,
        Flag.CURRENT_SUSPECT: verdict.current_suspect,
        Flag.CURRENT_HELD: (state.held_current.detected > 0) & prediction.interval.is_held,
        Flag.CURRENT_NOISY: state.response.is_noisy(t),
        Flag.SOC_UNKNOWN: state.history.soc_unknown > 0,
    }
    return bits(raised) + (reading.flags.astype(jnp.int32) & _MODEL_FLAGS)
