"""A floor under the published `soc_std`, for the rare times when the filter is both sure and wrong.

That happens after it has been unsure or has been thrown, when a faulty reading or a plateau settles it in the wrong
place. So the floor rises then, and falls only with time spent on good readings where the rest voltage has a slope.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.constants import HOUR

# It rises to this share of the filter's own deviation, and to this multiple of a correction of SOC; but no higher.
_OF_DEVIATION, _OF_CORRECTION, _HIGHEST = 0.42, 2.0, 0.15
_FROZEN_RATE = 0.2  # the C-rate that may flow while the voltage is stuck and the current reads zero

SLOPE_REACH = 0.1  # of SOC, either way. The gentler side counts, since the truth may lie there
_SLOPES = (0.04, 0.5)  # volts for the whole of SOC
_NOISE_V2_S = 0.06  # of the voltage, as if it were white
_SMALL = 0.02  # a deviation below which the floor falls exponentially
_MOST_AT_ONCE_S = 30.0
_TROUBLED, _MISFIT = 0.1, 2.5  # a reading counts this much while the current is noisy or held, and less with misfit


class Caution(NamedTuple):
    variance: Array = 0.0
    soc_std: Array = 0.0  # to be published


class Evidence(NamedTuple):
    """Of one sample."""

    soc_std: Array  # the filter's own
    correction: Array
    was_default: Array  # the first readings may have been
    frozen_s: Array
    read_s: Array  # the time that its voltage stands for, if that was taken at face value
    slope: Array
    current_is_troubled: Array
    misfit: Array


def follow(old: Caution, new: Evidence) -> Caution:
    worth = jnp.where(new.current_is_troubled, _TROUBLED, 1.0) / (1 + _MISFIT * new.misfit**2)
    precision = worth * jnp.minimum(new.read_s, _MOST_AT_ONCE_S) * jnp.clip(new.slope, *_SLOPES) ** 2 / _NOISE_V2_S
    kept = jnp.sqrt(old.variance / (1 + (old.variance + _SMALL**2) * precision)) + _FROZEN_RATE * new.frozen_s / HOUR
    raised = jnp.maximum(_OF_DEVIATION * new.soc_std, _OF_CORRECTION * jnp.abs(new.correction))
    floor = jnp.minimum(jnp.maximum(kept, jnp.where(new.was_default, _HIGHEST, jnp.minimum(raised, _HIGHEST))), 0.5)
    return Caution(floor**2, jnp.maximum(floor, new.soc_std))
