"""One estimator for each id, and the daemon's answers to samples and commands. No sockets here."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from p2d_bms.daemon import protocol
from p2d_bms.errors import InputError, SampleRefused
from p2d_bms.estimation.estimator import Estimator

log = logging.getLogger(__name__)

MAX_IDS = 1024

Publish = Callable[[bytes, dict[str, Any]], None]


@dataclass
class Stream:
    estimator: Estimator
    latest: dict[str, Any]
    heard_at: float  # on the monotonic clock


class Streams:
    def __init__(self, make_estimator: Callable[[], Estimator], about: dict[str, Any], publish: Publish) -> None:
        self._make_estimator = make_estimator
        self._about = about
        self._publish = publish
        self._streams: dict[str, Stream] = {}
        self._started_at = time.monotonic()
        self._accepted = self._refused = 0

    def take(self, frames: Sequence[bytes]) -> None:
        """Answer one message with an estimate, or with the event that it was refused."""
        stream_id, seq = protocol.DEFAULT_ID, None
        try:
            message = protocol.decode(frames)
            stream_id = protocol.read_id(message)
            seq = protocol.read_seq(message)
            sample = protocol.read_sample(message, self._about["current_sign"])
            stream = self._streams.get(stream_id)
            if stream is None and len(self._streams) >= MAX_IDS:
                raise SampleRefused("too_many_ids", f"the daemon already follows {MAX_IDS} ids; reset one to make room")
            estimator = stream.estimator if stream else self._make_estimator()
            estimate = estimator.take(sample)
        except SampleRefused as refusal:
            self._refused += 1
            self._event(stream_id, refusal.kind, str(refusal), seq=seq, refused=True)
            return
        self._accepted += 1
        latest = {"version": protocol.VERSION, "id": stream_id, "seq": seq, **estimate.as_dict()}
        self._streams[stream_id] = Stream(estimator, latest, time.monotonic())
        for event in estimate.events:
            self._event(stream_id, event.kind, event.message, seq=seq)
        self._publish(protocol.topic("estimate", stream_id), latest)

    def _event(self, stream_id: str, kind: str, message: str, seq: Any = None, refused: bool = False) -> None:
        log.warning("%s: %s: %s", stream_id, kind, message)
        event = {"version": protocol.VERSION, "id": stream_id, "seq": seq, "kind": kind, "message": message}
        self._publish(protocol.topic("event", stream_id), event | {"refused": refused})

    def status(self) -> dict[str, Any]:
        now = time.monotonic()
        return {
            "version": protocol.VERSION,
            **self._about,
            "uptime_s": now - self._started_at,
            "accepted": self._accepted,
            "refused": self._refused,
            "ids": {
                stream_id: {key: stream.latest[key] for key in ("time_s", "soc", "flags")}
                | {"age_s": now - stream.heard_at}
                for stream_id, stream in self._streams.items()
            },
        }

    def command(self, frames: Sequence[bytes]) -> dict[str, Any]:
        try:
            request = protocol.decode(frames)
            return {"ok": True, **self._obey(request.get("command"), protocol.read_id(request))}
        except InputError as error:
            return {"ok": False, "error": str(error)}

    def _obey(self, command: Any, stream_id: str) -> dict[str, Any]:
        match command:
            case "status":
                return self.status()
            case "latest" if stream_id in self._streams:
                return {"estimate": self._streams[stream_id].latest}
            case "latest":
                raise InputError(f"no sample has been accepted for id '{stream_id}'")
            case "reset":
                if self._streams.pop(stream_id, None):
                    self._event(stream_id, "reset", "the state was dropped; the next sample starts afresh")
                return {}
            case "checkpoint":
                raise InputError("this daemon keeps no state on disk")
        raise InputError("command must be status, latest, reset or checkpoint")
