"""A few estimates from each file, kept for the report page that shows a vehicle over months."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from p2d_bms.live.blocks import Estimates
from p2d_bms.replay.trace import CELL_KEYS

KEYS = ("time_s", "soc", "soh", "soh_std", "resistance_growth")
_POINTS = 48  # about this many estimates are kept of each file
_CELL_POINTS = 6  # about this many of the kept estimates include every cell's values


class History:
    def __init__(self, rows: int) -> None:
        self._stride, self._seen = -(-rows // _POINTS), 0
        self._points: list[list[float]] = []
        self._cells: list[tuple[float, bytes]] = []
        self._last: dict[str, Any] = {}

    def add(self, estimates: Estimates) -> None:
        for row in range(-(self._seen + 1) % self._stride, len(estimates), self._stride):
            self._keep(estimates.row(row), with_cells=len(self._points) % (_POINTS // _CELL_POINTS) == 0)
        if estimates:
            self._seen, self._last = self._seen + len(estimates), estimates.row(-1)

    def _keep(self, answer: dict[str, Any], with_cells: bool) -> None:
        self._points.append([answer[key] for key in KEYS])
        if with_cells and "cells" in answer:
            table = np.array([answer["cells"][key] for key in CELL_KEYS], "<f4")
            self._cells.append((answer["time_s"], table.tobytes()))

    def stored(self) -> dict[str, Any]:
        self._keep(self._last, with_cells=True)
        cells = self._last.get("cells", {})
        last = {key: cells[key] for key in ("soh", "soh_std", "leak_a", "excess_resistance") if key in cells}
        return {"points": self._points, "cells": self._cells, "last": last}


def on_one_clock(steps: Sequence[dict[str, Any]]) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each file's points, and the shift of their time. That is zero unless each file has a clock of its own."""
    end_s = -np.inf
    for step in steps:
        points = np.array(step["history"]["points"])
        shift_s = max(end_s - points[0, 0], 0.0)
        points[:, 0] += shift_s
        end_s = points[-1, 0]
        yield points, shift_s


def cell_tables(stored: dict[str, Any]) -> list[tuple[float, np.ndarray]]:
    """Return the stored values of each cell, in the form of `Trace.cells`."""
    return [(time_s, np.frombuffer(table, "<f4").reshape(len(CELL_KEYS), -1)) for time_s, table in stored["cells"]]
