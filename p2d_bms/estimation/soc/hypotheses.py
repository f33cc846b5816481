"""What else could explain a voltage than the SOC that is believed, and how probable that is beforehand."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select
from p2d_bms.estimation.kalman import Gaussian, forget, widened
from p2d_bms.estimation.sensors import held_current as ammeter
from p2d_bms.estimation.soc import gaussian_sum as bank
from p2d_bms.estimation.soc.gaussian_sum import RIVAL, Challenge
from p2d_bms.estimation.soc.process import ENTANGLED, HIDDEN, HISTORY, SOC, TRANSIENT, VOLTMETER, by_state, chosen
from p2d_bms.estimation.state import CellState, Design

# The probability that SOC is somewhere else,
_TOLD_WRONG_CHANCE = 0.01  # than a user said
_DROPOUT_CHANCE, _DROPOUT_S = 0.05, 30.0  # after samples were missed
_STEP_CHANCE, SMALL_STEP_V = 0.85, 0.02  # after a step of the voltage. A small one is more likely the voltmeter's
_BLIND_CHANCE = 0.1  # after one that a held current sensor would explain too
_EARLY_CHANCE = 0.95  # after an early one
_SECOND_LOOK_CHANCE = 0.2  # when an early reading first changes, or the model has moved far since the last look

_OTHER_PAST_CHANCE, _OTHER_PAST = 0.1, 1.2  # that a cell's history is unlike its first load, and its deviation then
_IN_USE_RATE = 0.03  # a first reading below this says that the cell is off, and has had no other past
_ROUTINE_RATIO = 10.0  # the most that one voltage counts for a rival, when nothing has happened
_UNBOUNDED = 200.0
_MOST_HIDDEN = 3.0
_BLIND_SOC = 0.03  # what a held reading may have cost before it was caught


class Occasion(NamedTuple):
    """For drawing a rival, besides a start or a silence."""

    dropout_s: Array
    second_look: Array
    step_chance: Array  # zero unless the voltage has stepped


def after_step(design: Design, state: CellState, step_v: Array) -> tuple[CellState, Array]:
    """The voltage has stepped by itself: by the voltmeter's fault, by a current that was not read, or with SOC.

    Make room for the first two, and return the probability of the third.
    """
    meter, early = state.voltmeter, state.memory.is_early()
    blind = ~early & ammeter.could_be_blind(state.hold, step_v, meter.doubted_s, meter.since_belief.seconds)
    hold, elsewhere = ammeter.catch(state.hold)
    known = blind & ~elsewhere & (state.hold.caught > 0)
    missed = jnp.minimum(jnp.abs(step_v) / (design.resistance * design.model.cell.capacity_ah), _MOST_HIDDEN)
    fault_v = (~early & ~known) * jnp.where(blind, jnp.minimum(jnp.abs(step_v), SMALL_STEP_V), step_v)
    members = forget(state.bank.members, chosen(HIDDEN) * (blind & elsewhere), design.usual_variances())
    room = by_state({SOC: (blind & ~known) * _BLIND_SOC, HIDDEN: blind * missed, VOLTMETER: fault_v}) ** 2
    by_size = _STEP_CHANCE * step_v**2 / (step_v**2 + SMALL_STEP_V**2)
    chance = jnp.where(early, _EARLY_CHANCE, jnp.where(blind, _BLIND_CHANCE * ~known, by_size))
    filters = state.bank._replace(members=widened(members, room))
    return state._replace(bank=filters, hold=select(blind, hold, state.hold)), chance


def challenge(design: Design, state: CellState, occasion: Occasion) -> Challenge:
    """The rival shares what has been learned of the cell, but none of the errors that a wrong SOC would have caused."""
    memory, t, stepped = state.memory, design.tuning, occasion.step_chance > 0
    believed, starting = bank.merged(state.bank), memory.starting > 0

    in_use = state.hold.steady_rate**2 / (state.hold.steady_rate**2 + _IN_USE_RATE**2)
    at_start = _TOLD_WRONG_CHANCE + _OTHER_PAST_CHANCE * in_use
    dropout = _DROPOUT_CHANCE * occasion.dropout_s / (occasion.dropout_s + _DROPOUT_S)
    chance = jnp.maximum(jnp.maximum(memory.moved_chance, dropout), occasion.second_look * _SECOND_LOOK_CHANCE)
    chance += starting * at_start

    # At a start its SOC may be the one that was told, with another history. After a step it may be the last rival's.
    around = select(starting, believed, bank.merged(state.bank, RIVAL))
    anywhere = jnp.where(starting & (memory.unknown == 0), _TOLD_WRONG_CHANCE / at_start, 1.0)
    variances = {
        SOC: around.covariance[SOC, SOC],
        HIDDEN: state.hold.caught * (believed.covariance[HIDDEN, HIDDEN] + believed.mean[HIDDEN] ** 2),
        TRANSIENT: believed.covariance[TRANSIENT, TRANSIENT] + (t.transient * memory.recent) ** 2,
        HISTORY: t.rested**2 + in_use * _OTHER_PAST**2,
    }
    own = chosen(*ENTANGLED) + chosen(HISTORY) * starting
    mean, covariance = forget(believed, own, design.usual_variances() + by_state(variances))
    # A step is as likely by one cause as by another, so its size is no evidence.
    return Challenge(
        prior=Gaussian(mean + by_state({SOC: around.mean[SOC]}), covariance),
        anywhere=jnp.where(stepped, 0.5, anywhere),
        chance=jnp.where(stepped, occasion.step_chance, chance + t.routine_chance),
        least=jnp.where(stepped, 0.0, -_UNBOUNDED),
        most=jnp.where(stepped, 0.0, jnp.where(chance == 0, jnp.log(_ROUTINE_RATIO), _UNBOUNDED)),
        insists=stepped,
        patient=(chance == 0) & (state.history.loaded > 0.5) & (state.history.age_s < t.likeness_fades_s),
    )
