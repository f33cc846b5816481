"""Giving one cell's samples to the health filter, and ageing the model by what it finds."""

from __future__ import annotations

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.constants import HOUR
from p2d_bms.estimation.health import tracker
from p2d_bms.estimation.health.points import Count, Observation, Point, Sums, added
from p2d_bms.estimation.health.tracker import Health
from p2d_bms.estimation.predict import Prediction, Substep
from p2d_bms.estimation.sensors.voltage_validity import Validity
from p2d_bms.estimation.soc.process import (
    CAPACITY_ERROR,
    CURRENT_OFFSET,
    OHMIC_ERROR,
    POLARISATION_ERROR,
    SLOW_ERROR,
    SOC,
    by_state,
    mask,
)
from p2d_bms.estimation.state import CellState, Design
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.flags import Flag, any_of
from p2d_bms.model import ageing
from p2d_bms.model.equilibrium import cell_kelvin
from p2d_bms.model.state import Ageing
from p2d_bms.model.step import rested, surfaces


def after_sample(
    design: Design,
    step: Substep,
    prior: CellState,
    state: CellState,
    prediction: Prediction,
    validity: Validity,
    volts: Array,
    closed_loop: Array,
) -> tuple[CellState, Array]:
    """`prior` is the cell before the SOC filter's measurement update, and `state` the cell after it.

    Also return whether the points were fitted. Nothing else changes the points or the priors.
    """
    t, count, is_final = design.tuning, _count(design, step, state, prediction), ~step.is_iteration
    # The charge between two points must be known. Where it is not, one voltage curve ends and the next begins.
    is_faulty = state.response.is_suspect(t) | state.response.is_noisy(t)
    is_blind = ((state.held_current.detected > 0) & prediction.interval.is_held) | is_faulty
    breaks = step.is_gap | step.after_gap | is_blind | validity.stepped
    is_usable = closed_loop & validity.is_accepted() & is_final & ~breaks & (state.history.soc_unknown == 0)
    is_usable &= ~any_of(prediction.reading.flags, Flag.SOLVER_FAILED)
    seconds = is_usable * jnp.minimum(prior.history.since_voltage_s, t.noise_s)

    # A current that the voltage does not answer was wrong before that was found, so its points are dropped.
    health = select(is_faulty, state.health.without_points(), state.health)
    health = health._replace(passed=added(health.passed, count, ~(breaks & is_final)))
    sums = added(health.sums, _one_second(design, state, prediction, volts, health.passed), seconds)
    health = health._replace(sums=select(is_usable, sums, health.sums))
    health, is_due = _paced(design, step, health, prediction, volts, seconds)
    has_point = health.sums.seconds > 0
    is_due = (has_point & is_due) | (breaks & (has_point | (health.in_use > 0)))
    state = state._replace(health=health)
    is_fitted = is_due & is_final & jnp.isfinite(prediction.voltage_v + state.filter.mean_of(SOC))
    state = jax.lax.cond(is_fitted, lambda: _updated(design, state, breaks), lambda: state)

    count = added(state.health.passed, count)._replace(charge=0.0, counted_h=0.0, variance=0.0)
    broken = state.health._replace(passed=count, is_broken=1.0, recent_v=0.0)
    return state._replace(health=select(breaks & is_final, broken, state.health)), is_fitted


def started_afresh(design: Design, state: CellState, is_replaced: Array) -> CellState:
    """Forget what was learned of the cell's age, if another has taken its place."""
    model, errors = design.model, mask(CAPACITY_ERROR, OHMIC_ERROR, POLARISATION_ERROR, SLOW_ERROR)
    fresh = state._replace(
        model=ageing.aged(model, state.model, model.ageing(rested(model, 0.0, 0.0))),
        filter=state.filter._replace(members=state.filter.members.reset(errors, design.stationary())),
        health=tracker.start(model.cell, design.tuning),
    )
    return select(is_replaced, fresh, state)


def _count(design: Design, step: Substep, state: CellState, prediction: Prediction) -> Count:
    t, interval = design.tuning, prediction.interval
    hours, distance = interval.hours, jnp.abs(interval.soc_change)
    # A standby load in the dead band is steady, so the variance of its charge grows with the square of the time.
    in_dead_band = interval.is_held * t.dead_band_std_rate**2 * 2 * state.held_current.steady_s / HOUR
    return Count(
        charge=interval.rate * hours,
        counted_h=interval.offset_applies * hours,
        variance=(t.count_drift_std**2 + in_dead_band) * hours + interval.uncounted_soc_std**2,
        distance=distance,
        hours=hours,
        wear=distance + jnp.where(step.is_gap, step.elapsed_s / (HOUR * t.gap_wear_h), hours / t.idle_wear_h),
    )


