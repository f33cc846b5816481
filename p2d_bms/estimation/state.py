"""All that is kept of one cell, and how it begins: at the first sample, and after a gap."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation import thermal
from p2d_bms.estimation.health import tracker
from p2d_bms.estimation.health.tracker import Health
from p2d_bms.estimation.kalman import Gaussian
from p2d_bms.estimation.sensors import voltage_steps
from p2d_bms.estimation.sensors.current_response import Response
from p2d_bms.estimation.sensors.held_current import HeldCurrent
from p2d_bms.estimation.sensors.stuck_voltage import Repeats
from p2d_bms.estimation.sensors.voltage_steps import StepGate
from p2d_bms.estimation.soc import gaussian_sum, initial_polarisation, model_error
from p2d_bms.estimation.soc.gaussian_sum import GaussianSum
from p2d_bms.estimation.soc.initial_polarisation import InitialPolarisation
from p2d_bms.estimation.soc.members import STATES
from p2d_bms.estimation.soc.process import OHMIC_ERROR, POLARISATION_ERROR, SOC, by_state, stationary_variances
from p2d_bms.estimation.thermal import Thermal
from p2d_bms.estimation.timing import UNKNOWN_S
from p2d_bms.estimation.tuning import MAX_BEYOND_SOC, UNIFORM_VARIANCE, Tuning
from p2d_bms.limits.bounds import Bounds
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import typical_resistance
from p2d_bms.model.state import State
from p2d_bms.model.step import rested


@dataclass(frozen=True)
class Design:
    """What is fixed when the estimator is compiled."""

    model: Equations
    tuning: Tuning = field(default_factory=Tuning)

    @cached_property
    def resistance(self) -> float:
        return typical_resistance(self.model.cell)

    @cached_property
    def instant_share(self) -> float:
        """The share of `resistance` in that to a pulse of `pulse_s`, to which a fitted cell's relaxations add."""
        cell, kelvin = self.model.cell, self.model.cell.reference_k
        risen = (1 - np.exp(-self.tuning.pulse_s / r.time_constant(0.5, kelvin)) for r in cell.relaxations)
        steady = (r.steady_voltage(cell.capacity_ah, 0.5, kelvin) for r in cell.relaxations)
        return self.pulse_v / (self.pulse_v + float(sum(map(np.multiply, risen, steady))))

    @cached_property
    def lowest_soc(self) -> float:
        """The SOC at which the OCV reaches the lower cut-off, if that is a little below zero, and else zero."""
        cell, beyond = self.model.cell, np.linspace(0, MAX_BEYOND_SOC, 161)
        return -float(beyond[cell.open_circuit_voltage(-beyond) > cell.voltage_min_v].max(initial=0))

    @property
    def idle_a(self) -> float:
        return self.tuning.min_time_rate * self.model.cell.capacity_ah

    @property
    def pulse_v(self) -> float:
        """The typical polarisation of a pulse of 1C."""
        return self.resistance * self.model.cell.capacity_ah

    @property
    def typical_error_v(self) -> Array:
        return model_error.typical_error_v(self.model.cell, self.tuning)

    def stationary(self) -> Array:
        return stationary_variances(self.typical_error_v, self.tuning)

    def resistance_growth(self, state: CellState) -> Array:
        """Return the relative growth of the resistance to a pulse, beyond what lost active material adds."""
        ohmic, whole = state.filter.mean_of(OHMIC_ERROR), state.filter.mean_of(POLARISATION_ERROR)
        return self.model.ageing(state.model).ohms / self.resistance + ohmic + whole

    def polarisation_growth(self, state: CellState) -> Array:
        """Return that growth relative to the polarisation at the end of a pulse, which is what the limits scale."""
        whole = state.filter.mean_of(POLARISATION_ERROR)
        return whole + self.instant_share * (self.resistance_growth(state) - whole)

    def temperature_sensor_offset(self, ambient_k: Array, heat_transfer: Array) -> Array:
        """Return how far above the ambient the temperature sensor rested in a fitted cell's logs.

        Another heat transfer than the fitted one means another installation, to which that does not apply.
        """
        cell = self.model.cell
        if not (cell.fit_record and cell.fit_record.thermometer_offset):
            return 0.0
        return cell.fit_record.thermometer_offset(ambient_k) * (heat_transfer == cell.heat_transfer)


class Settings(NamedTuple):
    """What a user chooses. Here and in every state, a truth value is 0 or 1."""

    soc: Array
    soc_std: Array  # NaN if the first voltage is to set SOC
    ambient_k: Array
    ambient_given: Array
    heat_transfer: Array
    isothermal: Array
    closed_loop: Array
    parallel: Array  # the cells in each group. Currents from and to the user are the group's
    series: Array  # the cells that a voltage is the sum of, which is one if each cell's is reported
    bounds: Bounds


