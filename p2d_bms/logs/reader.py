"""The one reader behind `replay`, `inspect` and `fit`. docs/reference/logs.md has its rules."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import HOUR
from p2d_bms.errors import InputError
from p2d_bms.live.blocks import ADDED, Samples, one_by_one
from p2d_bms.live.records import Sample, charge_positive
from p2d_bms.logs.bundled import Bundled, bundled
from p2d_bms.logs.checks.charge_counter import Found, find_counter
from p2d_bms.logs.checks.charge_flow import Flow
from p2d_bms.logs.checks.intervals import Intervals, intervals
from p2d_bms.logs.checks.review import COUNTED, GAP, QUIET_GAP, SPARSE, Review
from p2d_bms.logs.checks.telemetry import fixed_interval
from p2d_bms.logs.columns.arrangement import lay_out
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.columns.scaling import Scaling
from p2d_bms.logs.columns.spool import CURRENT, READINGS, TIME, VOLTAGE, Spool
from p2d_bms.logs.columns.string_cells import along_the_string
from p2d_bms.logs.columns.table_search import find_table
from p2d_bms.logs.columns.timeline import Timeline
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.formats.in_memory import InMemory
from p2d_bms.logs.formats.readers import tables
from p2d_bms.logs.options import EXTREMES, UNITS, LogOptions

log = logging.getLogger(__name__)

_SAME_S = 1e-6  # two time stamps closer than this are equal but for rounding
# The most capacities that may flow one way without a warning, allowing for a sensor offset or an aged cell's file.
_MAX_CAPACITIES = 2.0


class Columns(NamedTuple):
    """A run of rows, in our units and sign, for one cell. What was not measured is NaN."""

    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray  # for a string, the mean of its cells' voltages
    temperature_c: np.ndarray  # the middle of the extremes, if the log has no other
    ambient_c: np.ndarray
    anode_potential_v: np.ndarray  # against a reference electrode
    cell_voltages_v: np.ndarray  # (row, cell), with no columns unless the log is of a string
    cell_temperatures_c: np.ndarray  # NaN for a cell without a temperature sensor
    cell_balancing_a: np.ndarray
    cell_voltage_min_v: np.ndarray
    cell_voltage_max_v: np.ndarray
    cell_temperature_min_c: np.ndarray
    cell_temperature_max_c: np.ndarray


class Log:
    """A log that has been read through once, so that a fault in its last row shows before the first is used."""

    def __init__(
        self,
        name: str,
        options: LogOptions,
        held: InMemory | None = None,
        on_rows: Callable[[int], object] | None = None,
    ) -> None:
        """`held` takes the place of a file. `on_rows` is called with the size of each run of rows that is read."""
        self.bundled: Bundled | None = None if os.path.isfile(name) else bundled().get(name)
        self.path = self.bundled.path if self.bundled else Path(name)
        self.name = f"{name} (simulated)" if self.bundled else self.path.name
        self.options, self._held = options, held
        if not held and not os.path.exists(self.path):
            raise InputError(f"no log '{name}': give a file, or one of the bundled {', '.join(bundled())}")
        if held and (options.dbc or options.map):
            raise InputError(f"--dbc and --map are for a CAN capture in a file, not for {name}")
        self._mapping = None
        if options.dbc or options.map:  # the code for captures is imported only where it is needed, for a quick start
            from p2d_bms.logs.captures.mapping import read_mapping

            self._mapping = read_mapping(options.dbc, options.map, options.current_sign)
        try:
            self._read(on_rows)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        for warning in self.warnings:
            log.warning("%s: %s", self.name, warning)

    def _read(self, on_rows: Callable[[int], object] | None) -> None:
        layout, options = self._find_layout()
        self._layout = layout
        self._spool = Spool(layout, options, on_rows)
        self._timeline = timeline = Timeline(self._spool, layout, options)
        self._scaling = scaling = Scaling(self._spool, timeline.backwards, layout, options)
        self.cells, self.sign_column = len(scaling.cell_voltages), scaling.sign_column
        self.series = scaling.series  # the number of cells that the log's voltage is the sum of, if that is several
        self.has_extremes = bool({"voltage_min", "voltage_max"} & {*scaling.extremes})

        self._fixed_s = 0.0
        found = self._find_counter()
        if found and timeline.is_assumed and (unit := self._time_unit_by(found)):
            timeline.adopt(unit, found.counter.name)
            found = self._find_counter()
        self.counter = found.counter if found else None
        self._highest_v = math.nan  # this matters only without a counter
        if not (found and found.agrees):
            self._fixed_s = fixed_interval(self._noting_highest_v(scaling.apply(self._wanted())), scaling.largest_a)
        self.warnings = layout.warnings + self._spool.warnings + timeline.doubts() + scaling.warnings
        counter = self.counter if found and found.agrees else None
        for mends_sparse_rows in (False, True):  # few logs need the second pass
            self._flow = flow = Flow(counter, scaling.largest_a, self._highest_v, mends_sparse_rows)
            self._review = review = Review(self._intervals(), flow, self.counter, scaling.ends("temperature"))
            if not review.mending.matters():
                break

        self.summary, self.rows, self.first_s = review.summary, review.rows, review.first_s
        # If the time column holds dates, the first row's in seconds since 2000, which is subtracted from all; else
        # zero.
        self.origin_s = float(timeline.origin)
        self.holes, self.repairs = review.holes, timeline.repairs
        self.follows_counter = bool(flow.counter and (self.holes.counts[COUNTED] or self.holes.counts[SPARSE]))
        counts = self.holes.counts  # a pack may have been used or charged between two rows at rest
        self.has_blind_holes = bool(counts[GAP] or (counts[QUIET_GAP] and (self.cells or self._fixed_s)))
        self.units = {"time": timeline.unit} | scaling.units
        self.notes = layout.notes + timeline.notes + scaling.notes + review.notes()
        self.has_wrong_sign = review.sign.is_wrong()
        self.warnings += self._doubts_of_the_current(
            self._mapping.current_sign if self._mapping else options.current_sign
        )
        self.warnings += [f"{count} row(s) {what}" for what, count in self.repairs.counts.items()]
        if scaling.out_of_range:
            self.warnings.append(
                f"{scaling.out_of_range} reading(s) of a temperature or an extreme are impossible for a cell, and are "
                "left out; if that is many, check the column's unit"
            )
        self.warnings += [self._disagreement(found)] if found and not found.agrees else []
        self.warnings += review.warnings(timeline.is_certain)
        if self.summary["voltage_max_v"] is None and (options.voltage_column or "").lower() != "none":
            self.warnings.append("it has no voltage, so nothing can check SOC; --voltage-column names one, or none")

    def _noting_highest_v(self, chunks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        for rows in chunks:
            self._highest_v = np.fmax.reduce(rows[:, VOLTAGE], initial=self._highest_v)
            yield rows

    def _doubts_of_the_current(self, sign: str | None) -> list[str]:
        layout, least_a, most_a = self._layout, self.summary["current_min_a"], self.summary["current_max_a"]
        if self._review.sign.lacks_a_sign():
            raise InputError(
                "the current has one sign, but the voltage shows both charge and discharge. Name the column that "
                "tells them apart with --mode-column, or cut one out with --start and --end"
            )
        name, other = layout.name("current"), "charge" if charge_positive(1.0, sign) < 0 else "discharge"
        if self.has_wrong_sign:
            return [f"the voltage falls when this current charges; it probably needs --current-sign {other}-positive"]
        if layout.headings[layout.columns["current"]].way < 0 <= least_a < most_a + (least_a > 0) and not sign:
            return [f"'{name}' is named for discharge, but is read as charge; check --current-sign"]
        if least_a == most_a == 0 and layout.other_currents:
            others = layout.listed(layout.other_currents)
            return [f"'{name}' is zero throughout; if the current is in {others}, give --current-column"]
        return []

    @cached_property
    def began_s(self) -> float | None:
        """The Unix time of the file's earliest row, or None if no column shows it beyond doubt."""
        return self._timeline.began_s(self._spool, self._layout, self.options.date_order)

    def _find_layout(self) -> tuple[Layout, LogOptions]:
        """Return the file's layout, and the options that are still to be applied."""
        options = self.options
        if self._mapping:
            from p2d_bms.logs.captures.table import capture_layout

            given = {key: x.lower() for key, x in vars(options).items() if x and key.endswith(("_column", "_unit"))}
            if unfit := [key for key, x in given.items() if (key, x) != ("ambient_column", "none")]:
                raise InputError(
                    f"--{unfit[0].replace('_', '-')} is not for a capture; the map names signals and units"
                )
            layout, options = capture_layout(self.path, options, self._mapping)
            if given:
                layout.columns.pop("ambient", None)
            return layout, options
        if self._held:
            return lay_out(find_table({self.name: self._held.table}, options), options)
        try:
            found = find_table(tables(self.path, options.sheet), options)
        except InputError:
            from p2d_bms.logs.captures import frames

            if kind := frames.format_of(Unpacked(self.path, options.sheet).start):
                raise InputError(f"it is a CAN capture ({kind}); give its DBC file with --dbc") from None
            raise
        return lay_out(found, options)

    def _find_counter(self) -> Found | None:
        scaling = self._scaling
        return find_counter(
            self._layout, scaling.counters, scaling.parallel, self._intervals(), self._spool.rows, scaling.largest_a
        )

    def _time_unit_by(self, found: Found) -> str | None:
        """Return the unit of time that would make the current agree with the counter, if there is one.

        A factor of 1000 could also mean milliamperes, so milliseconds are chosen only if the current's unit is stated.
        """
        unit = _unit_for("time", self._timeline.unit, found.ratio)
        is_stated = self.options.current_unit or self._layout.headings[self._layout.columns["current"]].unit
        return unit if is_stated or unit != "ms" else None

    def _disagreement(self, found: Found) -> str:
        counted, net = self.summary["counter_ah"], self.summary["net_ah"]
        units = {kind: _unit_for(kind, self.units[kind], found.ratio) for kind in ("time", "current")}
        cures = [f"--{kind}-unit {unit}" for kind, unit in units.items() if unit]
        cure = f"{' or '.join(cures)} would make them agree" if cures else "Check --current-column and --counter-column"
        how = f"counts {found.ratio:.3g} times what the current gives" if found.ratio else "doesn't follow the current"
        return f"the counter '{found.counter.name}' {how} ({counted:.4g} Ah against {net:.4g}), and is not used. {cure}"

    def _wanted(self) -> Iterator[np.ndarray]:
        start, end, first = self.options.start, self.options.end, None
        for chunk in self._timeline.seconds(self._spool.chunks(self._timeline.backwards)):
            if start or end is not None:
                first = chunk[0, TIME] if first is None else first
                elapsed = chunk[:, TIME] - first
                is_wanted = (elapsed >= (start or 0)) & (elapsed <= (math.inf if end is None else end))
                chunk = chunk.T.compress(is_wanted, axis=1).T
            if len(chunk):
                yield chunk

    def _columns(self, rows: np.ndarray) -> Columns:
        scaling = self._scaling
        places = TIME, *READINGS.values(), scaling.cell_voltages
        temperatures = along_the_string(rows[:, scaling.cell_temperatures], self.cells, scaling.sensor_places)
        absent = np.full(len(rows), np.nan)
        extremes = (rows[:, scaling.extremes[role]] if role in scaling.extremes else absent for role in EXTREMES)
        return Columns._make(
            [*(rows[:, at] for at in places), temperatures, rows[:, scaling.cell_balancing], *extremes]
        )

    def chunks(self) -> Iterator[tuple[Columns, np.ndarray, np.ndarray]]:
        """Yield the log's own rows, the net charge so far in Ah as it is read, and that by the counter (or NaN)."""
        ends = np.zeros((2, 1))
        for x in self._intervals():
            counted = self.counter.charges(x, self._flow.largest_a) if self.counter else x.dt * np.nan
            net_ah, counter_ah = sums = ends + np.cumsum([self._flow.charges(x), counted], axis=1) / HOUR
            ends = sums[:, -1:]
            yield self._columns(x.rows), net_ah, counter_ah

    def runs(self, keep_gaps: bool) -> Iterator[tuple[Columns, np.ndarray]]:
        """Yield the rows, with more added so that each current has flowed since the row before.

        With `keep_gaps`, the rows that follow a gap are the exception, and the second result marks them.
        """
        for x in self._intervals():
            rows, _, current_for_s = self._flow.bridged(x, keep_gaps)
            yield self._columns(rows), np.isfinite(current_for_s)

    def whole(self) -> Columns:
        return Columns(*map(np.concatenate, zip(*(rows for rows, _ in self.runs(keep_gaps=False)), strict=True)))

    def _intervals(self, earlier: Sequence[Sequence[float]] = (), shift_s: float = 0.0) -> Iterator[Intervals]:
        def chunks() -> Iterator[np.ndarray]:
            if earlier:
                rows = np.full((len(earlier), self._spool.width), np.nan)
                rows[:, [TIME, CURRENT]] = earlier
                yield rows
            for rows in scaling.apply(self._wanted()):
                rows[:, TIME] += shift_s
                if len(rows := rows[rows[:, TIME] > earlier[-1][0] + _SAME_S] if earlier else rows):
                    yield rows

        scaling, stated_s = self._scaling, self._held.current_for_s if self._held else {}
        found = intervals(chunks(), scaling.counters, scaling.largest_a, self._fixed_s, stated_s)
        return islice(found, bool(earlier), None)

    def samples(self) -> Iterator[Sample]:
        return (sample for block in self.blocks() for sample in one_by_one(block))

    def blocks(self, earlier: Sequence[Sequence[float]] = (), shift_s: float = 0.0) -> Iterator[Samples]:
        """Yield the log as samples for an estimator, with `shift_s` added to their times.

        `earlier` holds the time and current of the last rows of the preceding log. Only the samples after them are
        given.
        """
        for x in self._intervals(earlier, shift_s):
            rows, added, current_for_s = self._flow.bridged(x, keep_gaps=True)
            columns = self._columns(rows)._asdict() | {"current_for_s": current_for_s}
            if self.cells:
                del columns["voltage_v"]
            elif self.has_extremes:
                columns["voltage_v"] = columns["voltage_v"] * self.series
                columns["series"] = np.full(len(rows), self.series)
            yield {key: column for key, column in columns.items() if column.size} | {ADDED: added}

    def scale_problem(self) -> str | None:
        return self._scaling.problem(None)

    def require_cell_voltage(self, cell: Cell | str | None = None) -> None:
        """Refuse a voltage that is not one cell's. The cell, or its name, serves to suggest the number in series."""
        if self.scale_problem():
            cell = load_cell(cell) if isinstance(cell, str) else cell
            cell_v = None if cell is None else float(cell.open_circuit_voltage(np.array(0.5)))
            raise InputError(f"{self.path}: {self._scaling.problem(cell_v)}")

    def check_capacity(self, capacity_ah: float) -> None:
        if (ratio := self._review.span_ah / capacity_ah) > _MAX_CAPACITIES and not self.has_blind_holes:
            cure = "If it is of cells in parallel, give --parallel; or check --cell, --current-unit and --time-unit"
            log.warning("%s: %.3g times the cell's capacity flows one way. %s", self.name, ratio, cure)

    def own_roles(self) -> list[str]:
        """Return the roles of the readings that have a column of their own, and are not just one cell's."""
        layout = self._layout
        roles = [role for role in (*READINGS, *self._scaling.extremes) if role in layout.columns]
        return [role for role in roles if layout.columns[role] not in layout.cell_temperatures]

    def columns_used(self) -> dict[str, str]:
        """Return each role's heading, and the unit that it is read in."""
        layout = self._layout
        roles = [role for role in ("time", *READINGS, *self._scaling.extremes) if role in layout.columns]
        used = {role: f"{layout.name(role)}, in {self.units[role]}" for role in roles}
        if "discharge current" in layout.columns:
            used["current"] = (
                f"{layout.name('current')} less {layout.name('discharge current')}, in {self.units['current']}"
            )
        if "mode" in layout.columns and layout.name("mode") == self.sign_column:
            used["mode"] = self.sign_column
        return used | ({"counter": self.counter.name.replace("'", "")} if self.counter else {})


def _unit_for(kind: str, unit: str, ratio: float | None) -> str | None:
    """Return the unit that is about `ratio` times as large as `unit`, if there is one."""
    sizes = UNITS[kind]
    return next((x for x, size in sizes.items() if x != unit and 0.8 < (ratio or 0) * sizes[unit] / size < 1.25), None)
