"""The state of health: the filter's estimate of capacity, published only once a swing of SOC has shown it."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select
from p2d_bms.estimation.tuning import Tuning


class Health(NamedTuple):
    variance: Array
    soh: Array = 1.0
    lowest_soc: Array = 1.0  # of late. Together with the highest, it gives the swing
    highest_soc: Array = 0.0
    passed_soc: Array = 0.0  # in either direction, since the last update

    def advanced(self, soc_change: Array) -> Health:
        return self._replace(passed_soc=self.passed_soc + jnp.abs(soc_change))

    def without_swing(self) -> Health:
        """A revision of SOC is no swing, and says nothing of the capacity."""
        return Health(self.variance, self.soh)

    def updated(self, soc: Array, trusted: Array, soh: Array, variance: Array, t: Tuning) -> Health:
        """Follow the filter's `soh` and its `variance`. `trusted` says that a trusted voltage stands behind `soc`."""
        lowest = jnp.minimum(self.lowest_soc + t.swing_forgetting * self.passed_soc, soc)
        highest = jnp.maximum(self.highest_soc - t.swing_forgetting * self.passed_soc, soc)
        share = (highest - lowest > t.soh_swing_soc) * jnp.minimum(self.passed_soc / t.soh_span, 1.0)
        mean_square_error = variance + (soh - self.soh) ** 2
        variance = self.variance + share * (mean_square_error - self.variance) + t.soh_drift_std**2 * self.passed_soc
        return select(trusted, Health(variance, self.soh + share * (soh - self.soh), lowest, highest), self)
