"""Log lines on stderr, for people and for journald."""

from __future__ import annotations

import codecs
import io
import logging
import os
import re
import sys
import time
from contextlib import suppress

_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}  # syslog's priority for each level
# ASCII spellings, for a terminal that lacks these signs.
_PLAIN = {"°": "deg ", "±": "+-", "µ": "u", "σ": "sigma", "²": "2", "³": "3", "…": "..."}
_BURST = 5  # the most lines of one kind that are logged in each window
_WINDOW_S = 60.0  # the length of a window for repeated lines


def printable(text: str) -> str:
    """Replace control characters, so that text from a file cannot send escape sequences to the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_PLAIN.get(sign, "?") for sign in error.object[error.start : error.end]), error.end


def tolerate_any_encoding() -> None:
    codecs.register_error("p2d_bms.plain", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="p2d_bms.plain")


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._journal = False
        with suppress(OSError, ValueError):
            stream = os.fstat(sys.stderr.fileno())
            self._journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"

    def emit(self, record: logging.LogRecord) -> None:
        if self._journal:  # journald adds the time itself, and reads the priority from this prefix
            prefix = f"<{_PRIORITIES.get(record.levelno, 6)}>"
        else:
            prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        # sys.stderr is looked up for each record, because a live display replaces it. If it is closed, the daemon must
        # still carry on.
        with suppress(OSError):
            print(prefix + printable(self.format(record)), file=sys.stderr, flush=True)


class _Repeats(logging.Filter):
    """Passes a few lines of each kind a minute. The next one to pass says how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind, now = getattr(record, "repeats", record.msg), time.monotonic()
        began, count = self._windows.get(kind, (now, 0))
        if now - began > _WINDOW_S:
            if count > _BURST:
                record.msg = f"{record.msg} ({count - _BURST} more like this were left out)"
            began, count = now, 0
        elif count == _BURST - 1:
            record.msg = f"{record.msg} (more like this are left out for a minute)"
        self._windows[kind] = began, count + 1
        return count < _BURST


def start() -> logging.Logger:
    logger = logging.getLogger("p2d_bms")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)
    return logger


def limit_repeats() -> None:
    logging.getLogger("p2d_bms").handlers[0].addFilter(_Repeats())
