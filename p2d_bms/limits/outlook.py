"""One cell's limits and energy, as they stood at the last look ahead, and as they are published."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from p2d_bms.constants import HOUR
from p2d_bms.limits.lookahead import BOUND_NAMES, CHARGE, DISCHARGE, TO_CUT_OFF, Answer

FALLBACK = "fallback"
_IDLE_C_RATE = 0.005


class Outlook(NamedTuple):
    empty_soc: float = 0.0  # at which the recent load would reach the cut-off
    mean_v: float = 0.0  # on the way there
    charge_a: float = 0.0
    discharge_a: float = 0.0
    charge_v: float = 0.0  # the lowest within the horizon, so that the power never takes more than the current
    discharge_v: float = 0.0
    charge_by: str = FALLBACK
    discharge_by: str = FALLBACK
    rest_v: float = 0.0

    def with_limits(self, answers: Sequence[Answer], fallback_a: float) -> Outlook:
        up, down = answers[CHARGE], answers[DISCHARGE]
        amperes = [a.amount if a.found else min(a.amount, fallback_a) for a in (up, down)]
        names = [BOUND_NAMES[int(a.bound)] if a.found else FALLBACK for a in (up, down)]
        return Outlook(*self[:2], amperes[0], amperes[1], up.voltage_v, down.voltage_v, names[0], names[1], up.rest_v)

    def with_energy(self, answers: Sequence[Answer], soc: float, capacity_ah: float) -> Outlook:
        left = answers[TO_CUT_OFF]
        return self._replace(empty_soc=soc - left.amount / capacity_ah, mean_v=left.voltage_v)

    def distrusted(self, fallback_a: float) -> Outlook:
        """Uncertainty has lowered the limits already, and they are never raised to the fallback."""
        charge_a, discharge_a = min(self.charge_a, fallback_a), min(self.discharge_a, fallback_a)
        return self._replace(
            charge_a=charge_a,
            discharge_a=discharge_a,
            charge_v=self.charging_v(charge_a),
            charge_by=FALLBACK,
            discharge_by=FALLBACK,
        )

    def charging_v(self, amperes: float) -> float:
        """At a current below the limit."""
        return self.rest_v + (self.charge_v - self.rest_v) * (amperes / self.charge_a if self.charge_a else 0.0)

    def limits(self) -> tuple[Any, ...]:
        """In the order of an estimate's fields."""
        charge_w, discharge_w = self.charge_a * self.charge_v, self.discharge_a * self.discharge_v
        return self.charge_a, self.discharge_a, charge_w, discharge_w, self.charge_by, self.discharge_by


def times(left_ah: float, room_ah: float, load_a: float, capacity_ah: float) -> tuple[float | None, float | None]:
    """Seconds to empty and to full at the recent load; None for the end that it is not heading for."""
    if load_a < -_IDLE_C_RATE * capacity_ah:
        return left_ah * HOUR / -load_a, None
    if load_a > _IDLE_C_RATE * capacity_ah:
        return None, max(room_ah, 0.0) * HOUR / load_a
    return None, None
