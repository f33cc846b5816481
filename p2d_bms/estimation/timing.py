"""What a sample's time stamp means: an interval, a gap, a resend or a new clock.

docs/reference/protocol.md has the rules.
"""

from __future__ import annotations

import enum
import hashlib
from functools import lru_cache
from typing import NamedTuple

from p2d_bms import gaps
from p2d_bms.arrays import Array, jnp, select
from p2d_bms.estimation.tuning import CLOCK_ORIGIN_S, CONFIRMATIONS, NEW_CLOCK_INTERVAL_S, RESEND_S
from p2d_bms.gaps import MAX_INTERVAL_S

UNKNOWN_S = 1e9  # stands for a time that is unknown, or for the time since something that has never happened


class Refusal(enum.IntEnum):
    NONE = 0
    LATE = enum.auto()
    STRAY = enum.auto()  # so far from the last stamp that it may be a new clock's
    ABSURD_CURRENT = enum.auto()
    NO_SOLUTION = enum.auto()
    ABSURD_BALANCING = enum.auto()


class Undo(enum.IntEnum):
    """What a later sample may yet prove wrong."""

    NOTHING = 0
    LEAP = enum.auto()  # a long step may have been one wrong stamp
    NEW_CLOCK = enum.auto()  # what looked like one may have been a backlog that is sent again


class Stamp(NamedTuple):
    time_s: Array
    epoch: Array  # a number for the producer's label; zero if there is none
    current_a: Array
    checksum: Array  # of the sample's readings


class Clock(NamedTuple):
    started: Array
    first_s: Array  # the first stamp of this clock
    last: Stamp
    intervals: Array  # the last few that were above zero
    strays: Array  # refused samples in a row that agree with each other
    stray: Stamp  # the last of them
    stray_interval_s: Array  # the interval that led to the last of them


class Tick(NamedTuple):
    """The time since the last sample is made of `gap_s`, `missed_s` and `dt`, in that order."""

    clock: Clock
    refusal: Array
    elapsed_s: Array  # since the last sample, as far as that is known
    gap_s: Array  # the time that no sample's current stands for. It is taken as rest
    missed_s: Array  # the interval of a sample that was refused as stray, and has now proved right
    missed_a: Array  # that sample's current
    dt: Array  # the interval that this sample's current stands for
    dropout_s: Array  # by how much that is longer than usual, if samples were lost but there is no gap
    restarted: Array
    undo: Array


@lru_cache(maxsize=4096)
def epoch_number(epoch: int | float | str | None) -> float:
    """Return a number that stands for the epoch, or zero for none. Checkpoints hold it, so it must not change."""
    if epoch is None:
        return 0.0
    text = repr(int(epoch) if isinstance(epoch, float) and epoch.is_integer() else epoch)
    return 1.0 + int.from_bytes(hashlib.sha256(text.encode()).digest()[:6])


def tick(clock: Clock, stamp: Stamp, current_for_s: Array, one_c_a: float) -> Tick:
    last, started = clock.last, clock.started > 0
    new_epoch = started & (stamp.epoch != 0) & (stamp.epoch != last.epoch)
    goes_on = started & ~new_epoch
    jump = (stamp.time_s - last.time_s) * goes_on

    declared = gaps.is_declared(jump, current_for_s)
    astray = ((jump > MAX_INTERVAL_S) & ~declared) | ((jump <= -RESEND_S) & (stamp.epoch == 0))
    stray_dt = stamp.time_s - clock.stray.time_s
    strays = astray * (1 + clock.strays * ((stray_dt > 0) & (stray_dt <= NEW_CLOCK_INTERVAL_S)))
    confirmed, late = strays >= CONFIRMATIONS, ~astray & (jump < 0)
    refusal = late * Refusal.LATE + (astray & ~confirmed) * Refusal.STRAY

    steady, longest = gaps.is_steady(stamp.current_a, last.current_a, one_c_a), clock.intervals.max()
    second = jnp.where(jnp.arange(gaps.INTERVALS) == clock.intervals.argmax(), 0.0, clock.intervals).max()
    usual = jnp.where(declared, current_for_s, gaps.usual_interval(longest, second, jump, steady))
    leap = declared | (~astray & (jump > gaps.LEAP_INTERVALS * usual))
    gap = declared | (leap & gaps.is_gap(jump, usual, steady))
    back = confirmed & (jump < 0)

    interval = jnp.where(confirmed, stray_dt, jnp.where(declared, usual, jump))
    intervals = jnp.append(clock.intervals[1:] * ~confirmed, interval)
    moved = clock._replace(
        started=1.0,
        first_s=jnp.where(goes_on & ~back, clock.first_s, stamp.time_s),
        last=stamp._replace(epoch=jnp.where(goes_on, last.epoch, stamp.epoch)),
        intervals=jnp.where(interval > 0, intervals, clock.intervals),
        strays=0.0,
    )
    waiting = select(late, clock, clock._replace(strays=strays, stray=stamp, stray_interval_s=stray_dt))
    # A clock that has started again is back at its first stamp. A backlog that is sent again begins after that.
    backlog = back & (clock.stray.time_s - clock.stray_interval_s > clock.first_s + CLOCK_ORIGIN_S)
    return Tick(
        clock=select(refusal > 0, waiting, moved),
        refusal=refusal,
        elapsed_s=jnp.maximum(jump, 0.0),
        # A day's rest relaxes any cell, so a longer gap is cut to that.
        gap_s=jnp.minimum(jnp.where(gap, jump - usual, (confirmed & ~back) * jump), MAX_INTERVAL_S),
        missed_s=confirmed * clock.stray_interval_s,
        missed_a=clock.stray.current_a,
        dt=jnp.where(gap, usual, interval),
        dropout_s=(leap & ~gap & (usual > 0)) * (jump - usual),
        restarted=new_epoch | back,
        undo=leap * Undo.LEAP + backlog * Undo.NEW_CLOCK,
    )


def proves_wrong(undo: Array, before: Stamp, after: Stamp, stamp: Stamp) -> Array:
    """Return whether `stamp` shows that the stream should return to the state `before` a doubtful time stamp."""
    same_epoch = (stamp.epoch == 0) | (stamp.epoch == after.epoch)
    carries_on = (before.time_s < stamp.time_s) & (stamp.time_s < (before.time_s + after.time_s) / 2)
    seen_before = (stamp.time_s == before.time_s) & (stamp.checksum == before.checksum) & (stamp.checksum != 0)
    return same_epoch & (((undo == Undo.LEAP) & carries_on) | ((undo == Undo.NEW_CLOCK) & seen_before))
