"""What a sample's time stamp means: an interval, a gap, a resend or a new clock. docs/protocol.md has the rules."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

from p2d_bms.errors import SampleRefused
from p2d_bms.flags import Flag
from p2d_bms.live.records import Sample

MAX_INTERVAL_S = 86400.0
RESEND_S = 60.0
_CONFIRMATIONS = 3  # samples in a row that make a new clock
_NEVER_A_GAP_S = 15.0
_GAP_INTERVALS = {False: 100, True: 1000}  # by whether the current is the same on both sides
_LEAP_INTERVALS = 3


class Clock(NamedTuple):
    time_s: float | None = None
    epoch: int | float | str | None = None
    current_a: float = 0.0
    intervals: tuple[float, ...] = ()  # the last few above zero
    strays: tuple[tuple[float, float], ...] = ()  # time and current of refused samples that may be a new clock


class Tick(NamedTuple):
    clock: Clock
    dt: float = 0.0
    silence_s: float = 0.0  # comes first, and is taken as rest
    missed: tuple[tuple[float, float], ...] = ()  # then these: dt and current of strays that proved right
    flag: int = 0
    leap: bool = False  # so long a step that the stamp may be wrong
    refusal: SampleRefused | None = None


def tick(clock: Clock, sample: Sample, one_c_a: float) -> Tick:
    time_s, current_a = sample.time_s, sample.current_a
    if clock.time_s is None or sample.epoch not in (None, clock.epoch):
        flag = 0 if clock.time_s is None else int(Flag.CLOCK_RESTART)
        return Tick(Clock(time_s, sample.epoch, current_a, clock.intervals), flag=flag)

    dt = time_s - clock.time_s
    if dt > MAX_INTERVAL_S or (dt <= -RESEND_S and sample.epoch is None):
        return _stray(clock, sample, dt)
    if dt < 0:
        message = f"time_s {time_s:.15g} is {-dt:.6g} s before the last sample's: it came late, or was sent again"
        return Tick(clock, refusal=SampleRefused("late", message))

    moved = Clock(time_s, clock.epoch, current_a, (*clock.intervals[-3:], dt) if dt else clock.intervals)
    usual = max(clock.intervals, default=0.0)
    if dt <= _LEAP_INTERVALS * usual:
        return Tick(moved, dt)
    steady = abs(current_a - clock.current_a) <= 0.05 * abs(current_a) + 1e-3 * one_c_a
    if usual and dt > max(_NEVER_A_GAP_S, _GAP_INTERVALS[steady] * usual):
        return Tick(moved, usual, silence_s=dt - usual, flag=int(Flag.GAP), leap=True)
    return Tick(moved, dt, leap=True)


def _stray(clock: Clock, sample: Sample, jump_s: float) -> Tick:
    follows = clock.strays and 0 < sample.time_s - clock.strays[-1][0] <= 3600
    strays = (*(clock.strays if follows else ()), (sample.time_s, sample.current_a))
    if len(strays) < _CONFIRMATIONS:
        kind, way = ("future", "after") if jump_s > 0 else ("late", "before")
        message = (
            f"time_s {sample.time_s:.15g} is {abs(jump_s):.6g} s {way} the last sample's; "
            f"if {_CONFIRMATIONS} samples in a row agree, the new clock is followed"
        )
        return Tick(clock._replace(strays=strays), refusal=SampleRefused(kind, message))
    *missed, (dt, _) = ((b[0] - a[0], b[1]) for a, b in pairwise(strays))
    moved = Clock(sample.time_s, clock.epoch, sample.current_a, (dt,))
    if jump_s > 0:  # however long it was, a day's rest settles the cell
        return Tick(moved, dt, MAX_INTERVAL_S, tuple(missed), int(Flag.GAP))
    return Tick(moved, dt, 0.0, tuple(missed), int(Flag.CLOCK_RESTART))
