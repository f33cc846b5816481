"""What goes into an estimator and what comes out. The daemon's clients use these without JAX."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

from p2d_bms.errors import InputError, SampleRefused, number, reading

if TYPE_CHECKING:
    from p2d_bms.model.inside import Inside


MAX_LABEL_LENGTH = 64


class Sample(NamedTuple):
    """Checked values. None stands for a reading that was not taken."""

    time_s: float
    current_a: float
    voltage_v: float | None = None
    temperature_c: float | None = None
    ambient_c: float | None = None
    epoch: int | float | str | None = None
    inside: bool = False  # asks for the inside of the cell with the estimate


def checked_sample(
    time_s: Any, current_a: Any, voltage_v: Any, temperature_c: Any, ambient_c: Any, epoch: Any, inside: bool = False
) -> Sample:
    """A sample from values of unknown type."""
    try:
        return Sample(
            number("time_s", time_s),
            number("current_a", current_a),
            reading("voltage_v", voltage_v),
            reading("temperature_c", temperature_c),
            reading("ambient_c", ambient_c),
            None if epoch is None else label("epoch", epoch),
            inside,
        )
    except InputError as error:
        raise SampleRefused("invalid", str(error)) from None


def label(name: str, value: Any) -> int | float | str:
    if isinstance(value, Integral) and -(2**63) <= int(value) < 2**64:
        return int(value)
    if (type(value) is float and math.isfinite(value)) or (type(value) is str and len(value) <= MAX_LABEL_LENGTH):
        return value
    raise SampleRefused("invalid", f"{name} must be a finite number, or text of at most {MAX_LABEL_LENGTH} characters")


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
    current_offset_a: float
    resistance_ratio: float
    heat_transfer_w_m2k: float
    flags: list[str]
    inside: Inside | None = None
    events: tuple[Event, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The fields that go on the wire, less those that this estimate doesn't have."""
        return {name: value for name in _PUBLISHED if (value := getattr(self, name)) is not None}


_PUBLISHED = [field.name for field in fields(Estimate) if field.name != "events"]
