"""Flags over time: holding warnings so that they don't chatter, and choosing the flags that get an event."""

from __future__ import annotations

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation.tuning import EVENT_QUIET_S, WARNING_HOLD_S
from p2d_bms.flags import WARNINGS, Flag

_ALWAYS_ANNOUNCED = int(Flag.GAP | Flag.CLOCK_RESTART)


def advance(raised: Array, ages_s: Array, elapsed_s: Array) -> tuple[Array, Array, Array]:
    """`ages_s` is the time since each flag last had a cause, as of the last sample, which was `elapsed_s` ago.

    Return the flags to publish, those to announce with an event, and the new ages.
    """
    each, raised = 1 << jnp.arange(len(Flag), dtype=jnp.int32), raised.astype(jnp.int32)
    still_outlier = (each * (ages_s == 0)).sum() & int(Flag.CELL_OUTLIER)  # a gap does not make that news again
    ages_s = ages_s + elapsed_s
    held = (each * (ages_s < WARNING_HOLD_S)).sum() & WARNINGS
    known = ((each * (ages_s <= EVENT_QUIET_S)).sum() & ~_ALWAYS_ANNOUNCED) | still_outlier
    return raised | held, raised & ~known, jnp.where(raised & each != 0, 0.0, jnp.minimum(ages_s, 2 * EVENT_QUIET_S))
