"""A bridge as a service: the signals that stop it, and the service manager's watchdog."""

from __future__ import annotations

import signal
from collections.abc import Iterator

from p2d_bms.bridging.clock import elapsed_s
from p2d_bms.daemon import systemd


class Service:
    def __init__(self) -> None:
        self._is_stopping = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "_is_stopping", True))

    def turns(self) -> Iterator[None]:
        """Report that the service is ready, and yield for each turn of its loop until SIGINT or SIGTERM."""
        systemd.notify("READY=1")
        feed_s, feed_at = systemd.watchdog_period_s(), 0.0
        while not self._is_stopping:
            yield
            if (now := elapsed_s()) >= feed_at:
                feed_at = now + feed_s
                systemd.notify("WATCHDOG=1")
