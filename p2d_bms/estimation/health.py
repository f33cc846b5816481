"""The state of health: the filter's view of capacity, passed on only when the SOC swing has shown it."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp

_UNLEARNED_STD = 0.1
_SWING = 0.6
_FORGETTING = 0.05  # the extremes close in by this much of the SOC travelled, so old ones stop counting
_SMOOTHING = 0.25  # SOC travelled, over which the published value follows
_AGEING_STD = 0.002  # for each unit of SOC travelled without a view of capacity


class Health(NamedTuple):
    soh: Array = 1.0
    variance: Array = _UNLEARNED_STD**2
    lowest: Array = 1.0  # SOC, of late
    highest: Array = 0.0


def without_swing(old: Health) -> Health:
    """After SOC has been revised, which says nothing of capacity."""
    return Health(old.soh, old.variance)


def update(old: Health, soc: Array, moved: Array, seen: Array, soh: Array, variance: Array) -> Health:
    """`seen` says that a trusted voltage stands behind this SOC, and `moved` is the SOC counted since the last."""
    travelled = jnp.abs(moved)
    lowest = jnp.where(seen, jnp.minimum(old.lowest + _FORGETTING * travelled, soc), old.lowest)
    highest = jnp.where(seen, jnp.maximum(old.highest - _FORGETTING * travelled, soc), old.highest)
    share = (seen & (highest - lowest > _SWING)) * jnp.minimum(travelled / _SMOOTHING, 1.0)
    lagging = variance + (soh - old.soh) ** 2
    return Health(
        soh=old.soh + share * (soh - old.soh),
        variance=old.variance + share * (lagging - old.variance) + _AGEING_STD**2 * travelled,
        lowest=lowest,
        highest=highest,
    )
