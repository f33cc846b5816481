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

# What each flag means, by the name that users see.
MEANINGS: dict[str, str] = {
    "voltage_low": "The voltage is at or below its lower limit.",
    "voltage_high": "The voltage is at or above its upper limit.",
    "plating_risk": "The anode potential is below zero, or may be within its uncertainty, so metal may plate on the "
    "anode.",
    "empty": "The model has no charge left to deliver.",
    "full": "The model has no room for more charge.",
    "salt_depleted": "The model's electrolyte has run out of salt in places.",
    "solver_failed": "A step did not converge; its charge is counted, but its voltage is crude.",
    "temperature_low": "The temperature is below its lower limit.",
    "temperature_high": "The temperature is above its upper limit.",
    "model_mismatch": "The model does not explain the measured voltage; check the cell, the starting SOC and the "
    "current's sign and unit.",
    "current_suspect": "The voltage does not respond to the current, so the current's sign or unit is probably wrong, "
    "or its sensor is dead.",
    "soc_unknown": "SOC is a guess until a usable voltage arrives.",
    "voltage_implausible": "A voltage that this cell cannot have is ignored.",
    "voltage_stuck": "The voltage reading has not followed the current, and is ignored until it changes.",
    "temperature_implausible": "A temperature that is out of range, or has jumped, is ignored.",
    "ambient_implausible": "An ambient temperature that is out of range is ignored.",
    "gap": "No sample came for too long to know the current; the gap counts as rest, and soc_std has grown.",
    "clock_restart": "The producer's clock has started again; the state is kept.",
    "limits_fallback": "The estimate or the search for a limit is not to be trusted; limits are at their fallback.",
    "voltage_jumped": "The current does not explain a jump of the voltage, so the reading is given less weight.",
    "current_held": "The current sensor is judged to be saturated or dead, so the current is taken from the voltage.",
    "current_noisy": "The voltage does not follow single readings of the current, as with ripple or a delay, so their "
    "mean is used.",
    "soc_revised": "Another SOC explains the voltage better than the counted one, and is now the estimate.",
    "cell_outlier": "A cell loses charge, or has gained resistance, unlike the rest of its string.",
}


def bits(conditions: dict[Flag, Array]) -> Array:
    """The flags whose condition holds, as a number that fits a float vector."""
    return sum(condition * float(flag) for flag, condition in conditions.items())


def any_of(raised: Array, wanted: int) -> Array:
    """Return whether any of the `wanted` flags is raised, in compiled code."""
    return raised.astype("int32") & int(wanted) != 0


@cache
def names(raised: int) -> tuple[str, ...]:
    return tuple(str(flag.name).lower() for flag in Flag(raised))
