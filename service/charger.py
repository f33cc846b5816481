"""A charger that follows the published limit. It needs only pyzmq and msgpack.

Give `charge` your own hardware. benchmarks/charge.py gives it a cell that PyBaMM simulates.
"""

from __future__ import annotations

import itertools
import time
import uuid
from collections.abc import Callable
from typing import Any

import msgpack
import zmq

_FRESH_S = 2.0  # after this long without an answer, the current is set to zero
_GIVE_UP_S = 30.0  # after this long without an answer, the charge ends with an error
# The flags under which SOC must not be acted on.
_DISTRUST = {"solver_failed", "model_mismatch", "current_suspect", "soc_unknown"}

# Holds a current for one period, and returns time_s, current_a, voltage_v and temperature_c as measured.
Hardware = Callable[[float], dict[str, float]]


def charge(hold: Hardware, target_soc: float, samples: str, estimates: str, stream_id: str = "cell") -> None:
    """Charge until the estimate reaches `target_soc`. Pause without a fresh limit, and raise if none comes."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as producer, context.socket(zmq.SUB) as subscriber:
        for socket, endpoint in ((producer, samples), (subscriber, estimates)):
            socket.linger, socket.sndtimeo, socket.ipv6 = 0, round(1000 * _FRESH_S), "[" in endpoint
            # Heartbeats find a connection that has died unnoticed, and ZeroMQ then makes a new one.
            socket.heartbeat_ivl, socket.heartbeat_timeout, socket.handshake_ivl = 1000, 3000, 3000
            socket.connect(endpoint)
        for topic in (f"estimate/{stream_id}/", f"event/{stream_id}/", "status/"):
            subscriber.subscribe(topic)
        if not subscriber.poll(round(1000 * _GIVE_UP_S)):  # a status shows that the subscription holds
            raise TimeoutError(f"no daemon publishes at {estimates}")

        epoch, current_a, answered_at = uuid.uuid4().hex, 0.0, time.monotonic()
        try:
            for seq in itertools.count():
                producer.send(msgpack.packb({"id": stream_id, "epoch": epoch, "seq": seq, **hold(current_a)}))
                estimate = _answer(subscriber, seq)
                if estimate is None:
                    if time.monotonic() - answered_at > _GIVE_UP_S:
                        raise TimeoutError("the daemon does not answer")
                    current_a = 0.0
                elif estimate["soc"] >= target_soc and _DISTRUST.isdisjoint(estimate["flags"]):
                    return
                elif "charge_limit_a" not in estimate:
                    raise RuntimeError("the daemon publishes no limits; start it with a --horizon above 0")
                else:
                    current_a, answered_at = estimate["charge_limit_a"], time.monotonic()
        finally:
            hold(0.0)


def _answer(subscriber: zmq.Socket[bytes], seq: int) -> dict[str, Any] | None:
    """Wait for the estimate of sample `seq`, or return None. Estimates of earlier samples are stale, and ignored."""
    deadline = time.monotonic() + _FRESH_S
    while (left_s := deadline - time.monotonic()) > 0 and subscriber.poll(round(1000 * left_s)):
        topic, body = subscriber.recv_multipart()
        message = msgpack.unpackb(body)
        if message.get("seq") == seq and topic.startswith(b"estimate/"):
            return message
        if message.get("seq") == seq and message["refused"]:
            raise RuntimeError(f"the daemon refused a sample: {message['message']}")
    return None
