"""Spreading the runs to the cut-off over several samples, and over a string's cells.

Each period has a run for the cell that will be empty first, and the other cells' results move as its result does. One
other cell is then run under the same load, which shows how it differs.
"""

from __future__ import annotations

from p2d_bms.arrays import Array, jax, jnp, row, select
from p2d_bms.estimation.limit_margins import voltage_error
from p2d_bms.estimation.predict import surroundings
from p2d_bms.estimation.state import Design, Settings
from p2d_bms.estimation.stream_state import EnergyJob, StringState, blank_run
from p2d_bms.limits.outlook import Outlook
from p2d_bms.limits.to_empty import MAX_STEPS, Run, run_down
from p2d_bms.packing import Packing, flatten

_IDLE, _WEAKEST, _OTHER = range(3)  # the stages of a period's job


def advanced(
    design: Design,
    settings: Settings,
    now: StringState,
    is_left_out: Array,
    is_due: Array,
    at_once: Array,
    elapsed_s: Array,
) -> StringState:
    """Begin a job if one is due, and carry on with it. If it is wanted `at_once`, its first run ends here."""
    t, job = design.tuning, now.energy_job
    begins = at_once | (is_due & (job.stage != _WEAKEST))

    def worked() -> tuple[EnergyJob, Outlook]:
        outlooks, results, run = now.outlooks, now.results, Packing(blank_run(design)).unpack(job.run)
        left_ah, place = (results.soc - outlooks.found_empty_soc) * results.capacity_ah, jnp.arange(len(results.soc))
        spare = (left_ah - left_ah.min()) / design.model.cell.capacity_ah
        resistance = results.resistance_growth - t.resistance_per_k * results.temperature_c
        weight = 1 + (resistance - resistance.min()) / t.energy_resistance
        urgency = weight * outlooks.runs_missed / (spare + t.energy_spare_soc)
        other = jnp.where((place == job.cell) | is_left_out, -1.0, urgency).argmax()
        cell, is_fresh = jnp.where(begins, left_ah.argmin(), other), begins | (job.is_waiting > 0)

        def started() -> tuple[Array, Array, Array, Run]:
            state, load = row(now.cells, cell), now.common.load.discharge(design.idle_a)
            load = load._replace(drawn_a=jnp.maximum(load.drawn_a, t.min_energy_rate * design.model.cell.capacity_ah))
            around = surroundings(state, settings, now.common.ambient(settings)[0], 0.0)
            around, load = around._replace(isothermal=around.isothermal * 1.0), select(begins, load, run.load)
            fresh = Run(around, voltage_error(design, state), load, state.model, state.model)
            return cell * 1.0, results.soc[cell], results.capacity_ah[cell], jax.tree.map(jnp.float64, fresh)

        own, soc, capacity_ah, run = jax.lax.cond(is_fresh, started, lambda: (job.cell, job.soc, job.capacity_ah, run))
        stage = jnp.where(begins, _WEAKEST, job.stage)
        steps = jnp.where(at_once, MAX_STEPS, jnp.ceil(t.energy_steps_per_s * elapsed_s + 1e-6))
        run = run_down(design.model, run, settings.bounds.voltage_min_v, steps)

        empty, is_own = run.result(), place == own
        empty_soc = soc - empty.charge_ah / capacity_ah
        moves = run.is_over() & jnp.isfinite(empty_soc + empty.mean_v) & (is_own | (stage == _WEAKEST))

        def moved(values: Array, found: Array) -> Array:
            shifted = values + (found - jnp.where(is_own, values, 0.0).sum())
            return jnp.where(moves, jnp.where(is_own, found, shifted), values)

        outlooks = outlooks._replace(
            found_empty_soc=moved(outlooks.found_empty_soc, empty_soc),
            found_mean_v=moved(outlooks.found_mean_v, empty.mean_v),
            runs_missed=jnp.where(is_own, 0.0, outlooks.runs_missed + (begins & ~is_left_out)),
        )
        has_other = (stage == _WEAKEST) & ((~is_left_out).sum() > 1)
        stage = jnp.where(run.is_over(), jnp.where(has_other, _OTHER, _IDLE), stage)
        return EnergyJob(stage * 1.0, run.is_over() * 1.0, own, soc, capacity_ah, flatten(run)), outlooks

    job, outlooks = jax.lax.cond(begins | (job.stage != _IDLE), worked, lambda: (job, now.outlooks))
    return now._replace(energy_job=job, outlooks=outlooks)
