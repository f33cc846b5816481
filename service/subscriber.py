"""A subscriber that needs only pyzmq and msgpack. It prints estimates and events, and notices a silent daemon."""

from __future__ import annotations

import argparse
import contextlib

import msgpack
import zmq


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimates", default="tcp://127.0.0.1:5556")
    arguments = parser.parse_args()

    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.ipv6 = 0, "[" in arguments.estimates
        # Heartbeats find a connection that has died unnoticed, and ZeroMQ then makes a new one.
        socket.heartbeat_ivl, socket.heartbeat_timeout, socket.handshake_ivl = 1000, 3000, 3000
        socket.connect(arguments.estimates)
        socket.subscribe(b"")
        connected = False
        while True:
            # The status comes once a second, so three quiet seconds mean that the daemon is gone.
            if connected != bool(socket.poll(3000)):
                connected = not connected
                print("connected" if connected else "the daemon is gone; its last estimate is stale", flush=True)
            if not connected:
                continue
            topic, body = socket.recv_multipart()
            message = msgpack.unpackb(body)
            if topic.startswith(b"estimate/"):
                soc = f"SOC {message['soc']:.3f} ± {message['soc_std']:.3f}"
                print(message["id"], f"{message['voltage_v']:.3f} V", soc, *message["flags"], flush=True)
            elif topic.startswith(b"event/"):
                print(message["id"], f"{message['kind']}: {message['message']}", flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
