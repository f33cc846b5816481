"""Checked access to the fields of a BPX document. Every error names the field."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from p2d_bms.cells.curves import Constant, Curve, Held, Table
from p2d_bms.cells.expressions import Expression
from p2d_bms.errors import InputError, number


class Section:
    """One JSON object. It remembers which fields were read, so that the unused ones can be reported."""

    def __init__(self, fields: Any, path: str = "") -> None:
        if not isinstance(fields, dict):
            raise InputError(f"{path or 'the file'} must be a JSON object")
        self._fields = {key: value for key, value in fields.items() if value is not None}
        self._path = path
        self._read: set[str] = set()
        self._children: list[Section] = []

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def name(self, key: str) -> str:
        return f"{self._path} / {key}" if self._path else key

    def raw(self, key: str) -> Any:
        if key not in self._fields:
            close = difflib.get_close_matches(key, self._fields.keys() - self._read, n=1, cutoff=0.85)
            raise InputError(f"'{self.name(key)}' is missing" + (f"; is '{close[0]}' meant?" if close else ""))
        self._read.add(key)
        return self._fields[key]

    def skip(self, *keys: str) -> None:
        """Mark fields that have no bearing on the model."""
        self._read.update(keys)

    def section(self, key: str, *, optional: bool = False) -> Section:
        child = Section({} if optional and key not in self else self.raw(key), self.name(key))
        self._children.append(child)
        return child

    def number(self, key: str, low: float = -math.inf, high: float = math.inf) -> float:
        return number(f"'{self.name(key)}'", _unquoted(self.raw(key)), low, high)

    def positive(self, key: str, high: float = math.inf) -> float:
        value = self.number(key, 0, high)
        if value == 0:
            raise InputError(f"'{self.name(key)}' must be above zero")
        return value

    def curve(self, key: str) -> Curve:
        value = _unquoted(self.raw(key))
        if not isinstance(value, str | dict):
            return Constant(self.number(key))
        with self.blame(key):
            return Expression(value) if isinstance(value, str) else _table(value)

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Put the field's name before an error about its value."""
        try:
            yield
        except InputError as error:
            raise InputError(f"'{self.name(key)}' {error}") from None

    def used(self) -> list[str]:
        return [key for key in self._fields if key in self._read]

    def unread(self) -> list[str]:
        own = [self.name(key) for key in self._fields if key not in self._read]
        return own + [name for child in self._children for name in child.unread()]


def as_field(value: Any) -> Any:
    """Return a number or a table in BPX's form, rounded to ten digits."""
    if isinstance(value, Held):
        return as_field(value.curve)
    if isinstance(value, Table):
        return {"x": [*map(as_field, value.x)], "y": [*map(as_field, value.y)]}
    return float(f"{float(value):.10g}")


def _unquoted(value: Any) -> Any:
    """A number in quotes is a number, as it is to the `bpx` package."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _table(fields: dict[str, Any]) -> Table:
    x, y = fields.get("x"), fields.get("y")
    if not (isinstance(x, list) and isinstance(y, list) and len(x) == len(y) >= 2):
        raise InputError("must have lists 'x' and 'y' of one length, with at least two points")
    pairs = zip(map(_unquoted, x), map(_unquoted, y), strict=True)
    points = np.unique([[number("x", a), number("y", b)] for a, b in pairs], axis=0)
    repeated = np.flatnonzero(np.diff(points[:, 0]) == 0)
    if repeated.size or len(points) < 2:
        raise InputError(f"repeats x = {points[repeated[0] if repeated.size else 0, 0]:g}")
    return Table(tuple(points[:, 0].tolist()), tuple(points[:, 1].tolist()))
