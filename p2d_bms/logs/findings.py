"""Counts and time spans of what was found in a log, such as holes and repaired time stamps, in bounded memory."""

from __future__ import annotations

from collections import Counter, defaultdict

_MAX_KEPT = 2000  # the most spans that are kept of each kind


class Findings:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.seconds: dict[str, float] = defaultdict(float)
        self.spans: list[tuple[str, float, float]] = []  # the kind, start and end of the earliest findings

    def add(self, kind: str, start_s: float, end_s: float | None = None) -> None:
        end_s = start_s if end_s is None else end_s
        self.counts[kind] += 1
        self.seconds[kind] += end_s - start_s
        if self.counts[kind] <= _MAX_KEPT:
            self.spans.append((kind, start_s, end_s))
