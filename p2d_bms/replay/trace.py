"""What a report plots, thinned so that a long run takes bounded memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from p2d_bms.live.blocks import Estimates, readings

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
        self._kept: list[dict[str, np.ndarray]] = []
        self._seen = 0

    def add(self, estimates: Estimates, references: dict[str, np.ndarray] | None = None) -> None:
        self.last, time_s = estimates.row(-1), estimates["time_s"]
        self.outliers.update(*set(estimates.columns.get("outlier_cells", ())))
        turns, phases = np.divmod(self._seen + np.arange(len(estimates)), self.stride)
        is_kept = phases == 0
        for row, inside in enumerate(estimates.columns.get("inside", ())):
            if inside:
                self.insides.append((time_s.item(row), inside))
                is_kept[row] = True
        columns = estimates.columns | (references or {})
        if is_kept.any():
            self._kept.append({key: x[is_kept] for key, x in columns.items() if x.dtype == float})
        if estimates.cells and len(rows := (is_kept & (turns % _CELL_STRIDE == 0)).nonzero()[0]):
            tables = np.stack([estimates.cells[key][rows] for key in CELL_KEYS], axis=1)
            self.cells += zip(time_s[rows].tolist(), tables, strict=True)
        self._seen += len(estimates)

    def column(self, name: str) -> np.ndarray | None:
        """Return one value of every row, with NaN where a row lacks it. Return None if all rows do."""
        values = np.concatenate([readings(block, name) for block in self._kept])
        return None if np.isnan(values).all() else values
