"""One cell's limits and energy, as they stood at the last look ahead, and as they are published."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, row, select
from p2d_bms.limits.bounds import BOUND_NAMES
from p2d_bms.limits.lookahead import CHARGE, DISCHARGE, TO_CUT_OFF, Answer

_FALLBACK = float(BOUND_NAMES.index("fallback"))


class Limits(NamedTuple):
    charge_a: Array
    discharge_a: Array
    charge_w: Array
    discharge_w: Array
    charge_by: Array  # an index of BOUND_NAMES
    discharge_by: Array

    def is_fallback(self) -> Array:
        return (self.charge_by == _FALLBACK) | (self.discharge_by == _FALLBACK)


class Outlook(NamedTuple):
    empty_soc: Array  # the SOC at which the recent load would reach the cut-off
    mean_v: Array  # the mean voltage on the way to the cut-off
    charge_a: Array
    discharge_a: Array
    charge_v: Array  # the lowest within the horizon, so that the power never takes more than the current
    discharge_v: Array
    charge_by: Array
    discharge_by: Array
    ocv_v: Array

    def guesses(self) -> tuple[Array, Array]:
        return self.charge_a, self.discharge_a

    def updated(
        self, answers: Answer, limits: Array, energy: Array, soc: Array, capacity_ah: Array, fallback_a: Array
    ) -> Outlook:
        """`answers` has a row for each job. `limits` and `energy` say which were done."""
        up, down, left = (row(answers, job) for job in (CHARGE, DISCHARGE, TO_CUT_OFF))
        amperes = [jnp.where(a.found > 0, a.amount, jnp.minimum(a.amount, fallback_a)) for a in (up, down)]
        bounds = [jnp.where(a.found > 0, a.bound, _FALLBACK) for a in (up, down)]
        limited = (*amperes, up.voltage_v, down.voltage_v, *bounds, up.ocv_v)
        emptied = soc - left.amount / capacity_ah, left.voltage_v
        return Outlook(*select(energy, emptied, self[:2]), *select(limits, limited, self[2:]))

    def charging_v(self, amperes: Array) -> Array:
        """Return the voltage at a charging current that is no larger than the limit."""
        return self.ocv_v + (self.charge_v - self.ocv_v) * amperes / (self.charge_a + 1e-300)

    def limits(self, distrusted: Array, fallback_a: Array) -> Limits:
        """Return the limits to publish. Without trust they are lowered to the fallback, but never raised to it."""
        up, down = (jnp.where(distrusted, jnp.minimum(amperes, fallback_a), amperes) for amperes in self.guesses())
        bounds = (jnp.where(distrusted, _FALLBACK, bound) for bound in (self.charge_by, self.discharge_by))
        return Limits(up, down, up * self.charging_v(up), down * self.discharge_v, *bounds)
