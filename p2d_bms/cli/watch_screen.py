"""What `watch` shows on a terminal: the daemon's state, a row for each id, and the latest events."""

from __future__ import annotations

import time
from collections import deque
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any, NamedTuple

from rich.console import Console
from rich.text import Text

from p2d_bms.cli.estimates import estimate_table
from p2d_bms.cli.options import SILENCE_S
from p2d_bms.cli.terminal import one_line, shortened
from p2d_bms.constants import DAY, HOUR

_SHOWN_EVENTS = 5
_KEPT_EVENTS = 4096  # pairs of an id and a kind whose repeats are still counted
_EVENT_ID_WIDTH = 20
_STALE_INTERVALS = 3  # an id is not stale until it has missed this many of its usual samples
_LEGEND = "± is 1 σ. Limits: -discharge +charge. Plating begins below 0 mV."


@dataclass
class _Stream:
    estimate: dict[str, Any]  # the last that we received, or else the status's few fields of it
    heard_at: float  # when the daemon last had a sample, on our monotonic clock
    intervals: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    is_silent: bool = False  # the daemon has said so

    def is_stale(self, now: float) -> bool:
        usual_s = median_low(self.intervals or [0.0])
        return self.is_silent or now - self.heard_at > max(SILENCE_S, _STALE_INTERVALS * usual_s)


class _Event(NamedTuple):
    """The latest of one id's events of one kind."""

    clock: str
    message: str
    refused: bool
    repeats: int


class Screen:
    """Takes the daemon's messages. Each `now` is a time on the monotonic clock."""

    def __init__(self, endpoint: str, only_id: str | None) -> None:
        self._endpoint, self._only_id = endpoint, only_id
        self._streams: dict[str, _Stream] = {}
        self._events: dict[tuple[str, str], _Event] = {}  # by id and kind, with the latest last
        self._event_count = 0
        self._waiting = 0

    def take(self, kind: str, message: dict[str, Any], now: float) -> None:
        if kind == "estimate":
            self._heard(message, now)
        elif kind == "event":
            self._take_event(message)
        elif kind == "status":
            self._take_status(message, now)

    def _heard(self, estimate: dict[str, Any], at: float) -> None:
        if stream := self._streams.get(estimate["id"]):
            stream.intervals.append(at - stream.heard_at)
            stream.estimate, stream.heard_at, stream.is_silent = estimate, at, False
        else:
            self._streams[estimate["id"]] = _Stream(estimate, at)

    def _take_event(self, event: dict[str, Any]) -> None:
        key = event["id"], event["kind"]
        repeats = self._events.pop(key).repeats if key in self._events else 0
        self._events[key] = _Event(time.strftime("%H:%M:%S"), event["message"], event["refused"], repeats + 1)
        self._event_count += 1
        if len(self._events) > _KEPT_EVENTS:
            del self._events[next(iter(self._events))]
        if event["kind"] == "silent" and event["id"] in self._streams:
            self._streams[event["id"]].is_silent = True

    def _take_status(self, status: dict[str, Any], now: float) -> None:
        """Learn of the ids that are quiet, of estimates that we missed, and of ids that the daemon has dropped."""
        known = {name: x for name, x in status["ids"].items() if self._only_id in (None, name)}
        self._streams = {name: stream for name, stream in self._streams.items() if name in known}
        for name, fields in known.items():
            # A daemon that has restarted counts ages from its start, so an estimate that we know keeps its own age.
            if name not in self._streams or self._streams[name].estimate["time_s"] != fields["time_s"]:
                self._heard(fields | {"id": name}, now - fields["age_s"])
        self._waiting = sum(n for name, n in status.get("waiting", {}).items() if self._only_id in (None, name))

    def lines(self, console: Console, now: float, connected: bool | None, quit_key: str | None) -> list[Text]:
        """Return lines that fit the console. `connected` is None while the daemon is first awaited."""
        width, height = console.size
        stale = {
            name: f"STALE {_age(now - stream.heard_at)}"
            for name, stream in self._streams.items()
            if not connected or stream.is_stale(now)
        }
        room = height - 2  # less the first and the last line
        events = self._event_lines(console, min(_SHOWN_EVENTS, room // 3 - 1), 1)
        estimates = [self._streams[name].estimate for name in sorted(self._streams)]
        table = estimate_table(estimates, width, max(room - len(events), 1), stale)
        if not estimates and connected:
            named = "" if self._only_id is None else f" for id '{one_line(self._only_id)}'"
            table.append(Text(f"No estimate{named} yet: the next sample brings one.", "dim"))
        longer = (self._event_lines(console, _SHOWN_EVENTS, each) for each in (3, 2, 1))
        events = next((lines for lines in longer if len(table) + len(lines) <= room), events)
        legend = Text(f"{quit_key} quits. {_LEGEND}" if quit_key else _LEGEND, "dim")
        lines = [self._headline(connected, len(stale)), *table, *events, legend][:height]
        for line in lines:
            line.rstrip()
            line.truncate(width, overflow="ellipsis")
        return lines

    def _headline(self, connected: bool | None, stale: int) -> Text:
        clock, endpoint, ids = time.strftime("%H:%M:%S"), one_line(self._endpoint), len(self._streams)
        if connected is None:
            return Text(f"{clock}  Connecting to {endpoint}")
        if not connected:
            old = "These values are old. " * bool(ids)
            return Text(f"{clock}  NO DAEMON. {old}Waiting for one at {endpoint}", "bold red")
        counts = f"{ids} id{'s' * (ids != 1)}" + f", {stale} stale" * bool(stale)
        waiting = f", {self._waiting} sample(s) waiting for a compilation" * bool(self._waiting)
        return Text(f"{clock}  {counts}{waiting}, from {endpoint}")

    def _event_lines(self, console: Console, most: int, lines_each: int) -> list[Text]:
        """Return a heading and the latest events, the newest first, each cut to so many lines."""
        if not self._events or most < 1:
            return []
        shown = list(self._events.items())[: -most - 1 : -1]
        earlier = self._event_count - sum(event.repeats for _, event in shown)
        lines = [Text(), Text("Latest events" + f" ({earlier} more are not shown)" * bool(earlier), "bold")]
        for (stream_id, kind), event in shown:
            name = shortened(one_line(stream_id), _EVENT_ID_WIDTH)
            repeats, refused = f" ×{event.repeats}" * (event.repeats > 1), "sample refused: " * event.refused
            text = Text.assemble(
                f"{name}: ", (one_line(kind) + repeats, "yellow"), f": {refused}{one_line(event.message)}"
            )
            margin = f"{event.clock}  "
            parts = text.wrap(console, max(console.width - len(margin), 2))
            for k, part in enumerate(parts[:lines_each]):
                part.rstrip()
                is_cut = k + 1 == lines_each < len(parts)
                lines.append(Text.assemble((margin if k == 0 else " " * len(margin), "dim"), part, "…" * is_cut))
        return lines


def _age(seconds: float) -> str:
    units = ((DAY, "d"), (HOUR, "h"), (60, "min"))
    unit_s, name = next((unit for unit in units if seconds >= 1.65 * unit[0]), (1, "s"))  # at most two digits
    return f"{seconds / unit_s:.0f} {name}"
