"""A bridge's connection to the daemon. Samples are queued while it is away, and sent again after it restarts."""

from __future__ import annotations

import logging
import math
import time
import uuid
from collections import deque
from typing import Any

import numpy as np
import zmq

from p2d_bms.daemon import protocol
from p2d_bms.daemon.client import IN_FLIGHT, Client
from p2d_bms.live.records import Sample, charge_positive
from p2d_bms.logs.columns.string_cells import along_the_string

log = logging.getLogger(__name__)

KEPT_SAMPLES = 12_000  # the most samples that are kept to be sent, or sent again
_AWAY_S = 3.0  # the daemon counts as away after this long without a status, or without an answer
_DRAIN_S = 2.0  # the longest wait for the daemon's last answers, when the bridge stops
_DRAIN_TURN_S = 0.02  # the pause between two looks for those answers


class Link:
    def __init__(self, client: Client, stream_id: str) -> None:
        self._client, self._id = client, stream_id
        client.subscribe(stream_id, heartbeats=True)
        self._kept: deque[Sample] = deque(maxlen=KEPT_SAMPLES)
        self.added = self._sent = self.answered = 0  # each count is also the `seq` of the next such sample
        self._producer: zmq.Socket[bytes] | None = None  # replaced whenever the daemon restarts
        self._status: dict[str, Any] = {}
        self._epoch: str | None = None
        self._status_at = self._answered_at = time.monotonic()
        self.is_away = False
        self.estimate: dict[str, Any] | None = None

    def add(self, sample: Sample) -> None:
        """Queue a sample. Its `cell_temperatures_c` has a value for each sensor, however many cells there are."""
        if sample.cell_temperatures_c and sample.cell_voltages_v:
            placed = along_the_string(np.array([sample.cell_temperatures_c]), len(sample.cell_voltages_v))
            sample = sample._replace(cell_temperatures_c=placed[0].tolist())
        self._kept.append(sample)
        self.added += 1
        if self.answered < self._oldest:
            log.warning("the daemon is %d samples behind; the oldest are dropped, and will be a gap", KEPT_SAMPLES)
            self.answered, self._sent = self._oldest, max(self._sent, self._oldest)

    @property
    def _oldest(self) -> int:
        return self.added - len(self._kept)

    @property
    def daemons_last_s(self) -> float | None:
        """The time of this id's last sample in the daemon's status: NaN if it has none, and None before a status."""
        return self._status["ids"].get(self._id, {}).get("time_s", math.nan) if self._status else None

    def drain(self) -> None:
        """Give the daemon a moment to answer the last samples, before the bridge stops."""
        until = time.monotonic() + _DRAIN_S
        while self.answered < self.added and not self.is_away and time.monotonic() < until:
            self.exchange()
            time.sleep(_DRAIN_TURN_S)
        if self.answered < self.added:
            log.warning("the daemon has not answered the last %d sample(s)", self.added - self.answered)

    def exchange(self) -> None:
        """Take what the daemon has published, and send what it has room for. This never waits."""
        now = time.monotonic()
        while received := self._client.receive(0):
            kind, message = received
            if kind == "status":
                self._take_status(message, now)
            else:
                self._take_answer(kind, message, now)
        if now - self._status_at > _AWAY_S and not self.is_away:
            log.warning("no word from the daemon; samples wait for it")
            self.is_away = True
            self._hang_up()
        if self.answered == self.added:
            self._answered_at = now
        while self._producer and self._sent < min(self.added, self.answered + IN_FLIGHT):
            sample = self._kept[self._sent - self._oldest]
            current_a = charge_positive(sample.current_a, self._status["current_sign"])
            sample = sample._replace(current_a=current_a, epoch=sample.epoch or self._epoch)
            try:
                message = protocol.write_sample(sample) | {"id": self._id, "seq": self._sent}
                self._producer.send(protocol.encode(message), zmq.DONTWAIT)
            except zmq.Again:
                return
            self._sent += 1

    def _take_answer(self, kind: str, message: dict[str, Any], now: float) -> None:
        seq = message["seq"]
        is_ours = type(seq) is int and self.answered <= seq < self._sent
        if kind == "event":
            log.warning("%s: %s", message["kind"], message["message"], extra={"repeats": message["kind"]})
        elif is_ours and message["time_s"] == self._kept[seq - self._oldest].time_s:
            self.estimate = message
        else:
            return
        if is_ours and (kind == "estimate" or message["refused"]):
            self.answered, self._answered_at = seq + 1, now

    def _take_status(self, status: dict[str, Any], now: float) -> None:
        if self._id in status["waiting"]:  # the daemon is compiling this id's kernel
            self._answered_at = now
        has_restarted = status["uptime_s"] < self._status.get("uptime_s", 0)
        if has_restarted or now - self._answered_at > _AWAY_S:
            self._hang_up()
        self._status, self._status_at, self.is_away = status, now, False
        if self._producer is None and self._kept and (last_s := self.daemons_last_s) is not None:
            self._carry_on(last_s)
            self._producer, self._answered_at = self._client.producer_without_reconnect(), now
            log.info("connected to the daemon, with %d sample(s) to send", self.added - self._sent)

    def _carry_on(self, last_s: float) -> None:
        """Resume sending after the daemon's last sample, which after a crash is the last in its checkpoint."""
        newest_first = [sample.time_s for sample in reversed(self._kept)]
        if last_s in newest_first:  # this holds even if the samples' clock has started again since
            self.answered = self.added - newest_first.index(last_s)
        elif last_s > newest_first[0]:  # this host's clock was set back
            self._epoch = uuid.uuid4().hex
        elif last_s == last_s:
            newer = (k for k, time_s in enumerate(newest_first) if time_s <= last_s)
            self.answered = self.added - next(newer, len(self._kept))
        self._sent = self.answered

    def _hang_up(self) -> None:
        if self._producer:
            self._producer.close()
        self._producer = None
