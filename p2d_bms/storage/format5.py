"""Migration of an estimator's state from format 5 to format 6, whose health filter has the voltage sensor's offset."""

from __future__ import annotations

import numpy as np

from p2d_bms.estimation.health.process import VOLTAGE_OFFSET
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.storage.arrays import Arrays

_MEANS, _COVARIANCES = ("health.means", "health.priors.mean"), "health.priors.covariance"


def migrate(old: Arrays) -> Arrays:
    """Return the arrays of format 6. The offset begins at zero, and independent of all that was learned."""
    new = dict(old)
    for name, values in old.items():
        if name.endswith(_MEANS) and values.shape[-1:] == (VOLTAGE_OFFSET,):
            new[name] = np.insert(values, VOLTAGE_OFFSET, 0.0, axis=-1)
        elif name.endswith(_COVARIANCES) and values.shape[-2:] == (VOLTAGE_OFFSET,) * 2:
            new[name] = np.insert(np.insert(values, VOLTAGE_OFFSET, 0.0, axis=-1), VOLTAGE_OFFSET, 0.0, axis=-2)
            new[name][..., VOLTAGE_OFFSET, VOLTAGE_OFFSET] = Tuning().voltage_offset_std_v ** 2
    return new
