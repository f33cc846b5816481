"""Buffered reads from a serial adapter.

python-can reads one byte at a time, with two system calls for each, which is too slow for a fully loaded bus.
"""

from __future__ import annotations

import io
from typing import Any


class _Buffered:
    """Stands in for pyserial's port."""

    def __init__(self, port: Any) -> None:
        self._port, self._read, self.in_waiting = port, io.BytesIO().read, 0

    def read(self, size: int = 1) -> bytes:
        if not (found := self._read(size)):
            chunk = self._port.read(max(self._port.in_waiting, size))
            self._read, self.in_waiting = io.BytesIO(chunk).read, len(chunk)  # `in_waiting` is only a hint
            found = self._read(size)
        return found

    def __getattr__(self, name: str) -> Any:
        return getattr(self._port, name)

    @property
    def write_timeout(self) -> float | None:
        return self._port.write_timeout

    @write_timeout.setter
    def write_timeout(self, seconds: float | None) -> None:
        self._port.write_timeout = seconds


def buffered(bus: Any) -> Any:
    if type(bus).__name__ == "slcanBus" and hasattr(bus, "serialPortOrig"):
        bus.serialPortOrig = _Buffered(bus.serialPortOrig)
    return bus
