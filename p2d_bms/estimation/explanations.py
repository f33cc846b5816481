"""Using one voltage: what could explain it, with what probability, and the SOC filter's update."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from p2d_bms.arrays import Array, select
from p2d_bms.estimation import accuracy, ammeter, bank, history, measurement, trust, voltmeter
from p2d_bms.estimation.bank import RIVAL, Bank, Challenge, Renewal
from p2d_bms.estimation.forecast import Forecast, Step
from p2d_bms.estimation.gaussian import Gaussian, dot, forget, widened
from p2d_bms.estimation.measurement import Measurement, Terms
from p2d_bms.estimation.process import CURVE, ENTANGLED, HIDDEN, HISTORY, SOC, TRANSIENT, VOLTMETER, by_state, chosen
from p2d_bms.estimation.state import CellState, Design
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.model.equilibrium import rest_voltage

# The probability that SOC is somewhere else,
_TOLD_WRONG_CHANCE = 0.01  # than a user said
_DROPOUT_CHANCE, _DROPOUT_S = 0.05, 30.0  # after samples were missed
_STEP_CHANCE, _SMALL_STEP_V = 0.85, 0.02  # after a step of the voltage. A small one is more likely the voltmeter's
_BLIND_CHANCE = 0.1  # after one that a held current sensor would explain too
_EARLY_CHANCE, _EARLY_S = 0.95, 30.0  # after one so early that the readings before it may have been defaults

_ROUTINE_S, _ROUTINE_RATIO = 30.0, 10.0  # how often a rival is tried anyway, and the most that one voltage counts then
_RESTED_CHANCE = 0.1  # that a cell which is found under load had rested until then
_WIDE, _WIDE_WHEN_FOUND = 0.1, 0.03  # a member's deviation of SOC, at which the members are spread anew
_MOST_HIDDEN = 3.0
_DISTANT = 0.1  # SOC
_UNBOUNDED = 200.0


class Outcome(NamedTuple):
    used: Array  # the voltage corrected SOC
    jumped: Array  # it is too far from those before to be taken at face value
    revised: Array  # a rival has taken over


def found(filters: Bank, terms: Terms, loaded: Array, branch_gap_v: Array, t: Tuning) -> Bank:
    """The errors of a cell whose recent past nobody saw."""
    transient = t.start_v**2 + (t.start_load * terms.polarisation) ** 2
    variances = by_state({HISTORY: t.rested**2 + loaded * t.loaded**2, TRANSIENT: transient})
    members = forget(filters.members, chosen(HISTORY, TRANSIENT), variances)
    members = members._replace(mean=members.mean + by_state({TRANSIENT: t.start_mean * loaded * terms.polarisation}))
    return filters._replace(members=widened(members, by_state({CURVE: (branch_gap_v / 2) ** 2})))


def unsettled_noise(terms: Terms, loaded: Array, t: Tuning) -> Array:
    """Of a first voltage. The load may have come on, or changed, a moment before it."""
    return t.start_noise**2 * (terms.ohmic**2 + loaded * terms.history**2)


def use_voltage(
    design: Design, step: Step, state: CellState, forecast: Forecast, volts: Array, closed: Array, stands_out: Array
) -> tuple[CellState, Outcome]:
    """`stands_out` says that the other cells of a string contradict this one's reading."""
    t, memory, judged, terms = design.tuning, state.memory, forecast.judged, forecast.terms
    first_look = memory.awaits_voltage() | (step.dropout_s > 0)
    readable = judged.present & ~judged.stale & ~stands_out
    used = readable & (closed | (memory.unknown > 0))
    jumped = (voltmeter.has_jumped(state.voltmeter, judged) & ~first_look) | stands_out
    lasted = readable & jumped & voltmeter.jump_has_lasted(state.voltmeter)
    doubted = jumped & ~lasted

    state = jax.lax.cond(memory.unwatched_s > 0, lambda: _as_found(design, state, terms), lambda: state)
    since_s = jnp.where(first_look | lasted, jnp.maximum(memory.since_voltage_s, t.noise_s), memory.since_voltage_s)
    state = _learn_from_load(design, state, forecast, since_s * used)
    before, (state, step_chance) = state, _after_step(design, state, judged.jump_v)
    state, stepped = select(lasted & closed, state, before), lasted & closed & (step_chance > 0)

    window, share = 1 - memory.lost, jnp.minimum(since_s / t.noise_s, 1.0) * used
    unsettled = (memory.unwatched_s > 0) * unsettled_noise(terms, state.history.loaded, t)
    m = Measurement(
        rest_voltage=lambda soc: rest_voltage(design.model, state.model, soc * window - forecast.reading.soc),
        added=forecast.added_v,
        slopes=measurement.slopes(terms, design.usual_error_v),
        noise=measurement.model_noise(terms, t)
        + judged.noise
        + unsettled
        + share * state.voltmeter.noise_v2 / 2
        + doubted * (2 * judged.jump_v) ** 2,
    )
    volts = jnp.where(judged.present, volts, forecast.voltage_v)
    prior, new = state.bank, bank.innovations(state.bank, m, volts, t)
    corrected = select(used, bank.correct(prior, new, share, t), prior)

    wide = bank.member_width(prior) > jnp.where(first_look, _WIDE_WHEN_FOUND, _WIDE)
    challenged = used & ~doubted & (first_look | stepped | (memory.since_challenge_s >= _ROUTINE_S))

    def renewed() -> tuple[Bank, Array]:
        renewal = Renewal(wide | (memory.unknown > 0), memory.unknown)
        return bank.renew(prior, corrected, new, renewal, _challenge(design, step, state, stepped, step_chance), m, volts)

    posterior, fits = jax.lax.cond(challenged, renewed, lambda: (corrected, jnp.bool_(True)))
    posterior, overturned = bank.settle(posterior)

    was, now = bank.mean(prior), bank.mean(posterior)
    below, above, rest_was, rest_now = m.rest_voltage(jnp.stack([now[SOC] - 0.02, now[SOC] + 0.02, was[SOC], now[SOC]]))
    moved_v = rest_now - rest_was + dot(m.slopes, now - was)
    believed = readable & ~doubted & (judged.changed | (state.voltmeter.doubted > 0) | first_look)
    left_v = volts - rest_now - m.added - dot(m.slopes, now)
    residual = jnp.where(believed, closed * left_v + ~closed * (volts - forecast.voltage_v), state.voltmeter.residual_v - moved_v)
    meter = voltmeter.record(state.voltmeter, volts, judged, jumped | first_look, believed, residual)
    # A model that moves far gets another polarisation, and that is no step of the reading.
    unsettled_v = overturned * 2 * terms.recent + jnp.sqrt(unsettled)
    meter = meter._replace(stir_v=jnp.hypot(meter.stir_v, unsettled_v))

    unexplained = left_v + dot(m.slopes * chosen(VOLTMETER, CURVE, TRANSIENT), now)
    relative = unexplained / trust.tolerated_v(terms, bank.variance(posterior, SOC))
    judged_s = memory.since_voltage_s * (readable & ~doubted)
    ordinary = ~(first_look | overturned)
    corrections = ordinary * (now[SOC] - was[SOC]), ordinary * bank.variance(prior, SOC), bank.variance(posterior, SOC)
    distant = overturned & (jnp.abs(now[SOC] - was[SOC]) > _DISTANT) & (memory.unknown == 0)
    told_wrong = distant & (memory.starting > 0) & (bank.variance(prior, SOC) < _DISTANT**2)
    upsets = state.trust.upsets + jnp.where(told_wrong, 1.0, trust.REVISION * (distant & ~first_look))
    upsets = jnp.maximum(upsets, ~fits & first_look)

    ohmic = forecast.drive.current_a * design.resistance
    continuous = ~first_look & (state.voltmeter.stale == 0) & (state.voltmeter.last_v > 0)
    response = ammeter.compare(state.response, ohmic, volts, memory.since_voltage_s, continuous)
    pending = ~readable
    memory = memory._replace(
        unknown=memory.unknown * (pending | ~fits),
        starting=memory.starting * pending,
        moved_chance=memory.moved_chance * ~used,
        unwatched_s=0.0,
        since_voltage_s=memory.since_voltage_s * pending,
        since_challenge_s=memory.since_challenge_s * ~challenged,
        rest_v=rest_now,
        slope=jnp.abs(above - below) / 0.04,
    )
    state = state._replace(
        bank=posterior,
        voltmeter=meter,
        response=select(readable & judged.changed & ~doubted, response, state.response),
        trust=trust.weigh(state.trust, relative, judged_s, *corrections)._replace(upsets=upsets),
        memory=memory,
    )
    return state, Outcome(used, jumped, overturned & (before.memory.unknown == 0) & (jnp.abs(now[SOC] - was[SOC]) > 0.03))


