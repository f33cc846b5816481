"""The first half of one cell's step: the model advances, the filters predict, and the readings are tested."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.estimation import thermal
from p2d_bms.estimation.kalman import dot
from p2d_bms.estimation.sensors.stuck_voltage import StuckTest
from p2d_bms.estimation.sensors.voltage_steps import StepTest
from p2d_bms.estimation.sensors.voltage_validity import in_range
from p2d_bms.estimation.soc import initial_polarisation, measurement, model_error, process
from p2d_bms.estimation.soc.gaussian_sum import GaussianSum
from p2d_bms.estimation.soc.measurement import Terms
from p2d_bms.estimation.soc.process import CURRENT_OFFSET, UNMEASURED_CURRENT, Interval
from p2d_bms.estimation.state import CellState, Design, Settings, after_gap
from p2d_bms.estimation.timing import UNKNOWN_S
from p2d_bms.estimation.tuning import GAP_STEPS
from p2d_bms.model.equilibrium import cell_ocv, relaxed, steepness
from p2d_bms.model.state import Drive, Reading
from p2d_bms.model.step import TOLERANCE, longest_step, shared_advance


class Substep(NamedTuple):
    """What holds for every cell of a string during one step of the model."""

    dt: Array
    current_a: Array  # as it was read
    is_gap: Array  # no sample covers this step, so it is taken as rest
    elapsed_s: Array  # since the last sample. The model skips the rest of a very long gap
    dropout_s: Array  # the part of this step in which samples were lost
    after_gap: Array  # the sample follows a gap or a new start of the clock
    after_dropout: Array  # the sample follows a dropout, and not a start or a gap
    uncounted_soc_std: Array  # of the charge that flowed in a gap or a dropout
    snapshot_soc_std: Array  # of the counted charge, if the current is one moment's and not the interval's mean
    offset_rate: Array  # the current sensor's offset, on which the string's cells have agreed
    ambient_k: Array
    ambient_known: Array
    is_iteration: Array  # the sample's readings will be used again, once the model has moved to where they point


class Measured(NamedTuple):
    voltage_v: Array
    temperature_c: Array


class Prediction(NamedTuple):
    interval: Interval
    drive: Drive
    reading: Reading  # of the model
    terms: Terms
    known_v: Array  # what is added to the OCV when every state but SOC is zero
    voltage_v: Array
    has_voltage: Array  # a reading that is in range
    is_regulated: Array  # a charger holds the voltage at the upper cut-off
    stuck_test: StuckTest
    step_test: StepTest
    has_temperature: Array  # a usable reading of the cell's own


def surroundings(state: CellState, settings: Settings, ambient_k: Array, current_a: Array) -> Drive:
    """Return what drives the model, with the heat transfer and the ambient that the thermal filter has learned."""
    heat_transfer = settings.heat_transfer * jnp.exp(state.thermal.log_cooling)
    return Drive(current_a, ambient_k + state.thermal.ambient_error, heat_transfer, settings.isothermal > 0)


def predict(
    design: Design, settings: Settings, step: Substep, state: CellState, measured: Measured, balancing_a: Array
) -> tuple[CellState, Prediction]:
    t, model, cell = design.tuning, design.model, design.model.cell
    rate = step.current_a / cell.capacity_ah
    held_current, hold_has_ended = state.held_current.advanced(rate, step.dt, t)
    # The time for which a sensor was dead is a gap, since nobody saw the current.
    was_dead = hold_has_ended & state.held_current.is_at_zero(t)
    state = select(was_dead, after_gap(state, state.held_current.steady_s + step.dt, t), state)
    state = jax.lax.cond(state.history.gap_s > 0, lambda: _as_found(design, step, state, rate), lambda: state)
    is_held = held_current.hides_current_at(rate, t) & ~step.is_gap
    unmeasured = _adopt_offset(state.filter, step.offset_rate).mean_of(UNMEASURED_CURRENT) * (is_held & ~hold_has_ended)
    offset_applies = ~step.is_gap & ~is_held
    own_rate = rate - balancing_a / cell.capacity_ah
    true_rate = own_rate - step.offset_rate * offset_applies + unmeasured

    drive = surroundings(state, settings, step.ambient_k, true_rate * cell.capacity_ah)
    longest_s = jnp.maximum(longest_step(model, drive, step.dt), step.is_gap * step.dt / GAP_STEPS)
    stepped, reading = shared_advance(model)(state.model, drive, step.dt, longest_s, TOLERANCE)
    initial = initial_polarisation.decay(model, stepped, state.initial_polarisation, step.dt)

    old, soh, hours = state.history, model.soh(stepped), step.dt / HOUR
    ocv = cell_ocv(model, stepped, 0.0)
    polarisation, soc_change = reading.voltage_v - ocv, true_rate * hours / soh
    renewed = 1 - jnp.exp(-step.dt / t.polarisation_mean_s)
    history = old._replace(
        since_gap_s=old.since_gap_s + step.dt,
        since_voltage_s=old.since_voltage_s + (step.dt - step.dropout_s) * ~step.is_gap,
        since_reinitialised_s=old.since_reinitialised_s + step.dt,
        ocv_v=ocv,
        polarisation_v=polarisation,
        mean_polarisation_v=old.mean_polarisation_v + renewed * (polarisation - old.mean_polarisation_v),
        magnitude_v=old.magnitude_v + renewed * (jnp.abs(polarisation) - old.magnitude_v),
    )
    snapshot = state.step_gate.snapshot_share()
    interval = Interval(
        hours=hours,
        rate=own_rate,
        offset_applies=offset_applies,
        is_held=is_held,
        hold_has_ended=hold_has_ended,
        unmeasured_swing=is_held * t.unmeasured_swing_rate * jnp.minimum(held_current.detections, 1.0),
        soc_change=soc_change,
        uncounted_soc_std=jnp.hypot(step.uncounted_soc_std, snapshot * step.snapshot_soc_std),
        is_mean=1 - snapshot * jnp.minimum(step.dt / t.snapshot_s, 1.0),
        polarisation_v=history.magnitude_v,
        soh=soh,
        resistance_variance=state.health.estimate.resistance_variance,
    )

    # The swings of a noisy current would teach that the cell has no resistance, so their mean stands in for them.
    noisy, kelvin = state.response.is_noisy(t), reading.temperature_c + ZERO_CELSIUS
    slope_below, slope_above = steepness(model, stepped, t.tolerated_soc)
    file_error_v = model_error.error_v(cell, reading.soc, drive.current_a, kelvin, t, old.awaits_voltage())
    terms = Terms(
        ohmic=jnp.where(noisy, state.response.mean_ohmic_v, drive.current_a * design.resistance),
        polarisation=jnp.where(noisy, history.mean_polarisation_v, polarisation),
        mean_polarisation=history.mean_polarisation_v,
        magnitude=history.magnitude_v,
        by_unmeasured_current=is_held * t.lasting_polarisation * design.pulse_v,
        by_earlier_load=initial_polarisation.voltage(model, stepped, initial, t),
        slope_below=slope_below,
        slope_above=slope_above,
        model_error=jnp.hypot(file_error_v, t.ageing_error_v * (1 - soh)),
        hysteresis_error=model_error.hysteresis_error_v(cell, stepped.hysteresis),
        window_soc_std=model_error.window_soc_std(cell, reading.soc),
    )
    known_v = polarisation - terms.by_unmeasured_current * unmeasured - terms.by_earlier_load * initial.applied
    mean = time_update(design, state.filter, step, interval).mean()
    corrected_v = ocv + known_v + dot(measurement.jacobian(terms, design.typical_error_v), mean)
    voltage = jnp.where(settings.closed_loop > 0, corrected_v, reading.voltage_v)

    repeats = state.repeats.advanced(step.dt, polarisation - old.polarisation_v, ocv - old.ocv_v)
    gate = state.step_gate.advanced(step.dt, polarisation - old.polarisation_v, t)
    has_voltage = in_range(cell, measured.voltage_v, t)
    volts, drift_v_s = (
        jnp.where(has_voltage, measured.voltage_v, jnp.nan),
        3 * t.current_offset_std_rate * terms.slope() / HOUR,
    )
    is_regulated = (rate > t.dead_band_rate) & (jnp.abs(volts - settings.bounds.voltage_max_v) < t.regulated_v)
    is_regulated &= ~held_current.is_constant_charge(rate, t)
    stuck_test = repeats.test(volts, has_voltage, is_regulated, drift_v_s, t)
    unusual_v = t.gate_model_std * jnp.maximum(terms.model_error - design.typical_error_v, 0.0)
    step_test = gate.test(volts, volts - voltage, stuck_test, terms.magnitude, unusual_v, drift_v_s, t)
    step_test = step_test._replace(jumped=step_test.jumped & ~step.after_dropout)  # the lost load may explain it
    heat, has_temperature = _predict_temperature(design, settings, step, state, drive, reading, polarisation, measured)
    state = state._replace(
        model=stepped,
        initial_polarisation=initial,
        thermal=heat,
        repeats=repeats,
        step_gate=gate,
        held_current=held_current,
        response=state.response.advanced(step.dt, t),
        history=history,
    )
    tests = has_voltage, is_regulated, stuck_test, step_test, has_temperature
    return state, Prediction(interval, drive, reading, terms, known_v, voltage, *tests)


def time_update(design: Design, both: GaussianSum, step: Substep, interval: Interval) -> GaussianSum:
    """Both halves of a step call this. The first takes only the means, and leaves the filter as it was.

    The covariances are most of a cell's state, and this way a string's are read from memory only once.
    """
    both = _adopt_offset(both, step.offset_rate)
    return both._replace(members=process.predict(both.members, interval, design.stationary(), design.tuning))


def _as_found(design: Design, step: Substep, state: CellState, rate: Array) -> CellState:
    """Give the cell a new profile of initial polarisation. It depends on SOC, so each iteration makes its own."""
    model, history = design.model, state.history
    # Through a dropout the model carries the sample's current, so only the load's difference from that is unknown,
    # and the present load is no measurement of it.
    rate = jnp.where((jnp.abs(rate) > jnp.abs(history.gap_rate)) & ~step.after_dropout, rate, history.gap_rate)
    bare = initial_polarisation.apply(model, state.model, state.initial_polarisation, 0.0)[0]
    is_unknown = history.gap_s >= UNKNOWN_S
    bare = select(is_unknown, relaxed(model, bare), bare)
    initial = initial_polarisation.begin(model, bare, rate, history.gap_s, design.tuning)
    initial = initial._replace(age_s=step.after_dropout * UNKNOWN_S)
    found, initial = initial_polarisation.apply(model, bare, initial, state.initial_polarisation.applied)
    history = history._replace(mean_polarisation_v=history.mean_polarisation_v * ~is_unknown)
    return state._replace(model=found, initial_polarisation=initial, history=history)


def _adopt_offset(both: GaussianSum, offset_rate: Array) -> GaussianSum:
    """Move to the offset that the whole string agrees on."""
    return both.regressed(CURRENT_OFFSET, offset_rate - both.mean_of(CURRENT_OFFSET))


def _predict_temperature(
    design: Design,
    settings: Settings,
    step: Substep,
    state: CellState,
    drive: Drive,
    reading: Reading,
    polarisation: Array,
    measured: Measured,
) -> tuple[thermal.Thermal, Array]:
    grid = design.model.grid.thermal
    heat = thermal.predict(
        state.thermal,
        step.dt,
        cooling_rate=drive.heat_transfer * 2 * grid.cooled_area / grid.capacities.sum(),
        excess_k=reading.temperature_c + ZERO_CELSIUS - drive.ambient_k,
        heating=drive.current_a * polarisation / (grid.capacities.sum() * design.model.cell.area_m2),
        known=step.ambient_known,
        offset_k=design.temperature_sensor_offset(step.ambient_k, settings.heat_transfer)
        * (jnp.isfinite(measured.temperature_c) & ~drive.isothermal),
        t=design.tuning,
    )
    is_corrected = (settings.closed_loop > 0) & ~drive.isothermal
    tested, usable = thermal.gate(heat, measured.temperature_c, reading.temperature_c, is_corrected, design.tuning)
    # A reading outside the gate is counted once, in the last pass of an iterated update.
    return tested._replace(jumps=jnp.where(step.is_iteration & ~usable, heat.jumps, tested.jumps)), usable
