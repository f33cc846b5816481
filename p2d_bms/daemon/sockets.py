"""Binding the daemon's three sockets."""

from __future__ import annotations

import logging
import socket
from typing import TYPE_CHECKING, Any

import zmq

from p2d_bms.daemon.protocol import Endpoints, encode
from p2d_bms.daemon.security import ServerKeys
from p2d_bms.errors import InputError

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

log = logging.getLogger(__name__)

_SAMPLE_QUEUE = 1000  # for each producer; past it the producer is held back
_ESTIMATE_QUEUE = 5000  # for each subscriber; past it that subscriber misses messages
_CONTROL_QUEUE = 100
_MORE = int(zmq.SNDMORE)
# ZeroMQ cuts the connection past this, with what else was in flight. Below it we can refuse politely.
_TRANSPORT_BYTES = 128 << 20


class Sockets:
    def __init__(self, endpoints: Endpoints, keys: ServerKeys | None) -> None:
        self._context, self._keys = zmq.Context(), keys
        self._authenticator: ThreadAuthenticator | None = None
        if keys:
            from zmq.auth import thread

            self._authenticator = thread.ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback("*", keys)
            self._authenticator.start()
        try:
            self.estimates = self._bind(zmq.PUB, "--estimates", endpoints.estimates, _ESTIMATE_QUEUE)
            self.samples = self._bind(zmq.PULL, "--samples", endpoints.samples, _SAMPLE_QUEUE)
            self.control = self._bind(zmq.ROUTER, "--control", endpoints.control, _CONTROL_QUEUE)
        except InputError:
            self.close()
            raise

    def _bind(self, kind: int, option: str, endpoint: str, queue: int) -> zmq.Socket[bytes]:
        bound = self._context.socket(kind)
        bound.hwm, bound.ipv6 = queue, "[" in endpoint
        bound.maxmsgsize = _TRANSPORT_BYTES
        if self._keys:
            bound.curve_secretkey, bound.curve_server = self._keys.secret, True
        if _ipc_in_use(endpoint):
            raise InputError(f"cannot bind {endpoint}: it is in use. Stop the other daemon or choose another {option}")
        try:
            bound.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            cure = "Stop the other daemon or choose another" if error.errno == zmq.EADDRINUSE else "Check"
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}. {cure} {option}") from None
        return bound

    def publish(self, topic: bytes, message: dict[str, Any]) -> None:
        self.estimates.send(topic, _MORE)
        self.estimates.send(encode(message))

    def describe(self) -> str:
        named = {"samples": self.samples, "estimates": self.estimates, "control": self.control}
        return ", ".join(f"{name} {bound.getsockopt_string(zmq.LAST_ENDPOINT)}" for name, bound in named.items())

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy(linger=500)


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
