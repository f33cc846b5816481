"""Flags over time: warnings that don't chatter, and the event that goes with a flag when it rises."""

from __future__ import annotations

from p2d_bms.flags import WARNINGS, Flag, names
from p2d_bms.live.records import Event, Sample

_HOLD_S = 10.0  # a warning stays up this long after its cause has gone
_QUIET_S = 60.0  # a flag's cause must have been gone this long before it is announced again
_EVERY_TIME = Flag.GAP | Flag.CLOCK_RESTART

Seen = dict[str, float]  # for one cell: when each flag last had cause

_MESSAGES = {
    Flag.VOLTAGE_LOW: "the voltage is at or below its lower limit",
    Flag.VOLTAGE_HIGH: "the voltage is at or above its upper limit",
    Flag.PLATING_RISK: "the anode potential is below zero: lithium may plate",
    Flag.EMPTY: "the model has run out of lithium to discharge",
    Flag.FULL: "the model has no room for more charge",
    Flag.SALT_DEPLETED: "the model's electrolyte has run out of salt in places",
    Flag.SOLVER_FAILED: "a step did not converge; its charge is counted, but its voltage is crude",
    Flag.TEMPERATURE_LOW: "the temperature is below its lower limit",
    Flag.TEMPERATURE_HIGH: "the temperature is above its upper limit",
    Flag.LIMITS_FALLBACK: "the estimate or the search for a limit is not to be trusted; limits are at their fallback",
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


def follow(raised: int, seen: Seen, time_s: float) -> tuple[int, int, Seen]:
    """Return the flags to publish, those to announce, and `seen` brought up to date."""
    recent = {name: at for name, at in seen.items() if 0 <= time_s - at <= _QUIET_S}
    held = sum(Flag[name.upper()] for name, at in recent.items() if time_s - at < _HOLD_S) & WARNINGS
    known = sum(Flag[name.upper()] for name in recent) & ~int(_EVERY_TIME)
    return raised | held, raised & ~known, recent | dict.fromkeys(names(raised), time_s)


def announce(risen: dict[int, int], sample: Sample) -> tuple[Event, ...]:
    """One event for each flag that has risen in any cell. `risen` is keyed by cell."""
    events = []
    for flag in Flag:
        cells = [cell for cell, raised in risen.items() if raised & flag]
        if cells:
            message = _MESSAGES[flag]
            if flag == Flag.VOLTAGE_IMPLAUSIBLE:
                volts = sample.cell_voltages_v[cells[0]] if sample.cell_voltages_v else sample.voltage_v or 0.0
                message += f": {volts:g} V" + ("; is it in millivolts?" if 1500 < volts < 5000 else "")
            if sample.cell_voltages_v and len(cells) < len(sample.cell_voltages_v):
                message += f" (cell {', '.join(map(str, cells[:8]))}{' and more' * (len(cells) > 8)})"
            events.append(Event(names(flag)[0], message))
    return tuple(events)
