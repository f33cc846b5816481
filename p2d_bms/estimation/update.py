"""One sample's effect on one cell: the model's step, then each filter's correction. Pure JAX."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array, select
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.estimation import bank as soc_filter
from p2d_bms.estimation import health, plausibility
from p2d_bms.estimation import thermal as thermal_filter
from p2d_bms.estimation.bank import GAIN, LOST, OFFSET, SOC, Bank, Load, Tuning
from p2d_bms.flags import Flag, bits
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import rest_voltage, shift, steepness, typical_resistance
from p2d_bms.model.state import Drive, Reading, State
from p2d_bms.model.step import VOLTAGE_SLACK_V, advance, rested

UNKNOWN_SOC_STD = 12**-0.5  # of an even spread from 0 to 1
_FLAT_PRIOR = 10.0
DISTRUSTED_SOC_STD = 0.25
_TOUCH_V = 5e-4  # a measured voltage this near a limit has touched it
_MAX_OFFSET = 0.1
_LOST_RANGE = (-0.05, 0.6)
_LOST_PROBE = 0.02
_AGEING_SPAN = 1.0  # SOC travelled
_TYPICAL_C_RATE = 0.5
_DOUBT_WEIGHT = 1.5  # the other error terms have taken up some of the residual already
_TYPICAL_SLOPE = 0.5  # V for the whole of SOC; on a plateau a residual says less than its slope suggests

# What the next usable voltage does.
_CORRECTS, _RESTARTS, _STARTS_UNKNOWN = 0.0, 1.0, 2.0


class Common(NamedTuple):
    """A sample's values that hold for every cell of a string."""

    dt: Array
    current_a: Array
    unknown_soc: Array  # deviation of the charge that a gap may hide
    ambient_k: Array
    ambient_known: Array
    heat_transfer: Array  # from here on, an estimator's settings
    isothermal: Array
    closed_loop: Array
    voltage_min_v: Array
    voltage_max_v: Array
    temperature_min_c: Array
    temperature_max_c: Array


class Measured(NamedTuple):
    voltage_v: Array
    temperature_c: Array


class Memory(NamedTuple):
    """The estimator's scalars. Unlike the model's state, they don't depend on the mesh."""

    mode: Array
    slow: Array = 0.0
    recent: Array = 0.0
    slope: Array = 0.0
    since_voltage_s: Array = 0.0
    since_temperature_s: Array = 0.0
    temperature_jumps: Array = 0.0
    doubt: Array = 0.0
    strikes: Array = 0.0
    lost: Array = 0.0  # lithium that has been taken out of the model, as a share of the new capacity
    ageing: Array = 0.0  # capacity found missing of late


class CellState(NamedTuple):
    model: State
    bank: Bank
    thermal: thermal_filter.Thermal
    watch: plausibility.VoltageWatch
    memory: Memory
    health: health.Health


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


