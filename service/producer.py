"""A producer that needs only pyzmq and msgpack. It sends a simulated load; put your sensors in `measure`."""

from __future__ import annotations

import argparse
import contextlib
import math
import time
import uuid

import msgpack
import zmq


def measure(time_s: float) -> dict[str, float | None]:
    """Return the readings, with None for one not taken.

    The current is the mean since the last sample, and positive charges.
    """
    return {"current_a": -2.0 + 1.5 * math.sin(time_s / 5), "voltage_v": None, "temperature_c": None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", default="tcp://127.0.0.1:5555")
    parser.add_argument("--count", type=int, default=600)
    parser.add_argument("--period", type=float, default=0.1)
    arguments = parser.parse_args()

    epoch, started = uuid.uuid4().hex, time.monotonic()  # a new epoch says that our clock has started again
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger, socket.ipv6 = 5000, "[" in arguments.samples
        # Heartbeats find a connection that has died unnoticed, and ZeroMQ then makes a new one.
        socket.heartbeat_ivl, socket.heartbeat_timeout, socket.handshake_ivl = 1000, 3000, 3000
        # Use heartbeats only when sending in real time. A faster producer is held back, and would seem to be cut off.
        socket.connect(arguments.samples)
        for seq in range(arguments.count):
            time.sleep(max(started + seq * arguments.period - time.monotonic(), 0))
            time_s = time.monotonic() - started  # as a float64: a float32 is too coarse for a clock
            socket.send(msgpack.packb({"seq": seq, "epoch": epoch, "time_s": time_s, **measure(time_s)}))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
