"""What a state in flash hands on to another export, and how the estimator starts from it.

The state's layout changes with every release. So a sealed state begins with a record of what has been learned, whose
own layout does not change. `package/saved_state.c` writes and reads the record.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, each, jax, jnp, select
from p2d_bms.backends.kernel import Inputs, estimator_program
from p2d_bms.backends.program import Layout, Program, places
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.estimation import kalman, thermal
from p2d_bms.estimation.health import process, summary, tracker
from p2d_bms.estimation.health.process import LOSSES, RESISTANCE
from p2d_bms.estimation.kalman import Gaussian, dot
from p2d_bms.estimation.soc.members import PLACES
from p2d_bms.estimation.soc.process import CURRENT_OFFSET, OHMIC_ERROR, by_state, mask
from p2d_bms.estimation.state import CellState, Design, Settings, start
from p2d_bms.estimation.step import Stream
from p2d_bms.estimation.stream_state import Common, StringState
from p2d_bms.estimation.substeps import start_cells, with_extremes
from p2d_bms.estimation.tuning import MEMBERS, Tuning
from p2d_bms.model import ageing
from p2d_bms.model.equilibrium import kinetic_growth
from p2d_bms.packing import named, shapes

_RECORD_HEAD = 7  # the numbers of a record before those of its first cell
_NO_LOSS = 1e-3  # with no loss above this, the health filter starts as for a cell of which nothing is known
_NEWTON_STEPS = 4
_EARLIER_EPOCH = -1.0  # no sample has this epoch, so the first one starts a new clock, as after any restart


class Learned(NamedTuple):
    """One cell's part of the record. Flash holds the fields in this order, so a new one goes at the end.

    A field that an older record lacks is NaN.
    """

    soc: Array
    soc_std: Array
    soc_unknown: Array
    capacity_ah: Array
    soh_std: Array
    lithium_loss: Array  # against the cell's file, as are the next two
    negative_loss: Array
    positive_loss: Array
    resistance: Array  # the health filter's part of the next
    resistance_growth: Array
    cycles: Array
    offset_variance: Array  # of the current sensor's offset as a C-rate, in the first member of the SOC filter


# Where each is found in a cell's state: the field's path, and the index within it.
_SOURCES = Learned(
    soc=("results.soc", 0),
    soc_std=("results.soc_std", 0),
    soc_unknown=("cells.history.soc_unknown", 0),
    capacity_ah=("results.capacity_ah", 0),
    soh_std=("results.soh_std", 0),
    lithium_loss=("cells.health.estimate.losses", process.LITHIUM_LOSS),
    negative_loss=("cells.health.estimate.losses", process.NEGATIVE_LOSS),
    positive_loss=("cells.health.estimate.losses", process.POSITIVE_LOSS),
    resistance=("cells.health.estimate.resistance", 0),
    resistance_growth=("results.resistance_growth", 0),
    cycles=("cells.health.cycles", 0),
    offset_variance=("cells.filter.members.covariance", int(PLACES[CURRENT_OFFSET, CURRENT_OFFSET]) * 2 * MEMBERS),
)


class ResumeInputs(NamedTuple):
    """The estimator's own inputs come first, so that they have the same places in both programs."""

    first: Inputs
    offset_rate: Array
    learned: Learned


def record_doubles(cells: int) -> int:
    return _RECORD_HEAD + cells * len(Learned._fields)


def learned_of(string: StringState) -> Learned:
    """Return each cell's record, as `p2d_seal` writes it."""
    fields = [(named(string)[path], index) for path, index in _SOURCES]
    return Learned._make(x[(slice(None), *map(int, np.unravel_index(index, x.shape[1:])))] for x, index in fields)


def record_texts(layout: Layout, cell: Cell) -> dict[str, str]:
    """Return what `saved_state.c` needs to know of the cell and of the layout of `resume_program`."""
    common, own = places(layout.state, per_cell=False), places(layout.state, per_cell=True)
    macros = {
        "STARTED": common["now.common.clock.started"],
        "UNDO": common["undo"],
        "OFFSET_RATE": common["now.common.offset_rate"],
        "IN_OFFSET_RATE": places(layout.inputs, per_cell=False)["offset_rate"],
        "IN_LEARNED": places(layout.inputs, per_cell=True)["learned.soc"],
        "FILE_CAPACITY_AH": float(cell.capacity_ah),
        "FILE_SOH": float(cell.soh),
        "FILE_LITHIUM": float(ageing.lithium(cell)),
    }
    return {
        "RECORD_MACROS": "\n".join(f"#define P2D_{name} {value!r}" for name, value in macros.items()),
        "LEARNED": "\n".join(f"    P2D_LEARNED_{name.upper()}," for name in Learned._fields),
        "LEARNED_PLACES": ", ".join(str(own[f"now.{path}"] + index) for path, index in _SOURCES),
    }


def resume_program(design: Design) -> Program:
    """Return the program that makes a state from a record, just before the estimator takes its first sample."""

    def example(cells: int) -> tuple[Stream, ResumeInputs]:
        stream, inputs = estimator_program(design).example(cells)
        learned = Learned._make([np.zeros(cells)] * len(Learned._fields))
        return stream, ResumeInputs(inputs, *shapes((0.0, learned)))

    def resume(stream: Stream, inputs: ResumeInputs) -> tuple[Stream, tuple[()]]:
        common = first_common(stream.now, inputs)
        return stream._replace(now=resumed(design, stream.now, inputs.first, common, inputs.learned)), ()

    return Program(("resume", design), resume, example)


