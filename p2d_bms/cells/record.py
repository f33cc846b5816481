"""What `fit` leaves in a cell file beside the parameters: how far the cell can be trusted, and where."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from p2d_bms.cells.curves import Curve, Held, Range, Table
from p2d_bms.cells.sections import Section, as_field
from p2d_bms.errors import InputError

RMSE = "Fit voltage RMSE [V]"
_ERRORS = tuple(f"Fit voltage error by {name} [V]" for name in ("SOC", "C-rate", "temperature"))
_RANGES = tuple(
    tuple(f"Fit {end} {name}" for end in ("minimum", "maximum")) for name in ("SOC", "current [A]", "temperature [K]")
)
_THERMOMETER = "Fit thermometer offset [K]"


@dataclass(frozen=True)
class FitRecord:
    rmse_v: float
    errors: tuple[Curve, ...]  # by SOC, by the magnitude of the C-rate, and by kelvin
    covered: tuple[Range, ...]  # SOC, amperes and kelvin
    thermometer_offset: Curve | None  # the resting cell's reading less the ambient's, by ambient kelvin

    def fields(self) -> dict[str, Any]:
        """For `User-defined`."""
        curves = dict(zip(_ERRORS, self.errors, strict=True)) | {_THERMOMETER: self.thermometer_offset}
        ends = {key: x for pair in zip(_RANGES, self.covered, strict=True) for key, x in zip(*pair, strict=True)}
        return {key: as_field(x) for key, x in ({RMSE: self.rmse_v} | curves | ends).items() if x is not None}


def read_record(user: Section) -> FitRecord | None:
    """None unless `fit` made the file. The first fitted files hold only the RMSE, and get None too."""
    if not any(key in user for key in _ERRORS):
        return None
    return FitRecord(
        rmse_v=user.positive(RMSE, 1),
        errors=tuple(_polygon(user, key, 1e-9, 5) for key in _ERRORS),
        covered=tuple((user.number(low), user.number(high, user.number(low))) for low, high in _RANGES),
        thermometer_offset=_polygon(user, _THERMOMETER, -10, 10) if _THERMOMETER in user else None,
    )


def _polygon(user: Section, key: str, low: float, high: float) -> Curve:
    table = user.curve(key)
    if not isinstance(table, Table) or not low <= min(table.y) <= max(table.y) <= high:
        raise InputError(f"'{user.name(key)}' must be a table of values from {low:g} to {high:g}")
    return Held(table, table.x[0], table.x[-1])
