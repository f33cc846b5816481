"""Reading a comma-separated log whose headers carry their units, as BDF's do."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from p2d_bms.errors import InputError
from p2d_bms.logs.bundled import Bundled, bundled
from p2d_bms.records import Sample, charge_positive

_HEADERS = {
    "time_s": r"(test)?time(s|second)",
    "current_a": r"(i|current)(a|ampere)",
    "voltage_v": r"(u|v|voltage)(v|volt)",
    "temperature_c": r"(surface)?temperature(t1)?(c|degc|celsius)",
    "ambient_c": r"ambient(temperature)?(c|degc|celsius)",
}


@dataclass(frozen=True)
class LogOptions:
    current_sign: str | None = None


class Log:
    """A log that has been read through once, so that a fault in its last row shows before the first is used."""

    def __init__(self, name: str, options: LogOptions) -> None:
        self.bundled: Bundled | None = None if Path(name).is_file() else bundled().get(name)
        self.path = self.bundled.path if self.bundled else Path(name)
        self.name = f"{name} (simulated)" if self.bundled else self.path.name
        self.options = options
        if not self.path.exists():
            raise InputError(f"no log '{name}': give a file, or one of the bundled {', '.join(bundled())}")
        self.rows = sum(1 for _ in self.samples())
        if not self.rows:
            raise InputError(f"{self.path} has no rows of data")

    def samples(self) -> Iterator[Sample]:
        try:
            with self.path.open(encoding="utf-8-sig", newline="") as file:
                rows = csv.reader(file)
                columns = self._columns(next(rows, []))
                for row in filter(any, rows):
                    values = {key: self._value(row, key, at, rows.line_num) for key, at in columns.items()}
                    values["current_a"] = charge_positive(values["current_a"], self.options.current_sign)
                    yield Sample(**{key: value for key, value in values.items() if value == value})  # type: ignore[arg-type]
        except (OSError, UnicodeDecodeError, csv.Error) as error:
            raise InputError(f"cannot read {self.path} as UTF-8 CSV: {error}") from None

    def _columns(self, header: list[str]) -> dict[str, int]:
        plain = [re.sub(r"[^a-z0-9]", "", name.lower()) for name in header]
        found = {key: [k for k, name in enumerate(plain) if re.fullmatch(rule, name)] for key, rule in _HEADERS.items()}
        if not (found["time_s"] and found["current_a"]):
            raise InputError(f"{self.path}: the first row must name 'Test Time / s' and 'Current / A'")
        return {key: places[0] for key, places in found.items() if places}

    def _value(self, row: list[str], key: str, at: int, line: int) -> float:
        try:
            value = float(row[at].strip() or "nan")
        except (ValueError, IndexError):
            raise InputError(f"{self.path}, line {line}: {key} is not a number") from None
        if key in ("time_s", "current_a") and not math.isfinite(value):
            raise InputError(f"{self.path}, line {line}: {key} is missing")
        return value
