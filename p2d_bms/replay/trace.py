"""What a report plots, thinned so that a long run takes bounded memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from p2d_bms.model.inside import Inside

_MAX_ROWS = 10_000  # a longer run is thinned to about this many rows
_CELL_STRIDE = 4  # each cell's values are kept for one in this many of the kept rows
CELL_KEYS = ("soc", "voltage_v", "temperature_c")


class Trace:
    def __init__(self, expected_rows: int) -> None:
        self.stride = -(-expected_rows // _MAX_ROWS)
        self.insides: list[tuple[float, Inside]] = []
        self.cells: list[tuple[float, np.ndarray]] = []  # for a string, times with arrays of shape (key, cell)
        self.outliers: set[int] = set()  # the cells that were reported as outliers at any time
        self.last: dict[str, Any] = {}
        self._rows: list[dict[str, Any]] = []
        self._seen = 0

    def add(self, estimate: dict[str, Any], **more: Any) -> None:
        self.last = estimate
        self.outliers.update(estimate.get("outlier_cells", ()))
        if "inside" in estimate:
            self.insides.append((estimate["time_s"], estimate["inside"]))
        if self._seen % self.stride == 0 or "inside" in estimate:
            row = {key: x for key, x in (estimate | more).items() if isinstance(x, float)}
            if "cells" in estimate and (self._seen // self.stride) % _CELL_STRIDE == 0:
                self.cells.append((estimate["time_s"], np.array([estimate["cells"][key] for key in CELL_KEYS])))
            self._rows.append(row)
        self._seen += 1

    def column(self, name: str) -> np.ndarray | None:
        """Return one value of every row, with NaN where a row lacks it. Return None if all rows do."""
        values = np.array([row.get(name) for row in self._rows], dtype=float)
        return None if np.isnan(values).all() else values
