"""The daemon's sockets and its one loop."""

from __future__ import annotations

import logging
import signal
import socket
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

import zmq

from p2d_bms.daemon import protocol
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.daemon.streams import Streams
from p2d_bms.errors import InputError
from p2d_bms.estimation.estimator import Estimator

log = logging.getLogger(__name__)

_SAMPLE_QUEUE = 1000  # for each producer; past it the producer is held back
_ESTIMATE_QUEUE = 10_000  # for each subscriber; past it that subscriber misses messages
# ZeroMQ cuts the connection past this, with what else was in flight. Below it we can refuse politely.
_TRANSPORT_BYTES = 128 << 20
_TURN_S = 0.01  # of stepping, before control and signals get a look in
_DRAIN_S = 1.0


class Server:
    def __init__(self, endpoints: Endpoints, make_estimator: Callable[[], Estimator], about: dict[str, Any]) -> None:
        self._context = zmq.Context()
        self._stopping = False
        try:
            self._estimates = self._bind(zmq.PUB, "--estimates", endpoints.estimates, _ESTIMATE_QUEUE)
            self._samples = self._bind(zmq.PULL, "--samples", endpoints.samples, _SAMPLE_QUEUE)
            self._control = self._bind(zmq.ROUTER, "--control", endpoints.control, 100)
        except InputError:
            self._context.destroy(linger=0)
            raise
        self._streams = Streams(make_estimator, about, self._publish)

    def _bind(self, kind: int, option: str, endpoint: str, queue: int) -> zmq.Socket[bytes]:
        bound = self._context.socket(kind)
        bound.hwm = queue
        bound.maxmsgsize = _TRANSPORT_BYTES
        if _ipc_in_use(endpoint):
            raise InputError(f"cannot bind {endpoint}: it is in use. Stop the other daemon or choose another {option}")
        try:
            bound.bind(endpoint)
        except zmq.ZMQError as error:
            cure = "Stop the other daemon or choose another" if error.errno == zmq.EADDRINUSE else "Check"
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}. {cure} {option}") from None
        return bound

    def _publish(self, topic: bytes, message: dict[str, Any]) -> None:
        self._estimates.send(topic, zmq.SNDMORE)
        self._estimates.send(protocol.encode(message))

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM, then answer what has already arrived."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        bound = (s.last_endpoint.decode() for s in (self._samples, self._estimates, self._control))  # type: ignore[union-attr]
        log.info("ready: samples %s, estimates %s, control %s", *bound)
        poller = zmq.Poller()
        poller.register(self._samples, zmq.POLLIN)
        poller.register(self._control, zmq.POLLIN)
        next_status = time.monotonic()
        try:
            while not self._stopping:
                for ready, _ in poller.poll(100):
                    if ready is self._samples:
                        self._step_for(_TURN_S)
                    else:
                        self._answer_command()
                if time.monotonic() >= next_status:
                    next_status = max(next_status + 1, time.monotonic())
                    self._publish(protocol.STATUS_TOPIC, self._streams.status())
            self._step_for(_DRAIN_S)
        finally:
            self._context.destroy(linger=500)
        log.info("stopped")

    def _stop(self, number: int, frame: FrameType | None) -> None:
        self._stopping = True

    def _step_for(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            try:
                frames = self._samples.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            self._streams.take(frames)

    def _answer_command(self) -> None:
        frames = self._control.recv_multipart()
        body = frames.index(b"") + 1 if b"" in frames else 1  # a REQ client's envelope ends with an empty frame
        self._control.send_multipart([*frames[:body], protocol.encode(self._streams.command(frames[body:]))])


def _ipc_in_use(endpoint: str) -> bool:
    """ZeroMQ would take a living daemon's socket file over without a word."""
    if not endpoint.startswith("ipc://"):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            probe.connect(endpoint.removeprefix("ipc://"))
        except OSError:
            return False
        return True