def _as_found(design: Design, state: CellState, terms: Terms) -> CellState:
    gap_v = accuracy.branch_gap_v(design.model.cell) * state.memory.starting
    return state._replace(bank=found(state.bank, terms, state.history.loaded, gap_v, design.tuning))


def _learn_from_load(design: Design, state: CellState, forecast: Forecast, since_s: Array) -> CellState:
    def learned() -> CellState:
        trace, multiple = history.as_multiple(design.model, state.model, state.history, forecast.drive.current_a, since_s)
        trace, precision = history.likeness(trace, multiple, since_s, design.tuning)
        filters = bank.mapped(state.bank, lambda member: history.observe_load(member, multiple, precision))
        return state._replace(history=trace, bank=filters)

    return jax.lax.cond(history.is_recent(state.history, design.tuning), learned, lambda: state)


def _after_step(design: Design, state: CellState, step_v: Array) -> tuple[CellState, Array]:
    """The voltage has stepped by itself: by the voltmeter's fault, by a current that was not read, or with SOC.

    Make room for the first two, and return the probability of the third.
    """
    meter, early = state.voltmeter, state.memory.watched_s < _EARLY_S
    blind = ~early & ammeter.could_be_blind(state.hold, step_v, meter.doubted_s, meter.since_belief.seconds)
    hold, elsewhere = ammeter.catch(state.hold)
    missed = jnp.minimum(jnp.abs(step_v) / (design.resistance * design.model.cell.capacity_ah), _MOST_HIDDEN)
    members = forget(state.bank.members, chosen(HIDDEN) * (blind & elsewhere), design.usual_variances())
    known_blind = blind & ~elsewhere & (state.hold.caught > 0)
    fault_v = ~early * ~known_blind * jnp.where(blind, jnp.minimum(jnp.abs(step_v), _SMALL_STEP_V), step_v)
    members = widened(members, by_state({HIDDEN: blind * missed**2, VOLTMETER: fault_v**2}))
    by_size = _STEP_CHANCE * step_v**2 / (step_v**2 + _SMALL_STEP_V**2)
    chance = jnp.where(early, _EARLY_CHANCE, jnp.where(blind, _BLIND_CHANCE * ~known_blind, by_size))
    return state._replace(bank=state.bank._replace(members=members), hold=select(blind, hold, state.hold)), chance


