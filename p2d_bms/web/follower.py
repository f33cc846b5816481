"""The page's side of the daemon's sockets. Browsers read only what is kept here, so none can delay the daemon."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from p2d_bms.daemon.board import GONE_S, Board
from p2d_bms.daemon.client import Client, NoDaemon
from p2d_bms.errors import InputError
from p2d_bms.web.history import History

_ASK_PERIOD_S = 0.2  # the least time between two `inside` commands, however many browsers are open
_WANTED_S = 3.0  # the inside of a cell is kept up to date for this long after a browser has asked for it
_MOST_WANTED = 32  # and for no more cells than this at a time
_VIEWED_S = 5.0  # the page counts as open for this long after it has asked
_MOST_HISTORIES = 1024  # beyond this, those of ids that the daemon has dropped are forgotten
_RECENT_S = 30.0  # a refusal this recent is taken to be why its id is stale
_EVENTS = 100  # the most that the page lists
_OF_THE_DAEMON = ("uptime_s", "accepted", "refused", "storage_errors")

_Cell = tuple[str, int | None]  # an id, and a cell's number or None for its weakest


@dataclass
class _Inside:
    wanted_at: float
    asked_at: float = 0.0
    reply: dict[str, Any] | None = None
    problem: str | None = None


class Follower:
    """Follows a daemon in two threads: one takes what it publishes, and one asks it for the inside of a cell."""

    def __init__(self, make_client: Callable[[], Client], endpoint: str, only_id: str | None) -> None:
        self._listener, self._asker, self._endpoint = make_client(), make_client(), endpoint
        self._listener.subscribe(only_id, heartbeats=True, readings=True)
        self._board = Board(only_id)
        self._heard_at: float | None = None  # when the daemon last published anything
        self._histories: dict[str, History] = {}
        self._insides: dict[_Cell, _Inside] = {}
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._listen, self._ask)]
        self._viewed_at = -float("inf")  # when a browser last asked, on the monotonic clock

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._threads[0].join()

    def _listen(self) -> None:
        with self._listener:
            while not self._stopping.is_set():
                began = time.monotonic()
                received = self._listener.receive(0.1)
                if time.monotonic() - began > GONE_S:  # this process has been suspended
                    self._listener.discard_waiting()
                elif received:
                    with self._lock:
                        self._take(*received)

    def _take(self, kind: str, message: dict[str, Any]) -> None:
        self._heard_at = now = time.monotonic()
        if kind == "estimate":
            row = self._board.rows.get(message["id"])
            if message["id"] not in self._histories:
                self._histories[message["id"]] = History()
            self._histories[message["id"]].add(message, after_silence=row is None or row.is_stale(now))
        elif kind == "event" and message["kind"] == "reset":
            self._histories.pop(message["id"], None)
        elif kind == "status" and len(self._histories) > _MOST_HISTORIES:
            self._histories = {name: x for name, x in self._histories.items() if name in message["ids"]}
        self._board.take(kind, message, now)

    def _state(self, now: float) -> str:
        return "waiting" if self._heard_at is None else "gone" if now - self._heard_at > GONE_S else "live"

    def _ask(self) -> None:
        with self._asker:
            while not self._stopping.wait(_ASK_PERIOD_S):
                with self._lock:
                    now = time.monotonic()
                    self._insides = {key: x for key, x in self._insides.items() if now - x.wanted_at < _WANTED_S}
                    if self._state(now) != "live" or not self._insides:
                        continue
                    (stream_id, cell), inside = min(self._insides.items(), key=lambda item: item[1].asked_at)
                    inside.asked_at = now
                reply, problem = self._answer(stream_id, cell)
                with self._lock:
                    if reply and reply["instance"] != self._board.status.get("instance", reply["instance"]):
                        reply, problem = None, "--control and --estimates lead to different daemons."
                    inside.reply, inside.problem = reply, problem
                    row = self._board.rows.get(stream_id)
                    if reply and row and row.estimate["time_s"] == reply["estimate"]["time_s"]:
                        row.estimate = reply["estimate"]  # of a quiet id, the status gives only a few fields

    def _answer(self, stream_id: str, cell: int | None) -> tuple[dict[str, Any] | None, str | None]:
        try:
            return self._asker.request("inside", stream_id, cell=cell), None
        except NoDaemon:
            return None, "The daemon's control socket does not answer. Check --control."
        except InputError as error:
            is_older = str(error).startswith("command must be")
            return None, "This daemon is of an earlier release, which can't show it." if is_older else f"{error}."

    def is_viewed(self) -> bool:
        return time.monotonic() - self._viewed_at < _VIEWED_S

    def view(self, stream_id: str | None, cell: int | None, span_s: int) -> dict[str, Any]:
        """Return all that the page shows of the daemon and of one id, by default the first."""
        with self._lock:
            self._viewed_at = now = time.monotonic()
            board, status = self._board, self._board.status
            ids = [
                {"id": name, "age_s": now - row.heard_at, "is_stale": row.is_stale(now), "is_resumed": row.is_resumed}
                | {key: row.estimate[key] for key in ("soc", "flags")}
                for name, row in sorted(board.rows.items())
            ]
            compiling = [name for name in status.get("waiting", {}) if board.only_id in (None, name)]
            stream_id = min(board.rows or compiling, default=None) if stream_id is None else stream_id
            events, since_s = board.latest_events(_EVENTS), time.time() - _RECENT_S
            refusals = (x.message for x in events if x.refused and x.id == stream_id and x.unix_s > since_s)
            daemon = {"state": self._state(now), "silent_s": now - (self._heard_at or now), "endpoint": self._endpoint}
            view: dict[str, Any] = {
                "daemon": daemon | {key: status.get(key) for key in _OF_THE_DAEMON},
                "ids": ids,
                "compiling": compiling,
                "id": stream_id,
                "events": [event._asdict() for event in events],
                "refusal": next(refusals, None),
            }
            if stream_id not in board.rows:
                return view
            if (stream_id, cell) in self._insides or len(self._insides) < _MOST_WANTED:
                inside = self._insides.setdefault((stream_id, cell), _Inside(now))
                inside.wanted_at = now
                view |= {key: (inside.reply or {}).get(key) for key in ("inside", "cell", "sample")}
                view["inside_problem"] = inside.problem
            model, row = status.get("models", {}).get(stream_id, status), board.rows[stream_id]
            history = self._histories.get(stream_id) or History()
            return view | {
                "model": {key: model.get(key) for key in ("cell", "series", "parallel", "open_loop")},
                "estimate": row.estimate,
                "history": history.columns(span_s),
            }
