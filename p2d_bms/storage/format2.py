"""Migration of an estimator's state from format 2."""

from __future__ import annotations

import numpy as np

from p2d_bms.storage.arrays import Arrays

# The first files of format 2 have none of these, which all begin at zero.
_LATER_NAMES = (
    "common.verdict_age_s",
    *(f"cells.caution.{name}" for name in ("variance", "soc_std", "drift")),
    "cells.memory.gentle_slope",
    *(f"watches.{name}" for name in ("belief.mean", "belief.covariance", "unread_s", "unwatched_s")),
    *(f"watches.{name}" for name in ("bled", "leak", "resistance", "named")),
)


def migrate(old: Arrays) -> Arrays:
    parts = {name.partition(".")[0] for name in old if "." in name}
    later = {f"{part}.{name}": np.zeros(()) for part in parts for name in _LATER_NAMES}
    return old if later.keys() & old.keys() else old | later
