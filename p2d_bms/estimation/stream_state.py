"""A sample, and what is kept of a cell or string from one sample to the next."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from p2d_bms import gaps
from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.pack import outliers
from p2d_bms.estimation.pack.extremes import Extremes, Temperatures
from p2d_bms.estimation.pack.outliers import DeviationFilter
from p2d_bms.estimation.predict import Measured
from p2d_bms.estimation.state import BLANK_SETTINGS, CellState, Design, Settings, start
from p2d_bms.estimation.timing import Clock, Stamp
from p2d_bms.flags import Flag
from p2d_bms.limits import binding, load
from p2d_bms.limits.allowance import VoltageError
from p2d_bms.limits.binding import Binding, Searched
from p2d_bms.limits.load import Discharge, Load
from p2d_bms.limits.outlook import Outlook
from p2d_bms.limits.to_empty import Run
from p2d_bms.model.state import Drive
from p2d_bms.packing import Packing


class Sample(NamedTuple):
    """A reading that was not taken is NaN."""

    time_s: Array
    epoch: Array
    current_a: Array
    current_for_s: Array  # the time that the current stands for, if that is less than the time since the last sample
    ambient_c: Array
    cells: Measured
    balancing_a: Array  # bled from each cell
    side: Array  # which of `extremes.SIDES` each cell stands for
    extremes: Temperatures


class Bindings(NamedTuple):
    charge: Binding
    discharge: Binding


class Searches(NamedTuple):
    charge: Searched
    discharge: Searched


class EnergyJob(NamedTuple):
    """The state of `energy_runs.py`."""

    stage: Array
    is_waiting: Array  # the stage's run has not begun yet
    cell: Array
    soc: Array  # that cell's when the run began, as is the next
    capacity_ah: Array
    run: Array  # a `Run`, as one vector


class Common(NamedTuple):
    """What a string's cells share."""

    clock: Clock
    offset_rate: Array  # the current sensor's offset, as a C-rate
    ambient_k: Array  # from a sample, or else from the first temperature. It is zero if there has been neither
    ambient_measured: Array
    load_a: Array  # the recent mean of the current
    load_variance: Array  # the current's recent variance, in A²
    limits_age_s: Array
    energy_age_s: Array
    outliers_age_s: Array
    load: Load
    extremes: Extremes

    def charger_a(self, design: Design) -> Array:
        """Return the current with which the battery is being charged, or zero if it is not."""
        charger_a = self.load.charger_a(self.load_a)
        return charger_a * ((charger_a > design.idle_a) & (self.load_a > design.idle_a))

    def ambient(self, settings: Settings) -> tuple[Array, Array]:
        """Return the ambient in kelvin, and whether it is known or only assumed."""
        measured, given = self.ambient_measured > 0, settings.ambient_given > 0
        own = measured | (~given & (self.ambient_k > 0))
        return jnp.where(own, self.ambient_k, settings.ambient_k), measured | given


class StringState(NamedTuple):
    """Every field but `common` and the last two has a row for each cell. A single cell is a string of one."""

    common: Common
    cells: CellState
    results: Result  # the last ones, which stand in for a cell whose step fails
    outlooks: Outlook
    flag_ages_s: Array
    deviations: DeviationFilter
    searched: Searches
    bindings: Bindings
    energy_job: EnergyJob


@lru_cache(maxsize=32)
def _cell_shapes(design: Design) -> CellState:
    return jax.eval_shape(
        lambda settings: start(design, settings, settings.ambient_k, settings.ambient_k, settings.soc > 0),
        BLANK_SETTINGS,
    )


def blank_run(design: Design) -> Run:
    model = _cell_shapes(design).model
    error, drawn = VoltageError(*[0.0] * len(VoltageError._fields)), Discharge(0.0, 0.0, np.zeros(len(load.PEAK_S)))
    return Run(Drive(0.0, 0.0, 0.0, 0.0), error, drawn, model, model)


def string_shapes(design: Design, cells: int) -> StringState:
    stamp = Stamp(*[0.0] * len(Stamp._fields))
    clock = Clock(0.0, 0.0, stamp, np.zeros(gaps.INTERVALS), 0.0, stamp, 0.0)
    extremes = Extremes(*[0.0] * len(Extremes._fields))
    common = Common._make([clock, *[0.0] * (len(Common._fields) - 3), load.blank(), extremes])
    results, outlooks = Result(*[0.0] * len(Result._fields)), Outlook(*[0.0] * len(Outlook._fields))
    searched, bound = binding.blank()
    one = _cell_shapes(design), results, outlooks, np.zeros(len(Flag)), jax.eval_shape(outliers.blank)
    rows = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((cells, *np.shape(x)), float), (*one, Searches(searched, searched))
    )
    job = EnergyJob(0.0, 0.0, 0.0, 0.0, 0.0, np.zeros(Packing(blank_run(design)).size))
    return StringState._make([common, *rows, Bindings(bound, bound), job])
