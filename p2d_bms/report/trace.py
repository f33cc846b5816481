"""What a report plots, thinned so that a long run takes bounded memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from p2d_bms.model.inside import Inside

_MAX_ROWS = 20_000


class Trace:
    def __init__(self, expected_rows: int) -> None:
        self.stride = -(-expected_rows // _MAX_ROWS)
        self.insides: list[tuple[float, Inside]] = []
        self._rows: list[dict[str, Any]] = []
        self._seen = 0

    def add(self, estimate: dict[str, Any], **more: Any) -> None:
        if "inside" in estimate:
            self.insides.append((estimate["time_s"], estimate["inside"]))
        if self._seen % self.stride == 0 or "inside" in estimate:
            self._rows.append(estimate | more)
        self._seen += 1

    def column(self, name: str) -> np.ndarray | None:
        """NaN where a row lacks the value; None if all do."""
        values = np.array([row.get(name) for row in self._rows], dtype=float)
        return None if np.isnan(values).all() else values
