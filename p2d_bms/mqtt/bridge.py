"""The MQTT bridge's one loop: messages in, samples to the daemon, and estimates out."""

from __future__ import annotations

import logging
import math
import time
from collections import Counter, deque
from typing import Any

from p2d_bms.bridging.clock import elapsed_s
from p2d_bms.bridging.faults import FaultLog
from p2d_bms.bridging.link import KEPT_SAMPLES, Link
from p2d_bms.bridging.service import Service
from p2d_bms.mqtt.connection import Connection
from p2d_bms.mqtt.outgoing import Outgoing
from p2d_bms.mqtt.payloads import Decoder, Readings, Receipt
from p2d_bms.mqtt.sampler import Made, Sampler
from p2d_bms.mqtt.topic_map import TopicMap

log = logging.getLogger(__name__)

_TURN_S = 0.05  # the time spent receiving messages in each turn of the loop
_REVIEW_S = 15.0  # a value of the map that has not come this long after connecting gets a warning
_REVIEW_AGAIN_S = 3600.0  # the interval at which that warning is repeated
_KEEPALIVE_S = 30.0  # the interval between messages to the map's keepalive_topic
_OLD_ON_ARRIVAL = "the readings are old when they arrive. If this lasts, check the device's clock and its time zone"


class Bridge:
    """A message is acknowledged only when the daemon has answered its sample. Until then the broker keeps it."""

    def __init__(self, topic_map: TopicMap, connection: Connection, link: Link, outgoing: Outgoing) -> None:
        self._map, self._connection, self._link, self._outgoing = topic_map, connection, link, outgoing
        faults: Counter[str] = Counter()
        self._decoder, self._faults = Decoder(topic_map, faults), FaultLog(faults)
        self._sampler = Sampler(topic_map, faults, time.time() - elapsed_s())
        # Stamped messages wait here for the daemon's first status, which says which of them it has had already.
        self._inbox: deque[tuple[Readings, Receipt | None]] = deque()
        self._has_resumed = topic_map.time_key is None
        self._unanswered: deque[tuple[Receipt, int]] = deque()  # each with the count of samples that must be answered
        self._read_at: deque[float] = deque(maxlen=KEPT_SAMPLES)  # of each of the link's samples
        self._sampled_at = self._keepalive_at = -math.inf
        self._review_at = math.inf
        self._is_live, self._logged = False, ""
        self._messages = 0

    def run(self) -> None:
        """Run until SIGINT or SIGTERM."""
        service = Service()
        log.info("ready: following %d topic(s)", len(self._map.topics()))
        try:
            for _ in service.turns():
                self._receive()
                now = elapsed_s()
                self._sample(now)
                self._link.exchange()
                self._acknowledge()
                self._outgoing.update(self._connection, self._live_estimate(now), self._sampler.stale_s, now)
                self._faults.report(now)
                self._do_periodic_work(now)
            self._pass_on(self._sampler.interrupt())
            self._faults.report()
            self._link.drain()
            self._acknowledge()
        finally:
            self._connection.close()
        log.info("stopped, after %d messages and %d samples", self._messages, self._link.added)

    def _receive(self) -> None:
        for message in self._connection.receive(_TURN_S):
            self._messages += 1
            self._outgoing.take(message)
            self._inbox.append((self._decoder.read(message), message.receipt))

    def _sample(self, now: float) -> None:
        if not self._has_resumed:
            if self._link.daemons_last_s is not None:
                self._sampler.resume_after(self._link.daemons_last_s)
            elif len(self._inbox) < KEPT_SAMPLES:
                return
            self._has_resumed = True
        while self._inbox:
            readings, receipt = self._inbox.popleft()
            self._pass_on(self._sampler.take(readings))
            if receipt:
                self._unanswered.append((receipt, self._link.added + self._sampler.waiting))
        self._pass_on(self._sampler.poll(now) if self._connection.is_up else self._sampler.interrupt())

    def _pass_on(self, made: list[Made]) -> None:
        for sample, read_at in made:
            self._link.add(sample)
            self._read_at.append(read_at)
            self._sampled_at = elapsed_s()

    def _acknowledge(self) -> None:
        is_all_answered = self._link.answered == self._link.added and not self._sampler.waiting
        while self._unanswered and (is_all_answered or self._unanswered[0][1] <= self._link.answered):
            self._connection.acknowledge(self._unanswered.popleft()[0])

    def _live_estimate(self, now: float) -> dict[str, Any] | None:
        """Return the last estimate if it is live, and log when that changes."""
        problem = self._problem(now)
        if problem is None and not self._is_live:
            log.info("the estimates are online")
        elif problem and (self._is_live or (problem == _OLD_ON_ARRIVAL and problem != self._logged)):
            log.warning("the estimates are offline: %s", problem)
            self._logged = problem
        self._is_live = problem is None
        return self._link.estimate if self._is_live else None

    def _problem(self, now: float) -> str | None:
        """Return why the last estimate is not live, or None if it is."""
        estimate, stale_s = self._link.estimate, self._sampler.stale_s
        if self._link.is_away:
            return "the daemon is away"
        if self._sampler.is_offline:
            return "the device says that it is offline"
        back = self._link.added - estimate["seq"] if estimate else 0
        if 0 < back <= len(self._read_at) and now - self._read_at[-back] <= stale_s:
            return None
        newest_at = self._read_at[-1] if self._read_at else -math.inf
        if now - newest_at <= stale_s:
            return "the daemon has not accepted the last samples"
        if newest_at == -math.inf:
            return "the last readings had been queued"
        return _OLD_ON_ARRIVAL if self._sampled_at - newest_at > stale_s else "no new current has come"

    def _do_periodic_work(self, now: float) -> None:
        if not self._connection.is_up:
            self._review_at, self._keepalive_at = math.inf, -math.inf
            return
        if self._map.keepalive_topic and now >= self._keepalive_at:
            self._keepalive_at = now + _KEEPALIVE_S
            self._connection.publish(self._map.keepalive_topic, b"")
        if self._review_at == math.inf:
            self._review_at = now + max(_REVIEW_S, 2 * (self._map.period_s or 0))
        elif now >= self._review_at:
            self._review_at = now + _REVIEW_AGAIN_S
            for sentence in self._decoder.unheard():
                log.warning("%s", sentence, extra={"repeats": sentence})
