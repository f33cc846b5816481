"""The service manager's notifications (sd_notify) and watchdog."""

from __future__ import annotations

import logging
import math
import os
import socket

log = logging.getLogger(__name__)


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
    except OSError as error:
        log.warning("cannot notify the service manager at %s: %s", address, error.strerror)


def watchdog_period_s() -> float:
    """Return the interval at which to feed the watchdog, which is infinite if none watches this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return min(int(microseconds) / 3e6, 1.0) if ours and microseconds.isdigit() and int(microseconds) else math.inf
