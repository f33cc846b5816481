"""What a subscriber knows of a daemon: each id's latest estimate, whether that is stale, and the recent events.

`watch` shows this on a terminal and on the live page. Each `now` is a time on the monotonic clock.
"""

from __future__ import annotations

import time
from collections import deque
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any, NamedTuple

GONE_S = 3.5  # the daemon counts as gone after this long, which is three missed status messages
_STALE_S = 5.0  # an id is not stale until it has been quiet for this long
_STALE_INTERVALS = 3  # and has missed this many of its usual samples
_KEPT_EVENTS = 4096  # pairs of an id and a kind whose repeats are still counted


@dataclass
class Row:
    estimate: dict[str, Any]  # the last that we received, or else the status's few fields of it
    heard_at: float  # when the daemon last had a sample, or when it resumed the id if we know of no sample
    intervals: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    is_silent: bool = False  # the daemon has said so
    is_resumed: bool = False  # the estimate comes from a checkpoint, and no sample has come since

    def is_stale(self, now: float) -> bool:
        is_overdue = now - self.heard_at > max(_STALE_S, _STALE_INTERVALS * median_low(self.intervals or [0.0]))
        return self.is_silent or self.is_resumed or is_overdue


class LatestEvent(NamedTuple):
    """The latest of one id's events of one kind."""

    id: str
    kind: str
    message: str
    refused: bool
    unix_s: float
    repeats: int


class Board:
    def __init__(self, only_id: str | None) -> None:
        self.only_id = only_id
        self.status: dict[str, Any] = {}
        self.rows: dict[str, Row] = {}
        self.event_count = 0
        self._events: dict[tuple[str, str], LatestEvent] = {}  # by id and kind, with the latest last

    def take(self, kind: str, message: dict[str, Any], now: float) -> None:
        """Take a message as `Client.receive` gives it."""
        if kind == "estimate":
            self._heard(message, now)
        elif kind == "event":
            self._take_event(message)
        elif kind == "status":
            self._take_status(message, now)

    def latest_events(self, most: int) -> list[LatestEvent]:
        """Return the newest first."""
        return list(self._events.values())[: -most - 1 : -1]

    def _heard(self, estimate: dict[str, Any], at: float) -> None:
        if row := self.rows.get(estimate["id"]):
            row.intervals.append(at - row.heard_at)
            row.estimate, row.heard_at, row.is_silent, row.is_resumed = estimate, at, False, False
        else:
            self.rows[estimate["id"]] = Row(estimate, at)

    def _take_event(self, event: dict[str, Any]) -> None:
        key = event["id"], event["kind"]
        repeats = self._events.pop(key).repeats if key in self._events else 0
        self._events[key] = LatestEvent(*key, event["message"], event["refused"], time.time(), repeats + 1)
        self.event_count += 1
        if len(self._events) > _KEPT_EVENTS:
            del self._events[next(iter(self._events))]
        if event["kind"] == "silent" and event["id"] in self.rows:
            self.rows[event["id"]].is_silent = True

    def _take_status(self, status: dict[str, Any], now: float) -> None:
        """Learn of the ids that are quiet, of estimates that we missed, and of ids that the daemon has dropped."""
        known = {name: x for name, x in status["ids"].items() if self.only_id in (None, name)}
        self.status, self.rows = status, {name: row for name, row in self.rows.items() if name in known}
        for name, fields in known.items():
            # A daemon that has restarted counts ages from its start, so an estimate that we know keeps its own age.
            if name not in self.rows or self.rows[name].estimate["time_s"] != fields["time_s"]:
                self._heard(fields | {"id": name}, now - fields["age_s"])
            self.rows[name].is_resumed = fields.get("resumed", False)
