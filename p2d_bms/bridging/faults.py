"""Logging how many readings a bridge has left out."""

from __future__ import annotations

import logging
import math
from collections import Counter

log = logging.getLogger(__name__)

_REPORT_S = 600.0  # the least time between two counts of one kind of reading that is left out


class FaultLog:
    """Follows a counter whose keys are the words that come after each count."""

    def __init__(self, faults: Counter[str]) -> None:
        self._faults = faults
        self._reported: dict[str, tuple[int, float]] = {}  # each fault's count when it was last logged, and that time

    def report(self, now: float = math.inf) -> None:
        """Log each kind at once, and again if its count has grown. Without `now`, log the final counts."""
        for fault, count in self._faults.items():
            reported, at = self._reported.get(fault, (0, -math.inf))
            if count > reported and now - at >= _REPORT_S:
                self._reported[fault] = count, now
                log.warning("%d %s", count, fault, extra={"repeats": fault})
