"""From a log to the one cell that a fit sees. For a string, that is its median cell."""

from __future__ import annotations

import logging
import warnings
from typing import NamedTuple

import numpy as np

from p2d_bms.cells.cell import Cell
from p2d_bms.constants import TEMPERATURE_RANGE_C
from p2d_bms.errors import InputError
from p2d_bms.fitting.data import SAME_V, Series
from p2d_bms.logs.reader import Log

log = logging.getLogger(__name__)

_CELL_V = (0.5, 5.5)  # the range of plausible cell voltages
_ANODE_V = (-5.0, 5.0)  # the range of an anode's potential against any reference electrode
_BLOCK_ROWS = 150  # the rows over which each cell's offset from the median is taken to be constant
_STEADY = 0.03  # a current or its change is negligible below this fraction of the largest current
_UNCLOSED = 0.12  # over a closed cycle, charge in and out may differ by this fraction before the sensor is blamed


class Source(NamedTuple):
    series: Series
    resumes_s: np.ndarray  # the time of the first row after each hole in which anything may have flowed
    is_of_a_pack: bool
    has_wrong_sign: bool = False


def read(source: Log, start: Cell | None = None) -> Source:
    """The starting cell's voltage serves to suggest the number in series, if the log is a pack's."""
    source.require_cell_voltage(start)
    parts, resumes, typical = [], [], _Typical(source.cells)
    for rows, follows_hole in source.runs(source.has_blind_holes):
        volts, celsius = _within(rows.voltage_v, _CELL_V), _within(rows.temperature_c, TEMPERATURE_RANGE_C)
        if source.cells:
            volts = typical.voltage(_within(rows.cell_voltages_v, _CELL_V))
        if rows.cell_temperatures_c.size:
            celsius = _median(_within(rows.cell_temperatures_c, TEMPERATURE_RANGE_C))
        ambient_c, anode_v = _within(rows.ambient_c, TEMPERATURE_RANGE_C), _within(rows.anode_potential_v, _ANODE_V)
        parts.append([rows.time_s, rows.current_a, volts, celsius, ambient_c, anode_v])
        resumes.append(rows.time_s[follows_hole])
    series, resumes_s = Series(source.name, *np.hstack(parts)), np.concatenate(resumes)
    if np.isfinite(series.voltage_v).sum() < 10 or not series.charge_ah.any():
        raise InputError(f"{source.path}: a fit needs a log with voltage, and with current")
    if source.cells:
        log.info("%s: a string of %d cells; the typical one is fitted", source.name, source.cells)
        series = _filled(series)
    return Source(series if len(resumes_s) else _closed(series), resumes_s, bool(source.cells), source.has_wrong_sign)


def _within(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return np.where((values > ends[0]) & (values < ends[1]), values, np.nan)


def _median(values: np.ndarray, axis: int = 1) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of rows without a value
        return np.nanmedian(values, axis)


class _Typical:
    """The median cell's voltage. Cells may be read in turn, so only a reading that has changed counts as new."""

    def __init__(self, cells: int) -> None:
        self._last = np.full((1, cells), np.nan)

    def voltage(self, cells: np.ndarray) -> np.ndarray:
        return np.concatenate([self._of_block(x) for x in np.array_split(cells, -(-len(cells) // _BLOCK_ROWS))])

    def _of_block(self, cells: np.ndarray) -> np.ndarray:
        both = np.vstack([self._last, cells])
        held = np.take_along_axis(both, np.maximum.accumulate(np.arange(len(both))[:, None] * np.isfinite(both)), 0)
        is_new, self._last = np.isfinite(cells) & (cells != held[:-1]), held[-1:]
        middle = _median(held[1:])
        from_the_new = _median(np.where(is_new, cells - _median(held[1:] - middle[:, None], 0), np.nan))
        return np.where(is_new.mean(axis=1) > 0.5, middle, from_the_new)


def _filled(series: Series) -> Series:
    """Fill in missing voltages by linear interpolation, where the current is steady between two new readings."""
    known, rows, current = np.isfinite(series.voltage_v), np.arange(len(series.time_s)), series.current_a
    before = np.maximum.accumulate(rows * known)
    after = np.minimum.accumulate(np.where(known, rows, rows[-1])[::-1])[::-1]
    steady = np.abs(current - current[[before, after]]).max(axis=0) < _STEADY * np.abs(current).max()
    between = np.interp(series.time_s, series.time_s[known], series.voltage_v[known])
    return series._replace(voltage_v=np.where(steady & ~known, between, series.voltage_v))


def _closed(series: Series) -> Series:
    """Scale the charging current if a closed cycle does not balance.

    A log that starts at rest when full and returns to the same voltage must have taken in as much charge as it gave.
    """
    volts, moved = series.voltage_v[np.isfinite(series.voltage_v)], np.diff(series.charge_ah)
    given, taken = -moved[moved < 0].sum(), moved[moved > 0].sum()
    rests = np.abs(series.current_a[[0, -1]]).max() < _STEADY * np.abs(series.current_a).max()
    is_full = volts[0] > volts.max() - SAME_V  # on a plateau, equal voltages do not mean equal SOC
    returns = rests and is_full and abs(volts[-1] - volts[0]) < SAME_V < np.ptp(volts) / 10
    if not (returns and _UNCLOSED * given < abs(taken - given) < given):
        return series
    log.warning(
        "%s ends at the voltage where it began, yet counts %.4g Ah out and %.4g Ah in. The current's sensor is off: "
        "the charge is scaled to the discharge, and the capacity may be wrong by as much",
        series.name,
        given,
        taken,
    )
    return series._replace(current_a=np.where(series.current_a > 0, given / taken, 1.0) * series.current_a)
