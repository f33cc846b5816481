"""How the cell may differ from the model: what the filter has learned of that, and how uncertain it is."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from p2d_bms.arrays import Array, jnp


class VoltageError(NamedTuple):
    """The cell's voltage less the model's, as the filter has learned it."""

    constant_v: Array
    ohms: Array
    polarisation: Array  # relative to the model's
    slow: Array  # relative to the recent mean of the model's polarisation
    mean_polarisation_v: Array  # that mean, now
    mean_s: Array  # the time over which it is taken
    span_soc: Array  # all but `ohms` fade to 1/e once SOC has moved this far

    def mean_polarisation_after(self, elapsed_s: Array, polarisation_v: Array) -> Array:
        return polarisation_v + (self.mean_polarisation_v - polarisation_v) * jnp.exp(-elapsed_s / self.mean_s)

    def expected_v(self, current_a: Array, polarisation_v: Array, mean_v: Array, moved_soc: Array = 0.0) -> Array:
        local = self.constant_v + self.polarisation * polarisation_v + self.slow * mean_v
        return self.ohms * current_a + local * jnp.exp(-jnp.abs(moved_soc) / self.span_soc)


class Resistance(NamedTuple):
    """The cell's resistance to a pulse, relative to the model's."""

    extra: Array  # what has been learned of an excess. A lower resistance does not count, as its place is not known
    std: Array
    in_model: Array  # the part of `extra` that the model has, in series with its electrodes


class Allowance(NamedTuple):
    fuller: Array  # how much fuller or emptier the cell may be
    emptier: Array
    smaller_anode: Array  # by how much less the anode may hold than the model's, relative
    colder_k: Array
    hotter_k: Array
    polarisation_v: Array  # the model's, now
    resistance: Resistance
    error: VoltageError
    model_error_v: Callable[[Array], Array]  # the standard deviation of the voltage's other errors, at a current
