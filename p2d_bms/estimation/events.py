"""The event that goes with a flag when it rises."""

from __future__ import annotations

from p2d_bms.flags import Flag, names
from p2d_bms.records import Event, Sample

_QUIET_S = 60.0  # a flag must have been down this long before it is announced again
_EVERY_TIME = Flag.GAP | Flag.CLOCK_RESTART

_MESSAGES = {
    Flag.VOLTAGE_LOW: "the voltage is at or below the cell's lower limit",
    Flag.VOLTAGE_HIGH: "the voltage is at or above the cell's upper limit",
    Flag.PLATING_RISK: "the anode potential is below zero: lithium may plate",
    Flag.EMPTY: "the model has run out of lithium to discharge",
    Flag.FULL: "the model has no room for more charge",
    Flag.SALT_DEPLETED: "the model's electrolyte has run out of salt in places",
    Flag.SOLVER_FAILED: "a step did not converge; its charge is counted, but its voltage is crude",
    Flag.MODEL_MISMATCH: "the model does not explain the measured voltage; check the cell, the starting SOC and the "
    "current's sign and unit",
    Flag.CURRENT_SUSPECT: "the voltage does not answer the current as it should. The current probably has the opposite "
    "sign (see --current-sign) or is not in amperes (mA?)",
    Flag.SOC_UNKNOWN: "SOC is a guess until a usable voltage arrives",
    Flag.VOLTAGE_IMPLAUSIBLE: "a voltage that this cell cannot have is ignored",
    Flag.VOLTAGE_STUCK: "the voltage reading has not followed the current, and is ignored until it changes",
    Flag.TEMPERATURE_IMPLAUSIBLE: "a temperature that is out of range, or has jumped, is ignored",
    Flag.AMBIENT_IMPLAUSIBLE: "an ambient temperature that is out of range is ignored",
    Flag.GAP: "the stream was silent for too long to know its current; that counts as rest, and soc_std has grown",
    Flag.CLOCK_RESTART: "the producer's clock has started again; the state is kept",
}


def announce(raised: int, seen: dict[str, float], sample: Sample) -> tuple[tuple[Event, ...], dict[str, float]]:
    """The events for these flags, given when each was last `seen`; and `seen` brought up to date."""
    events = [
        Event(name, _MESSAGES[flag] + _hint(flag, sample))
        for flag, name in zip(Flag(raised), names(raised), strict=True)
        if flag & _EVERY_TIME or name not in seen or abs(sample.time_s - seen[name]) > _QUIET_S
    ]
    return tuple(events), seen | dict.fromkeys(names(raised), sample.time_s)


def _hint(flag: Flag, sample: Sample) -> str:
    if flag != Flag.VOLTAGE_IMPLAUSIBLE or sample.voltage_v is None:
        return ""
    cause = "; is it in millivolts?" if 1500 < sample.voltage_v < 5000 else ""
    return f": {sample.voltage_v:g} V{cause}"
