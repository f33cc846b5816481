"""Migration of an estimator's state from format 7 to format 8, which packs the SOC filter's covariances.

It also keeps what the look ahead has found. That begins empty, so the next one searches every cell.
"""

from __future__ import annotations

import numpy as np

from p2d_bms.estimation.soc.members import STATES, packed
from p2d_bms.storage.arrays import Arrays
from p2d_bms.storage.schema import LOOK_AHEAD


def migrate(old: Arrays) -> Arrays:
    """Return the arrays of format 8, in which the hypothesis and the member are the last two axes."""
    new = dict(old)
    for name, values in old.items():
        if name.endswith("bank.members.mean") and values.ndim == 4:
            new[name] = np.moveaxis(values, -1, 1)
        elif name.endswith("bank.members.covariance") and values.shape[3:] == (STATES, STATES):
            new[name] = np.moveaxis(packed(np.moveaxis(values, (-2, -1), (0, 1))), 0, 1)
    parts = {name.partition(".")[0] for name in old if ".common." in name}
    return new | {f"{part}.{name}": np.zeros(()) for part in parts for name in LOOK_AHEAD}
