"""The second half of one cell's step: the readings correct the filters, and the model moves to where they are."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import HOUR
from p2d_bms.estimation import caution, health, thermal
from p2d_bms.estimation import integrity as trust
from p2d_bms.estimation.integrity import DISTRUSTED_SOC_STD
from p2d_bms.estimation.predict import Forecast, Measured, Step, predicted
from p2d_bms.estimation.sensors import held_current as ammeter
from p2d_bms.estimation.sensors import voltage_steps as voltmeter
from p2d_bms.estimation.soc import gaussian_sum as bank
from p2d_bms.estimation.soc import initial_polarisation as history
from p2d_bms.estimation.soc.hypotheses import SMALL_STEP_V
from p2d_bms.estimation.soc.measurement_update import Verdict, first_changes, use_voltage
from p2d_bms.estimation.soc.process import GAIN, HIDDEN, HISTORY, LOST, OFFSET, OHMIC, POLARISATION, SOC, by_state
from p2d_bms.estimation.state import ANYWHERE_VARIANCE, CellState, Design, Settings, lose_sight
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.flags import Flag, bits
from p2d_bms.model.equilibrium import shift
from p2d_bms.model.step import VOLTAGE_SLACK_V

_TOUCH_V = 5e-4  # a measured voltage this near a limit has touched it
_MAX_OFFSET = 0.1
_MOST_AGEING = 0.08  # it widens the search for more, which could otherwise run away
_LOST_RANGE = (-0.05, 0.6)
_INNER_SOC = (0.05, 0.95)  # a model that is empty or full says nothing of the polarisation
_UNREAD_RATE = 1.0
_ROUND_V = 0.05  # a sensor's default is a multiple of this, and a true reading seldom is
_RIVAL_COUNTS, _MOST_RIVAL = 3.0, 0.25
_MODEL_FLAGS = int(Flag.PLATING_RISK | Flag.EMPTY | Flag.FULL | Flag.SALT_DEPLETED | Flag.SOLVER_FAILED)


class Others(NamedTuple):
    """What the rest of a string says of one cell."""

    voltage_stands_out: Array
    temperature_c: Array  # NaN where the cell has readings of its own, or no other has


class Result(NamedTuple):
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
    step: Step,
    old: CellState,
    forecast: Forecast,
    measured: Measured,
    others: Others,
) -> tuple[CellState, Result]:
    cell, reading, closed = design.model.cell, forecast.reading, settings.closed_loop > 0
    prior = old._replace(bank=predicted(design, old.bank, step, forecast.interval))
    state, verdict, revised = use_voltage(
        design, step, prior, forecast, measured.voltage_v, closed, others.voltage_stands_out
    )
    state, warmer = _use_temperature(state, forecast, measured, others, closed)
    state = _move_model(design, step, prior, state, forecast, verdict)
    learned = bank.mean(state.bank)
    soc = learned[SOC]
    state = jax.lax.cond(closed & trust.must_start_over(state.trust), lambda: _start_over(design, state), lambda: state)
    soc_std = _soc_std(state, forecast, closed)
    evidence = _evidence(step, prior, state, forecast, measured, verdict, soc - bank.mean(prior.bank)[SOC], soc_std)
    state = state._replace(caution=select(closed, caution.follow(state.caution, evidence), caution.Caution()))

    seen = closed & verdict.used & (soc_std < DISTRUSTED_SOC_STD)
    moved = step.current_a * prior.memory.since_voltage_s / (HOUR * cell.capacity_ah)
    soh = (1 - state.memory.lost) / (1 + learned[GAIN] + learned[LOST])
    aged = health.update(state.health, soc, moved * seen, seen, soh, bank.variance_of_sum(state.bank, GAIN, LOST))
    state = state._replace(health=select(revised, health.without_swing(aged), aged))

    result = Result(
        voltage_v=forecast.voltage_v + (closed & ~prior.response.is_noisy()) * voltmeter.lingering_v(prior.voltmeter),
        soc=soc,
        soc_std=soc_std,
        temperature_c=reading.temperature_c + warmer,
        temperature_max_c=reading.temperature_max_c + warmer,
        anode_potential_v=reading.anode_potential_v,
        current_offset_a=step.offset * cell.capacity_ah,
        heat_transfer_w_m2k=forecast.drive.heat_transfer,
        resistance_growth=learned[OHMIC] + learned[POLARISATION],
        capacity_ah=state.health.soh * cell.capacity_ah,
        soh=state.health.soh * cell.soh,
        soh_std=jnp.sqrt(state.health.variance),
        flags=_flags(settings, state, forecast, measured, verdict, warmer) + bits({Flag.SOC_REVISED: revised}),
    )
    # A trial keeps only where the model has gone.
    lost = state.memory.lost
    tried = prior._replace(
        model=state.model, history=state.history, thermal=state.thermal, memory=prior.memory._replace(lost=lost)
    )
    tried = tried._replace(bank=bank.moved_by(prior.bank, by_state({LOST: prior.memory.lost - lost})))
    state = select(step.trial, tried, state)
    return state._replace(bank=select(has_failed(result), old.bank, state.bank)), result


def has_failed(result: Result) -> Array:
    return ~jnp.isfinite(sum(result))


def offset_vote(state: CellState, result: Result, offset: Array) -> tuple[Array, Array]:
    """How far this cell would move the current sensor's offset, times its weight; and that weight."""
    move = jnp.clip(bank.mean(state.bank)[OFFSET], -_MAX_OFFSET, _MAX_OFFSET) - offset
    # An offset beyond its range is itself a cause of distrust, and could otherwise never come back.
    returns = (jnp.abs(offset) > trust.MOST_OFFSET) & (move * offset < 0)
    trusted = ((result.soc_std < DISTRUSTED_SOC_STD) | returns) & jnp.isfinite(result.voltage_v)
    weight = 1 / bank.variance(state.bank, OFFSET)
    return jnp.where(trusted, move * weight, 0.0), jnp.where(trusted, weight, 0.0)


