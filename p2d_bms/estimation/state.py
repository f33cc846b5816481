"""All that is believed of one cell, and how it begins: at the first sample, and after time that nobody watched."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation import thermal
from p2d_bms.estimation.caution import Caution
from p2d_bms.estimation.health import Health
from p2d_bms.estimation.integrity import Trust
from p2d_bms.estimation.kalman import Gaussian
from p2d_bms.estimation.sensors.held_current import Hold, Response
from p2d_bms.estimation.sensors.voltage_steps import Voltmeter
from p2d_bms.estimation.soc import gaussian_sum as bank
from p2d_bms.estimation.soc import initial_polarisation as history
from p2d_bms.estimation.soc import model_error as accuracy
from p2d_bms.estimation.soc.gaussian_sum import Bank
from p2d_bms.estimation.soc.initial_polarisation import History
from p2d_bms.estimation.soc.process import SOC, STATES, by_state, usual_variances
from p2d_bms.estimation.thermal import NEVER_S, Thermal
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.limits.bounds import Bounds
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import typical_resistance
from p2d_bms.model.state import State
from p2d_bms.model.step import rested

ANYWHERE_VARIANCE = 1 / 12  # of an even spread from 0 to 1
_MOVED_CHANCE, _MOVED_S = 0.2, 60.0  # that SOC is somewhere else after a long silence, and what is long
_EARLY_S, _EARLY_READINGS = 30.0, 10


@dataclass(frozen=True)
class Design:
    """What is fixed when the estimator is compiled."""

    model: Equations
    tuning: Tuning = field(default_factory=Tuning)

    @cached_property
    def resistance(self) -> float:
        return typical_resistance(self.model.cell)

    @cached_property
    def lasting_v(self) -> float:
        """The typical polarisation of a 1C current that lasts: half as much again as that of a pulse."""
        return 1.5 * self.resistance * self.model.cell.capacity_ah

    @cached_property
    def usual_error_v(self) -> float:
        return accuracy.usual_error_v(self.model.cell)

    def usual_variances(self) -> Array:
        return usual_variances(self.usual_error_v, self.tuning)

    def thermometer_offset(self, ambient_k: Array, heat_transfer: Array) -> Array:
        """By which a fitted cell's thermometer rested above its logs' ambient. Another cooling is another rig."""
        cell = self.model.cell
        if not (cell.fit_record and cell.fit_record.thermometer_offset):
            return 0.0
        return cell.fit_record.thermometer_offset(ambient_k) * (heat_transfer == cell.heat_transfer)


class Settings(NamedTuple):
    """What a user chooses. Here and in every state, a truth value is 0 or 1."""

    soc: Array
    soc_std: Array  # NaN where the first voltage is to set SOC
    ambient_k: Array
    ambient_given: Array
    heat_transfer: Array
    isothermal: Array
    closed_loop: Array
    parallel: Array  # cells in each group. Currents from and to the user are the group's
    bounds: Bounds


BLANK_SETTINGS = Settings(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, Bounds(*[0.0] * len(Bounds._fields)))


class Memory(NamedTuple):
    unknown: Array = 0.0  # SOC is only a place to begin, until a voltage sets it
    starting: Array = 0.0  # no voltage has been used yet
    moved_chance: Array = 0.0  # that SOC went elsewhere unseen. The next voltage decides
    unwatched_s: Array = 0.0  # just before this sample
    unwatched_rate: Array = 0.0  # the C-rate that may have gone on meanwhile
    watched_s: Array = 0.0  # since then
    readings: Array = 0.0  # and the voltages since then
    revised: Array = 0.0  # a distant rival has taken over since the last was drawn
    since_voltage_s: Array = 0.0
    since_challenge_s: Array = 0.0
    rest_v: Array = 0.0  # the model's, at the last sample
    polarisation: Array = 0.0  # likewise
    slow: Array = 0.0  # its recent mean
    recent: Array = 0.0  # and its recent magnitude
    slope: Array = 0.0  # of the rest voltage
    gentle_slope: Array = 0.0  # and further out, on its gentler side
    lost: Array = 0.0  # lithium that has been taken out of the model, as a share of the new capacity
    ageing: Array = 0.0  # capacity found missing of late

    def is_early(self) -> Array:
        """So soon after a start or a silence that the readings so far may have been a sensor's defaults."""
        return (self.watched_s < _EARLY_S) | (self.readings < _EARLY_READINGS)

    def awaits_voltage(self) -> Array:
        """The next voltage will count in full, and may move SOC far."""
        return (self.unknown > 0) | (self.starting > 0) | (self.moved_chance > 0)


class CellState(NamedTuple):
    model: State
    history: History
    bank: Bank
    thermal: Thermal
    voltmeter: Voltmeter
    hold: Hold
    response: Response
    trust: Trust
    caution: Caution
    health: Health
    memory: Memory


def start(design: Design, settings: Settings, measured_k: Array, ambient_k: Array, ambient_known: Array) -> CellState:
    """A cell at rest. `measured_k` is NaN where no temperature was."""
    unknown, measured = jnp.isnan(settings.soc_std), ~jnp.isnan(measured_k)
    variances = design.usual_variances() + by_state({SOC: jnp.where(unknown, ANYWHERE_VARIANCE, settings.soc_std**2)})
    offset_k = design.thermometer_offset(ambient_k, settings.heat_transfer) * (measured & ambient_known)
    return CellState(
        rested(design.model, settings.soc, jnp.where(measured, measured_k, ambient_k)),
        history.blank(design.model),
        bank.start(Gaussian(by_state({SOC: settings.soc}), jnp.eye(STATES) * (variances + 1e-14))),
        thermal.start(measured, ambient_known, offset_k),
        Voltmeter(),
        Hold(),
        Response(),
        Trust(),
        Caution(),
        Health(),
        Memory(unknown=unknown * 1.0, starting=1.0, unwatched_s=NEVER_S),
    )


def lose_sight(state: CellState, seconds: Array, rate: Array = 0.0) -> CellState:
    """Nobody saw the last so many seconds. `NEVER_S` says that nobody knows how many."""
    chance = jnp.maximum(state.memory.moved_chance, _MOVED_CHANCE * seconds / (seconds + _MOVED_S))
    return state._replace(
        history=state.history._replace(applied=0.0),  # what the model has of an earlier one stays there
        memory=state.memory._replace(
            moved_chance=chance, unwatched_s=seconds, unwatched_rate=rate, watched_s=0.0, readings=0.0
        ),
    )
