"""Using one voltage: how much it counts, the SOC filter's update by it, and what that says of sensors and model."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.estimation import caution
from p2d_bms.estimation import integrity as trust
from p2d_bms.estimation.kalman import dot, forget, widened
from p2d_bms.estimation.predict import Forecast, Step
from p2d_bms.estimation.sensors import held_current as ammeter
from p2d_bms.estimation.sensors import voltage_steps as voltmeter
from p2d_bms.estimation.soc import gaussian_sum as bank
from p2d_bms.estimation.soc import hypotheses as explanations
from p2d_bms.estimation.soc import initial_polarisation as history
from p2d_bms.estimation.soc import measurement
from p2d_bms.estimation.soc import model_error as accuracy
from p2d_bms.estimation.soc.gaussian_sum import BELIEVED, Bank, Renewal
from p2d_bms.estimation.soc.hypotheses import SMALL_STEP_V, Occasion
from p2d_bms.estimation.soc.measurement import Measurement, Terms
from p2d_bms.estimation.soc.process import CURVE, HISTORY, SOC, TRANSIENT, VOLTMETER, by_state, chosen
from p2d_bms.estimation.state import CellState, Design
from p2d_bms.model.equilibrium import rest_voltage

_ROUTINE_S, _ROUTINE_READINGS = 30.0, 3  # a fresh rival is tried this often
_WIDE, _WIDE_AT_FIRST_LOOK = 0.1, 0.03  # a member's deviation of SOC, at which the members are spread anew
_SETTLING_S = (5.0, 20.0)  # a first voltage under load says little, so those of this time count as one more
_REVISED, _DISTANT = 0.03, 0.1  # changes of SOC by a rival: worth an event, and far enough to upset the model
_PATIENCE = 20  # readings
_SLOPE_REACH = 0.02


class Verdict(NamedTuple):
    """On one reading. Each is a truth value."""

    readable: Array  # it is there, in range, not stale, and no other cell contradicts it
    used: Array  # it corrects SOC
    first_look: Array  # it follows time that nobody watched, so it can't be compared with the last one
    jumped: Array
    stepped: Array  # the jump has lasted

    def doubted(self) -> Array:
        return self.jumped & ~self.stepped

    def taken(self) -> Array:
        """At face value."""
        return self.readable & ~self.doubted()


class Update(NamedTuple):
    """What one voltage did to the bank."""

    before: Bank
    after: Bank
    challenged: Array
    overturned: Array
    fits: Array  # some SOC explains it

    def moved(self) -> Array:
        return bank.mean(self.after) - bank.mean(self.before)

    def overturned_by(self, soc: float) -> Array:
        return self.overturned & (jnp.abs(self.moved()[SOC]) > soc)


def use_voltage(
    design: Design, step: Step, state: CellState, forecast: Forecast, volts: Array, closed: Array, stands_out: Array
) -> tuple[CellState, Verdict, Array]:
    """`stands_out` says that a string's other cells contradict the reading. Also return whether SOC was revised."""
    t, memory, judged, terms = design.tuning, state.memory, forecast.judged, forecast.terms
    verdict = _verdict(step, state, forecast, closed, stands_out)
    volts = jnp.where(judged.present, volts, forecast.voltage_v)

    found = memory.unwatched_s > 0
    state = select(found, _as_found(design, state, terms), state)
    counts_s = jnp.maximum(memory.since_voltage_s, (verdict.first_look | verdict.stepped) * t.noise_s) * verdict.used
    state = _learn_from_load(design, state, forecast, counts_s)
    stepped = verdict.stepped & closed
    state, step_chance = select(stepped, explanations.after_step(design, state, judged.jump_v), (state, 0.0))

    begin, end = _SETTLING_S
    settling = state.history.loaded * (memory.watched_s > begin) * (memory.watched_s <= end) / (end - begin)
    share = jnp.minimum(counts_s * (1 / t.noise_s + settling), 1.0)
    # The load may have come on, or changed, a moment before a first voltage.
    unsettled = found * t.start_noise**2 * (terms.ohmic**2 + state.history.loaded * terms.history**2)
    sensor = judged.noise + share * state.voltmeter.noise_v2 / 2 + verdict.doubted() * (2 * judged.jump_v) ** 2
    m = Measurement(
        rest_voltage=lambda soc: rest_voltage(
            design.model, state.model, soc * (1 - memory.lost) - forecast.reading.soc
        ),
        added=forecast.added_v,
        slopes=measurement.slopes(terms, design.usual_error_v),
        noise=measurement.model_noise(terms, volts - forecast.voltage_v, t) + sensor + unsettled,
    )
    occasion = Occasion(step.dropout_s, _wants_second_look(state, forecast), step_chance)
    update = _update(design, state, verdict, occasion, m, volts, share)

    was, now = bank.mean(update.before), bank.mean(update.after)
    reaches = jnp.array([0.0, -_SLOPE_REACH, _SLOPE_REACH, -caution.SLOPE_REACH, caution.SLOPE_REACH])
    rest_was, rest_now, below, above, *further = m.rest_voltage(jnp.append(was[SOC], now[SOC] + reaches))
    residual = jnp.where(closed, volts - rest_now - m.added - dot(m.slopes, now), volts - forecast.voltage_v)
    believed = verdict.taken() & (judged.changed | (state.voltmeter.doubted > 0) | verdict.first_look)
    earlier = state.voltmeter.residual_v - (rest_now - rest_was + dot(m.slopes, now - was))
    meter = voltmeter.record(
        state.voltmeter,
        volts,
        judged,
        verdict.jumped | verdict.first_look,
        believed,
        select(believed, residual, earlier),
    )
    # A model that moves far gets another polarisation, and that is no step of the reading.
    meter = meter._replace(stir_v=jnp.hypot(meter.stir_v, update.overturned * 2 * terms.recent + jnp.sqrt(unsettled)))

    unexplained = residual + dot(m.slopes * chosen(VOLTMETER, CURVE, TRANSIENT), now)
    distant = update.overturned_by(_DISTANT) & (memory.unknown == 0)
    state = state._replace(
        bank=update.after,
        voltmeter=meter,
        response=_response(design, state, forecast, verdict, volts),
        trust=_trust(state, terms, verdict, update, distant, unexplained),
        memory=memory._replace(
            unknown=memory.unknown * ~(verdict.readable & update.fits),
            starting=memory.starting * ~verdict.readable,
            moved_chance=memory.moved_chance * ~verdict.used,
            unwatched_s=0.0,
            readings=memory.readings + judged.present,
            revised=jnp.maximum(
                memory.revised * ~update.challenged, distant & (verdict.first_look | memory.is_early())
            ),
            since_voltage_s=memory.since_voltage_s * ~verdict.readable,
            since_challenge_s=memory.since_challenge_s * ~update.challenged,
            rest_v=rest_now,
            slope=jnp.abs(above - below) / (2 * _SLOPE_REACH),
            gentle_slope=jnp.minimum(*(jnp.abs(x - rest_now) for x in further)) / caution.SLOPE_REACH,
        ),
    )
    return state, verdict, update.overturned_by(_REVISED) & (memory.unknown == 0)


