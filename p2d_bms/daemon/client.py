"""Talking to a running daemon."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, Self

import msgpack
import zmq

from p2d_bms.daemon import protocol
from p2d_bms.daemon.board import GONE_S
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.daemon.security import ClientKeys
from p2d_bms.errors import InputError
from p2d_bms.live.records import Sample

log = logging.getLogger(__name__)

IN_FLIGHT = 200  # the most unanswered samples; well below every queue's limit, so that no estimate is dropped
_DISCARD_S = 1.0  # the longest time spent on dropping old messages, since new ones may never pause
_IN_TRANSIT_MS = 50  # the time allowed for ZeroMQ's own thread to hand over what the operating system has received
_HEARTBEAT_PERIOD_MS = 1000  # the interval between heartbeats
_HEARTBEAT_TIMEOUT_MS = 3000  # the longest wait for the answer to a heartbeat
_HANDSHAKE_TIMEOUT_MS = 3000  # the longest wait for a new connection's handshake


class NoDaemon(InputError):
    """The daemon did not answer in time."""


class Client:
    def __init__(self, endpoints: Endpoints, timeout_s: float, keys: ClientKeys | None = None) -> None:
        self._endpoints, self._keys = endpoints, keys
        self._timeout_s = timeout_s
        self._context = zmq.Context()
        self._instance: str | None = None  # of the daemon that is being fed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0)

    def _connect(self, kind: int, endpoint: str, heartbeats: bool = False, once: bool = False) -> zmq.Socket[bytes]:
        connected = self._context.socket(kind)
        connected.linger, connected.ipv6 = 0, "[" in endpoint
        if heartbeats:
            connected.heartbeat_ivl, connected.heartbeat_timeout = _HEARTBEAT_PERIOD_MS, _HEARTBEAT_TIMEOUT_MS
            connected.handshake_ivl = _HANDSHAKE_TIMEOUT_MS
        if once:
            connected.reconnect_ivl = -1
        if self._keys:
            self._keys.apply(connected)
        connected.sndtimeo = round(self._timeout_s * 1000)
        try:
            connected.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot connect to '{endpoint}': {zmq.strerror(error.errno or 0)}. Give tcp://HOST:PORT or ipc://PATH"
            ) from None
        return connected

    def _no_answer(self, option: str, endpoint: str) -> NoDaemon:
        return NoDaemon(
            f"no answer from {endpoint} within {self._timeout_s:g} s. "
            f"Start `p2d-bms serve`, or check {option} and any keys"
        )

    def request(self, command: str, stream_id: str | None = None, **arguments: Any) -> dict[str, Any]:
        with self._connect(zmq.REQ, self._endpoints.control) as control:
            control.send(protocol.encode({"command": command, "id": stream_id, **arguments}))
            if not control.poll(round(self._timeout_s * 1000)):
                raise self._no_answer("--control", self._endpoints.control)
            reply: dict[str, Any] = msgpack.unpackb(control.recv())
        if not reply["ok"]:
            raise InputError(reply["error"])
        return reply

    def subscribe(self, stream_id: str | None, heartbeats: bool = False, readings: bool = False) -> None:
        """Subscribe to the status, and to the estimates and events of one id or, with None, of all ids.

        With `heartbeats`, a dead connection is detected and made again, and the messages in transit are lost. With
        `readings`, the estimates also have their samples' measured voltage and temperature.
        """
        self._subscriber = self._connect(zmq.SUB, self._endpoints.estimates, heartbeats)
        # Subscriptions take effect in order, so the first status proves that the earlier ones are in effect.
        for prefix in (
            *[protocol.READINGS_TOPIC] * readings,
            protocol.topic("estimate", stream_id),
            protocol.topic("event", stream_id),
            protocol.STATUS_TOPIC,
        ):
            self._subscriber.subscribe(prefix)

    def receive(self, timeout_s: float) -> tuple[str, dict[str, Any]] | None:
        """Return the next message's kind (estimate, event or status) and its content, or None after the timeout."""
        if not self._subscriber.poll(round(timeout_s * 1000)):
            return None
        topic, body = self._subscriber.recv_multipart()
        return topic.partition(b"/")[0].decode(), msgpack.unpackb(body)

    def discard_waiting(self) -> None:
        """Drop the messages that have piled up while this process was suspended, which would pass for new ones."""
        deadline = time.monotonic() + _DISCARD_S
        while time.monotonic() < deadline and self._subscriber.poll(_IN_TRANSIT_MS):
            self._subscriber.recv_multipart()

    def _next(self, timeout_s: float) -> tuple[str, dict[str, Any]]:
        """Do as `receive` does, but say so if the daemon seems to be away. The kind is empty after the timeout."""
        received = self.receive(min(timeout_s, GONE_S))
        if not received and timeout_s > GONE_S:
            log.warning("no daemon at %s; waiting up to %.0f s for one", self._endpoints.estimates, timeout_s - GONE_S)
            received = self.receive(timeout_s - GONE_S)
        return received or ("", {})

    def await_status(self) -> dict[str, Any]:
        deadline = time.monotonic() + self._timeout_s
        while (left := deadline - time.monotonic()) > 0:
            kind, message = self._next(left)
            if kind == "status":
                self._instance = message.get("instance")
                return message
        raise self._no_answer("--estimates", self._endpoints.estimates)

    def producer_without_reconnect(self) -> zmq.Socket[bytes]:
        """Return a socket for samples that never reconnects.

        A restarted daemon thus gets no new sample before those that it has lost.
        """
        return self._connect(zmq.PUSH, self._endpoints.samples, once=True)

    def feed(self, samples: Iterable[Sample], stream_id: str, speed: float) -> Iterator[tuple[Sample, dict[str, Any]]]:
        """Send samples at `speed` times real time, and yield each with its estimate or its refusal.

        An estimate's notable events come with it, under `events`. Call `subscribe` and `await_status` first.
        """
        producer = self._connect(zmq.PUSH, self._endpoints.samples)
        waiting: deque[tuple[int, Sample]] = deque()
        started, elapsed_s, last_s = time.monotonic(), 0.0, None
        for seq, sample in enumerate(samples):
            elapsed_s += 0.0 if last_s is None else max(sample.time_s - last_s, 0.0)
            last_s = sample.time_s
            while (early_s := started + elapsed_s / speed - time.monotonic()) > 0 or len(waiting) >= IN_FLIGHT:
                if waiting:
                    yield self._answer(stream_id, *waiting.popleft())
                else:
                    time.sleep(early_s)
            producer.send(protocol.encode(protocol.write_sample(sample) | {"id": stream_id, "seq": seq}))
            waiting.append((seq, sample))
        while waiting:
            yield self._answer(stream_id, *waiting.popleft())

    def _check_same_daemon(self, status: dict[str, Any], stream_id: str, seq: int) -> None:
        self._instance = self._instance or status.get("instance")
        if status.get("instance") != self._instance:
            known = status["ids"].get(stream_id)
            has = f"its last sample is the one at {known['time_s']:.10g} s" if known else "it has kept no state"
            raise InputError(
                f"the daemon restarted before it answered sample {seq + 1}. For id '{stream_id}' {has}. Carry on with "
                "--start, or begin again with --reset"
            )

    def _answer(self, stream_id: str, seq: int, sample: Sample) -> tuple[Sample, dict[str, Any]]:
        deadline = time.monotonic() + self._timeout_s
        events: list[tuple[str, str]] = []
        is_compiling = False
        while (left := deadline - time.monotonic()) > 0:
            kind, message = self._next(left)
            if kind == "status":
                self._check_same_daemon(message, stream_id, seq)
                if stream_id in message.get("waiting", {}) and not is_compiling:
                    log.info("The daemon is compiling the model of a string, which can take a minute.")
                    is_compiling = True
            if kind == "estimate" and (message["seq"], message["time_s"]) != (seq, sample.time_s):
                raise InputError(
                    f"expected the estimate for sample {seq + 1}, but got one for time {message['time_s']:g} s. The "
                    f"daemon restarted, or another producer sends as id '{message['id']}'; then choose another --id"
                )
            if message.get("seq") == seq:
                if kind == "estimate" or message["refused"]:
                    return sample, message | {"events": events}
                events.append((message["kind"], message["message"]))
        raise NoDaemon(
            f"the daemon did not answer sample {seq + 1} within {self._timeout_s:g} s. It has stopped, or is not "
            f"listening at --samples {self._endpoints.samples}"
        )
