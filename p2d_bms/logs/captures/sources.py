"""Signals as readings, in our units: taking them from a frame's bytes, and leaving out what is no reading."""

from __future__ import annotations

import struct
from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

from p2d_bms.errors import InputError
from p2d_bms.logs.captures.dbc import Named
from p2d_bms.logs.captures.validity import HUGE, Validity

_LARGEST = 1e9  # no reading is this large, in any of our units
_FLOATS = {32: struct.Struct("<f"), 64: struct.Struct("<d")}
# A value that may be a filler is a reading if the last one was this close: a fraction of it, plus so many units.
_CLOSE = {"current": (0.25, 0.0), "voltage": (0.02, 0.0), "temperature": (0.0, 3.0)}
_MARKED = "reading(s) were marked as invalid, and are left out"


class Source(NamedTuple):
    """One signal as a reading: `scale` times its value, plus `shift`."""

    named: Named
    role: str
    quantity: str
    place: int  # the signal's index among those of its role
    scale: float
    shift: float
    validity: Validity
    flag: tuple[Any, frozenset[float]] | None  # its validity flag, and the values of that which mean invalid


class Field:
    """A signal's bits. cantools decodes only whole messages, and fails on one in which any two signals overlap."""

    def __init__(self, signal: Any) -> None:
        decodable(signal)
        self._is_big = signal.byte_order == "big_endian"
        # A big-endian signal's start is its highest bit, counted from the lowest bit of each byte.
        first = signal.start ^ 7 if self._is_big else signal.start
        self._bytes = slice(first // 8, (first + signal.length + 7) // 8)
        self._shift = -(first + signal.length) % 8 if self._is_big else first % 8
        self._size, self._is_signed = 1 << signal.length, signal.is_signed
        self._float = _FLOATS[signal.length] if signal.is_float else None

    def raw(self, data: bytes) -> float | None:
        """Return the raw value, or None if the frame ends before it."""
        if len(data) < self._bytes.stop:
            return None
        bits = (int.from_bytes(data[self._bytes], "big" if self._is_big else "little") >> self._shift) % self._size
        if self._float:
            return float(self._float.unpack(bits.to_bytes(self._float.size, "little"))[0])
        return bits - self._size if self._is_signed and 2 * bits >= self._size else bits


def decodable(signal: Any) -> Any:
    """Return the signal, unless its bits or its numbers make no sense."""
    fits = signal.length in _FLOATS if signal.is_float else 0 < signal.length <= 64
    if not (fits and signal.start >= 0 and abs(signal.scale) < HUGE and abs(signal.offset) < HUGE):
        raise InputError(f"the DBC file gives {signal.name} a length, a scale or an offset that is impossible")
    return signal


class MessageReader:
    """Reads the sources of one message from its frames, and counts what is left out in `faults`."""

    def __init__(self, sources: list[Source], faults: Counter[str]) -> None:
        self._sources, self._faults = sources, faults
        self._fields = [(Field(x.named.signal), Field(x.flag[0]) if x.flag else None) for x in sources]
        self._conditions = [_conditions(x.named) for x in sources]
        self._multiplexers = {signal.name: Field(signal) for x in self._conditions for signal, _ in x}
        self._present = lru_cache(maxsize=4096)(self._present_at)
        self._last = [float("nan")] * len(sources)
        self._signed: set[int] = set()  # the sources that are declared unsigned, and have been negative
        # All ones are -1 to a signed signal, which is common. For several quantities at once, they are a blank frame.
        self._can_be_blank = len({x.unit for x in sources[0].named.message.signals if x.unit}) > 1

    def read(self, data: bytes) -> list[tuple[Source, float]]:
        readings, is_blank = [], self._can_be_blank and data.count(0xFF) == len(data)
        for k in self._present(*[field.raw(data) for field in self._multiplexers.values()]):
            source, (field, flag) = self._sources[k], self._fields[k]
            if (raw := field.raw(data)) is None:
                continue
            if raw in source.validity.invalid or (flag and source.flag and flag.raw(data) in source.flag[1]):
                self._faults[_MARKED] += 1
            elif (value := self._reading(k, raw, is_blank)) is not None:
                self._last[k] = value
                readings.append((source, value))
        return readings

    def _present_at(self, *values: float | None) -> list[int]:
        """Return the indices of the sources that a frame holds, if its multiplexers have these values."""
        value_of = dict(zip(self._multiplexers, values, strict=True))
        return [k for k, x in enumerate(self._conditions) if all(value_of[signal.name] in ids for signal, ids in x)]

    def _reading(self, k: int, raw: float, is_blank: bool) -> float | None:
        source = self._sources[k]
        signal, valid = source.named.signal, source.validity
        # Until other values have shown that the signal is signed, all ones are taken for a filler.
        is_negative = valid.may_be_signed and raw > valid.high and raw - (1 << signal.length) >= valid.low
        if is_negative and not is_blank and (raw not in valid.fillers or k in self._signed):
            raw -= 1 << signal.length
            self._signed.add(k)
            cure = "If that is right, declare the signal as signed, with - in place of +"
            self._count(source, f"leave {_range(signal)} as unsigned numbers, and are read as signed ones. {cure}")
        value: float = (raw * signal.scale + signal.offset) * source.scale + source.shift
        if raw >= valid.reserved_from:
            self._count(source, 'are J1939\'s "error" or "not available", and are left out')
        elif raw < valid.low or raw > valid.high:
            self._count(source, f"lie outside {_range(signal)}, and are left out; `ranges = false` would keep them")
        elif is_blank or not abs(value) < _LARGEST or (raw in valid.fillers and not self._is_close(k, value)):
            self._count(source, 'are fillers for "not available", such as all ones, and are left out')
        else:
            return value
        return None

    def _is_close(self, k: int, value: float) -> bool:
        fraction, units = _CLOSE[self._sources[k].quantity]
        return abs(value - self._last[k]) <= fraction * abs(value) + units

    def _count(self, source: Source, what: str) -> None:
        is_one_of_many = source.role in ("cell_voltages", "cell_temperatures", "cell_balancing")
        self._faults[f"reading(s) of {source.role if is_one_of_many else source.named} {what}"] += 1


def _range(signal: Any) -> str:
    return f"the DBC file's range of {signal.minimum or 0:g} to {signal.maximum or 0:g} {signal.unit or ''}".rstrip()


def _conditions(named: Named) -> list[tuple[Any, list[int]]]:
    """Return the multiplexers above a signal, each with the values at which the signal is sent."""
    by_name, signal = {x.name: x for x in named.message.signals}, named.signal
    found = []
    while signal.multiplexer_ids and (above := by_name.pop(signal.multiplexer_signal, None)):
        found.append((above, signal.multiplexer_ids))
        signal = above
    return found
