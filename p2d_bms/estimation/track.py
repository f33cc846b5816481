"""A sample, and what is kept of a cell or string from one to the next."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from p2d_bms import gaps
from p2d_bms.arrays import Array
from p2d_bms.estimation import notices
from p2d_bms.estimation.clock import Clock, Stamp
from p2d_bms.estimation.correction import Result
from p2d_bms.estimation.forecast import Measured
from p2d_bms.estimation.state import BLANK_SETTINGS, CellState, Design, Settings, start
from p2d_bms.limits.outlook import Outlook
from p2d_bms.packing import Packing

LOAD_S = 120.0  # over which the recent load is averaged


class Sample(NamedTuple):
    """A reading that was not taken is NaN."""

    time_s: Array
    epoch: Array
    current_a: Array
    ambient_c: Array
    cells: Measured


class Common(NamedTuple):
    clock: Clock
    offset: Array  # the current sensor's, as a C-rate
    ambient_k: Array  # from a sample, or else from the first temperature; zero if there has been neither
    ambient_measured: Array
    load_a: Array  # the recent mean current
    swing_a2: Array  # and its variance
    limits_age_s: Array
    energy_age_s: Array

    def ambient(self, settings: Settings) -> tuple[Array, Array]:
        """In kelvin, and whether it is known or only assumed."""
        measured, given = self.ambient_measured > 0, settings.ambient_given > 0
        own = measured | (~given & (self.ambient_k > 0))
        return jnp.where(own, self.ambient_k, settings.ambient_k), measured | given


class Track(NamedTuple):
    """All but `common` has a row for each cell."""

    common: Common
    cells: CellState
    results: Result  # the last, which stand in for a cell whose step has none
    outlooks: Outlook
    flag_ages_s: Array


@lru_cache(maxsize=32)
def track_packing(design: Design, room: int) -> Packing[Track]:
    def example(settings: Settings) -> Track:
        stamp, zeros = Stamp(*[0.0] * len(Stamp._fields)), jnp.zeros(room)
        common = Common(
            Clock(0.0, 0.0, stamp, jnp.zeros(gaps.INTERVALS), 0.0, stamp, 0.0), *[0.0] * (len(Common._fields) - 1)
        )
        cells = jax.vmap(lambda kelvin: start(design, settings, kelvin, kelvin, kelvin > 0))(zeros)
        results, outlooks = Result(*[zeros] * len(Result._fields)), Outlook(*[zeros] * len(Outlook._fields))
        return Track(common, cells, results, outlooks, jnp.zeros((room, notices.FLAGS)))

    return Packing(jax.eval_shape(example, BLANK_SETTINGS))
