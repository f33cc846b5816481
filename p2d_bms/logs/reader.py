"""The one reader behind `replay`, `inspect` and `fit`. docs/logs.md has its rules."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.errors import InputError, number
from p2d_bms.live.records import MAX_CELLS, Sample, charge_positive
from p2d_bms.logs.bundled import Bundled, bundled
from p2d_bms.logs.layout import find_layout
from p2d_bms.logs.options import UNITS, LogOptions
from p2d_bms.logs.spool import AMBIENT, CURRENT, FIXED, MODE, TEMPERATURE, TIME, VOLTAGE, Spool
from p2d_bms.logs.timeline import Timeline

log = logging.getLogger(__name__)

_HIGHEST_CELL_V = 5.5
_TYPICAL_CELL_V = 3.9


class Columns(NamedTuple):
    """A run of rows, in our units and sign, for one cell. What was not measured is NaN."""

    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    ambient_c: np.ndarray
    cell_voltages_v: np.ndarray  # (row, cell); of no width unless the log is a string's
    cell_temperatures_c: np.ndarray


class Log:
    """A log that has been read through once, so that a fault in its last row shows before the first is used."""

    def __init__(self, name: str, options: LogOptions) -> None:
        self.bundled: Bundled | None = None if os.path.isfile(name) else bundled().get(name)
        self.path = self.bundled.path if self.bundled else Path(name)
        self.name = f"{name} (simulated)" if self.bundled else self.path.name
        self.options = options
        if not os.path.exists(self.path):
            raise InputError(f"no log '{name}': give a file, or one of the bundled {', '.join(bundled())}")
        try:
            self._read()
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        for warning in self.warnings:
            log.warning("%s: %s", self.name, warning)

    def _read(self) -> None:
        options = self.options
        self._series, self._parallel = (
            number(f"--{key}", getattr(options, key) or 1, 1) for key in ("series", "parallel")
        )
        if 0 in (options.series, options.parallel):
            raise InputError("--series and --parallel must be at least 1")
        self._layout = layout = find_layout(self.path, options)
        self.cells = len(layout.cell_voltages)
        if self.cells > MAX_CELLS:
            raise InputError(f"it has {self.cells} cell voltages, and a string may have {MAX_CELLS}")
        self._spool = Spool(layout, options)
        self._timeline = Timeline(self._spool, layout, options)
        self.warnings = self._spool.warnings + self._timeline.warnings
        self.notes = layout.notes + self._timeline.notes
        self._settle_units_and_sign()
        self._summarise()
        self.warnings += [f"{count} row(s) {what}" for what, count in self._timeline.repairs.items()]

    def _unit(self, role: str, kind: str, at: int, typical: float) -> str:
        """The option's, else the heading's, else what the size of the values leaves no doubt of."""
        heading = self._layout.headings[at]
        if stated := getattr(self.options, f"{kind}_unit") or (heading.unit if heading.unit in UNITS[kind] else None):
            return stated
        if heading.unknown_unit:
            raise InputError(
                f"the unit of '{heading.text}' is not known; give --{kind}-unit, or another --{role}-column"
            )
        if kind == "current" and (self.units.get("voltage") == "mV" or typical > 500):
            raise InputError(f"'{heading.text}' names no unit, and may be in A or mA; say which with --current-unit")
        unit = {
            "current": "A",
            "voltage": "mV" if typical > 1200 else "V",
            "temperature": "K" if typical > 200 else "C",
        }[kind]
        usual = unit == next(iter(UNITS[kind]))
        note = f"'{heading.text.strip()}' names no unit, and is read in {unit}; --{kind}-unit says otherwise"
        if note not in self.notes + self.warnings and role != "cell":
            (self.notes if usual else self.warnings).append(note)
        return unit

    def _settle_units_and_sign(self) -> None:
        layout, by_mode = self._layout, np.zeros(2)
        largest = typical = np.zeros(FIXED + self.cells + len(layout.cell_temperatures))
        for chunk in self._spool.chunks():
            size = np.nan_to_num(np.abs(chunk), posinf=0)
            largest = np.maximum(largest, size.max(axis=0))
            typical = np.where(typical == 0, np.ma.median(np.ma.masked_equal(size, 0), axis=0).filled(0), typical)
            current = charge_positive(chunk[:, CURRENT], self.options.current_sign)
            by_mode += [current[chunk[:, MODE] == way].sum() for way in (-1, 1)]
        # Whichever of discharge and charge has the wrong sign is turned round. That also signs an unsigned current.
        self._flipped = [way for way, total in zip((-1, 1), by_mode, strict=True) if total * way < 0]
        if self._flipped:
            self.notes.append(f"the sign of the current is taken from '{layout.name('mode')}'")

        self.units: dict[str, str] = {"time": self._timeline.unit}
        self._scale, self._shift = np.ones(len(largest)), np.zeros(len(largest))
        roles = {"voltage": VOLTAGE, "current": CURRENT, "temperature": TEMPERATURE, "ambient": AMBIENT}
        wanted = [(role, column, layout.columns[role]) for role, column in roles.items() if role in layout.columns]
        wanted += [("cell", FIXED + k, at) for k, at in enumerate(layout.cell_voltages + layout.cell_temperatures)]
        for role, column, at in wanted:
            kind = {"ambient": "temperature", "cell": "voltage" if column < FIXED + self.cells else "temperature"}.get(
                role, role
            )
            unit = self._unit(role, kind, at, typical[column])
            self.units.setdefault(role, unit)
            self._scale[column], self._shift[column] = (
                UNITS[kind][unit],
                {"K": -ZERO_CELSIUS, "F": -160 / 9}.get(unit, 0),
            )
            if role == "temperature" and largest[column] == 0:
                self._scale[column] = np.nan
                self.warnings.append(f"'{layout.name(role)}' is empty or zero throughout, and is ignored")
        self._scale[CURRENT] /= self._parallel
        self._scale[VOLTAGE] /= 1 if self.cells else self._series
        self._typical_v = typical[FIXED if self.cells else VOLTAGE] * self._scale[FIXED if self.cells else VOLTAGE]

    def chunks(self) -> Iterator[Columns]:
        start, end, first = self.options.start, self.options.end, None
        for chunk in self._timeline.seconds(self._spool.chunks(self._timeline.backwards)):
            first = chunk[0, TIME] if first is None else first
            elapsed = chunk[:, TIME] - first
            chunk = chunk[(elapsed >= (start or 0)) & (elapsed <= (math.inf if end is None else end))]
            if len(chunk):
                chunk = chunk * self._scale + self._shift
                current = charge_positive(chunk[:, CURRENT], self.options.current_sign)
                current = np.where(np.isin(chunk[:, MODE], self._flipped), 0.0 - current, current)
                cells = np.split(chunk[:, FIXED:], [self.cells], axis=1)
                yield Columns(chunk[:, TIME], current, *chunk[:, VOLTAGE:MODE].T, *cells)

    def whole(self) -> Columns:
        return Columns(*map(np.concatenate, zip(*self.chunks(), strict=True)))

    def samples(self) -> Iterator[Sample]:
        for chunk in self.chunks():
            for time_s, current_a, *readings, voltages, temperatures in zip(*(x.tolist() for x in chunk), strict=True):
                voltage_v, temperature_c, ambient_c = (x if x == x else None for x in readings)
                yield Sample(
                    time_s, current_a, voltage_v, temperature_c, ambient_c, None, voltages or None, temperatures or None
                )

    def _summarise(self) -> None:
        self.rows, charge_as, first_s, last = 0, 0.0, 0.0, None
        low, high, echoes = np.full(4, np.inf), np.full(4, -np.inf), np.zeros(6)
        for chunk in self.chunks():
            table = np.column_stack(chunk[:4])
            table[:, 2] = np.nanmean(np.ma.masked_invalid(chunk.cell_voltages_v), axis=1) if self.cells else table[:, 2]
            first_s = table[0, 0] if last is None else first_s
            dt, di, dv, _ = np.diff(table, axis=0, prepend=table[:1] if last is None else last).T
            charge_as, last, self.rows = charge_as + dt @ chunk.current_a, table[-1:], self.rows + len(table)
            finite = np.where(np.isfinite(table), table, np.nan)
            low, high = np.fmin(low, np.fmin.reduce(finite)), np.fmax(high, np.fmax.reduce(finite))
            # The voltage moves with a step of current, and drifts the way that the current flows.
            dv = np.nan_to_num(dv, posinf=0, neginf=0).clip(-1, 1)
            echo = di * dv * (np.abs(di) > 0.1 * np.abs(chunk.current_a).max())
            echoes += [
                echo[echo > 0].sum(),
                -echo[echo < 0].sum(),
                chunk.current_a @ dv,
                np.abs(chunk.current_a) @ np.abs(dv),
                di[:-1] @ dv[1:],
                di[1:] @ dv[:-1],
            ]
        if last is None:
            raise InputError("no row lies between --start and --end")
        self._check_sign(echoes, low[1], high[1], high[2] - low[2])
        extremes = {
            key.format(end): float(x[k]) if np.isfinite(x[k]) else None
            for k, key in enumerate(("current_{}_a", "voltage_{}_v", "temperature_{}_c"), 1)
            for end, x in (("min", low), ("max", high))
        }
        self.summary: dict[str, Any] = {
            "rows": self.rows, "duration_s": float(last[0, 0] - first_s), "net_ah": float(charge_as / HOUR), **extremes
        }  # fmt: skip

    def _check_sign(self, echoes: np.ndarray, least_a: float, most_a: float, swing_v: float) -> None:
        along, against, drift, movement, *skewed = echoes
        if not swing_v > 0.02 or max(skewed) > 3 * (along + against) > 0:  # a skewed voltage answers a row away
            return
        unsigned = min(-least_a, most_a) < 0.01 * max(-least_a, most_a)
        if unsigned and min(along, against) > 0.1 * max(along, against) > 0.01 * max(-least_a, most_a):
            raise InputError(
                "the current has one sign, but the voltage shows both charge and discharge. Name the column that "
                "tells them apart with --mode-column, or cut one out with --start and --end"
            )
        if against > 3 * along + 0.01 * max(-least_a, most_a) or (unsigned and not along and drift < -0.5 * movement):
            other = "charge-positive" if charge_positive(1.0, self.options.current_sign) < 0 else "discharge-positive"
            self.warnings.append(
                f"the voltage falls when this current charges; it probably needs --current-sign {other}"
            )

    def scale_problem(self) -> str | None:
        """Why the voltage can't be one cell's, with the cure."""
        volts = self._typical_v
        if volts > 1200:
            return f"a typical voltage is {volts:.4g} V; if it is in millivolts, give --voltage-unit mV"
        if volts > _HIGHEST_CELL_V:
            return (
                f"a typical voltage is {volts:.4g} V, which is a pack's. Give the number of cells with --series "
                f"(about {volts * self._series / _TYPICAL_CELL_V:.0f} would fit), and --parallel for several strings"
            )
        return f"a typical voltage is {volts:.3g} V; check --voltage-unit and --series" if 0 < volts < 1 else None

    def require_cell_voltage(self) -> None:
        if problem := self.scale_problem():
            raise InputError(f"{self.path}: {problem}")

    def columns_used(self) -> dict[str, str]:
        """Each role's heading, and the unit that it is read in."""
        layout = self._layout
        used = {
            role: layout.name(role)
            for role in layout.columns
            if role in self.units or (role == "mode" and self._flipped)
        }
        return {role: name + (f", in {self.units[role]}" if role in self.units else "") for role, name in used.items()}
