"""What `watch` shows on a terminal: the daemon's state, a row for each id, and the latest events."""

from __future__ import annotations

import time

from rich.console import Console
from rich.text import Text

from p2d_bms.cli.estimates import estimate_table
from p2d_bms.cli.terminal import one_line, shortened
from p2d_bms.constants import DAY, HOUR
from p2d_bms.daemon.board import Board

_SHOWN_EVENTS = 5
_EVENT_ID_WIDTH = 20
_LEGEND = "± is 1 σ. Limits: -discharge +charge. Plating begins below 0 mV."


class Screen(Board):
    def __init__(self, endpoint: str, only_id: str | None) -> None:
        super().__init__(only_id)
        self._endpoint = endpoint

    def lines(self, console: Console, now: float, connected: bool | None, quit_key: str | None) -> list[Text]:
        """Return lines that fit the console. `connected` is None while the daemon is first awaited."""
        width, height = console.size
        stale = {
            name: f"STALE {_age(now - stream.heard_at)}"
            for name, stream in self.rows.items()
            if not connected or stream.is_stale(now)
        }
        room = height - 2  # less the first and the last line
        events = self._event_lines(console, min(_SHOWN_EVENTS, room // 3 - 1), 1)
        estimates = [self.rows[name].estimate for name in sorted(self.rows)]
        table = estimate_table(estimates, width, max(room - len(events), 1), stale)
        if not estimates and connected:
            named = "" if self.only_id is None else f" for id '{one_line(self.only_id)}'"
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
        clock, endpoint, ids = time.strftime("%H:%M:%S"), one_line(self._endpoint), len(self.rows)
        if connected is None:
            return Text(f"{clock}  Connecting to {endpoint}")
        if not connected:
            old = "These values are old. " * bool(ids)
            return Text(f"{clock}  NO DAEMON. {old}Waiting for one at {endpoint}", "bold red")
        counts = f"{ids} id{'s' * (ids != 1)}" + f", {stale} stale" * bool(stale)
        count = sum(n for name, n in self.status.get("waiting", {}).items() if self.only_id in (None, name))
        waiting = f", {count} sample(s) waiting for a compilation" * bool(count)
        return Text(f"{clock}  {counts}{waiting}, from {endpoint}")

    def _event_lines(self, console: Console, most: int, lines_each: int) -> list[Text]:
        """Return a heading and the latest events, the newest first, each cut to so many lines."""
        if not self.event_count or most < 1:
            return []
        shown = self.latest_events(most)
        earlier = self.event_count - sum(event.repeats for event in shown)
        lines = [Text(), Text("Latest events" + f" ({earlier} more are not shown)" * bool(earlier), "bold")]
        for event in shown:
            name = shortened(one_line(event.id), _EVENT_ID_WIDTH)
            repeats, refused = f" ×{event.repeats}" * (event.repeats > 1), "sample refused: " * event.refused
            text = Text.assemble(
                f"{name}: ", (one_line(event.kind) + repeats, "yellow"), f": {refused}{one_line(event.message)}"
            )
            margin = time.strftime("%H:%M:%S  ", time.localtime(event.unix_s))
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