def _use_temperature(
    state: CellState, forecast: Forecast, measured: Measured, others: Others, closed: Array
) -> tuple[CellState, Array]:
    """Also return the change of the cell's temperature."""
    own = forecast.has_temperature
    celsius = jnp.where(own, measured.temperature_c, others.temperature_c)
    follows = closed & ~forecast.drive.isothermal & ~jnp.isnan(celsius)
    corrected = thermal.correct(state.thermal, celsius - forecast.reading.temperature_c, own)
    heat, warmer = select(follows, corrected, (state.thermal, 0.0))
    model = state.model._replace(temperature=state.model.temperature + warmer)
    return state._replace(model=model, thermal=heat), warmer


def _move_model(
    design: Design, step: Step, prior: CellState, state: CellState, forecast: Forecast, verdict: Verdict
) -> CellState:
    """SOC spans the window that the remaining lithium leaves."""
    model, memory, learned = design.model, state.memory, bank.mean(state.bank)
    lost = jnp.clip(memory.lost + learned[LOST], *_LOST_RANGE)
    moved = shift(model, state.model, learned[SOC] * (1 - lost) - forecast.reading.soc, lost - memory.lost)
    moved, trace = history.apply(model, moved, state.history, jnp.clip(learned[HISTORY], -history.MOST, history.MOST))
    first = verdict.used & (prior.memory.starting > 0) & (prior.memory.unwatched_s > 0)
    branches = select(first, history.branches(model, trace, step.current_a), moved.hysteresis)
    ageing = memory.ageing + learned[LOST] + learned[GAIN] - bank.mean(prior.bank)[GAIN]
    return state._replace(
        model=moved._replace(hysteresis=branches),
        history=trace,
        bank=bank.moved_by(state.bank, by_state({LOST: -learned[LOST]})),
        memory=memory._replace(lost=lost, ageing=jnp.clip(ageing, -_MOST_AGEING, _MOST_AGEING)),
    )


def _start_over(design: Design, state: CellState) -> CellState:
    """No hypothesis fits. Drop the SOC and the gradients that went with it, and let the next voltage set them.

    If the current's reading is held, the fault may well be there.
    """
    held = state.hold.holds(state.hold.steady_rate)
    variances = design.usual_variances() + by_state({HIDDEN: held * _UNREAD_RATE**2})
    soc = bank.mean(state.bank)[SOC]
    change = jnp.clip(soc, *_INNER_SOC) - soc
    upsets = jnp.maximum(state.trust.upsets + ~state.memory.is_early(), 1.0)
    state = lose_sight(state, NEVER_S)
    return state._replace(
        model=shift(design.model, state.model, change * (1 - state.memory.lost)),
        bank=bank.without_soc(state.bank, soc + change, ANYWHERE_VARIANCE, variances),
        hold=select(held, ammeter.catch(state.hold)[0], state.hold),
        trust=trust.Trust(upsets=upsets),
        health=health.without_swing(state.health),
        memory=state.memory._replace(unknown=1.0, slow=0.0),
    )


