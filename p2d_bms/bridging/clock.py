"""The clock by which a bridge measures intervals."""

from __future__ import annotations

import time

# Linux's monotonic clock stops while the host is suspended, and so does the one that Python chooses on macOS.
_COUNTS_SUSPENSION = getattr(time, "CLOCK_BOOTTIME", getattr(time, "CLOCK_MONOTONIC", None))


def elapsed_s() -> float:
    """Return the time on a clock that is never set, and that goes on while the host is suspended."""
    return time.monotonic() if _COUNTS_SUSPENSION is None else time.clock_gettime(_COUNTS_SUSPENSION)
