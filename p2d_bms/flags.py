"""The flags of an estimate. Compiled code carries them as bits, users see their lower-case names."""

from __future__ import annotations

import enum
from functools import cache

from p2d_bms.arrays import Array


class Flag(enum.IntFlag):
    VOLTAGE_LOW = enum.auto()
    VOLTAGE_HIGH = enum.auto()
    PLATING_RISK = enum.auto()
    EMPTY = enum.auto()
    FULL = enum.auto()
    SALT_DEPLETED = enum.auto()
    SOLVER_FAILED = enum.auto()
    TEMPERATURE_LOW = enum.auto()
    TEMPERATURE_HIGH = enum.auto()
    MODEL_MISMATCH = enum.auto()
    CURRENT_SUSPECT = enum.auto()
    SOC_UNKNOWN = enum.auto()
    VOLTAGE_IMPLAUSIBLE = enum.auto()
    VOLTAGE_STUCK = enum.auto()
    TEMPERATURE_IMPLAUSIBLE = enum.auto()
    AMBIENT_IMPLAUSIBLE = enum.auto()
    GAP = enum.auto()
    CLOCK_RESTART = enum.auto()
    LIMITS_FALLBACK = enum.auto()
    VOLTAGE_JUMPED = enum.auto()
    CURRENT_HELD = enum.auto()
    CURRENT_NOISY = enum.auto()
    SOC_REVISED = enum.auto()
    CELL_OUTLIER = enum.auto()


WARNINGS = int(Flag.VOLTAGE_LOW | Flag.VOLTAGE_HIGH | Flag.PLATING_RISK | Flag.TEMPERATURE_LOW | Flag.TEMPERATURE_HIGH)
UNTRUSTED = int(Flag.SOLVER_FAILED | Flag.MODEL_MISMATCH | Flag.CURRENT_SUSPECT | Flag.SOC_UNKNOWN)


def bits(conditions: dict[Flag, Array]) -> Array:
    """The flags whose condition holds, as a number that fits a float vector."""
    return sum(condition * float(flag) for flag, condition in conditions.items())


def any_of(raised: Array, wanted: int) -> Array:
    """Return whether any of the `wanted` flags is raised, in compiled code."""
    return raised.astype("int32") & int(wanted) != 0


@cache
def names(raised: int) -> tuple[str, ...]:
    return tuple(str(flag.name).lower() for flag in Flag(raised))
