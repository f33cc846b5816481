"""A few estimates from each file, kept for the report page that shows a vehicle over months."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from p2d_bms.live.blocks import Estimates
from p2d_bms.replay.thinning import BUCKETS, NEVER, Envelope, FlagSpans, Line, Raised
from p2d_bms.replay.trace import CELL_KEYS, cell_ranges

KEYS = ("time_s", "soc", "soh", "soh_std", "resistance_growth")
_POINTS = 48  # about this many estimates are kept of each file
_CELL_POINTS = 6  # about this many of the kept estimates include every cell's values
_FLAG_BUCKETS = 128  # a flag's spans are joined where they are closer than one part in so many of a file
_SOC_BUCKETS = 32  # SOC keeps its peaks in so many parts of a file
_PEAK_BUCKETS = 4  # and so does all else that is plotted, in so many


class History:
    def __init__(self, rows: int) -> None:
        self._stride, self._seen = -(-rows // _POINTS), 0
        self._points: list[list[float]] = []
        self._cells: list[tuple[float, bytes]] = []
        self._last: dict[str, Any] = {}
        self._peaks = defaultdict(lambda: Envelope(_PEAK_BUCKETS), soc=Envelope(_SOC_BUCKETS))
        self._flags = FlagSpans(_FLAG_BUCKETS)

    def add(self, estimates: Estimates) -> None:
        for row in range(-(self._seen + 1) % self._stride, len(estimates), self._stride):
            self._keep(estimates.row(row), with_cells=len(self._points) % (_POINTS // _CELL_POINTS) == 0)
        if estimates:
            self._seen, self._last = self._seen + len(estimates), estimates.row(-1)
            self._flags.add(estimates["time_s"], estimates)
            plotted = {key: estimates[key] for key in ("soc", "soh", "resistance_growth")}
            for key, values in (plotted | (cell_ranges(estimates) if estimates.cells else {})).items():
                self._peaks[key].add(estimates["time_s"], values)

    def _keep(self, answer: dict[str, Any], with_cells: bool) -> None:
        self._points.append([answer[key] for key in KEYS])
        if with_cells and "cells" in answer:
            table = np.array([answer["cells"][key] for key in CELL_KEYS], "<f4")
            self._cells.append((answer["time_s"], table.tobytes()))

    def stored(self) -> dict[str, Any]:
        self._keep(self._last, with_cells=True)
        cells = self._last.get("cells", {})
        last = {key: cells[key] for key in ("soh", "soh_std", "leak_a", "excess_resistance") if key in cells}
        peaks = {key: _packed(np.column_stack(x.line(broken=False))) for key, x in self._peaks.items()}
        flags = {name: [x.samples, x.seconds, _packed(x.spans)] for name, x in self._flags.raised.items()}
        return {"points": self._points, "cells": self._cells, "last": last, "peaks": peaks, "flags": flags}


def _packed(pairs: np.ndarray) -> bytes:
    return pairs.astype("<f8").tobytes()


def _unpacked(pairs: bytes) -> np.ndarray:
    return np.frombuffer(pairs, "<f8").reshape(-1, 2)


def on_one_clock(steps: Sequence[dict[str, Any]]) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each file's points, and the shift of their time. That is zero unless each file has a clock of its own."""
    end_s = -np.inf
    for step in steps:
        points = np.array(step["history"]["points"])
        shift_s = max(end_s - points[0, 0], 0.0)
        points[:, 0] += shift_s
        end_s = points[-1, 0]
        yield points, shift_s


def lines_with_peaks(steps: Sequence[dict[str, Any]]) -> dict[str, Line]:
    """Return each quantity over all files. A file that an earlier release replayed has its points, but no peaks."""
    envelopes: dict[str, Envelope] = defaultdict(Envelope)
    end_s = -np.inf
    for step, (points, shift_s) in zip(steps, on_one_clock(steps), strict=True):
        own = {key: _unpacked(x) + np.array([shift_s, 0.0]) for key, x in step["history"].get("peaks", {}).items()}
        for column, key in enumerate(KEYS[1:], 1):
            own[key] = np.unique(np.concatenate([points[:, [0, column]], own.get(key, np.empty((0, 2)))]), axis=0)
        for key, pairs in own.items():
            envelopes[key].add(np.maximum(pairs[:, 0], end_s), pairs[:, 1])
        end_s = points[-1, 0]
    return {key: envelope.line(broken=False) for key, envelope in envelopes.items()}


def flags_raised(steps: Sequence[dict[str, Any]], span_s: float) -> dict[str, Raised]:
    """Return when each flag was up, for a plot of this length. Earlier releases did not keep this."""
    raised: dict[str, Raised] = {}
    end_s = np.inf
    for step, (points, shift_s) in zip(steps, on_one_clock(steps), strict=True):
        for name, (samples, seconds, packed) in step["history"].get("flags", {}).items():
            spans = _unpacked(packed) + shift_s
            # A gap at a file's first row began where the file before it ended.
            if name == "gap" and spans[0, 0] == _unpacked(step["history"]["peaks"]["soc"])[0, 0] + shift_s > end_s:
                spans[0, 0], seconds = end_s, seconds + spans[0, 0] - end_s
            raised[name] = raised.get(name, NEVER).then(Raised(samples, seconds, spans), span_s / BUCKETS)
        end_s = points[-1, 0]
    return raised


def cell_tables(stored: dict[str, Any]) -> list[tuple[float, np.ndarray]]:
    """Return the stored values of each cell, in the form of `Trace.cells`."""
    return [(time_s, np.frombuffer(table, "<f4").reshape(len(CELL_KEYS), -1)) for time_s, table in stored["cells"]]
