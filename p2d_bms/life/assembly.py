"""Making one history of a cell's rows: in order of age, with SOH as a fraction. What cannot be so is refused."""

from __future__ import annotations

import logging

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.life.ageing import AXES, Columns, joined, selected
from p2d_bms.life.options import SOH_RANGE

log = logging.getLogger(__name__)

_ROUGHER = 1.5  # rows that are this much rougher once sorted were in order already, under a counter that restarted
_ONE_AGE_SPREAD = 0.02  # readings at one age that differ by more than this are hardly of one cell
_SUSPECT_DROP = 0.1  # a first capacity is doubted if the second is this share lower, and the fade then slows
_SLOWER = 8.0  # by this factor
_UNIT_JUMP = 100.0  # a lasting fall of capacity by this factor is more like a change of unit than like ageing
_HEADINGS = {"cycles": "cycles", "days": "time"}


def from_results(name: str, parts: list[Columns]) -> Columns:
    """Join the results of successive replays. A clock or a count that began afresh goes on from the file before."""
    by_time = sorted(parts, key=lambda part: part["days"][0])
    if len({part["days"][0] for part in parts}) < len(parts):
        log.warning("%s: its files begin at the same time, so they are taken one after the other, as given", name)
        by_time = parts
    ends = dict.fromkeys(AXES, -np.inf)
    for part in by_time:
        for axis in AXES:
            part[axis] = part[axis] + np.fmax(ends[axis] - part[axis][0], 0.0)
            ends[axis] = part[axis][-1]
    return joined(by_time)


def from_measurements(name: str, parts: list[Columns], new_ah: float | None) -> Columns:
    rows = joined([_in_fractions(part) for part in parts])
    if np.any(rows.get("soh_std", 0.0) < 0):
        raise InputError("its soh_std is negative, but a standard deviation cannot be")
    is_capacity = np.isnan(rows["soh"])
    if is_capacity.any() and not is_capacity.all() and not new_ah:
        raise InputError("some of its files have soh and others capacity_ah; give the new cell's with --capacity")
    if is_capacity.any():
        rows["soh"] = np.where(
            is_capacity, rows["capacity_ah"] / (new_ah or np.nanmax(rows["capacity_ah"])), rows["soh"]
        )
    rows = _in_order(name, rows)
    if is_capacity.any() and not new_ah:
        rows["soh"] /= _first_whole(rows["soh"])
        _check_against_first(name, rows["soh"], rows["capacity_ah"])
    elif is_capacity.any() and not SOH_RANGE[0] <= np.median(rows["soh"]) <= SOH_RANGE[1]:
        raise InputError(f"its capacities are about {np.median(rows['soh']):.3g} times --capacity; give both in Ah")
    if is_capacity.all():
        _check_one_unit(name, rows["capacity_ah"])
    for axis in AXES:
        if axis in rows and np.isnan(rows[axis][-1]) and np.isfinite(rows[axis]).any():
            log.warning(
                "%s: its last row has no %s, so the %s left count from an earlier row", name, _HEADINGS[axis], axis
            )
    return rows


def _check_against_first(name: str, soh: np.ndarray, capacities: np.ndarray) -> None:
    """Every SOH is against the first capacity, so an error in that one cannot be passed over as an outlier."""
    if np.quantile(soh, 0.75, method="lower") > SOH_RANGE[1]:
        raise InputError(
            f"its capacity rises from {capacities[0]:g} to {capacities.max():g} Ah. Give it all in one unit, "
            "and the new cell's with --capacity"
        )
    drops = -np.diff(soh[:5])
    if len(drops) > 1 and drops[0] > max(_SUSPECT_DROP, _SLOWER * np.median(np.abs(drops[1:]))):
        log.warning(
            "%s: SOH is against its first capacity, %g Ah, which is far above the next, %g Ah. "
            "If the first is wrong, remove it",
            name,
            *capacities[:2],
        )


def _check_one_unit(name: str, capacities: np.ndarray) -> None:
    highest_since = np.maximum.accumulate(capacities[::-1])[::-1]
    if len(falls := np.flatnonzero(highest_since[:-2] > _UNIT_JUMP * highest_since[1:-1])):
        log.warning(
            "%s: its capacity falls from %g to %g Ah and stays there. Unless the cell failed, give it all in one unit",
            name,
            *highest_since[falls[0] : falls[0] + 2],
        )


def _first_whole(capacities: np.ndarray) -> float:
    """Return the first capacity, passing over a first cycle that began partly discharged."""
    return float(capacities[np.argmax(capacities > (1 - _ONE_AGE_SPREAD) * np.median(capacities[:3]))])


def _in_fractions(part: Columns) -> Columns:
    soh, (least, most) = part["soh"], SOH_RANGE
    if np.isnan(soh).all():
        return part
    highest = np.nanquantile(soh, 0.9)
    if highest <= most and np.nanmax(soh) < 100 * least:
        return part
    if 100 * least <= highest <= 100 * most and not np.any((least <= soh) & (soh <= most)):
        return part | {key: part[key] / 100 for key in ("soh", "soh_std") if key in part}
    raise InputError(
        f"its soh runs from {np.nanmin(soh):g} to {np.nanmax(soh):g}. Give it all as fractions or all in percent, "
        "or name a column of capacities capacity_ah"
    )


def _in_order(name: str, rows: Columns) -> Columns:
    """Sort the rows by age, unless that would shuffle two cells, or two tests of one cell, into each other."""
    axes = sorted((axis for axis in AXES if axis in rows), key=lambda axis: np.isfinite(rows[axis]).sum())
    order = np.lexsort([*(rows[axis] for axis in axes[:-1]), _filled(rows[axes[-1]], rows[axes[0]])])
    result = selected(rows, order)
    is_rougher = _roughness(result["soh"]) > _ROUGHER * _roughness(rows["soh"]) + _ONE_AGE_SPREAD
    for axis in reversed(axes):
        ages = (rows if is_rougher else result)[axis]
        ages = ages[np.isfinite(ages)]
        if len(falls := np.flatnonzero(np.diff(ages) < 0)):
            before, after = ages[falls[0] : falls[0] + 2]
            raise InputError(
                f"its {_HEADINGS[axis]} column is not monotonic: it goes back from {before:.8g} to {after:.8g} {axis}. "
                "Make it count up through the whole life, and give each cell its own name in a column named cell"
            )
    is_repeat = np.all([np.diff(result[axis]) == 0 for axis in axes], axis=0)
    if np.any(is_repeat & (np.abs(np.diff(result["soh"])) > _ONE_AGE_SPREAD)):
        log.warning(
            "%s: unlike readings at one age are averaged; if they are of several cells, add a cell column", name
        )
    return result


def _filled(ages: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Fill the gaps in one kind of age from the other kind, well enough to sort by."""
    has_both = np.isfinite(ages) & np.isfinite(others)
    if not has_both.any():
        return ages
    return np.where(np.isnan(ages), np.interp(others, np.sort(others[has_both]), np.sort(ages[has_both])), ages)


def _roughness(soh: np.ndarray) -> float:
    return float(np.abs(np.diff(soh)).sum())
