"""One cell's limits, energy and time to full, as they stood at the last look ahead, and as they are published."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.limits.bounds import FALLBACK

_LOSING_S, _GAINING_S = 30.0, 300.0  # the published energy follows a lower and a higher result with these lags


class Limits(NamedTuple):
    charge_a: Array
    discharge_a: Array
    charge_w: Array
    discharge_w: Array
    charge_by: Array  # an index of BOUND_NAMES
    discharge_by: Array

    def is_fallback(self) -> Array:
        return (self.charge_by == FALLBACK) | (self.discharge_by == FALLBACK)


class Outlook(NamedTuple):
    empty_soc: Array  # the SOC at which the recent load would reach the cut-off
    mean_v: Array  # the mean voltage on the way to the cut-off
    found_empty_soc: Array  # the last run's results, which those two follow
    found_mean_v: Array
    to_full_s: Array
    charger_a: Array  # the current for which that was found, or zero
    charge_a: Array
    discharge_a: Array
    charge_v: Array  # the lowest within the horizon, so that the power never takes more than the current
    discharge_v: Array
    charge_by: Array
    discharge_by: Array
    ocv_v: Array
    runs_missed: Array  # the periods since the energy was last worked out for this very cell

    def followed(self, dt: Array, at_once: Array) -> Outlook:
        """Move the published energy towards the last run's, so that a new result makes no step in it."""
        lag_s = jnp.where(self.found_empty_soc > self.empty_soc, _LOSING_S, _GAINING_S)
        kept, kept_v = ~at_once * lag_s / (lag_s + dt), ~at_once * _LOSING_S / (_LOSING_S + dt)
        return self._replace(
            empty_soc=self.found_empty_soc + kept * (self.empty_soc - self.found_empty_soc),
            mean_v=self.found_mean_v + kept_v * (self.mean_v - self.found_mean_v),
        )

    def is_for_charger(self, charger_a: Array, tolerance: Array) -> Array:
        return jnp.abs(charger_a - self.charger_a) < tolerance * self.charger_a

    def usable_ah(self, soc: Array, capacity_ah: Array) -> Array:
        return jnp.maximum(soc - self.empty_soc, 0.0) * capacity_ah

    def charging_v(self, amperes: Array) -> Array:
        """Return the voltage at a charging current that is no larger than the limit."""
        return self.ocv_v + (self.charge_v - self.ocv_v) * amperes / (self.charge_a + 1e-300)

    def limits(self, distrusted: Array, fallback_a: Array) -> Limits:
        """Return the limits to publish. Without trust they are lowered to the fallback, but never raised to it."""
        up, down = (
            jnp.where(distrusted, jnp.minimum(amperes, fallback_a), amperes)
            for amperes in (self.charge_a, self.discharge_a)
        )
        bounds = (jnp.where(distrusted, FALLBACK * 1.0, bound) for bound in (self.charge_by, self.discharge_by))
        return Limits(up, down, up * self.charging_v(up), down * self.discharge_v, *bounds)
