"""Binding the daemon's three sockets."""

from __future__ import annotations

import logging
import os
import socket
import stat
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import zmq

from p2d_bms.daemon.protocol import MAX_MESSAGE_BYTES, READINGS_TOPIC, Endpoints, encode
from p2d_bms.daemon.security import ServerKeys
from p2d_bms.errors import InputError

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

log = logging.getLogger(__name__)

_SAMPLE_QUEUE = 1000  # samples queued for each producer; beyond this the producer is held back
_ESTIMATE_QUEUE = 5000  # messages queued for each subscriber; beyond this that subscriber misses messages
_CONTROL_QUEUE = 100  # commands and replies queued for each client
_SUBSCRIPTIONS = 10_000  # the most changes of subscription that are read in one turn of the loop
_MORE, _READABLE = int(zmq.SNDMORE), int(zmq.POLLIN)
# At a larger frame ZeroMQ cuts the connection, and loses whatever else is in transit. An oversized frame up to this
# size is refused with an event instead.
_FRAME_BYTES = 4 * MAX_MESSAGE_BYTES
_KEPT_FRAMES = 16  # the most frames kept of one message; enough for a request that has come through proxies
_KEEPALIVE_S = 30  # the idle time before a TCP keepalive probe, and the interval between probes
_DOMAIN = "p2d-bms"  # the domain of ZeroMQ's authentication


class Sockets:
    def __init__(self, endpoints: Endpoints, keys: ServerKeys | None) -> None:
        self._context, self._keys = zmq.Context(), keys
        self._bound: list[zmq.Socket[bytes]] = []
        self._wants_readings = False
        self._authenticator: ThreadAuthenticator | None = None
        if keys:
            from zmq.auth import thread

            self._authenticator = thread.ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback(_DOMAIN, keys)
            self._authenticator.start()
        try:
            self.estimates = self._bind(zmq.XPUB, "--estimates", endpoints.estimates, _ESTIMATE_QUEUE)
            self.samples = self._bind(zmq.PULL, "--samples", endpoints.samples, _SAMPLE_QUEUE)
            self.control = self._bind(zmq.ROUTER, "--control", endpoints.control, _CONTROL_QUEUE)
        except InputError:
            self.close()
            raise

    def _bind(self, kind: int, option: str, endpoint: str, queue: int) -> zmq.Socket[bytes]:
        bound = self._context.socket(kind)
        self._bound.append(bound)
        bound.hwm, bound.ipv6, bound.maxmsgsize = queue, "[" in endpoint, _FRAME_BYTES
        # A peer that has vanished is dropped by TCP. ZeroMQ's own heartbeats would also drop one that we hold back.
        bound.tcp_keepalive, bound.tcp_keepalive_idle, bound.tcp_keepalive_intvl = 1, _KEEPALIVE_S, _KEEPALIVE_S
        if self._keys:
            bound.curve_secretkey, bound.curve_server, bound.zap_domain = self._keys.secret, True, _DOMAIN.encode()
            bound.zap_enforce_domain = 1  # otherwise any key is admitted while no authenticator runs
        if endpoint.startswith("ipc://") and (problem := _ipc_problem(endpoint.removeprefix("ipc://"))):
            raise InputError(f"cannot bind {endpoint}: {problem} choose another {option}")
        try:
            bound.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            cure = "Stop the other daemon or choose another" if error.errno == zmq.EADDRINUSE else "Check"
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}. {cure} {option}") from None
        return bound

    def publish(self, topic: bytes, message: dict[str, Any]) -> None:
        self.estimates.send(topic, _MORE)
        self.estimates.send(encode(message))

    def wants_readings(self) -> bool:
        """Return whether any subscriber asks for the readings. ZeroMQ reports the first to come and the last to go."""
        for _ in range(_SUBSCRIPTIONS):
            if not self.estimates.getsockopt(zmq.EVENTS) & _READABLE:  # type: ignore[operator]
                break
            if (change := self.estimates.recv())[1:] == READINGS_TOPIC:
                self._wants_readings = change[0] == 1
        return self._wants_readings

    def describe(self) -> str:
        named = {"samples": self.samples, "estimates": self.estimates, "control": self.control}
        return ", ".join(f"{name} {bound.getsockopt_string(zmq.LAST_ENDPOINT)}" for name, bound in named.items())

    def close(self) -> None:
        """Close the sockets before the authenticator, so that none is ever open without it."""
        for bound in self._bound:
            bound.close(linger=500)
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy(linger=500)


def receive(source: zmq.Socket[bytes]) -> list[bytes]:
    """Receive one message. Frames beyond `_KEPT_FRAMES` are dropped without being copied."""
    frames = [source.recv()]
    while source.getsockopt(zmq.RCVMORE):
        frame = source.recv(copy=False)
        if len(frames) < _KEPT_FRAMES:
            frames.append(frame.bytes)
    return frames


def _ipc_problem(path: str) -> str | None:
    """Return why the path must not be bound, if so.

    ZeroMQ would silently delete whatever is there, even a running daemon's socket.
    """
    with suppress(OSError):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            return "it exists, and is no socket. Remove it or"
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.connect(path)
        return "it is in use. Stop the other daemon or"
    return None
