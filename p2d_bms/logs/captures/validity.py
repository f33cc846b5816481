"""Which of a signal's raw values are no reading: those marked as invalid, those out of range, and fillers."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.dbc import Named

_NO_READING = re.compile(
    r"(\b|_)(sna|n/?a|init|nok)\b|invalid|not.?(available|valid|ok)|unavailable|error|(?<!de)fault|fail", re.IGNORECASE
)
_NEGATED = re.compile(r"(\b|_)(no|not|without)[\W_]*(error|fault|fail|invalid)|(error|fault)[\W_]*free", re.IGNORECASE)
_GOOD = re.compile(r"valid|(\b|_)(ok|good|normal)\b", re.IGNORECASE)
HUGE = 1e280  # arithmetic on a DBC file's number beyond this could overflow
_J1939_VALID = 0xFB  # J1939 keeps a first byte of this or more for errors and for "not available"
_LEAST_BITS = 8  # a shorter signal has no values to spare for fillers
_ABSURD = {"current": 3000.0, "voltage": 6.0, "temperature": 200.0}  # in A, in V for one cell, and in °C
_COLDEST_C = -40.0


class Validity(NamedTuple):
    """All values are raw."""

    invalid: frozenset[float]
    reserved_from: float  # J1939's errors and "not available" begin here
    low: float
    high: float
    fillers: frozenset[float]  # these are readings only if the signal was close to them just before
    may_be_signed: bool  # it is declared unsigned, but its range has values that only a signed number can reach


def validity(named: Named, quantity: str | None, scale: float, shift: float, heeds_range: bool) -> Validity:
    """`scale` and `shift` turn the signal's value into a reading. A `quantity` of None has no fillers."""
    signal, is_j1939 = named.signal, dbc.is_j1939(named.message)
    low, high = _range(signal) if heeds_range else (-math.inf, math.inf)
    is_unsigned = not (signal.is_signed or signal.is_float)
    has_reserved = is_j1939 and is_unsigned and quantity and signal.length % 8 == 0
    may_be_signed = is_unsigned and not (has_reserved or signal.offset) and quantity in ("current", "temperature")
    return Validity(
        frozenset(raw for raw, text in _labels(signal).items() if _means_invalid(text)),
        _J1939_VALID << signal.length - 8 if has_reserved else math.inf,
        low,
        high,
        frozenset(_fillers(signal, quantity, scale, shift) if quantity else ()),
        may_be_signed and -math.inf < low < -1 and high < 1 << signal.length - 1,
    )


def _range(signal: Any) -> tuple[float, float]:
    """Return the DBC file's range in raw values, with half a step to spare for rounding.

    Editors fill in [0|0] or [0|1] where no range was given, and some the range of the bits before they are scaled.
    """
    low, high = signal.minimum or 0, signal.maximum or 0
    is_scaled = signal.is_signed or signal.offset or signal.scale != 1
    is_of_bits = is_scaled and (low, high) == (0, (1 << signal.length) - 1)
    if low >= high or (low, high) == (0, 1) or is_of_bits or not signal.scale or max(-low, high) > HUGE:
        return -math.inf, math.inf
    first, last = sorted((x - signal.offset) / signal.scale for x in (low, high))
    spare = 1e-6 * (last - first) if signal.is_float else 0.5
    return first - spare, last + spare


def _fillers(signal: Any, quantity: str, scale: float, shift: float) -> list[int]:
    """Return the values at the ends of the signal's bits, which senders use while they have no reading."""
    if signal.is_float or signal.length < _LEAST_BITS:
        return []
    half = 1 << signal.length - 1
    if signal.is_signed:
        return [half - 1, half - 2, -half, -half + 1]
    at_zero, at_half = ((raw * signal.scale + signal.offset) * scale + shift for raw in (0, half))
    has_zero = (quantity == "current" and signal.offset) or (quantity == "temperature" and at_zero <= _COLDEST_C)
    # A sender may use a signed number's fillers. A pack's voltage may truly pass them, and is then close just before.
    has_half = signal.length >= 16 and abs(at_half) > _ABSURD[quantity]
    return [2 * half - 1, 2 * half - 2, *[0] * bool(has_zero), *[half - 1, half] * has_half]


def _labels(signal: Any) -> dict[float, str]:
    """Return the signal's value table. That of a signed signal often lists the bits as an unsigned number."""
    wraps = signal.is_signed and not signal.is_float
    return {
        raw - (1 << signal.length) if wraps and raw >= 1 << signal.length - 1 else raw: str(text)
        for raw, text in (signal.choices or {}).items()
    }


def _means_invalid(text: str) -> bool:
    return bool(_NO_READING.search(text)) and not _NEGATED.search(text)


def flags(message: Any) -> dict[str, tuple[Any, frozenset[float]]]:
    """Map the name of each signal that has a validity flag to that flag, and its raw values that mean invalid.

    A flag belongs to the signal whose name its own name begins with. Its value table counts for more than its name.
    """
    found, names = {}, {signal.name for signal in message.signals}
    for flag in message.signals:
        if (parts := re.fullmatch(r"(.+?)_?(is_?)?(in)?valid\w*", flag.name, re.IGNORECASE)) and parts[1] in names:
            labels = _labels(flag)
            invalid = {raw for raw, text in labels.items() if _means_invalid(text)}
            good = {raw for raw, text in labels.items() if _GOOD.search(text) or _NEGATED.search(text)} - invalid
            if not invalid & {0, 1}:
                invalid |= {0, 1} - good if good & {0, 1} else {int(bool(parts[3]))}
            found[parts[1]] = flag, frozenset(invalid)
    return found
