"""The errors that users see."""

from __future__ import annotations

import math
from numbers import Real

_NUMBERS = float, int, Real  # the first two are far quicker to test for


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the cure."""


class SampleRefused(InputError):
    """A sample was not taken, and the estimate is as it was. `kind` is a short name for the cause."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(kind, message)
        self.kind = kind

    def __str__(self) -> str:
        return str(self.args[1])


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float within [low, high], or say what is wrong with it."""
    if type(value) is not float:
        value = _to_float(name, value)
    if low < value < high:
        return value
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    if not low <= value <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {allowed}, not {value:g}")
    return value


def reading(name: str, value: object) -> float | None:
    """Return a sensor's value, or None if it is missing. An infinite value passes, to be flagged as a sensor fault."""
    if value is None:
        return None
    if type(value) is not float:
        value = _to_float(name, value)
    return value if value == value else None


def _to_float(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, _NUMBERS):
        raise InputError(f"{name} must be a number, not {type(value).__name__}")
    try:
        return float(value)
    except OverflowError:
        return math.inf