def _verdict(step: Step, state: CellState, forecast: Forecast, closed: Array, stands_out: Array) -> Verdict:
    memory, judged = state.memory, forecast.judged
    # A reading that is the same as before a silence may be stuck, so it gets some time to change.
    unproven = (memory.moved_chance > 0) & ~judged.changed & (memory.readings < _PATIENCE)
    # So may one that repeats while the current is taken from it: the model would follow it, and never tell.
    unproven |= state.hold.is_caught_now() & ~judged.changed & (state.voltmeter.repeats > _PATIENCE)
    readable, may_use = judged.present & ~judged.stale & ~stands_out & ~unproven, closed | (memory.unknown > 0)
    found = (memory.awaits_voltage() & may_use) | (memory.unwatched_s + memory.starting > 0)
    first_look, meter = found | (step.dropout_s > 0), state.voltmeter
    comparable = ~first_look | (~found & (memory.is_early() | (meter.doubted > 0)))
    jumped = (voltmeter.has_jumped(meter, judged) & comparable) | stands_out
    stepped = readable & jumped & (voltmeter.jump_has_lasted(meter) | first_look)
    return Verdict(readable, readable & may_use, first_look, jumped, stepped)


def _as_found(design: Design, state: CellState, terms: Terms) -> CellState:
    """With the errors of a cell whose recent past nobody saw. At a start, that includes the branch of a hysteresis."""
    t = design.tuning
    transient = t.start_v**2 + (t.start_load * terms.polarisation) ** 2
    variances = by_state({HISTORY: history.prior_variance(state.history, t), TRANSIENT: transient})
    members = forget(state.bank.members, chosen(HISTORY, TRANSIENT), variances)
    branch = by_state({CURVE: (accuracy.branch_gap_v(design.model.cell) / 2) ** 2 * state.memory.starting})
    return state._replace(bank=state.bank._replace(members=widened(members, branch)))