@dataclass(frozen=True)
class CellFilter:
    model: Equations

    @cached_property
    def tuning(self) -> Tuning:
        return soc_filter.tuning_for(self.model.cell.fit_rmse_v)

    @cached_property
    def resistance(self) -> float:
        return typical_resistance(self.model.cell)

    @cached_property
    def _start_bias_v(self) -> float:
        """The branch of a hysteresis is not known at a start either."""
        socs = np.linspace(0.1, 0.9, 9)
        gaps = [
            e.material.branch_ocp(theta, 1.0) - e.material.branch_ocp(theta, 0.0)
            for e in self.model.cell.electrodes
            for theta in [e.material.stoichiometry(socs)]
        ]
        return float(np.hypot(self.tuning.bias_v, np.median(np.abs(gaps).sum(axis=0))))

    def thermometer_offset(self, ambient_k: Array, heat_transfer: Array) -> Array:
        """By which a fitted cell's thermometer rested above its logs' ambient. Another cooling is another rig."""
        cell = self.model.cell
        if not (cell.fit_record and cell.fit_record.thermometer_offset):
            return 0.0
        return cell.fit_record.thermometer_offset(ambient_k) * (heat_transfer == cell.heat_transfer)

    def start(
        self,
        soc: float,
        soc_std: float | None,
        kelvin: float,
        measured: bool,
        ambient_known: bool,
        offset_k: float = 0.0,
    ) -> CellState:
        """A cell at rest. A `soc_std` of None says that `soc` is only a place to begin."""
        return CellState(
            rested(self.model, soc, kelvin),
            soc_filter.start(soc, UNKNOWN_SOC_STD if soc_std is None else soc_std, self.tuning),
            thermal_filter.start(measured, ambient_known, offset_k * (measured and ambient_known)),
            plausibility.VoltageWatch(),
            Memory(_STARTS_UNKNOWN if soc_std is None else _RESTARTS),
            health.Health(),
        )

    def example(self) -> CellState:
        """A state of the right shape."""
        return self.start(0.0, None, 0.0, False, False)

    def update(self, old: CellState, common: Common, measured: Measured, offset: Array) -> tuple[CellState, Result]:
        """`offset` is the current sensor's, as the whole string sees it."""
        cell = self.model.cell
        drive = Drive(
            current_a=jnp.where(common.current_a == 0, 0.0, common.current_a - offset * cell.capacity_ah),
            ambient_k=common.ambient_k + old.thermal.ambient_error,
            heat_transfer=common.heat_transfer * jnp.exp(old.thermal.log_cooling),
            isothermal=common.isothermal > 0,
        )
        stepped, reading = advance(self.model, old.model, drive, common.dt)
        state = old._replace(model=stepped, bank=soc_filter.adopt_offset(old.bank, offset))
        state, load = self._predict(state, common, drive, reading)
        error = soc_filter.error_under(state.bank, load.ohmic, load.polarisation, load.slow)
        voltage = reading.voltage_v + common.closed_loop * error

        gain = soc_filter.mean(state.bank, GAIN)
        state, voltage_flags = self._use_voltage(state, common, load, measured.voltage_v, voltage)
        state, warmer, temperature_flags = self._use_temperature(state, common, drive, reading, load, measured)
        soc = soc_filter.mean(state.bank, SOC)
        state = self._correct_model(state, reading, soc, warmer, soc_filter.mean(state.bank, GAIN) - gain)
        gives_up = (common.closed_loop > 0) & (jnp.abs(state.memory.doubt) > plausibility.LOST)
        state = jax.lax.cond(gives_up, lambda: self._give_up(state, soc), lambda: state)

        soc_std, trust_flags = self._trust(state, common, load)
        seen = (common.closed_loop > 0) & (state.memory.since_voltage_s == 0) & (soc_std < DISTRUSTED_SOC_STD)
        shortfall, variance = soc_filter.shortfall(state.bank)
        moved = common.current_a * (old.memory.since_voltage_s + common.dt) / (HOUR * cell.capacity_ah)
        soh = (1 - state.memory.lost) / (1 + shortfall)
        state = state._replace(health=health.update(state.health, soc, moved * seen, seen, soh, variance))

        physical = reading.flags - reading.flags % (2 * Flag.VOLTAGE_HIGH)  # the voltage's are judged above
        return state, Result(
            voltage_v=voltage,
            soc=soc,
            soc_std=soc_std,
            temperature_c=reading.temperature_c + warmer,
            temperature_max_c=reading.temperature_max_c + warmer,
            anode_potential_v=reading.anode_potential_v,
            current_offset_a=offset * cell.capacity_ah,
            heat_transfer_w_m2k=drive.heat_transfer,
            resistance_growth=soc_filter.resistance_ratio(state.bank) - 1,
            capacity_ah=state.health.soh * cell.capacity_ah,
            soh=state.health.soh * cell.soh,
            soh_std=jnp.sqrt(state.health.variance),
            flags=physical + voltage_flags + temperature_flags + trust_flags,
        )

    def offset_vote(self, state: CellState, result: Result, offset: Array) -> tuple[Array, Array]:
        """How far this cell would move the current sensor's offset, times its weight; and that weight."""
        trusted = (result.soc_std < DISTRUSTED_SOC_STD) & jnp.isfinite(result.voltage_v)
        move = soc_filter.mean(state.bank, OFFSET).clip(-_MAX_OFFSET, _MAX_OFFSET) - offset
        weight = 1 / soc_filter.variance(state.bank, OFFSET)
        return jnp.where(trusted, move * weight, 0.0), jnp.where(trusted, weight, 0.0)

    def _correct_model(self, state: CellState, reading: Reading, soc: Array, warmer: Array, gained: Array) -> CellState:
        """Move the model to where the filters are. SOC spans the window that the remaining lithium leaves."""
        memory, found = state.memory, soc_filter.mean(state.bank, LOST)
        lost = jnp.clip(memory.lost + found, *_LOST_RANGE)
        model = shift(self.model, state.model, soc * (1 - lost) - reading.soc, lost - memory.lost)
        return state._replace(
            model=model._replace(temperature=model.temperature + warmer),
            bank=soc_filter.moved_by(state.bank, {LOST: -found}),
            memory=memory._replace(lost=lost, ageing=memory.ageing + found + gained),
        )

    def _give_up(self, state: CellState, soc: Array) -> CellState:
        """Drop the SOC and the gradients that went with it. The next voltage starts afresh."""
        inner = jnp.clip(soc, 0.05, 0.95)  # a model that is empty or full says nothing of the polarisation
        lost = state.memory.lost
        model = shift(self.model, rested(self.model, inner * (1 - lost), 0.0), 0.0, lost)
        return state._replace(
            model=model._replace(temperature=state.model.temperature, hysteresis=state.model.hysteresis),
            bank=soc_filter.moved_by(state.bank, {SOC: inner - soc}),
            memory=state.memory._replace(mode=_STARTS_UNKNOWN, doubt=0.0, slow=0.0, strikes=state.memory.strikes + 1),
        )

    def _predict(self, state: CellState, common: Common, drive: Drive, reading: Reading) -> tuple[CellState, Load]:
        memory, dt = state.memory, common.dt
        window, probe = 1 - memory.lost, jax.lax.iota(float, 2) * _LOST_PROBE
        rest, aged = rest_voltage(self.model, state.model, -probe * reading.soc / window, probe)
        polarisation = reading.voltage_v - rest
        rate = common.current_a / (self.model.cell.capacity_ah * window)
        renewed = 1 - jnp.exp(-dt / self.tuning.slow_s)
        memory = memory._replace(
            mode=jnp.maximum(memory.mode, (common.unknown_soc > 0) * _RESTARTS),
            slow=memory.slow + renewed * (polarisation - memory.slow),
            recent=memory.recent + renewed * (jnp.abs(polarisation) - memory.recent),
            since_voltage_s=memory.since_voltage_s + dt,
            since_temperature_s=memory.since_temperature_s + dt,
            strikes=plausibility.fade_strikes(memory.strikes, dt, state.bank),
            ageing=memory.ageing / (1 + jnp.abs(rate) * dt / (HOUR * _AGEING_SPAN)),
        )
        bank = soc_filter.predict(state.bank, rate, dt, memory.recent, common.unknown_soc, memory.ageing, self.tuning)
        load = Load(
            rest_voltage=lambda soc: rest_voltage(self.model, state.model, soc * window - reading.soc),
            lost=(aged - rest) / _LOST_PROBE,
            ohmic=drive.current_a * self.resistance,
            polarisation=polarisation,
            slow=memory.slow,
            recent=memory.recent,
            unsettled=self._unsettled(drive.current_a, reading),
            steepness=steepness(self.model, state.model),
        )
        return state._replace(bank=bank, memory=memory), load

    def _unsettled(self, current_a: Array, reading: Reading) -> Array:
        """A cell that is found under any load may have carried a typical one just before."""
        cell, kelvin = self.model.cell, reading.temperature_c + ZERO_CELSIUS
        load_a = jnp.maximum(jnp.abs(current_a), (current_a != 0) * _TYPICAL_C_RATE * cell.capacity_ah)
        return sum(relaxation.steady_voltage(load_a, reading.soc, kelvin) for relaxation in cell.relaxations)

    def _use_voltage(
        self, state: CellState, common: Common, load: Load, measured: Array, predicted: Array
    ) -> tuple[CellState, Array]:
        cell, memory, closed = self.model.cell, state.memory, common.closed_loop > 0
        low, high = plausibility.voltage_range(cell)
        in_range = (measured >= low) & (measured <= high)
        moved = common.current_a * common.dt / (HOUR * cell.capacity_ah)
        watch, stuck = plausibility.watch_voltage(
            state.watch, measured, in_range, load, memory.since_voltage_s, moved, memory.slope
        )
        usable = in_range & ~stuck
        voltage = jnp.where(usable, measured, predicted)

        since_s, soc_variance = memory.since_voltage_s, soc_filter.variance(state.bank, SOC)
        corrected, unexplained, slope = soc_filter.correct(state.bank, load, voltage, since_s, self.tuning)
        bank = select(usable & closed, corrected, state.bank)
        tolerated = plausibility.tolerated_v(load, soc_variance)
        doubt = plausibility.weigh_doubt(memory.doubt, unexplained / tolerated, since_s * usable)

        unknown = memory.mode == _STARTS_UNKNOWN
        restarts = usable & (unknown | (closed & (memory.mode == _RESTARTS)))
        prior_std = jnp.where(unknown, _FLAT_PRIOR, jnp.sqrt(soc_variance) + 1e-5)

        def restart() -> tuple[Bank, Array]:
            spread, fits = soc_filter.restart(state.bank, load, voltage, prior_std, self._start_bias_v, self.tuning)
            return select(fits, spread, state.bank), fits

        bank, fits = jax.lax.cond(restarts, restart, lambda: (bank, jnp.bool_(True)))
        memory = memory._replace(
            mode=jnp.where(restarts & (fits | ~unknown), _CORRECTS, memory.mode),
            slope=slope,
            since_voltage_s=jnp.where(usable, 0.0, since_s),
            doubt=jnp.where(restarts, ~fits * jnp.sign(unexplained) * plausibility.LOST, doubt),
        )
        modelled = ~(usable & closed)
        raised = {
            Flag.VOLTAGE_LOW: (usable & (measured < common.voltage_min_v + _TOUCH_V))
            | (modelled & (predicted < common.voltage_min_v - VOLTAGE_SLACK_V)),
            Flag.VOLTAGE_HIGH: (usable & (measured > common.voltage_max_v - _TOUCH_V))
            | (modelled & (predicted > common.voltage_max_v + VOLTAGE_SLACK_V)),
            Flag.VOLTAGE_IMPLAUSIBLE: ~in_range & ~jnp.isnan(measured),
            Flag.VOLTAGE_STUCK: stuck,
        }
        return state._replace(bank=bank, watch=watch, memory=memory), bits(raised)

    def _use_temperature(
        self, state: CellState, common: Common, drive: Drive, reading: Reading, load: Load, measured: Measured
    ) -> tuple[CellState, Array, Array]:
        """Also return the change of the cell's temperature, and flags."""
        grid, memory = self.model.grid.thermal, state.memory
        thermal = thermal_filter.predict(
            state.thermal,
            common.dt,
            cooling_rate=drive.heat_transfer * 2 * grid.cooled_area / grid.capacities.sum(),
            excess_k=reading.temperature_c + ZERO_CELSIUS - drive.ambient_k,
            heating=drive.current_a * load.polarisation / (grid.capacities.sum() * self.model.cell.area_m2),
            known=common.ambient_known > 0,
            usual_error_k=self.thermometer_offset(common.ambient_k, common.heat_transfer)
            * (jnp.isfinite(measured.temperature_c) & ~drive.isothermal),
        )
        residual = measured.temperature_c - reading.temperature_c
        # Where the model is not meant to follow the readings, a distance from it is no jump.
        follows = (common.closed_loop > 0) & ~drive.isothermal
        variance = jnp.where(follows, thermal.covariance[0, 0], jnp.inf)
        jumps, usable = plausibility.watch_temperature(
            memory.temperature_jumps, measured.temperature_c, reading.temperature_c, variance
        )
        corrected, warmer = thermal_filter.correct(thermal, residual, memory.since_temperature_s)
        # A jump that lasts is taken whole, and teaches nothing about the cooling.
        corrected, warmer = select(jumps > 0, (thermal, residual), (corrected, warmer))
        thermal, warmer = select(usable & follows, (corrected, warmer), (thermal, 0.0))
        memory = memory._replace(
            since_temperature_s=jnp.where(usable, 0.0, memory.since_temperature_s), temperature_jumps=jumps * ~usable
        )
        sensed = jnp.where(usable, measured.temperature_c, reading.temperature_c)
        raised = {
            Flag.TEMPERATURE_IMPLAUSIBLE: ~usable & ~jnp.isnan(measured.temperature_c),
            Flag.TEMPERATURE_LOW: jnp.minimum(sensed, reading.temperature_c + warmer) < common.temperature_min_c,
            Flag.TEMPERATURE_HIGH: jnp.maximum(sensed, reading.temperature_max_c + warmer) > common.temperature_max_c,
        }
        return state._replace(thermal=thermal, memory=memory), warmer, bits(raised)

    def _trust(self, state: CellState, common: Common, load: Load) -> tuple[Array, Array]:
        """The deviation of SOC to publish, which is more than the bank's where the model is in doubt; and flags."""
        memory, variance = state.memory, soc_filter.variance(state.bank, SOC)
        excess_v = common.closed_loop * _DOUBT_WEIGHT * jnp.maximum(jnp.abs(memory.doubt) - plausibility.UNEASY, 0.0)
        excess_v *= plausibility.tolerated_v(load, variance)
        variance += jnp.minimum(excess_v / jnp.maximum(memory.slope, _TYPICAL_SLOPE), DISTRUSTED_SOC_STD) ** 2
        mismatch, suspect = plausibility.mismatched(memory.doubt, memory.strikes), state.watch.current_is_suspect()
        soc_std = jnp.clip(jnp.sqrt(variance), (mismatch | suspect) * DISTRUSTED_SOC_STD, 0.5)
        raised = {
            Flag.MODEL_MISMATCH: mismatch,
            Flag.CURRENT_SUSPECT: suspect,
            Flag.SOC_UNKNOWN: memory.mode == _STARTS_UNKNOWN,
        }
        return soc_std, bits(raised)
