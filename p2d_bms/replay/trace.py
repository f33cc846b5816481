"""What a report plots, thinned so that a long run takes bounded memory. Its times count from the first row."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from p2d_bms.live.blocks import Estimates, readings
from p2d_bms.replay.thinning import Envelope, FlagSpans, Line

if TYPE_CHECKING:
    from p2d_bms.model.inside import Inside

CELL_KEYS = ("soc", "voltage_v", "temperature_c")
RANGE_KEYS = tuple((f"lowest_cell_{key}", f"highest_cell_{key}") for key in CELL_KEYS)
_CELL_ROWS = 2500  # each cell's own values are kept of about this many rows
_PLOTTED = (
    "voltage_v",
    "measured_voltage_v",
    "current_a",
    "soc",
    "soc_std",
    "reference_soc",
    "temperature_c",
    "temperature_max_c",
    "measured_temperature_c",
    "anode_potential_v",
    "measured_anode_potential_v",
    "charge_limit_a",
    "discharge_limit_a",
)


class Trace:
    def __init__(self, expected_rows: int) -> None:
        self.insides: list[tuple[float, Inside]] = []
        self.cells: list[tuple[float, np.ndarray]] = []  # for a string, times with arrays of shape (key, cell)
        self.outliers: set[int] = set()  # the cells that were reported as outliers at any time
        self.flags = FlagSpans()
        self.last: dict[str, Any] = {}
        self.rows, self.duration_s = 0, 0.0
        self._cell_stride = -(-expected_rows // _CELL_ROWS)
        self._envelopes: dict[str, Envelope] = defaultdict(Envelope)

    @property
    def is_thinned(self) -> bool:
        return self._envelopes["current_a"].is_thinned

    def add(self, estimates: Estimates, references: dict[str, np.ndarray] | None = None) -> None:
        """`references` are those of `Score`, whose `elapsed_s` runs on where the producer's clock starts again."""
        columns = estimates.columns | (references or {})
        time_s = columns["elapsed_s" if references else "time_s"]
        self.last, self.duration_s = estimates.row(-1), time_s.item(-1)
        self.outliers.update(*set(columns.get("outlier_cells", ())))
        self.insides += [(time_s.item(row), inside) for row, inside in enumerate(columns.get("inside", ())) if inside]
        self.flags.add(time_s, estimates)
        lines = _lines(columns)
        if estimates.cells:
            rows = np.arange(-self.rows % self._cell_stride, len(estimates), self._cell_stride)
            tables = np.stack([estimates.cells[key][rows] for key in CELL_KEYS], axis=1)
            self.cells += zip(time_s[rows].tolist(), tables, strict=True)
            lines |= cell_ranges(estimates)
        follows_gap = estimates.flagged("gap")
        for name, values in lines.items():
            self._envelopes[name].add(time_s, values, follows_gap)
        self.rows += len(estimates)

    def line(self, name: str) -> Line | None:
        """Return one quantity over time, or None if no row had it."""
        line = self._envelopes[name].line()
        return line if len(line[0]) else None


def cell_ranges(estimates: Estimates) -> dict[str, np.ndarray]:
    """Return how far a string's lowest and highest cell lie from its median, under the `RANGE_KEYS`."""
    ranges: dict[str, np.ndarray] = {}
    for key, (lowest, highest) in zip(CELL_KEYS, RANGE_KEYS, strict=True):
        values = estimates.cells[key]
        median = np.median(values, axis=1)
        ranges |= {lowest: values.min(axis=1) - median, highest: values.max(axis=1) - median}
    return ranges


def _lines(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return what is plotted. Errors and bands are worked out here, since thinned lines do not share their times."""
    x = {name: readings(columns, name) for name in _PLOTTED}
    soc, reach = x["soc"], 3 * x["soc_std"]
    return x | {
        "voltage_error_v": x["voltage_v"] - x["measured_voltage_v"],
        "soc_error": soc - x["reference_soc"],
        "soc_low": np.maximum(soc - reach, np.minimum(soc, 0)),
        "soc_high": np.minimum(soc + reach, np.maximum(soc, 1)),
        "anode_potential_low_v": x["anode_potential_v"] - 2 * readings(columns, "anode_potential_std_v"),
    }