def first_common(blank: StringState, inputs: ResumeInputs) -> Common:
    """Return what the cells share after a carry-over. Every number of `blank` is zero."""
    clock, ambient_c = blank.common.clock, inputs.first.sample.ambient_c
    has_ambient = thermal.in_range(ambient_c)
    return blank.common._replace(
        clock=clock._replace(started=1.0, last=clock.last._replace(epoch=_EARLIER_EPOCH)),
        offset_rate=inputs.offset_rate,
        ambient_k=jnp.where(has_ambient, ambient_c + ZERO_CELSIUS, 0.0),
        ambient_measured=has_ambient * 1.0,
    )


def resumed(design: Design, now: StringState, inputs: Inputs, common: Common, learned: Learned) -> StringState:
    """Give the string this common part, and start each cell from its record."""
    settings, sample = inputs
    common, sample = with_extremes(design, settings, common, sample, 0.0)
    common, fresh = start_cells(design, settings, now, common, sample, sample.side == sample.side)

    def from_record(state: CellState, learned: Learned) -> CellState:
        state = _with_health(design, _at_soc(design, settings, state, learned), learned)
        return _with_offset(state, common.offset_rate, learned.offset_variance)

    # These results stand in if the first step fails.
    results = now.results._replace(
        soc=learned.soc,
        soc_std=learned.soc_std,
        capacity_ah=learned.capacity_ah,
        soh=learned.capacity_ah / design.model.cell.capacity_ah * design.model.cell.soh,
        soh_std=learned.soh_std,
        resistance_growth=learned.resistance_growth,
    )
    return now._replace(common=common, cells=each(from_record, fresh, learned), results=results)


def _at_soc(design: Design, settings: Settings, fresh: CellState, learned: Learned) -> CellState:
    """The record's SOC takes the place of that in the settings."""
    own = settings._replace(soc=learned.soc, soc_std=jnp.where(learned.soc_unknown > 0, jnp.nan, learned.soc_std))
    kelvin = fresh.model.temperature[0]
    return start(design, own, kelvin, kelvin, np.False_)._replace(thermal=fresh.thermal)


def _with_offset(state: CellState, rate: Array, variance: Array) -> CellState:
    """Both the SOC filter and the health filter have a state for the current sensor's offset."""
    members = state.filter.members.reset(mask(CURRENT_OFFSET), by_state({CURRENT_OFFSET: variance}))
    priors = state.health.priors
    priors = priors._replace(mean=priors.mean + process.by_state({process.CURRENT_OFFSET: rate}))
    return state._replace(
        filter=state.filter._replace(members=members).shifted(by_state({CURRENT_OFFSET: rate})),
        health=state.health._replace(priors=priors, means=priors.mean),
    )


def _with_health(design: Design, state: CellState, learned: Learned) -> CellState:
    """The capacity is known as well as it was, and the degradation modes as little as those of a used cell."""
    cell, t, variance = design.model.cell, design.tuning, (learned.soh_std / design.model.cell.soh) ** 2
    losses = learned.lithium_loss, learned.negative_loss, learned.positive_loss
    used = process.prior(0.0, t.used_age_std, t)
    used = used._replace(
        mean=process.by_state(dict(zip(LOSSES, losses, strict=True)) | {RESISTANCE: learned.resistance})
    )
    primary, ends = _with_capacity(cell, used, learned.capacity_ah / cell.capacity_ah, variance, t)
    found, resistance = primary.mean[: len(LOSSES)], jnp.maximum(learned.resistance, 0.0)
    aged = ageing.described(cell, list(found), ends, resistance * design.resistance)
    growth = learned.resistance_growth - kinetic_growth(cell, aged.shares)
    cross, innovation = primary.covariance[RESISTANCE], growth - primary.mean[RESISTANCE]
    primary = kalman.update(primary, cross, innovation, 1 / (cross[RESISTANCE] + t.ohmic_error_std**2))

    priors = jax.tree.map(lambda *pair: jnp.stack(pair), primary, tracker.after_sudden_change(primary, t))
    log_odds = np.log(t.replaced_probability / (1 - t.replaced_probability))
    health = state.health._replace(priors=priors, log_odds=log_odds, recent_log_odds=log_odds)
    health = select(jnp.abs(found).max() > _NO_LOSS, health, state.health)
    estimate = health.estimate._replace(
        losses=found,
        resistance=learned.resistance,
        loss_variances=summary.diagonal(primary.covariance)[: len(LOSSES)],
        soh_variance=jnp.maximum(variance - summary.unseen_variance(cell, t), 0.0),
    )
    return state._replace(
        model=ageing.aged(design.model, state.model, aged),
        filter=state.filter.shifted(by_state({OHMIC_ERROR: growth - resistance})),
        health=health._replace(estimate=estimate, cycles=learned.cycles),
    )


def _with_capacity(cell: Cell, prior: Gaussian, soh: Array, variance: Array, t: Tuning) -> tuple[Gaussian, Array]:
    """Move the losses until they give this SOH with this variance. Also return the ends of the SOC window.

    The losses of another release need not give quite the same SOH in this one's model.
    """

    def improved(_: Array, carry: tuple[Array, Gaussian, Array]) -> tuple[Array, Gaussian, Array]:
        mean = carry[0]
        windows, gradients = summary.capacities(cell, mean[None], t)
        ends, gradient = windows[:, 0], process.by_state(dict(enumerate(gradients[0])))
        cross = dot(prior.covariance, gradient)
        prior_variance = dot(cross, gradient) + 1e-12
        precision = jnp.maximum(1 - variance / prior_variance, 0.0) / prior_variance
        narrowed = kalman.update(prior._replace(mean=mean), cross, 0.0, precision)
        return mean + cross * ((soh - ageing.capacity(ends)) / prior_variance), narrowed, ends

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improved, (prior.mean, prior, jnp.zeros(2)))[1:]
