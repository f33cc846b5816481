"""What a sample's time stamp means: an interval, a gap, a resend or a new clock. docs/protocol.md has the rules."""

from __future__ import annotations

import enum
import hashlib
from functools import lru_cache
from typing import NamedTuple

from p2d_bms import gaps
from p2d_bms.arrays import Array, jnp, select
from p2d_bms.gaps import MAX_INTERVAL_S

RESEND_S = 60.0
CONFIRMATIONS = 3  # samples in a row that make a new clock
_STRAY_INTERVAL_S = 3600.0
_SAME_ORIGIN_S = 10.0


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
    first_s: Array  # of this clock
    last: Stamp
    intervals: Array  # the last few above zero
    strays: Array  # refused samples in a row that agree with each other
    stray: Stamp  # the last of them
    stray_interval_s: Array  # that led to it


class Tick(NamedTuple):
    clock: Clock
    refusal: Array
    elapsed_s: Array  # as far as it is known
    silence_s: Array  # comes first, and is taken as rest
    missed_s: Array  # then the interval of a stray that has proved right
    missed_a: Array
    dt: Array  # then the sample's own
    dropout_s: Array  # the part of it that is unusually long
    restarted: Array
    undo: Array


@lru_cache(maxsize=4096)
def epoch_number(epoch: int | float | str | None) -> float:
    """A label as a number that compiled code can compare; zero for none. Checkpoints hold it, so it must not change."""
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
    strays = astray * (1 + clock.strays * ((stray_dt > 0) & (stray_dt <= _STRAY_INTERVAL_S)))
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
    # A clock that has started again is back at its origin. A backlog begins anywhere after that.
    backlog = back & (clock.stray.time_s - clock.stray_interval_s > clock.first_s + _SAME_ORIGIN_S)
    return Tick(
        clock=select(refusal > 0, waiting, moved),
        refusal=refusal,
        elapsed_s=jnp.maximum(jump, 0.0),
        # A day's rest settles any cell.
        silence_s=jnp.minimum(jnp.where(gap, jump - usual, (confirmed & ~back) * jump), MAX_INTERVAL_S),
        missed_s=confirmed * clock.stray_interval_s,
        missed_a=clock.stray.current_a,
        dt=jnp.where(gap, usual, interval),
        dropout_s=(leap & ~gap & (usual > 0)) * (jump - usual),
        restarted=new_epoch | back,
        undo=leap * Undo.LEAP + backlog * Undo.NEW_CLOCK,
    )


def proves_wrong(undo: Array, before: Stamp, after: Stamp, stamp: Stamp) -> Array:
    """Whether this sample shows that the stream should go back to what it was `before` a doubtful one."""
    same_epoch = (stamp.epoch == 0) | (stamp.epoch == after.epoch)
    carries_on = (before.time_s < stamp.time_s) & (stamp.time_s < (before.time_s + after.time_s) / 2)
    seen_before = (stamp.time_s == before.time_s) & (stamp.checksum == before.checksum) & (stamp.checksum != 0)
    return same_epoch & (((undo == Undo.LEAP) & carries_on) | ((undo == Undo.NEW_CLOCK) & seen_before))
