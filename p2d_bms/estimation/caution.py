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
_OF_DRIFT = 1.5  # on a plateau, also to this multiple of the corrections' signed sum, which fades as the floor does
_AFTER_DEFAULT = 0.25  # a made-up first voltage says nothing of SOC
_FROZEN_RATE = 0.2  # the C-rate that may flow while the voltage is stuck and the current reads zero

SLOPE_REACH = 0.1  # of SOC, either way. The gentler side counts, since the truth may lie there
_SLOPES = (0.04, 0.5)  # volts for the whole of SOC
_NOISE_V2_S = 0.06  # of the voltage, as if it were white
_SMALL = 0.02  # a deviation below which the floor falls exponentially
_NEAR, _SMALL_PER_V = 0.05, 0.1  # within the first, the slope holds across the floor, and that deviation rises with it
_MOST_AT_ONCE_S = 30.0
_TROUBLED, _MISFIT = 0.1, 2.5  # a reading counts this much while the current is noisy or held, and less with misfit


class Caution(NamedTuple):
    variance: Array = 0.0
    soc_std: Array = 0.0  # to be published
    drift: Array = 0.0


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
    slope = jnp.clip(new.slope, *_SLOPES)
    precision = worth * jnp.minimum(new.read_s, _MOST_AT_ONCE_S) * slope**2 / _NOISE_V2_S
    small = _SMALL + _SMALL_PER_V * (slope - _SLOPES[0]) * (old.variance < _NEAR**2)
    fading = 1 / jnp.sqrt(1 + (old.variance + small**2) * precision)
    kept = fading * jnp.sqrt(old.variance) + _FROZEN_RATE * new.frozen_s / HOUR
    drift = jnp.clip(fading * old.drift + _OF_DRIFT * (1 - slope / _SLOPES[1]) * new.correction, -_HIGHEST, _HIGHEST)
    raised = jnp.array([_OF_DEVIATION * new.soc_std, _OF_CORRECTION * jnp.abs(new.correction), jnp.abs(drift)]).max()
    raised = jnp.where(new.was_default, _AFTER_DEFAULT, jnp.minimum(raised, _HIGHEST))
    floor = jnp.minimum(jnp.maximum(kept, raised), 0.5)
    return Caution(floor**2, jnp.maximum(floor, new.soc_std), drift)