def _soc_std(state: CellState, forecast: Forecast, closed: Array) -> Array:
    memory, variance = state.memory, bank.soc_error(state.bank)
    variance += closed * trust.extra_variance(state.trust, forecast.terms, bank.variance(state.bank, SOC), memory.slope)
    early_jump = closed & (state.voltmeter.doubted > 0) & memory.is_early()
    variance += jnp.maximum(memory.moved_chance, early_jump / 2) * (
        ANYWHERE_VARIANCE + (bank.mean(state.bank)[SOC] - 0.5) ** 2
    )
    distrusted = trust.is_mismatch(state.trust) | _current_is_suspect(state)
    return jnp.clip(jnp.sqrt(variance), distrusted * DISTRUSTED_SOC_STD, 0.5)


def _evidence(
    step: Step,
    prior: CellState,
    state: CellState,
    forecast: Forecast,
    measured: Measured,
    verdict: Verdict,
    correction: Array,
    soc_std: Array,
) -> caution.Evidence:
    last_v, rival = prior.voltmeter.last_v, state.bank.rival
    was_round = jnp.abs(last_v - _ROUND_V * jnp.round(last_v / _ROUND_V)) < 1e-6
    has_woken = first_changes(prior, forecast) & (jnp.abs(measured.voltage_v - last_v) > SMALL_STEP_V)
    # Three deviations miss an unlikely rival that is far off, so it counts for more than its probability.
    more = state.bank._replace(rival=jnp.maximum(rival, jnp.minimum(_RIVAL_COUNTS * rival, _MOST_RIVAL)))
    is_frozen = voltmeter.is_frozen(state.voltmeter) & (state.hold.rate == 0) & (forecast.terms.hidden > 0)
    return caution.Evidence(
        soc_std=jnp.minimum(jnp.sqrt(soc_std**2 + bank.soc_error(more) - bank.soc_error(state.bank)), 0.5),
        correction=correction * (prior.memory.unknown == 0),
        was_default=was_round & has_woken,
        frozen_s=step.dt * is_frozen,
        read_s=prior.memory.since_voltage_s * verdict.taken(),
        slope=state.memory.gentle_slope,
        current_is_troubled=state.response.is_noisy() | _current_is_held(state, forecast),
        misfit=state.trust.misfit,
    )


def _current_is_held(state: CellState, forecast: Forecast) -> Array:
    return (state.hold.caught > 0) & (forecast.terms.hidden > 0)


def _current_is_suspect(state: CellState) -> Array:
    return state.response.is_suspect() | state.hold.is_dead(state.voltmeter.noise_v2)


def _flags(
    settings: Settings, state: CellState, forecast: Forecast, measured: Measured, verdict: Verdict, warmer: Array
) -> Array:
    bounds, reading, judged, volts = settings.bounds, forecast.reading, forecast.judged, measured.voltage_v
    sensed, model_v = judged.present & ~judged.stuck, forecast.voltage_v
    modelled = ~(sensed & (settings.closed_loop > 0))
    celsius = jnp.where(forecast.has_temperature, measured.temperature_c, reading.temperature_c)
    raised = {
        Flag.VOLTAGE_LOW: (sensed & (volts < bounds.voltage_min_v + _TOUCH_V))
        | (modelled & (model_v < bounds.voltage_min_v - VOLTAGE_SLACK_V)),
        Flag.VOLTAGE_HIGH: (sensed & (volts > bounds.voltage_max_v - _TOUCH_V))
        | (modelled & (model_v > bounds.voltage_max_v + VOLTAGE_SLACK_V)),
        Flag.VOLTAGE_IMPLAUSIBLE: ~judged.present & ~jnp.isnan(volts),
        Flag.VOLTAGE_STUCK: judged.stuck,
        Flag.VOLTAGE_JUMPED: verdict.jumped,
        Flag.TEMPERATURE_IMPLAUSIBLE: ~forecast.has_temperature & ~jnp.isnan(measured.temperature_c),
        Flag.TEMPERATURE_LOW: jnp.minimum(celsius, reading.temperature_c + warmer) < bounds.temperature_min_c,
        Flag.TEMPERATURE_HIGH: jnp.maximum(celsius, reading.temperature_max_c + warmer) > bounds.temperature_max_c,
        Flag.MODEL_MISMATCH: trust.is_mismatch(state.trust),
        Flag.CURRENT_SUSPECT: _current_is_suspect(state),
        Flag.CURRENT_HELD: _current_is_held(state, forecast),
        Flag.CURRENT_NOISY: state.response.is_noisy(),
        Flag.SOC_UNKNOWN: state.memory.unknown > 0,
    }
    return bits(raised) + (reading.flags.astype(jnp.int32) & _MODEL_FLAGS)
