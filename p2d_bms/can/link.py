"""The bridge's connection to the daemon. Samples are queued while it is away, and sent again after it restarts."""

from __future__ import annotations

import logging
import math
import time
import uuid
from collections import deque
from typing import Any

import zmq

from p2d_bms.daemon import protocol
from p2d_bms.daemon.client import IN_FLIGHT, Client
from p2d_bms.live.records import Sample, charge_positive

log = logging.getLogger(__name__)

KEPT_SAMPLES = 12_000  # the most samples that are kept to be sent, or sent again
_AWAY_S = 3.0  # the daemon counts as away after this long without a status, or without an answer


class Link:
    def __init__(self, client: Client, stream_id: str) -> None:
        self._client, self._id = client, stream_id
        client.subscribe(stream_id, heartbeats=True)
        self._kept: deque[Sample] = deque(maxlen=KEPT_SAMPLES)
        self._added = self._sent = self._answered = 0  # each count is also the `seq` of the next such sample
        self._producer: zmq.Socket[bytes] | None = None  # replaced whenever the daemon restarts
        self._status: dict[str, Any] = {}
        self._epoch: str | None = None
        self._status_at = self._answered_at = time.monotonic()
        self._is_away = False
        self.estimate: dict[str, Any] | None = None

    def add(self, sample: Sample) -> None:
        self._kept.append(sample)
        self._added += 1
        if self._answered < self._oldest:
            log.warning("the daemon is %d samples behind; the oldest are dropped, and will be a gap", KEPT_SAMPLES)
            self._answered, self._sent = self._oldest, max(self._sent, self._oldest)

    @property
    def _oldest(self) -> int:
        return self._added - len(self._kept)

    @property
    def is_drained(self) -> bool:
        return self._producer is None or self._answered == self._added

    def exchange(self) -> None:
        """Take what the daemon has published, and send what it has room for. This never waits."""
        now = time.monotonic()
        while received := self._client.receive(0):
            kind, message = received
            if kind == "status":
                self._take_status(message, now)
            else:
                self._take_answer(kind, message, now)
        if now - self._status_at > _AWAY_S and not self._is_away:
            log.warning("no word from the daemon; samples wait for it")
            self._is_away = True
            self._hang_up()
        if self._answered == self._added:
            self._answered_at = now
        while self._producer and self._sent < min(self._added, self._answered + IN_FLIGHT):
            sample = self._kept[self._sent - self._oldest]
            sample = sample._replace(
                current_a=charge_positive(sample.current_a, self._status["current_sign"]), epoch=self._epoch
            )
            try:
                message = protocol.write_sample(sample) | {"id": self._id, "seq": self._sent}
                self._producer.send(protocol.encode(message), zmq.DONTWAIT)
            except zmq.Again:
                return
            self._sent += 1

    def _take_answer(self, kind: str, message: dict[str, Any], now: float) -> None:
        seq = message["seq"]
        is_ours = type(seq) is int and self._answered <= seq < self._sent
        if kind == "event":
            log.warning("%s: %s", message["kind"], message["message"], extra={"repeats": message["kind"]})
        elif is_ours and message["time_s"] == self._kept[seq - self._oldest].time_s:
            self.estimate = message
        else:
            return
        if is_ours and (kind == "estimate" or message["refused"]):
            self._answered, self._answered_at = seq + 1, now

    def _take_status(self, status: dict[str, Any], now: float) -> None:
        if self._id in status["waiting"]:  # the daemon is compiling this id's kernel
            self._answered_at = now
        has_restarted = status["uptime_s"] < self._status.get("uptime_s", 0)
        if has_restarted or now - self._answered_at > _AWAY_S:
            self._hang_up()
        self._status, self._status_at, self._is_away = status, now, False
        if self._producer is None and self._kept:
            self._carry_on(status["ids"].get(self._id, {}).get("time_s", math.nan))
            self._producer, self._answered_at = self._client.producer_without_reconnect(), now
            log.info("connected to the daemon, with %d sample(s) to send", self._added - self._sent)

    def _carry_on(self, last_s: float) -> None:
        """Resume sending after the daemon's last sample, which after a crash is the last in its checkpoint."""
        if last_s > self._kept[-1].time_s:  # this host's clock was set back
            self._epoch = uuid.uuid4().hex
        elif last_s == last_s:
            newer = (k for k, sample in enumerate(reversed(self._kept)) if sample.time_s <= last_s)
            self._answered = self._added - next(newer, len(self._kept))
        self._sent = self._answered

    def _hang_up(self) -> None:
        if self._producer:
            self._producer.close()
        self._producer = None