def _learn_from_load(design: Design, state: CellState, forecast: Forecast, counts_s: Array) -> CellState:
    """Only the believed hypothesis takes the present load for a measurement of the history."""

    def learned() -> tuple[history.History, Bank]:
        current_a = forecast.drive.current_a
        trace, multiple = history.as_multiple(design.model, state.model, state.history, current_a, counts_s)
        trace, precision = history.likeness(trace, multiple, counts_s, design.tuning)
        observe = jax.vmap(jax.vmap(history.observe_load, (0, None, None)), (0, None, 0))
        members = observe(state.bank.members, multiple, precision * (jnp.arange(2) == BELIEVED))
        return trace, state.bank._replace(members=members)

    recent = history.is_recent(state.history, design.tuning)
    trace, filters = jax.lax.cond(recent, learned, lambda: (state.history, state.bank))
    return state._replace(history=trace, bank=filters)


def first_changes(state: CellState, forecast: Forecast) -> Array:
    """The readings have all been alike since a recent start or silence, and this one differs."""
    memory = state.memory
    all_alike = (memory.readings > 0) & (state.voltmeter.repeats + 1 >= memory.readings)
    return memory.is_early() & all_alike & forecast.judged.changed


def _wants_second_look(state: CellState, forecast: Forecast) -> Array:
    """When a reading that may have been a default first changes, and when the model has settled after a long move."""
    memory, judged = state.memory, forecast.judged
    woken = first_changes(state, forecast) & (memory.readings > 1) & (jnp.abs(judged.jump_v) > SMALL_STEP_V)
    return woken | ((memory.revised > 0) & (memory.since_challenge_s >= _ROUTINE_S))


def _update(
    design: Design, state: CellState, verdict: Verdict, occasion: Occasion, m: Measurement, volts: Array, share: Array
) -> Update:
    prior, memory = state.bank, state.memory
    new = bank.innovations(prior, m, volts, design.tuning)
    corrected = select(verdict.used, bank.correct(prior, new, share, design.tuning), prior)

    def renewed() -> tuple[Bank, Array]:
        wide = bank.member_width(prior) > jnp.where(verdict.first_look, _WIDE_AT_FIRST_LOOK, _WIDE)
        renewal = Renewal(wide | (memory.starting + memory.unknown > 0), memory.unknown)
        return bank.renew(prior, corrected, new, renewal, explanations.challenge(design, state, occasion), m, volts)

    routine_s = jnp.maximum(_ROUTINE_S, _ROUTINE_READINGS * jnp.minimum(memory.since_voltage_s, _ROUTINE_S))
    called_for = verdict.first_look | occasion.second_look | (occasion.step_chance > 0)
    challenged = verdict.used & verdict.taken() & (called_for | (memory.since_challenge_s >= routine_s))
    posterior, fits = jax.lax.cond(challenged, renewed, lambda: (corrected, jnp.bool_(True)))
    posterior, overturned = bank.settle(posterior)
    return Update(prior, posterior, challenged, overturned, fits)


def _response(design: Design, state: CellState, forecast: Forecast, verdict: Verdict, volts: Array) -> ammeter.Response:
    continuous = ~verdict.first_look & ~verdict.stepped & (state.voltmeter.stale == 0) & (state.voltmeter.last_v > 0)
    ohmic_v = forecast.drive.current_a * design.resistance
    compared = ammeter.compare(state.response, ohmic_v, volts, state.memory.since_voltage_s, continuous)
    return select(verdict.taken() & forecast.judged.changed, compared, state.response)


def _trust(
    state: CellState, terms: Terms, verdict: Verdict, update: Update, distant: Array, unexplained_v: Array
) -> trust.Trust:
    memory, (was, now) = state.memory, (bank.variance(x, SOC) for x in (update.before, update.after))
    relative = unexplained_v / trust.tolerated_v(terms, now, unexplained_v)
    ordinary = ~(verdict.first_look | update.overturned)
    judged_s = memory.since_voltage_s * verdict.taken()
    weighed = trust.weigh(state.trust, relative, judged_s, ordinary * update.moved()[SOC], ordinary * was, now)

    told_wrong = distant & (memory.starting > 0) & (was < _DISTANT**2)
    upsets = weighed.upsets + jnp.where(told_wrong, 1.0, trust.REVISION * (distant & ~verdict.first_look))
    upsets *= ~(verdict.stepped & memory.is_early())  # the readings that caused them were defaults
    return weighed._replace(upsets=jnp.maximum(upsets, verdict.first_look & ~update.fits))
