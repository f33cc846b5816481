"""What goes into an estimator and what comes out. The daemon's clients use these without JAX."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Integral
from operator import attrgetter
from types import NoneType
from typing import TYPE_CHECKING, Any, NamedTuple

from p2d_bms.errors import InputError, SampleRefused, number, reading
from p2d_bms.gaps import MAX_INTERVAL_S

if TYPE_CHECKING:
    from p2d_bms.model.inside import Inside

VERSION = 1  # of the wire protocol
DEFAULT_ID = "cell"
DEFAULT_SOC_STD = 0.02  # of a starting SOC that is given
MAX_LABEL_LENGTH = 64
MAX_CELLS = 512
CHARGE_POSITIVE, DISCHARGE_POSITIVE = "charge-positive", "discharge-positive"


class Sample(NamedTuple):
    """Checked values. A reading that was not taken is None, or NaN within a list."""

    time_s: float
    current_a: float
    voltage_v: float | None = None
    temperature_c: float | None = None
    ambient_c: float | None = None
    epoch: int | float | str | None = None
    cell_voltages_v: list[float] | None = None
    cell_temperatures_c: list[float] | None = None
    inside: bool = False  # asks for the inside of the cell with the estimate
    cell_balancing_a: list[float] | None = None
    current_for_s: float | None = None
    anode_potential_v: float | None = None  # a log's, which only scores the estimate and is not sent to a daemon
    cell_voltage_min_v: float | None = None
    cell_voltage_max_v: float | None = None
    cell_temperature_min_c: float | None = None
    cell_temperature_max_c: float | None = None
    series: int | None = None  # the number of cells that `voltage_v` is the sum of, if the sender knows it

    def lists(self) -> list[list[float]]:
        """Return the lists that this sample has, each with a value for every cell."""
        return [x for x in (self.cell_voltages_v, self.cell_temperatures_c, self.cell_balancing_a) if x]

    def has_voltage_extremes(self) -> bool:
        return self.cell_voltage_min_v is not None or self.cell_voltage_max_v is not None


SAMPLE_KEYS = tuple(key for key in Sample._fields if key != "anode_potential_v")  # of the wire protocol


def checked_sample(
    time_s: Any,
    current_a: Any,
    voltage_v: Any,
    temperature_c: Any,
    ambient_c: Any,
    epoch: Any,
    cell_voltages_v: Any,
    cell_temperatures_c: Any,
    inside: Any = False,
    cell_balancing_a: Any = None,
    current_for_s: Any = None,
    cell_voltage_min_v: Any = None,
    cell_voltage_max_v: Any = None,
    cell_temperature_min_c: Any = None,
    cell_temperature_max_c: Any = None,
    series: Any = None,
) -> Sample:
    """Make a sample from values of unknown type, or raise `SampleRefused`."""
    try:
        # A float that is plainly valid is passed without a call, since this runs for every sample.
        values = (
            time_s if type(time_s) is float and time_s - time_s == 0 else number("time_s", time_s),
            current_a if type(current_a) is float and current_a - current_a == 0 else number("current_a", current_a),
            voltage_v if type(voltage_v) is float and voltage_v == voltage_v else reading("voltage_v", voltage_v),
            None if temperature_c is None else reading("temperature_c", temperature_c),
            None if ambient_c is None else reading("ambient_c", ambient_c),
            None if epoch is None else label("epoch", epoch),
            None if cell_voltages_v is None else _readings("cell_voltages_v", cell_voltages_v),
            None if cell_temperatures_c is None else _readings("cell_temperatures_c", cell_temperatures_c),
            inside is True,
            None if cell_balancing_a is None else _readings("cell_balancing_a", cell_balancing_a),
            None if current_for_s is None else number("current_for_s", current_for_s, 0, MAX_INTERVAL_S),
            None,
            None if cell_voltage_min_v is None else reading("cell_voltage_min_v", cell_voltage_min_v),
            None if cell_voltage_max_v is None else reading("cell_voltage_max_v", cell_voltage_max_v),
            None if cell_temperature_min_c is None else reading("cell_temperature_min_c", cell_temperature_min_c),
            None if cell_temperature_max_c is None else reading("cell_temperature_max_c", cell_temperature_max_c),
            None if series is None else count_of_cells("series", series, MAX_CELLS),
        )
    except InputError as error:
        raise SampleRefused("invalid", str(error)) from None
    return tuple.__new__(Sample, values)


def count_of_cells(name: str, value: Any, most: int) -> int:
    if not (count := number(name, value, 1, most)).is_integer():
        raise InputError(f"{name} counts cells, so it must be a whole number, not {count:g}")
    return int(count)


def _readings(name: str, values: Any) -> list[float]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if type(values) not in (list, tuple):
        raise InputError(f"{name} must be a list, not {type(values).__name__}")
    if not 1 <= len(values) <= MAX_CELLS:
        raise InputError(f"{name} must have from 1 to {MAX_CELLS} cells, not {len(values)}")
    if (types := set(map(type, values))) == {float}:
        return list(values)
    if types <= {float, NoneType}:
        return [math.nan if x is None else x for x in values]
    return [math.nan if (value := reading(f"each of {name}", x)) is None else value for x in values]


def label(name: str, value: Any) -> int | float | str:
    if isinstance(value, Integral) and -(2**63) <= int(value) < 2**64:
        return int(value)
    if (type(value) is float and math.isfinite(value)) or (type(value) is str and len(value) <= MAX_LABEL_LENGTH):
        return value
    raise SampleRefused("invalid", f"{name} must be a finite number, or text of at most {MAX_LABEL_LENGTH} characters")


def charge_positive(current_a: Any, convention: str | None) -> Any:
    """The one place where the sign of an incoming current is converted."""
    return 0.0 - current_a if convention == DISCHARGE_POSITIVE else current_a


class Event(NamedTuple):
    kind: str
    message: str


@dataclass(slots=True)
class Estimate:
    """The answer to one sample. docs/reference/protocol.md describes each field."""

    time_s: float
    current_a: float

    voltage_v: float
    soc: float
    soc_std: float
    temperature_c: float
    temperature_max_c: float
    anode_potential_v: float
    current_offset_a: float
    heat_transfer_w_m2k: float
    resistance_growth: float
    capacity_ah: float
    soh: float
    soh_std: float
    energy_wh: float
    time_to_empty_s: float | None
    time_to_full_s: float | None
    flags: list[str]
    events: tuple[Event, ...] = ()

    charge_limit_a: float | None = None
    discharge_limit_a: float | None = None
    charge_limit_w: float | None = None
    discharge_limit_w: float | None = None
    charge_limit_by: str | None = None
    discharge_limit_by: str | None = None

    weakest_cell: int | None = None
    hottest_cell: int | None = None
    imbalance: float | None = None
    outlier_cells: list[int] | None = None
    cells: dict[str, list[Any]] | None = None
    inside: Inside | None = None

    # These are None only in an estimate that an earlier release stored.
    anode_potential_std_v: float | None = None
    lithium_loss: float | None = None
    negative_loss: float | None = None
    positive_loss: float | None = None
    lithium_loss_std: float | None = None
    negative_loss_std: float | None = None
    positive_loss_std: float | None = None
    cycles: float | None = None

    # Only a string that reports its sum has these.
    cell_soc_mean: float | None = None
    cell_soc_min: float | None = None
    cell_soc_max: float | None = None

    def as_dict(self) -> dict[str, Any]:
        """The fields that go on the wire. Those after `events` are left out where the estimate has none."""
        result = dict(zip(_ALWAYS, _get_always(self), strict=True))
        for name, value in zip(_OPTIONAL, _get_optional(self), strict=True):
            if value is not None:
                result[name] = value
        return result

    def as_message(self, stream_id: str, seq: object) -> dict[str, Any]:
        return {"version": VERSION, "id": stream_id, "seq": seq, **self.as_dict()}


def _cells(estimate: Estimate) -> dict[str, list[Any]] | None:
    """An estimator stores a function that makes `cells`, since making them costs more than all its other Python."""
    if callable(cells := _CELLS_SLOT.__get__(estimate)):
        estimate.cells = cells = cells()
    return cells


_CELLS_SLOT = vars(Estimate)["cells"]
Estimate.cells = property(_cells, _CELLS_SLOT.__set__)  # type: ignore[assignment, misc]
_NAMES = [field.name for field in fields(Estimate)]
_ALWAYS, _OPTIONAL = _NAMES[: _NAMES.index("events")], _NAMES[_NAMES.index("events") + 1 :]
_get_always, _get_optional = attrgetter(*_ALWAYS), attrgetter(*_OPTIONAL)