def _challenge(design: Design, step: Step, state: CellState, stepped: Array, step_chance: Array) -> Challenge:
    """The rival shares what has been learned of the cell, but none of the errors that a wrong SOC would have caused."""
    memory, filters, t = state.memory, state.bank, design.tuning
    believed, starting = bank.merged(filters), memory.starting > 0

    # At a start the rival says that the cell had rested. After a step it may be the one that was believed before.
    rested = _RESTED_CHANCE * state.history.loaded * (starting & (memory.unwatched_s >= NEVER_S))
    around = select(starting, believed, bank.merged(filters, RIVAL))
    dropout = _DROPOUT_CHANCE * step.dropout_s / (step.dropout_s + _DROPOUT_S)
    unseen = jnp.maximum(memory.moved_chance, dropout) + starting * (_TOLD_WRONG_CHANCE + rested)
    wrong = jnp.where(starting & (memory.unknown == 0), _TOLD_WRONG_CHANCE / (_TOLD_WRONG_CHANCE + rested), 1.0)

    own = chosen(*ENTANGLED) + chosen(HISTORY) * (rested > _TOLD_WRONG_CHANCE)
    transient = believed.covariance[TRANSIENT, TRANSIENT] + (t.transient * memory.recent) ** 2
    variances = {SOC: around.covariance[SOC, SOC], TRANSIENT: transient, HISTORY: t.rested**2}
    prior = forget(believed, own, design.usual_variances() + by_state(variances))
    routine = unseen == 0
    return Challenge(
        prior=Gaussian(prior.mean + by_state({SOC: around.mean[SOC]}), prior.covariance),
        anywhere=jnp.where(stepped, 0.5, wrong),
        chance=jnp.where(stepped, step_chance, unseen + t.routine_chance),
        least=jnp.where(stepped, 0.0, -_UNBOUNDED),
        most=jnp.where(stepped, 0.0, jnp.where(routine, jnp.log(_ROUTINE_RATIO), _UNBOUNDED)),
        insists=stepped,
    )
