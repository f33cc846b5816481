"""Errors and counts over a replay, in constant memory."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

from p2d_bms.records import Sample


class _Error:
    def __init__(self) -> None:
        self.count = 0
        self._squares = self._largest = 0.0

    def add(self, error: float) -> None:
        self.count += 1
        self._squares += error * error
        self._largest = max(self._largest, abs(error))

    def summary(self, name: str, unit: str) -> dict[str, float | None]:
        rmse = math.sqrt(self._squares / self.count) if self.count else None
        return {f"{name}_rmse{unit}": rmse, f"{name}_max_error{unit}": self._largest if self.count else None}


class Score:
    def __init__(self) -> None:
        self.refusals: Counter[str] = Counter()
        self._flags: Counter[str] = Counter()
        self._voltage, self._temperature = _Error(), _Error()
        self._accepted = 0
        self._first: dict[str, Any] = {}
        self._last: dict[str, Any] = {}

    def add(self, sample: Sample, estimate: dict[str, Any]) -> None:
        self._accepted += 1
        self._first, self._last = self._first or estimate, estimate
        self._flags.update(estimate["flags"])
        if sample.voltage_v is not None:
            self._voltage.add(estimate["voltage_v"] - sample.voltage_v)
        if sample.temperature_c is not None:
            self._temperature.add(estimate["temperature_c"] - sample.temperature_c)

    def summary(self) -> dict[str, Any]:
        return {
            "samples": self._accepted,
            "refused": self.refusals.total(),
            "start_soc": self._first.get("soc"),
            "end_soc": self._last.get("soc"),
            "end_soc_std": self._last.get("soc_std"),
            **self._voltage.summary("voltage", "_v"),
            **self._temperature.summary("temperature", "_c"),
            "flags": dict(self._flags),
            "refusals": dict(self.refusals),
        }
