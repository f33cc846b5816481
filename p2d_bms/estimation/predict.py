"""The first half of one cell's step: the model advances, the filters predict, and the readings are compared."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.estimation import integrity as trust
from p2d_bms.estimation import thermal
from p2d_bms.estimation.kalman import Gaussian, dot
from p2d_bms.estimation.sensors import held_current as ammeter
from p2d_bms.estimation.sensors import voltage_steps as voltmeter
from p2d_bms.estimation.sensors.voltage_steps import Judged, Since
from p2d_bms.estimation.soc import gaussian_sum as bank
from p2d_bms.estimation.soc import initial_polarisation as history
from p2d_bms.estimation.soc import measurement, process
from p2d_bms.estimation.soc import model_error as accuracy
from p2d_bms.estimation.soc.measurement import Terms
from p2d_bms.estimation.soc.process import HIDDEN, OFFSET, Interval
from p2d_bms.estimation.state import CellState, Design, Settings, lose_sight
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.model.equilibrium import relaxed, rest_voltage, steepness
from p2d_bms.model.state import Drive, Reading
from p2d_bms.model.step import TOLERANCE, longest_step, shared_advance

SLOW_S = 40.0  # over which the slow polarisation is averaged
_SILENT_STEPS = 10  # rest is only a guess then
_SPARSE_S = 10.0
_LOST_PROBE = 0.02
_AGEING_SPAN = 1.0  # SOC travelled


class Step(NamedTuple):
    """What holds for every cell of a string during one step of the model."""

    dt: Array
    current_a: Array  # as read
    watched: Array  # false for a silence, which is taken as rest
    unseen_soc: Array  # the deviation of charge that went unmeasured
    unseen_rate: Array  # and of the C-rate towards the end of that time
    snapshot_soc: Array  # the deviation of the count, if the current is one moment's and no mean
    dropout_s: Array  # by which the interval is longer than usual
    offset: Array  # the current sensor's, as a C-rate
    ambient_k: Array
    ambient_known: Array
    trial: Array  # the sample's readings will be used again, once the model has moved to where they point


class Measured(NamedTuple):
    voltage_v: Array
    temperature_c: Array


class Forecast(NamedTuple):
    interval: Interval
    drive: Drive
    reading: Reading
    terms: Terms
    added_v: Array  # to the rest voltage, when every state but SOC is zero
    voltage_v: Array  # predicted
    judged: Judged
    has_temperature: Array  # a usable reading of its own


def surroundings(state: CellState, settings: Settings, ambient_k: Array, current_a: Array) -> Drive:
    """With what the thermal filter has learned."""
    heat_transfer = settings.heat_transfer * jnp.exp(state.thermal.log_cooling)
    return Drive(current_a, ambient_k + state.thermal.ambient_error, heat_transfer, settings.isothermal > 0)


def forecast(
    design: Design, settings: Settings, step: Step, state: CellState, measured: Measured, bled_a: Array
) -> tuple[CellState, Forecast]:
    model, cell, closed = design.model, design.model.cell, settings.closed_loop > 0
    rate = step.current_a / cell.capacity_ah
    hold, cleared = ammeter.follow(state.hold, rate, step.dt)
    # The time that a sensor was dead is time that nobody watched.
    state = select(cleared & state.hold.is_at_zero(), lose_sight(state, state.hold.steady_s + step.dt), state)
    state = jax.lax.cond(state.memory.unwatched_s > 0, lambda: _with_new_history(design, state, rate), lambda: state)
    held = hold.holds(rate) & step.watched
    hidden = bank.mean(_adopt_offset(state.bank, step.offset))[HIDDEN] * (held & ~cleared)
    offset_applies = step.watched & ~held
    own_rate = rate - bled_a / cell.capacity_ah
    true_rate = own_rate - step.offset * offset_applies + hidden

    drive = surroundings(state, settings, step.ambient_k, true_rate * cell.capacity_ah)
    longest_s = jnp.maximum(longest_step(model, drive, step.dt), ~step.watched * step.dt / _SILENT_STEPS)
    stepped, reading = shared_advance(model)(state.model, drive, step.dt, longest_s, TOLERANCE)
    trace = history.fade(model, stepped, state.history, step.dt)

    old, window, hours = state.memory, 1 - state.memory.lost, step.dt / HOUR
    probe = jnp.arange(2.0) * _LOST_PROBE
    rest, aged = rest_voltage(model, stepped, -probe * reading.soc / window, probe)
    polarisation, travel = reading.voltage_v - rest, true_rate * hours / window
    renewed = 1 - jnp.exp(-step.dt / SLOW_S)
    memory = old._replace(
        watched_s=old.watched_s + step.dt,
        since_voltage_s=old.since_voltage_s + step.dt,
        since_challenge_s=old.since_challenge_s + step.dt,
        rest_v=rest,
        polarisation=polarisation,
        slow=old.slow + renewed * (polarisation - old.slow),
        recent=old.recent + renewed * (jnp.abs(polarisation) - old.recent),
        ageing=old.ageing / (1 + jnp.abs(travel) / _AGEING_SPAN),
    )
    disregard = voltmeter.disregard(state.voltmeter)
    interval = Interval(
        hours=hours,
        hidden_is_new=cleared,
        rate=own_rate / window,
        offset_applies=offset_applies,
        hidden_applies=held,
        travel=travel,
        unseen_soc=jnp.hypot(step.unseen_soc, disregard * step.snapshot_soc),
        unseen_v=step.unseen_rate * design.lasting_v,
        hidden_swing=held * hold.swing(),
        heeded=1 - disregard * jnp.minimum(step.dt / _SPARSE_S, 1.0),
        recent_v=memory.recent,
        ageing=memory.ageing,
    )
    learned = bank.mean(predicted(design, state.bank, step, interval))

    # The swings of a noisy current would teach that the cell has no resistance, so its mean stands in.
    noisy, ohmic = state.response.is_noisy(), drive.current_a * design.resistance
    below, above = steepness(model, stepped)
    terms = Terms(
        ohmic=jnp.where(noisy, state.response.mean_ohmic_v, ohmic),
        polarisation=jnp.where(noisy, memory.slow, polarisation),
        slow=memory.slow,
        recent=memory.recent,
        lost=(aged - rest) / _LOST_PROBE,
        hidden=held * design.lasting_v,
        history=history.voltage(model, stepped, trace),
        slope_below=below,
        slope_above=above,
        error=accuracy.error_v(cell, reading.soc / window, drive.current_a, reading.temperature_c + ZERO_CELSIUS),
    )
    added = polarisation - terms.hidden * hidden - terms.history * trace.applied
    errors = dot(measurement.slopes(terms, design.usual_error_v), learned)
    voltage = jnp.where(closed, rest + added + errors, reading.voltage_v)

    meter = voltmeter.wait(
        state.voltmeter, Since(step.dt, polarisation - old.polarisation, rest - old.rest_v, jnp.abs(travel))
    )
    drift_v_s = 3 * design.tuning.offset * memory.slope / HOUR
    present = voltmeter.in_range(cell, measured.voltage_v)
    judged = voltmeter.judge(meter, measured.voltage_v, present, measured.voltage_v - voltage, terms, drift_v_s)
    heat, has_temperature = _forecast_temperature(design, settings, step, state, drive, reading, polarisation, measured)
    state = state._replace(
        model=stepped,
        history=trace,
        thermal=heat,
        voltmeter=meter,
        hold=hold,
        response=ammeter.fade(state.response, step.dt),
        trust=trust.fade(state.trust, step.dt, jnp.abs(travel), terms, learned, noisy),
        memory=memory,
    )
    return state, Forecast(interval, drive, reading, terms, added, voltage, judged, has_temperature)


def predicted(design: Design, filters: bank.Bank, step: Step, interval: Interval) -> bank.Bank:
    """The first half of a step takes only the means from this, and leaves the bank as it was for the second.

    The covariances are most of a cell's state, and so a string's pass through the processor's cache only once.
    """
    filters, usual = _adopt_offset(filters, step.offset), design.usual_variances()
    return bank.mapped(filters, lambda member: process.predict(member, interval, usual, design.tuning))


def _with_new_history(design: Design, state: CellState, rate: Array) -> CellState:
    """A trial moves the model, and the trace depends on where it is. So each trial gets its own."""
    model, seconds = design.model, state.memory.unwatched_s
    rate = jnp.where(jnp.abs(rate) > jnp.abs(state.memory.unwatched_rate), rate, state.memory.unwatched_rate)
    bare = history.apply(model, state.model, state.history, 0.0)[0]
    bare = select(seconds >= NEVER_S, relaxed(model, bare), bare)
    found, trace = history.apply(model, bare, history.begin(model, bare, rate, seconds), state.history.applied)
    return state._replace(model=found, history=trace)


def _adopt_offset(filters: bank.Bank, offset: Array) -> bank.Bank:
    """Move to the offset that the whole string agrees on, taking what is correlated with it along."""
    change = offset - bank.mean(filters)[OFFSET]

    def moved(member: Gaussian) -> Gaussian:
        return member._replace(
            mean=member.mean + member.covariance[OFFSET] * (change / member.covariance[OFFSET, OFFSET])
        )

    return bank.mapped(filters, moved)


def _forecast_temperature(
    design: Design,
    settings: Settings,
    step: Step,
    state: CellState,
    drive: Drive,
    reading: Reading,
    polarisation: Array,
    measured: Measured,
) -> tuple[thermal.Thermal, Array]:
    grid = design.model.grid.thermal
    heat = thermal.predict(
        thermal.unwatched(state.thermal, step.dropout_s, step.ambient_known),
        step.dt,
        cooling_rate=drive.heat_transfer * 2 * grid.cooled_area / grid.capacities.sum(),
        excess_k=reading.temperature_c + ZERO_CELSIUS - drive.ambient_k,
        heating=drive.current_a * polarisation / (grid.capacities.sum() * design.model.cell.area_m2),
        known=step.ambient_known,
        usual_error_k=design.thermometer_offset(step.ambient_k, settings.heat_transfer)
        * (jnp.isfinite(measured.temperature_c) & ~drive.isothermal),
    )
    follows = (settings.closed_loop > 0) & ~drive.isothermal
    return thermal.judge(heat, measured.temperature_c, reading.temperature_c, follows)
