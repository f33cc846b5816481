"""How well a fitted cell follows a change of load, by SOC. The margin of a current limit rests on this.

The RMS voltage error says little of it, since that is mostly slow drift. So the change of the measured voltage over ten
seconds is regressed on the model's, and the slope's distance from one is the relative error of the pulse resistance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from p2d_bms.cells.curves import Table
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.ocv_curve import hats

_SOC_KNOTS = np.array([0, 0.1, 0.2, 0.35, 0.55, 0.75, 0.9, 1])
_LAG_S = 10.0
_WHOLE_STEP_RATE = 0.3  # a smaller change of C-rate counts as only a part of a step
_LOG_STEPS = 5.0  # a log with so many steps near an SOC has half the weight that any log can have there
# The error where no log shows it, and the weight that this has beside a log's.
_UNSEEN_ERROR, _UNSEEN_WEIGHT = 0.12, 0.15
_ALIKE_K = 15.0  # a log vouches for one that is this much warmer or colder with 1/e of its weight


def response_error(replays: Sequence[tuple[Series, np.ndarray, np.ndarray, np.ndarray]], capacity_ah: float) -> Table:
    """Take each log with the model's SOC, voltage and temperature. Return the RMS over the logs of the relative error.

    A cold log meets the cut-off early, just where the model is at its worst. Were it left out of the SOCs beyond, the
    error there would be that of the warm logs alone. So it counts as unseen, unless a log as cold got there.
    """
    errors, weights = np.stack([_shown_by(*replay[:3], capacity_ah) for replay in replays], axis=1)
    celsius = np.array([np.median(replay[3]) for replay in replays])
    alike = np.exp(-(((celsius[:, None] - celsius) / _ALIKE_K) ** 2))
    missing = np.maximum(weights.max(axis=1, keepdims=True) - (alike[:, :, None] * weights).max(axis=1), 0.0)
    unseen = _UNSEEN_WEIGHT + missing.sum(axis=0)
    squares = ((weights * errors**2).sum(axis=0) + unseen * _UNSEEN_ERROR**2) / (weights.sum(axis=0) + unseen)
    return Table(tuple(_SOC_KNOTS.tolist()), tuple(np.sqrt(squares).clip(1e-3, 1).tolist()))


def _shown_by(log: Series, soc: np.ndarray, voltage_v: np.ndarray, capacity_ah: float) -> np.ndarray:
    """Return the relative error that one log shows at each knot, and the weight of that, from 0 to 1."""
    earlier = np.maximum(np.searchsorted(log.time_s, log.time_s - _LAG_S, "right") - 1, 0)
    rates, modelled, measured = (x - x[earlier] for x in (log.current_a / capacity_ah, voltage_v, log.voltage_v))
    steps = np.minimum((rates / _WHOLE_STEP_RATE) ** 2, 1) * np.minimum(log.dt / _LAG_S, 1) * np.isfinite(measured)
    near = hats(soc.clip(0, 1), _SOC_KNOTS).T * steps
    errors = near @ np.nan_to_num(modelled * (measured - modelled)) / (near @ modelled**2 + 1e-12)
    return np.stack([errors, near.sum(axis=1) / (near.sum(axis=1) + _LOG_STEPS)])