def _one_second(design: Design, state: CellState, prediction: Prediction, volts: Array, count: Count) -> Sums:
    """Return what each second of this sample adds to the next point."""
    t, model, terms, current_a = design.tuning, design.model, prediction.terms, prediction.drive.current_a
    aged, thetas = model.ageing(state.model), [jnp.mean(x) for x in surfaces(model, state.model)]
    means, step_soc = model.mean_stoichiometries(state.model), t.slope_step_soc
    socs, kelvin = prediction.reading.soc + step_soc * (jnp.arange(2.0) - 1 / 2), cell_kelvin(model, state.model)
    lower_v, upper_v = sum((r.steady_voltage(current_a, socs, kelvin) for r in model.cell.relaxations), 0 * socs)
    parts = zip(thetas, means, ageing.sites(model.cell), aged.shares, strict=True)
    negative_excess, positive_excess = ((surface - mean) * room * share for surface, mean, room, share in parts)
    earlier_load_v = jnp.abs(terms.by_earlier_load) * state.initial_polarisation.loaded
    seen = Observation(
        volts=volts - prediction.reading.voltage_v + aged.ohms * current_a,
        negative_excess=negative_excess,
        positive_excess=positive_excess,
        soc=prediction.reading.soc,
        negative=means[0],
        relaxation_slope_v=(upper_v - lower_v) / (step_soc * aged.windows[0]),
        ohmic_v=design.resistance * current_a,
        polarisation_v=terms.polarisation,
        model_error_v=jnp.hypot(terms.model_error, terms.hysteresis_error),
        load_noise_v=t.point_load_std * terms.magnitude + t.point_earlier_load_std * earlier_load_v,
    )
    return Sums(1.0, count.charge, count.counted_h, thetas[0], thetas[1], seen)


def _paced(
    design: Design, step: Substep, health: Health, prediction: Prediction, volts: Array, seconds: Array
) -> tuple[Health, Array]:
    """Also return whether a point is due: after so much charge or time, or sooner in a knee of the OCV.

    The regular points go by what a string's cells share, so that their costly fits fall on the same sample.
    """
    t, cell, interval = design.tuning, design.model.cell, prediction.interval
    passed = jnp.abs(step.current_a / cell.capacity_ah - step.offset_rate * interval.offset_applies) * interval.hours
    progress = health.progress + jnp.maximum(passed / t.point_soc, interval.hours / t.point_h)
    has_mean, ocv_v = health.recent_v > 0, volts - prediction.terms.polarisation
    renewed = jnp.where(has_mean, seconds / (seconds + t.point_mean_s), 1.0)
    recent_v = jnp.where(seconds > 0, health.recent_v + renewed * (ocv_v - health.recent_v), health.recent_v)
    health = health._replace(
        progress=progress * ((progress < 1) | step.is_iteration),
        recent_v=recent_v,
        point_v=jnp.where(has_mean, health.point_v, recent_v),
        cycles=health.cycles + passed * cell.soh / 2,
    )
    return health, (progress >= 1) | (jnp.abs(health.recent_v - health.point_v) > t.point_v)


def _updated(design: Design, state: CellState, is_last: Array) -> CellState:
    health = select(state.health.sums.seconds > 0, _with_point(design, state), state.health)
    health, ends = tracker.updated(design.model.cell, health, is_last, design.tuning)
    ohms = jnp.maximum(health.estimate.resistance, 0.0) * design.resistance
    new = ageing.described(design.model.cell, list(health.estimate.losses), ends, ohms)
    new = select(health.is_broken > 0, design.model.ageing(state.model), new)  # the fit has failed
    return _aged(design, state._replace(health=health), new)


def _with_point(design: Design, state: CellState) -> Health:
    model, health = design.model, state.health
    mean = jax.tree.map(lambda x: x / health.sums.seconds, health.sums)
    # The model's OCV is taken at its mean stoichiometries, so that the curvature over the point's span cancels.
    seen = mean.seen._replace(
        volts=mean.seen.volts + ageing.ocv(model.cell, (mean.negative_surface, mean.positive_surface))
    )
    point = Point(health.passed._replace(charge=mean.charge, counted_h=mean.counted_h), seen, health.sums.seconds)
    since = Count(health.passed.charge - mean.charge, health.passed.counted_h - mean.counted_h)
    room = ageing.sites(model.cell)[0] * model.ageing(state.model).shares[0]
    in_anode = model.mean_stoichiometries(state.model)[0] * room - since.charge
    health = tracker.with_point(health, point, in_anode, _offset_std(state, design.tuning), design.tuning)
    return health._replace(passed=since, sums=Sums(), point_v=health.recent_v)


def _offset_std(state: CellState, t: Tuning) -> Array:
    """A sensor is sized for its load, so its offset is a small part of the largest current that it has read.

    That does not hold while the SOC filter finds that most of that reading is the offset itself.
    """
    held, offset = state.held_current, state.filter.mean_of(CURRENT_OFFSET)
    largest = jnp.where(held.highest > -held.lowest, held.highest + t.dead_band_rate, held.lowest - t.dead_band_rate)
    return jnp.abs(largest) * jnp.hypot(t.offset_share, jnp.clip(offset / largest, 0.0, 1.0) ** 2)


def _aged(design: Design, state: CellState, new: Ageing) -> CellState:
    """Age the model. What the SOC filter had learned of the same change leaves its error states.

    The rest of a change of capacity revises SOC, as far as that has come from counting charge.
    """
    model, mean = design.model, state.filter.mean()
    older = ageing.aged(model, state.model, new)
    faster = model.soh(state.model) / model.soh(older) - 1
    growth = (new.ohms - model.ageing(state.model).ohms) / design.resistance

    def learned(change: Array, error: Array) -> Array:
        return jnp.clip(change, jnp.minimum(error, 0.0), jnp.maximum(error, 0.0))

    unlearned = jnp.minimum(faster - learned(faster, mean[CAPACITY_ERROR]), 1.0)  # a regression holds only so far
    both = state.filter.regressed(CAPACITY_ERROR, unlearned)
    both = both.shifted(
        by_state(
            {
                CAPACITY_ERROR: -unlearned - learned(faster, mean[CAPACITY_ERROR]),
                OHMIC_ERROR: -learned(growth, mean[OHMIC_ERROR]),
            }
        )
    )
    return state._replace(model=older, filter=both)