BLANK_SETTINGS = Settings(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, Bounds(*[0.0] * len(Bounds._fields)))


class History(NamedTuple):
    """What the filter needs to know of earlier samples, beyond its own state."""

    soc_unknown: Array = 0.0  # SOC is only a place to begin, until a voltage sets it
    starting: Array = 0.0  # no voltage has been used yet
    moved_probability: Array = 0.0  # that SOC went elsewhere in a gap. The next voltage decides
    gap_s: Array = 0.0  # the length of a gap just before this sample
    gap_rate: Array = 0.0  # the C-rate that may have flowed in that gap
    since_gap_s: Array = 0.0  # since the start or the last gap
    readings: Array = 0.0  # the voltages since then
    recheck_due: Array = 0.0  # SOC was set by provisional readings, and has not been checked since
    since_voltage_s: Array = 0.0  # the time with samples since the last usable voltage
    since_reinitialised_s: Array = 0.0  # since a fresh alternative hypothesis was last tried
    ocv_v: Array = 0.0  # the model's, at the last sample
    polarisation_v: Array = 0.0  # the model's, at the last sample
    mean_polarisation_v: Array = 0.0  # its recent mean
    magnitude_v: Array = 0.0  # the recent mean of its magnitude

    def is_provisional(self, t: Tuning) -> Array:
        """It is so soon after a start or a gap that the readings so far may have been a sensor's defaults."""
        return (self.since_gap_s < t.provisional_s) | (self.readings < t.provisional_readings)

    def awaits_voltage(self) -> Array:
        """The next voltage will count in full, and may move SOC far."""
        return (self.soc_unknown > 0) | (self.starting > 0) | (self.moved_probability > 0)


class Integrity(NamedTuple):
    """The state of `soc_std_and_trust.py`."""

    mean_innovation: Array = 0.0  # the recent mean of the voltage's error over the error that is tolerated
    fault_score: Array = 0.0
    floor_variance: Array = 0.0  # the square of the floor under soc_std
    corrections: Array = 0.0  # the cumulative sum of corrections of SOC, scaled, which fades as the floor does


class CellState(NamedTuple):
    model: State
    initial_polarisation: InitialPolarisation
    filter: GaussianSum
    thermal: Thermal
    repeats: Repeats
    step_gate: StepGate
    held_current: HeldCurrent
    response: Response
    integrity: Integrity
    health: Health
    history: History


def start(design: Design, settings: Settings, measured_k: Array, ambient_k: Array, ambient_known: Array) -> CellState:
    """Return a cell at rest. `measured_k` is NaN if no temperature was measured."""
    t, unknown, measured = design.tuning, jnp.isnan(settings.soc_std), ~jnp.isnan(measured_k)
    variances = design.stationary() + by_state({SOC: jnp.where(unknown, UNIFORM_VARIANCE, settings.soc_std**2)})
    offset_k = design.temperature_sensor_offset(ambient_k, settings.heat_transfer) * (measured & ambient_known)
    at_rest = rested(design.model, settings.soc, jnp.where(measured, measured_k, ambient_k))
    return CellState(
        model=at_rest._replace(ageing=design.model.ageing(at_rest)),
        initial_polarisation=initial_polarisation.blank(design.model),
        filter=gaussian_sum.start(Gaussian(by_state({SOC: settings.soc}), jnp.eye(STATES) * (variances + 1e-14))),
        thermal=thermal.start(measured, ambient_known, offset_k, t),
        repeats=Repeats(t.max_resolution_v),
        step_gate=voltage_steps.start(t),
        held_current=HeldCurrent(),
        response=Response(),
        integrity=Integrity(),
        health=tracker.start(design.model.cell, t),
        history=History(soc_unknown=unknown * 1.0, starting=1.0, gap_s=UNKNOWN_S),
    )


def after_gap(state: CellState, seconds: Array, t: Tuning, rate: Array = 0.0, is_dropout: Array = False) -> CellState:
    """The current was not seen for so many seconds, which may be `UNKNOWN_S`, and may have had this C-rate.

    In a dropout only samples were lost. The load probably went on, and the sensors did not start again.
    """
    history = state.history
    probability = t.gap_probability * jnp.where(is_dropout, t.dropout_share, 1.0) * seconds / (seconds + t.long_gap_s)
    return state._replace(
        # The old profile stays in the model as ordinary gradients. Zeroing `applied` keeps it from being subtracted.
        initial_polarisation=state.initial_polarisation._replace(applied=0.0),
        history=history._replace(
            moved_probability=jnp.maximum(history.moved_probability, probability),
            gap_s=seconds,
            gap_rate=rate,
            since_gap_s=history.since_gap_s * is_dropout,
            readings=history.readings * is_dropout,
        ),
    )
