"""A charger that follows the published limit. It needs only pyzmq and msgpack.

Give `charge` your own hardware. benchmarks/charge.py gives it a cell that PyBaMM plays.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

import msgpack
import zmq

_TIMEOUT_MS = 30_000

# Holds a current for one period, and returns time_s, current_a, voltage_v and temperature_c as measured.
Hardware = Callable[[float], dict[str, float]]


def charge(hold: Hardware, target_soc: float, samples: str, estimates: str, stream_id: str = "cell") -> None:
    """Charge until the estimate reaches `target_soc`. Without a fresh limit, stop with an error."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as producer, context.socket(zmq.SUB) as subscriber:
        producer.linger = subscriber.linger = 0
        producer.sndtimeo = subscriber.rcvtimeo = _TIMEOUT_MS
        producer.connect(samples)
        subscriber.connect(estimates)
        for topic in (f"estimate/{stream_id}/", f"event/{stream_id}/", "status/"):
            subscriber.subscribe(topic)
        subscriber.recv_multipart()  # a status shows that the subscription holds

        epoch, current_a = uuid.uuid4().hex, 0.0
        try:
            while True:
                producer.send(msgpack.packb({"id": stream_id, "epoch": epoch, **hold(current_a)}))
                estimate = _next_estimate(subscriber)
                if estimate["soc"] >= target_soc:
                    return
                current_a = estimate["charge_limit_a"]
        finally:
            hold(0.0)


def _next_estimate(subscriber: zmq.Socket[bytes]) -> dict[str, Any]:
    for _ in range(_TIMEOUT_MS // 1000):  # a status comes each second, whether or not we are answered
        topic, body = subscriber.recv_multipart()
        message = msgpack.unpackb(body)
        if topic.startswith(b"estimate/"):
            return message
        if topic.startswith(b"event/") and message["refused"]:
            raise RuntimeError(f"the daemon refused a sample: {message['message']}")
    raise TimeoutError("the daemon did not answer")
