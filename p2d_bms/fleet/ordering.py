"""The order of a vehicle's files, and where each lies on the vehicle's clock."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from itertools import islice, pairwise, starmap
from statistics import median
from typing import Any

from p2d_bms.constants import DAY
from p2d_bms.fleet.ledger import digest
from p2d_bms.logs.reader import Log

_FRESH_CLOCK_S = 600.0  # a file whose first time is below this may count time from its own start
_FIRST_ROWS = 100  # a file's usual interval is the median over so many rows
_DATE_ROUNDING_S = 2.0  # two files whose clocks are this close, by their dates, have one clock
_DATE_STEP_S = 3700.0  # dates may step by this much against a clock that runs on, as when summer time ends

# What is known of a file: its name, its signature, the fields of `times`, and those that `in_order` adds.
Entry = dict[str, Any]


def times(source: Log) -> Entry:
    """Return what `in_order` needs to know of a log."""
    samples = list(islice(source.samples(), _FIRST_ROWS))
    intervals = [b.time_s - a.time_s for a, b in pairwise(samples) if b.time_s > a.time_s]
    return {
        "origin_s": source.origin_s,
        "first_s": float(source.first_s),
        "duration_s": source.summary["duration_s"],
        "began_s": source.began_s,
        "head": digest(*samples[:3]),
        "early_s": min(source.summary["duration_s"], 2.5 * median(intervals or [0.0])),
    }


def in_order(entries: Collection[Entry]) -> list[Entry]:
    """Sort the files, and add three fields to each.

    `shift_s` takes its times to the vehicle's clock. `restarts` says that its own clock started again, so that the time
    before it is a gap. `clock` is None, unless that time is unknown; it is then the epoch of the file's samples.
    """
    if entries and all(entry.get("began_s") is not None for entry in entries):
        by_date = _from_the_first(list(_by_dates(entries)))
        if not any(starmap(_dates_mislead, pairwise(by_date))):
            return by_date
    by_time = _from_the_first([entry | {"shift_s": entry["origin_s"], "restarts": False} for entry in entries])
    if not any(starmap(_have_own_clocks, pairwise(by_time))):
        return by_time
    dated = are_dated(entries)
    by_time.sort(key=lambda x: (x.get("began_s", -math.inf) if dated else 0.0, x["name"]))
    return [entry | {"clock": entry["name"], "shift_s": 0.0} for entry in by_time]


def are_dated(entries: Collection[Entry]) -> bool:
    """Whether the files have dates. Deleted ones that only progress of format 1 knows are taken to be the oldest."""
    return all(entry.get("began_s", -math.inf) is not None for entry in entries)


def end_s(entry: Entry) -> float:
    """Return the time of an ordered file's last row. Progress of format 1 has only that of the first."""
    return entry["shift_s"] + entry["first_s"] + entry.get("duration_s", 0.0)


def _from_the_first(entries: list[Entry]) -> list[Entry]:
    entries.sort(key=lambda x: (x["shift_s"] + x["first_s"], x["name"]))
    return [entry | {"shift_s": entry["shift_s"] - entries[0]["shift_s"], "clock": None} for entry in entries]


def _by_dates(entries: Collection[Entry]) -> Iterator[Entry]:
    """Shift each file by what its date says, unless its time column carries on from the file before."""
    dated, added_s = sorted(entries, key=lambda x: (x["began_s"], x["name"])), 0.0
    for before, entry in pairwise([dated[0], *dated]):
        step_s = (entry["began_s"] - before["began_s"]) - (_start_s(entry) - _start_s(before))
        has_time_of_day = before["began_s"] % DAY or entry["began_s"] % DAY
        allowed_s = _DATE_STEP_S if has_time_of_day else DAY
        restarts = abs(step_s) > (allowed_s if _runs_on(before, entry) else _DATE_ROUNDING_S)
        added_s += step_s * restarts
        yield entry | {"shift_s": entry["origin_s"] + added_s, "restarts": restarts}


def _start_s(entry: Entry) -> float:
    return entry["origin_s"] + entry["first_s"]


def _runs_on(*pair: Entry) -> bool:
    """Whether, by their time columns, one of two files follows the other on a clock that has not started again."""
    first, second = sorted(pair, key=_start_s)
    return _start_s(first) >= 0 and _start_s(second) >= max(_start_s(first) + first["duration_s"], _FRESH_CLOCK_S)


def _dates_mislead(first: Entry, second: Entry) -> bool:
    """Whether the dates make two different recordings overlap, as they may if they lack the time of day."""
    overlap_s = end_s(first) - (second["shift_s"] + second["first_s"])
    return overlap_s > _DATE_ROUNDING_S and abs(_start_s(second)) < _FRESH_CLOCK_S and first["head"] != second["head"]


def _have_own_clocks(first: Entry, second: Entry) -> bool:
    """Whether two files each count time from their own start: both begin near zero, but with different rows."""
    return (
        abs(_start_s(first)) < _FRESH_CLOCK_S
        and _start_s(second) - _start_s(first) < first["early_s"]
        and first["head"] != second["head"]
    )
