"""What is known of one cell's ageing, whichever source it came from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

AXES = ("cycles", "days")
QUANTILES = {"": 0.5, "_low": 0.05, "_high": 0.95}  # of the life left, by the suffixes of their keys
LEFT_KEYS = tuple(f"{axis}_left{suffix}" for axis in AXES for suffix in QUANTILES)
MODES = ("lithium_loss", "negative_loss", "positive_loss")
PEAKS = {"_lowest": np.fmin, "_highest": np.fmax}  # by the suffixes of their keys

_UNKNOWN_STD = 0.05  # an estimate of SOH with a larger standard deviation is still mostly its prior
_SETTLED_STD = 0.02  # estimates count from the first whose standard deviation is under this
_SETTLED_RATIO = 1.5  # or within this factor of the cell's smallest

Columns = dict[str, np.ndarray]


class Ageing(NamedTuple):
    # These have `soh` and at least one of `AXES`, in order of age; days count from the first row.
    # An estimator's results have `soh_std` too, and may have `capacity_ah`, `resistance_growth` and the `MODES`, each
    # with its `_std`. A missing value is NaN.
    # A table that was thinned has the `PEAKS` of the rows that each row stands for. Those of `soh` are ratios to it.
    columns: Columns
    usage: dict[str, float] | None = None

    def settled(self) -> Ageing:
        """Leave out the estimates that were made before the data had shown the capacity."""
        std = self.columns.get("soh_std")
        if std is None or np.isnan(std).all():
            return self
        has_settled = np.logical_or.accumulate(std <= max(_SETTLED_STD, _SETTLED_RATIO * np.nanmin(std)))
        return self._replace(columns=selected(self.columns, has_settled & ~(std > _UNKNOWN_STD)))

    def latest(self, key: str) -> float | None:
        values = self.columns.get(key, np.empty(0))
        known = values[np.isfinite(values)]
        return float(known[-1]) if len(known) else None


def selected(columns: Columns, rows: np.ndarray) -> Columns:
    return {key: values[rows] for key, values in columns.items()}


def joined(parts: list[Columns]) -> Columns:
    """Put the parts' rows one after the other. A column that a part lacks is NaN there."""
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: np.concatenate([x.get(key, np.full(len(x["soh"]), np.nan)) for x in parts]) for key in keys}


def spread_evenly(count: int, most: int) -> np.ndarray:
    """Return at most `most` of `count` indices, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
