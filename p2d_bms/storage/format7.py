"""Migration of an estimator's state from format 7 to format 8, which packs the SOC filter's covariances."""

from __future__ import annotations

import numpy as np

from p2d_bms.estimation.soc.members import STATES, packed
from p2d_bms.storage.arrays import Arrays


def migrate(old: Arrays) -> Arrays:
    """Return the arrays of format 8, in which the hypothesis and the member are the last two axes."""
    new = dict(old)
    for name, values in old.items():
        if name.endswith("bank.members.mean") and values.ndim == 4:
            new[name] = np.moveaxis(values, -1, 1)
        elif name.endswith("bank.members.covariance") and values.shape[3:] == (STATES, STATES):
            new[name] = np.moveaxis(packed(np.moveaxis(values, (-2, -1), (0, 1))), 0, 1)
    return new
