"""What goes into an estimator and what comes out. The daemon's clients use these without JAX."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from p2d_bms.model.inside import Inside


class Sample(NamedTuple):
    """None or NaN stands for a reading that was not taken."""

    time_s: float
    current_a: float
    voltage_v: float | None = None
    temperature_c: float | None = None
    ambient_c: float | None = None
    epoch: int | float | str | None = None
    inside: bool = False  # asks for the inside of the cell with the estimate


CHARGE_POSITIVE, DISCHARGE_POSITIVE = "charge-positive", "discharge-positive"


def charge_positive(current_a: float, convention: str | None) -> float:
    """The one place where the sign of an incoming current is converted."""
    return 0.0 - current_a if convention == DISCHARGE_POSITIVE else current_a


class Event(NamedTuple):
    kind: str
    message: str


@dataclass(slots=True)
class Estimate:
    """The answer to one sample. docs/protocol.md describes each field."""

    time_s: float
    current_a: float
    voltage_v: float
    soc: float
    soc_std: float
    temperature_c: float
    temperature_max_c: float
    anode_potential_v: float
    flags: list[str]
    inside: Inside | None = None
    events: tuple[Event, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The fields that go on the wire, less those that this estimate doesn't have."""
        return {name: value for name in _PUBLISHED if (value := getattr(self, name)) is not None}


_PUBLISHED = [field.name for field in fields(Estimate) if field.name != "events"]
