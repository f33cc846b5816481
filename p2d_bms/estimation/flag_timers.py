"""Flags over time: warnings that don't chatter, and which flags are new enough for an event."""

from __future__ import annotations

from p2d_bms.arrays import Array, jnp
from p2d_bms.flags import WARNINGS, Flag

_HOLD_S = 10.0  # a warning stays up this long after its cause has gone
QUIET_S = 60.0  # a flag's cause must have been gone for longer than this before it is announced again
_EVERY_TIME = int(Flag.GAP | Flag.CLOCK_RESTART)
FLAGS = len(Flag)


def follow(raised: Array, ages_s: Array, older_s: Array) -> tuple[Array, Array, Array]:
    """`ages_s` is the time since each flag had cause, as of the last sample, and `older_s` that since the sample.

    Return the flags to publish, those to announce, and the ages.
    """
    each, raised = 1 << jnp.arange(FLAGS, dtype=jnp.int32), raised.astype(jnp.int32)
    lasted, ages_s = (each * (ages_s == 0)).sum() & int(Flag.CELL_OUTLIER), ages_s + older_s  # even across a gap
    held = (each * (ages_s < _HOLD_S)).sum() & WARNINGS
    known = ((each * (ages_s <= QUIET_S)).sum() & ~_EVERY_TIME) | lasted
    return raised | held, raised & ~known, jnp.where(raised & each != 0, 0.0, jnp.minimum(ages_s, 2 * QUIET_S))
