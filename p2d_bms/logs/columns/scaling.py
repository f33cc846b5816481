"""From a file's own units and sign to ours, for one cell. Columns that hold no readings are left out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from p2d_bms.constants import TEMPERATURE_RANGE_C
from p2d_bms.errors import InputError, number
from p2d_bms.live.records import charge_positive
from p2d_bms.logs.columns.extremes import CELL_V, is_named_for_cells, series_column
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.columns.series_count import Bounds, likely_count
from p2d_bms.logs.columns.spool import AMBIENT, ANODE, CURRENT, FIXED, MODE, READINGS, TEMPERATURE, VOLTAGE, Spool
from p2d_bms.logs.options import UNITS, ZEROS, LogOptions

_HIGHEST_CELL_V = 5.5  # a typical voltage above this is a pack's
_UNUSED_BELOW = 0.05  # a channel that never exceeds this, in its own volts or millivolts, has no cell on it
_SPREAD_ROWS = 2000  # about this many rows, from all over the log, are kept to count the cells in series
_MOVES_V = 0.03  # an extreme that never changes while the mean cell's voltage moves by this much is a setting
_APART_K = 25.0  # so is one that never changes and lies this far from another temperature of the cells
_MIN_COUNT = 1e-4  # a counter that never exceeds this, in its own Ah or mAh, may hold only noise
_SLIGHT = 0.02  # the current is unsigned if at least this fraction of it flows under each of the two counters
# The current's sign is reversed if this many times as much of it contradicts the counters as agrees with them.
_CLEARLY = 4.0


class _Survey:
    """Statistics of each column of the spool, in the file's own units."""

    def __init__(self, spool: Spool, backwards: bool, ways: np.ndarray, sign: str | None) -> None:
        self.largest, self.typical, self.in_use = np.zeros((3, spool.width))
        self.by_mode = np.zeros(2)  # the summed current of the rows whose mode is discharge, and charge
        # `drawn` holds the sums of negative and of positive current over the rows in which a discharge counter rose.
        # `charged` holds the same for the charge counters.
        self.drawn, self.charged = np.zeros((2, 2))
        self.lowest_a = np.inf
        self.spread: list[np.ndarray] = []  # rows from all over a log that has extremes
        for chunk in spool.chunks(backwards):
            largest = np.fmax(np.fmax(np.fmax.reduce(chunk), -np.fmin.reduce(chunk)), 0.0)
            self.largest = np.maximum(self.largest, largest)
            for at in np.flatnonzero((self.typical == 0) & (largest > 0)):
                size = np.abs(chunk[:, at])
                self.typical[at] = np.median(size[size > 0])
            self.in_use += largest > _UNUSED_BELOW
            if spool.extremes:
                self.spread.append(chunk[:: spool.rows // _SPREAD_ROWS + 1].copy())
            current = charge_positive(chunk[:, CURRENT], sign)
            self.lowest_a = min(self.lowest_a, current.min())
            if largest[MODE]:
                self.by_mode += [current[chunk[:, MODE] == way].sum() for way in (-1, 1)]
            if ways.any():
                rises, sides = _rises(chunk[:-1], chunk[1:], ways), np.array([-current[1:], current[1:]]).clip(0)
                self.drawn += sides @ (rises < 0)
                self.charged += sides @ (rises > 0)


def _rises(before: np.ndarray, after: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """Return the rise of the counters that are named for charge, minus the rise of those named for discharge."""
    return np.fmax(after[:, ways != 0] - before[:, ways != 0], 0.0) @ ways[ways != 0]


def _within(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return np.where((values > ends[0]) & (values < ends[1]), values, np.nan)


class Scaling:
    def __init__(self, spool: Spool, backwards: bool, layout: Layout, options: LogOptions) -> None:
        self._layout, self._options = layout, options
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.units: dict[str, str] = {}  # by role
        self._series, self.parallel = (
            number(f"--{key}", 1 if getattr(options, key) is None else getattr(options, key), 1)
            for key in ("series", "parallel")
        )
        sizes = [len(x) for x in (layout.cell_voltages, layout.cell_temperatures, layout.cell_balancing)]
        # Each of these is a list of the spool's columns.
        self.cell_voltages, self.cell_temperatures, self.cell_balancing, self.counters, _ = (
            x.tolist() for x in np.split(np.arange(FIXED, spool.width), np.cumsum([*sizes, len(layout.counters)]))
        )
        self.extremes = dict(spool.extremes)  # the spool's column for each of those that are used
        self._ways = np.zeros(spool.width)
        self._ways[self.counters] = [layout.headings[k].way for k in layout.counters]
        self._survey = _Survey(spool, backwards, self._ways, options.current_sign)
        self._places = dict(enumerate(spool.places, FIXED))
        self._leave_out_unused_cells()
        if len(self.cell_temperatures) != len(self.cell_voltages):
            self.cell_temperatures = [at for at in self.cell_temperatures if self._survey.largest[at]]
        self._place_sensors()
        self._settle_sign()
        self._settle_units(spool.width)
        self._leave_out_settings(spool)
        self._settle_series()

    def _place_sensors(self) -> None:
        """Find the cell of each temperature sensor, if the headings name them."""
        cells = {self._places[at]: k for k, at in enumerate(self.cell_voltages)}
        named = {at: cells.get(self._layout.cell_of_sensor.get(self._places[at], -1)) for at in self.cell_temperatures}
        self.sensor_places = [k for k in named.values() if k is not None]
        if self.sensor_places:
            self.cell_temperatures = [at for at, k in named.items() if k is not None]
        elif (sensors := len(self.cell_temperatures)) not in (0, len(self.cell_voltages)):
            self.notes.append(f"its {sensors} temperature sensors are taken to lie evenly along the string, in order")

    def _leave_out_unused_cells(self) -> None:
        used = [bool(self._survey.in_use[at]) for at in self.cell_voltages]
        if all(used):
            return
        unused = [self._places[at] for at, is_used in zip(self.cell_voltages, used, strict=True) if not is_used]
        if used == sorted(used, reverse=True):
            self.notes.append(f"no cell is on {self._layout.listed(unused)}, so that is left out")
        else:
            self.warnings.append(f"{self._layout.listed(unused)} never show a cell's voltage, and are left out")
        self.cell_voltages, self.cell_temperatures, self.cell_balancing = (
            [at for at, is_used in zip(x, used, strict=True) if is_used] if len(x) == len(used) else x
            for x in (self.cell_voltages, self.cell_temperatures, self.cell_balancing)
        )

    def _settle_sign(self) -> None:
        """Decide from the mode column or the counters where the current's sign must be flipped.

        Discharge and charge are judged separately, so this also gives a sign to an unsigned current.
        """
        survey, layout = self._survey, self._layout
        self._flipped = [way for way, total in zip((-1, 1), survey.by_mode, strict=True) if total * way < 0]
        self.sign_column = layout.name("mode") if self._flipped else None
        (drawn_rightly, drawn_wrongly), (charged_wrongly, charged_rightly) = survey.drawn, survey.charged
        is_open = not survey.by_mode.any() and self._options.current_sign is None
        is_open &= survey.largest[self._ways < 0].max(initial=0) > _MIN_COUNT
        is_unsigned = survey.lowest_a >= 0 and min(drawn_wrongly, charged_rightly) > _SLIGHT * max(
            survey.drawn + survey.charged
        )
        self._by_counters = bool(is_open and is_unsigned)
        is_reversed = drawn_wrongly and drawn_wrongly + charged_wrongly > _CLEARLY * (drawn_rightly + charged_rightly)
        self._turned = bool(is_open and is_reversed and not is_unsigned)
        if self._by_counters or self._turned:
            self.sign_column = next(layout.title(k) for k in layout.counters if layout.headings[k].way < 0)
        if self.sign_column:
            self.notes.append(f"the sign of the current is taken from '{self.sign_column}'")

    def _settle_units(self, width: int) -> None:
        layout, survey = self._layout, self._survey
        self._scale, self._shift = np.ones(width), np.zeros(width)
        wanted = [(role, role, READINGS[role]) for role in ("voltage", "current", "temperature")]
        wanted += [("ambient", "temperature", AMBIENT), ("anode", "voltage", ANODE)]
        wanted += [(role, role.partition("_")[0], at) for role, at in self.extremes.items()]
        wanted = [x for x in wanted if x[0] in layout.columns]
        wanted += [("cell", "voltage", at) for at in self.cell_voltages]
        wanted += [("cell", "temperature", at) for at in self.cell_temperatures]
        wanted += [("cell", "current", at) for at in self.cell_balancing]
        for role, kind, at in wanted:
            unit = self._unit(role, kind, self._places[at] if role == "cell" else layout.columns[role], at)
            self.units.setdefault(role, unit)
            self._scale[at], self._shift[at] = UNITS[kind][unit], ZEROS.get(unit, 0.0)
            if at in (VOLTAGE, TEMPERATURE, ANODE, self.extremes.get(role)) and survey.largest[at] == 0:
                self._scale[at] = np.nan
                self.extremes.pop(role, None)
                self.warnings.append(f"'{layout.name(role)}' is empty or zero throughout, and is ignored")
        self._scale[[CURRENT, *self.cell_balancing]] /= self.parallel
        self.largest_a = float(survey.largest[CURRENT] * self._scale[CURRENT])

    def ends(self, kind: str) -> list[int]:
        """Return the spool's columns for the extremes of voltage, or of temperature."""
        return [at for role, at in self.extremes.items() if role.startswith(kind)]

    def _leave_out_settings(self, spool: Spool) -> None:
        """Leave out what is named like an extreme, but holds a limit that the BMS was set to."""
        survey = self._survey
        typical = survey.typical * self._scale + self._shift
        volts = [at for at in (VOLTAGE, *self.ends("voltage")) if survey.largest[at]]
        celsius = [at for at in (TEMPERATURE, *self.ends("temperature")) if survey.largest[at]]
        for role, at in list(self.extremes.items()):
            if spool.span(at) or getattr(self._options, f"{role}_column"):
                continue
            if at in volts:
                is_setting = any(spool.span(k) / survey.typical[k] * typical[at] > _MOVES_V for k in volts)
            else:
                is_setting = any(abs(typical[k] - typical[at]) > _APART_K for k in celsius)
            if is_setting:
                del self.extremes[role]
                self.warnings.append(
                    f"'{self._layout.name(role)}' never changes, so it is taken for a setting and is not used; "
                    f"--{role.replace('_', '-')}-column names the column of the readings, or none"
                )

    def _settle_series(self) -> None:
        """Scale the voltage to one cell's. The extremes can show the number of cells, or that it is one's already."""
        self._bounds: Bounds | None = None
        is_sum = not self.cell_voltages
        if self.ends("voltage"):
            is_sum = self._count_by_extremes()
        self._scale[VOLTAGE] /= self._series if is_sum else 1
        at = next(iter(self.cell_voltages), VOLTAGE)
        self._typical_v = self._survey.typical[at] * self._scale[at]
        self.series = int(self._series) if self._series > 1 and not self.cell_voltages else None

    def _count_by_extremes(self) -> bool:
        """Find or check the number of cells in series. Return whether the log's voltage is their sum."""
        layout, rows = self._layout, np.vstack(self._survey.spread) * self._scale
        roles = [role for role in ("voltage_min", "voltage_max") if role in self.extremes]
        names, total = layout.listed([layout.columns[role] for role in roles]), rows[:, VOLTAGE]
        lowest, highest = (
            _within(rows[:, self.extremes[role]], CELL_V) if role in roles else total * np.nan
            for role in ("voltage_min", "voltage_max")
        )
        bounds, has_voltage = Bounds(total, lowest, highest), bool(self._survey.largest[VOLTAGE])
        is_sum = has_voltage and (bounds.least or bounds.most) > 1.5
        if self._options.series is None:
            self._series = series_column(layout) or 1
            if self._series == 1 and is_sum and len(bounds.counts()) == 1:
                self._series = bounds.counts()[0]
                self.notes.append(f"{names} show that the voltage is that of {bounds} cells; --series says otherwise")
        if self._series == 1:
            self._bounds = bounds if is_sum else None
            self.extremes = {role: at for role, at in self.extremes.items() if role not in roles}
            if not is_sum and (not has_voltage or is_named_for_cells(layout, layout.columns[roles[0]])):
                self.warnings.append(f"{names} cannot be used without the number of cells; give it with --series")
        elif not has_voltage:
            self.notes.append(f"it has no voltage of the pack, so the mean cell's is taken from {names}")
        elif is_sum and not bounds.allow(int(self._series)):
            self.warnings.append(
                f"the voltage is read as that of {self._series:g} cells, but {names} show {bounds}; check --series"
            )
        return is_sum

    def _unit(self, role: str, kind: str, column: int, at: int) -> str:
        """Take the unit from the option, else from the heading, else from the values' size if that leaves no doubt."""
        heading, typical = self._layout.headings[column], self._survey.typical[at]
        if role in ("anode", "voltage_min", "voltage_max"):  # these often differ from the unit of --voltage-unit
            by_size = "uV" if typical > 1e3 * _HIGHEST_CELL_V else "mV" if typical > _HIGHEST_CELL_V else "V"
            return heading.unit if heading.unit in UNITS[kind] else by_size
        if stated := getattr(self._options, f"{kind}_unit") or (heading.unit if heading.unit in UNITS[kind] else None):
            return stated
        if heading.unknown_unit:
            option = "voltage" if role == "cell" else role
            raise InputError(
                f"the unit of '{heading.text}' is not known; give --{kind}-unit, or another --{option}-column"
            )
        if kind == "current" and (self.units.get("voltage", "V") != "V" or typical > 500):
            raise InputError(f"'{heading.text}' names no unit, and may be in A or mA; say which with --current-unit")
        unit = usual = next(iter(UNITS[kind]))
        if kind == "voltage" and typical > 1200:
            unit = "uV" if typical > 1.2e6 else "mV"
        elif kind == "temperature" and typical > 200:
            unit = "K"
        note = f"'{heading.text.strip()}' names no unit, and is read in {unit}; --{kind}-unit says otherwise"
        if note not in self.notes + self.warnings and role != "cell":
            (self.notes if unit == usual else self.warnings).append(note)
        return unit

    def apply(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the chunks in our units and sign. They are changed in place."""
        last, way, out_of_range = None, 1.0, 0
        scaled = np.flatnonzero((self._scale != 1) | (self._shift != 0))
        temperatures = [TEMPERATURE, AMBIENT, *self.cell_temperatures]
        for chunk in chunks:
            turn: np.ndarray | bool = self._turned
            for flipped in self._flipped:
                turn = turn | (chunk[:, MODE] == flipped)
            if self._by_counters:  # the counter that rose last gives the direction
                before = np.concatenate([chunk[:1].T if last is None else last.T, chunk[:-1].T], axis=1).T
                ways = np.append(way, np.sign(_rises(before, chunk, self._ways)))
                ways = ways[np.maximum.accumulate(np.arange(len(ways)) * (ways != 0))][1:]
                last, way, turn = chunk[-1:].copy(), ways[-1], ways < 0
            chunk[:, scaled] = chunk[:, scaled] * self._scale[scaled] + self._shift[scaled]
            current = charge_positive(chunk[:, CURRENT], self._options.current_sign)
            chunk[:, CURRENT] = current if turn is False else np.where(turn, 0.0 - current, current)
            if self.cell_voltages:
                chunk[:, VOLTAGE] = self._mean_voltage(chunk[:, self.cell_voltages])
            # These stay in the rows, so that the estimator, which leaves them out, flags each one.
            celsius, (coldest, hottest) = chunk[:, temperatures], TEMPERATURE_RANGE_C
            out_of_range += int(np.count_nonzero((celsius < coldest) | (celsius > hottest)))
            for kind, at, possible in (("voltage", VOLTAGE, CELL_V), ("temperature", TEMPERATURE, TEMPERATURE_RANGE_C)):
                if ends := self.ends(kind):
                    both = _within(chunk[:, ends], possible)
                    out_of_range += int(np.isfinite(chunk[:, ends]).sum() - np.isfinite(both).sum())
                    # The two may be read at different moments, and so cross.
                    chunk[:, ends] = np.where(both[:, :1] > both[:, -1:], both[:, ::-1], both)
                    if not self._survey.largest[at]:
                        chunk[:, at] = both.mean(axis=1)
            yield chunk
        self.out_of_range = out_of_range  # the number of readings that were left out

    def _mean_voltage(self, cells: np.ndarray) -> np.ndarray:
        """Return the mean of the cells' voltages, leaving out values that stand for a missing reading."""
        real = (cells > self._typical_v / 3) & (cells < self._typical_v * 1.7)
        if real.all():
            return cells.mean(axis=1)
        return np.where(real, cells, 0).sum(axis=1) / np.where(real.any(axis=1), real.sum(axis=1), np.nan)

    def problem(self, cell_v: float | None) -> str | None:
        """If the voltage cannot be that of one cell, return why and which option would mend it."""
        volts = self._typical_v
        if volts > 1.2e6:
            return f"a typical voltage is {volts:.4g} V; if it is in microvolts, give --voltage-unit uV"
        if volts > 1200:
            return f"a typical voltage is {volts:.4g} V; if it is in millivolts, give --voltage-unit mV"
        if volts > _HIGHEST_CELL_V:
            fitting = self._bounds or f"about {likely_count(volts * self._series, cell_v)}"
            return (
                f"a typical voltage is {volts:.4g} V, which is a pack's. Give the number of cells with --series "
                f"({fitting} would fit), and --parallel for several strings"
            )
        return f"a typical voltage is {volts:.3g} V; check --voltage-unit and --series" if 0 < volts < 1 else None
