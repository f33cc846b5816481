"""Numbers as people read them, in reports and on a terminal. Result files and JSON keep every digit."""

from __future__ import annotations

import math

from p2d_bms.constants import DAY, HOUR

_MAX_DECIMALS = 6  # what is smaller is rounding noise in any unit that is shown
_MAX_WRITTEN_OUT = 1e12


def significant(value: float, digits: int = 3, scale: float | None = None) -> str:
    """Round to this many significant digits, but keep every digit before the point, and write no exponent.

    With `scale`, the decimals are those that it would get, so that related figures have the same.
    """
    size = abs(value if scale is None else scale)
    if not (abs(value) < _MAX_WRITTEN_OUT and size < _MAX_WRITTEN_OUT):
        return f"{value:.{digits}g}"
    if size < 0.5 * 10**-_MAX_DECIMALS:
        return f"{value:z.0f}"
    exponent = math.floor(math.log10(float(f"{size:.{digits}g}")))
    return f"{value:z.{min(max(digits - 1 - exponent, 0), _MAX_DECIMALS)}f}"


def trimmed(value: float, digits: int = 3, scale: float | None = None) -> str:
    """Round as `significant` does, and drop the zeros that end the decimals."""
    number = significant(value, digits, scale)
    return number.rstrip("0").rstrip(".") if "." in number and "e" not in number else number


def duration(seconds: float) -> str:
    """Give a length of time in the largest unit of which it holds at least two."""
    units = ((DAY, "days"), (HOUR, "h"), (60, "min"))
    unit_s, name = next((unit for unit in units if seconds >= 2 * unit[0]), (1, "s"))
    return f"{trimmed(seconds / unit_s)} {name}"


def share(fraction: float) -> str:
    """Give a share in percent. Only none and all are written as 0 and 100."""
    if 0 < fraction < 0.001:
        return "under 0.1 %"
    if 0.999 < fraction < 1:
        return "over 99.9 %"
    return f"{100 * fraction:.1f}".removesuffix(".0") + " %"
