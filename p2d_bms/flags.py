"""The flags of an estimate. Compiled code carries them as bits, users see their lower-case names."""

from __future__ import annotations

import enum
from functools import cache


class Flag(enum.IntFlag):
    VOLTAGE_LOW = enum.auto()
    VOLTAGE_HIGH = enum.auto()
    PLATING_RISK = enum.auto()
    EMPTY = enum.auto()
    FULL = enum.auto()
    SALT_DEPLETED = enum.auto()
    SOLVER_FAILED = enum.auto()


@cache
def names(bits: int) -> tuple[str, ...]:
    return tuple(str(flag.name).lower() for flag in Flag(bits))
