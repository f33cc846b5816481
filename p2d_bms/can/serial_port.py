"""Buffered and checked reads from a serial adapter that speaks slcan.

python-can reads one byte at a time, with two system calls for each, which is too slow for a fully loaded bus. It also
takes a line that is cut short for a frame, and a byte that is not text for a failure of the adapter.
"""

from __future__ import annotations

import io
import logging
import re
from typing import Any

log = logging.getLogger(__name__)

FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # the bytes of data, for each length code
_LONGEST_LINE = 160  # bytes; more than any frame takes


def _data(codes: int) -> str:
    """Return the pattern of a length code below `codes`, with just as much data as it says."""
    return "(?:" + "|".join(f"(?i:{code:X})H{{{2 * FD_LENGTHS[code]}}}" for code in range(codes)) + ")"


def _pattern(text: str) -> re.Pattern[bytes]:
    """H stands for a hexadecimal digit. An adapter may end a frame with a time stamp, and with L for an echo."""
    return re.compile(rf"(?:{text})(?:H{{4}}|H{{8}})?L?\Z".replace("H", "[0-9A-Fa-f]").encode())


_CLASSIC = f"(?:tH{{3}}|[Tx]H{{8}}){_data(9)}|(?:rH{{3}}|RH{{8}})[0-8]"
_CLASSIC_FRAME, _FRAME = _pattern(_CLASSIC), _pattern(f"{_CLASSIC}|(?:[db]H{{3}}|[DB]H{{8}}){_data(16)}")
_REPLY = re.compile(rb"[zZ]?|[VvNF][ -~]*")  # to a command or a transmitted frame


def _checked(line: bytes) -> bytes:
    """Return the line with its end if it is a frame, and else nothing."""
    if _FRAME.match(line):
        return line + b"\r"
    if _REPLY.fullmatch(line):
        return b""
    log.warning("the adapter gave a garbled line, which is dropped")
    # If the garbled byte was a line's end, a whole frame follows it. An FD frame's letter can't be told from data.
    following = _CLASSIC_FRAME.search(line)
    return following[0] + b"\r" if following else b""


class _Buffered:
    """Stands in for pyserial's port."""

    def __init__(self, port: Any) -> None:
        self._port, self._read, self._unfinished, self.in_waiting = port, io.BytesIO().read, b"", 0

    def read(self, size: int = 1) -> bytes:
        if not (found := self._read(size)):
            chunk = self._unfinished + self._port.read(max(self._port.in_waiting, size))
            *lines, rest = chunk.replace(b"\a", b"\r").split(b"\r")  # a bell is the whole reply to a failed command
            frames, self._unfinished = b"".join(map(_checked, lines)), rest[-_LONGEST_LINE:]
            self._read, self.in_waiting = io.BytesIO(frames).read, len(frames)  # `in_waiting` is only a hint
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
