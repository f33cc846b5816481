"""What a user can say about a log, where the file itself doesn't."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from p2d_bms.constants import ZERO_CELSIUS

UNITS = {
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0},
    "current": {"A": 1.0, "mA": 1e-3, "uA": 1e-6, "kA": 1e3},
    "voltage": {"V": 1.0, "mV": 1e-3, "uV": 1e-6},
    "temperature": {"C": 1.0, "K": 1.0, "F": 5 / 9},
}
ZEROS = {"K": -ZERO_CELSIUS, "F": -160 / 9}  # each temperature scale's zero, in °C
DECIMAL_MARKS, DATE_ORDERS = (".", ","), ("day-first", "month-first")
# A log has at most one column for each of these.
ROLES = ("time", "current", "voltage", "temperature", "ambient", "anode", "mode")
# The same for the extremes of a string's cells, each with its name in words.
EXTREMES = {
    "voltage_min": "lowest cell voltage",
    "voltage_max": "highest cell voltage",
    "temperature_min": "lowest cell temperature",
    "temperature_max": "highest cell temperature",
}


@dataclass(frozen=True)
class LogOptions:
    """A column is given by its heading or its number from 1. `none` ignores a column that would otherwise be used."""

    time_column: str | None = None
    current_column: str | None = None
    voltage_column: str | None = None
    temperature_column: str | None = None
    ambient_column: str | None = None
    mode_column: str | None = None
    counter_column: str | None = None
    string: int | None = None  # which string to read, of a pack that has several in parallel
    time_unit: str | None = None
    current_unit: str | None = None
    voltage_unit: str | None = None
    temperature_unit: str | None = None
    current_sign: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    start: float | None = None  # seconds from the first row
    end: float | None = None
    series: int | None = None
    parallel: int | None = None
    dbc: Path | None = None  # with a DBC file and a signal map, the log is read as a CAN capture
    map: Path | None = None
    anode_column: str | None = None
    voltage_min_column: str | None = None
    voltage_max_column: str | None = None
    temperature_min_column: str | None = None
    temperature_max_column: str | None = None
    interval: float | None = None  # the seconds between rows, in place of a column of time
