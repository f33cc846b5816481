"""Migration of an estimator's state from format 6 to format 7, which keeps a string's extremes."""

from __future__ import annotations

import numpy as np

from p2d_bms.storage.arrays import Arrays

_OF_EXTREMES = ("has_lowest_v", "has_highest_v", "coldest_c", "hottest_c", "coldest_for_s", "hottest_for_s")
_ADDED = ("watches.has_moved", *(f"common.extremes.{name}" for name in _OF_EXTREMES))


def migrate(old: Arrays) -> Arrays:
    """Return the arrays of format 7, in which no extreme has been read yet, and no cell seems to have been replaced."""
    parts = {name.partition(".")[0] for name in old if ".common." in name}
    return old | {f"{part}.{name}": np.zeros(()) for part in parts for name in _ADDED}
