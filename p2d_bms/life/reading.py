"""From a command's files, folders and patterns to each cell's ageing. Long tables are thinned as they are read."""

from __future__ import annotations

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.life import assembly
from p2d_bms.life.ageing import AXES, MODES, PEAKS, Ageing, Columns, joined, selected
from p2d_bms.life.options import Extremes
from p2d_bms.life.table import AgeingTable
from p2d_bms.life.usage import Usage, summed
from p2d_bms.logs.formats.archives import NO_LOG

log = logging.getLogger(__name__)

_ROWS_OF_A_PART = 16, 4096  # the fewest and the most rows that are kept of one cell in one file
_ROWS_IN_ALL = 2_000_000  # many files share about this many
_ONLY_FOR_USAGE = ("current_a", "voltage_v", "soc", "temperature_c", "temperature_max_c", "imbalance", "flags")
_NO_CELLS = ("total", "sum", "mean", "average")  # the names of the rows that a spreadsheet adds under its data
_LISTED_CELLS = 5  # the most that a warning names
_RESULTS = re.compile(r"(\.\w+)?\.estimates\.\w+$")


class _Part:
    """One cell's rows in one file: every so many of them with the peaks between, and the last."""

    def __init__(self, most: int, usage: Usage | None) -> None:
        self.usage, self._most = usage, most
        self._stride, self._seen = 1, 0
        self._kept: list[Columns] = []

    def add(self, rows: Columns) -> None:
        if self.usage:
            rows = {key: x for key, x in self.usage.add(rows).items() if key not in _ONLY_FOR_USAGE}
        count, held = len(rows["soh"]), sum(len(part["soh"]) for part in self._kept)
        plotted = {key: rows[key] for key in ("resistance_growth", *MODES) if key in rows} | {"soh": _health(rows)}
        rows = rows | {key + suffix: values for key, values in plotted.items() for suffix in PEAKS}
        firsts = np.append(np.arange(held), held + np.arange(-self._seen % self._stride, count, self._stride))
        kept = _thinned(joined([*self._kept, rows]), firsts)
        while len(kept["soh"]) > self._most:
            kept, self._stride = _thinned(kept, np.arange(0, len(kept["soh"]), 2)), 2 * self._stride
        self._kept, self._seen, self._last = [kept], self._seen + count, selected(rows, np.array([-1]))

    def rows(self) -> Columns:
        rows = joined(self._kept + [self._last] * bool((self._seen - 1) % self._stride))
        steps = [np.diff(rows[axis]) for axis in AXES if axis in rows]
        if self._stride == 1 or any((x > 0).any() and (x < 0).any() for x in steps):  # shuffled rows span all ages
            return {key: x for key, x in rows.items() if not key.endswith(tuple(PEAKS))}
        return rows | {f"soh{suffix}": rows[f"soh{suffix}"] / _health(rows) for suffix in PEAKS}


def _health(rows: Columns) -> np.ndarray:
    return np.where(np.isnan(rows["soh"]), rows.get("capacity_ah", np.nan), rows["soh"])


def _thinned(rows: Columns, firsts: np.ndarray) -> Columns:
    """Keep these rows. Each takes over the peaks of the rows up to the next."""
    peaks = {key: f.reduceat(rows[key], firsts) for end, f in PEAKS.items() for key in rows if key.endswith(end)}
    return selected(rows, firsts) | peaks


def find_tables(given: Sequence[str]) -> list[Path]:
    """Expand folders and patterns. Of a folder that holds results of `replay`, only those are taken."""
    found: list[Path] = []
    for text in given:
        matches = [text] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))
        if not matches:
            raise InputError(f"there is no file '{text}'")
        for path in map(Path, matches):
            found += _within(path) if path.is_dir() else [path]
    return list({path.resolve(): path for path in found}.values())


def _within(folder: Path) -> list[Path]:
    files = [
        x for x in sorted(folder.rglob("*")) if x.is_file() and not NO_LOG.search(x.relative_to(folder).as_posix())
    ]
    if not files:
        raise InputError(f"no table is in '{folder}'")
    return [path for path in files if _RESULTS.search(path.name)] or files


def read_ageing(
    paths: Sequence[Path], extremes: Extremes, new_ah: float | None = None, sheet: str | None = None
) -> dict[str, Ageing]:
    """A cell without a name takes its file's. Rows of one name are one cell, in whichever files they are."""
    most = int(np.clip(_ROWS_IN_ALL // len(paths), *_ROWS_OF_A_PART))
    stems = [_RESULTS.sub("", path.name) if _RESULTS.search(path.name) else path.stem for path in paths]
    are_distinct = len(set(stems)) == len(stems)
    parts: dict[str, list[_Part]] = defaultdict(list)
    for path, stem in zip(paths, stems, strict=True):
        with _about(str(path)):
            for name, part in _parts(path, sheet, most, extremes).items():
                parts[name or (stem if are_distinct else str(path))].append(part)
    cells = {}
    for name, own in parts.items():
        with _about(name):
            cells[name] = _assembled(name, own, new_ah)
    has_capacities = any("capacity_ah" in cell.columns and not cell.usage for cell in cells.values())
    if new_ah and not has_capacities:
        log.warning("--capacity is not used, since every table gives the SOH itself")
    elif has_capacities and not new_ah:
        log.info("SOH is against each cell's first capacity. If the cells were not new then, give --capacity")
    return cells


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def _parts(path: Path, sheet: str | None, most: int, extremes: Extremes) -> dict[str, _Part]:
    table = AgeingTable(path, sheet)
    parts: dict[str, _Part] = defaultdict(lambda: _Part(most, Usage(extremes) if table.is_results else None))
    left_out, named = 0, set()
    for names, rows in table.runs():
        health = _health(rows)
        axes = ["days"] if table.is_results else [axis for axis in AXES if axis in rows]
        has_age = np.any([np.isfinite(rows[axis]) for axis in axes], axis=0)
        usable = np.flatnonzero(has_age & (health > 0))
        left_out += np.sum(np.isfinite(health)) - len(usable)
        named.update(names.tolist())
        places: dict[str, list[int]] = defaultdict(list)
        for place, name in zip(usable.tolist(), names[usable].tolist(), strict=True):
            places[name].append(place)
        for name, own in places.items():
            if name.casefold() not in _NO_CELLS:
                parts[name].add(selected(rows, np.array(own)))
    if not parts:
        raise InputError(f"no row under its header has both an age and a positive '{table.health_heading}'")
    if left_out:
        log.warning("%s: rows that lack an age or a positive SOH or capacity are left out: %d", path, left_out)
    if absent := sorted(name for name in named - parts.keys() if name and name.casefold() not in _NO_CELLS):
        listed = ", ".join(repr(name[:40]) for name in absent[:_LISTED_CELLS]) + ", ..." * (len(absent) > _LISTED_CELLS)
        log.warning("%s: no row has both an age and an SOH or capacity for %s", path, listed)
    return parts


def _assembled(name: str, parts: list[_Part], new_ah: float | None) -> Ageing:
    rows, totals = [part.rows() for part in parts], [part.usage.totals for part in parts if part.usage]
    if 0 < len(totals) < len(parts):
        raise InputError("it is both in results of `replay` and in a plain table; give it another name in one of them")
    columns = assembly.from_results(name, rows) if totals else assembly.from_measurements(name, rows, new_ah)
    if "days" in columns:
        columns["days"] -= np.fmin.reduce(columns["days"])
    return Ageing(columns, summed(totals) if totals else None)
