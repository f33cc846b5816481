"""What `fit` leaves in a cell file beside the parameters: how far the cell can be trusted, and where."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from p2d_bms.cells.curves import Curve, Held, Range, Table
from p2d_bms.cells.sections import Section, as_field
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.errors import InputError

RMSE = "Fit voltage RMSE [V]"
_ERRORS = tuple(f"Fit voltage error by {name} [V]" for name in ("SOC", "C-rate", "temperature"))
_RANGES = tuple(
    tuple(f"Fit {end} {name}" for end in ("minimum", "maximum")) for name in ("SOC", "current [A]", "temperature [K]")
)
_LOGGED_K = tuple(f"Fit {end} logged temperature [K]" for end in ("minimum", "maximum"))
_END_STDS = tuple(f"Fit standard deviation of SOC {end}" for end in (0, 1))
_RESPONSE_ERROR = "Fit relative error of the pulse resistance by SOC"
_SENSOR_OFFSET = "Fit thermometer offset [K]"


@dataclass(frozen=True)
class FitRecord:
    rmse_v: float
    errors: tuple[Curve, ...]  # the RMS voltage error as functions of SOC, of the C-rate's magnitude, and of kelvin
    covered: tuple[Range, ...]  # the ranges of SOC, amperes and kelvin through which the logs took the model
    # The temperature sensor's reading at rest minus the ambient, as a function of the ambient in kelvin.
    thermometer_offset: Curve | None
    logged_k: Range | None = None  # the cell's temperatures as the logs give them, or else their ambients
    end_stds: Range = (0.0, 0.0)  # of where SOC 0 and 1 really lie, if the logs did not show it
    response_error: Curve | None = None  # the relative error of the voltage's response to a step of load, by SOC

    @property
    def capacity_std(self) -> float:
        """As a fraction of the capacity."""
        return math.hypot(*self.end_stds)

    @property
    def logged(self) -> tuple[Range, ...]:
        """The ranges of SOC, amperes and kelvin that the logs covered."""
        return *self.covered[:2], self.logged_k or self.covered[2]

    def coverage(self) -> str:
        """Describe those ranges in words."""
        soc, amperes, kelvin = self.logged
        return (
            f"SOC {soc[0]:.2f} to {soc[1]:.2f}, {amperes[0]:.3g} to {amperes[1]:+.3g} A, "
            f"{kelvin[0] - ZERO_CELSIUS:.0f} to {kelvin[1] - ZERO_CELSIUS:.0f} °C"
        )

    def fields(self) -> dict[str, Any]:
        """Return the record as fields of the file's `User-defined` section."""
        curves = dict(zip(_ERRORS, self.errors, strict=True)) | {_SENSOR_OFFSET: self.thermometer_offset}
        curves[_RESPONSE_ERROR] = self.response_error
        ends = {key: x for pair in zip(_RANGES, self.covered, strict=True) for key, x in zip(*pair, strict=True)}
        ends |= dict(zip(_LOGGED_K, self.logged_k or (), strict=False))
        ends |= {key: std for key, std in zip(_END_STDS, self.end_stds, strict=True) if std}
        return {key: as_field(x) for key, x in ({RMSE: self.rmse_v} | curves | ends).items() if x is not None}


def read_record(user: Section) -> FitRecord | None:
    """Return the fit's record, or None if `fit` did not make the file.

    The first format of fitted files holds only the RMSE, and also gives None.
    """
    if not any(key in user for key in _ERRORS):
        return None
    empty_std, full_std = (user.number(key, 0, 1) if key in user else 0.0 for key in _END_STDS)
    return FitRecord(
        rmse_v=user.positive(RMSE, 1),
        errors=tuple(_bounded_table(user, key, 1e-9, 5) for key in _ERRORS),
        covered=tuple((user.number(low), user.number(high, user.number(low))) for low, high in _RANGES),
        thermometer_offset=_bounded_table(user, _SENSOR_OFFSET, -10, 10) if _SENSOR_OFFSET in user else None,
        logged_k=(user.number(_LOGGED_K[0]), user.number(_LOGGED_K[1])) if _LOGGED_K[0] in user else None,
        end_stds=(empty_std, full_std),
        response_error=_bounded_table(user, _RESPONSE_ERROR, 0, 1) if _RESPONSE_ERROR in user else None,
    )


def _bounded_table(user: Section, key: str, low: float, high: float) -> Curve:
    table = user.curve(key)
    if not isinstance(table, Table) or not low <= min(table.y) <= max(table.y) <= high:
        raise InputError(f"'{user.name(key)}' must be a table of values from {low:g} to {high:g}")
    return Held(table, table.x[0], table.x[-1])
