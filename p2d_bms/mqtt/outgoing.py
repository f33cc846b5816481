"""What the bridge publishes: the estimates, whether they are live, and their discovery."""

from __future__ import annotations

import math
from typing import Any

import orjson

from p2d_bms import flags
from p2d_bms.mqtt import discovery
from p2d_bms.mqtt.connection import Connection
from p2d_bms.mqtt.payloads import Message

_PERIOD_S = 0.9  # the least time between two states, which lets each of a device's readings at 1 Hz through
_EXPIRY_STEP_S = 60  # the expiry is rounded up to this, so that jitter does not change the discovery
_DISTRUST = frozenset(flags.names(flags.UNTRUSTED))


class Outgoing:
    def __init__(self, out_topic: str, stream_id: str, discovery_prefix: str | None) -> None:
        self._topic, self._id, self._prefix = out_topic, stream_id, discovery_prefix
        self.will = f"{out_topic}/availability", "offline"
        self.topics = [f"{discovery_prefix}/status"] if discovery_prefix else []  # for Home Assistant's birth message
        self._optional_keys: frozenset[str] = frozenset()
        self._connection_count = 0
        self._announced: tuple[frozenset[str], int] | None = None
        self._is_online: bool | None = None
        self._published: dict[str, Any] | None = None
        self._published_at = -math.inf

    def take(self, message: Message) -> None:
        """Announce everything again when Home Assistant has started."""
        if message.topic in self.topics and message.payload == b"online" and not message.is_retained:
            self._announced = self._is_online = None

    def update(self, connection: Connection, estimate: dict[str, Any] | None, stale_s: float, now: float) -> None:
        """Publish what has changed. `estimate` is None unless it is live."""
        if connection.count != self._connection_count:
            self._connection_count, self._announced, self._is_online = connection.count, None, None
        if not connection.is_up:
            return
        if estimate:
            self._optional_keys |= discovery.OPTIONAL_KEYS.intersection(estimate)
        wanted = self._optional_keys, _EXPIRY_STEP_S * math.ceil(stale_s / _EXPIRY_STEP_S)
        if self._prefix and wanted != self._announced:
            self._announced = wanted
            for topic, entity in discovery.configurations(self._prefix, self._topic, self._id, *wanted).items():
                connection.publish(topic, orjson.dumps(entity), retain=True)
        # The state goes before "online", so that a subscriber never takes the one from before a pause as live.
        is_due = estimate is not self._published and now - self._published_at >= _PERIOD_S
        if estimate and (is_due or not self._is_online):
            self._published, self._published_at = estimate, now
            state = {key: x for key, x in estimate.items() if key not in ("seq", "cells")}
            state["trusted"] = _DISTRUST.isdisjoint(estimate["flags"])
            connection.publish(f"{self._topic}/state", orjson.dumps(state))
            if "cells" in estimate:
                cells = {key: state[key] for key in ("time_s", "trusted")} | estimate["cells"]
                connection.publish(f"{self._topic}/cells", orjson.dumps(cells))
        if bool(estimate) != self._is_online:
            self._is_online = bool(estimate)
            connection.publish(self.will[0], "online" if estimate else self.will[1], retain=True)
