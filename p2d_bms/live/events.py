"""The words for what the estimator finds: the event that goes with a flag, and the reason for a refusal."""

from __future__ import annotations

import numpy as np

from p2d_bms.errors import SampleRefused
from p2d_bms.estimation.pack.extremes import HIGHEST, LOWEST, SIDES
from p2d_bms.estimation.pack.outliers import BY_LEAK, BY_RESISTANCE
from p2d_bms.estimation.pack.summary import CellDeviation
from p2d_bms.estimation.timing import Refusal, Undo
from p2d_bms.estimation.tuning import CONFIRMATIONS, MAX_BALANCING_RATE, MAX_CURRENT_RATE
from p2d_bms.flags import MEANINGS, Flag, names
from p2d_bms.live.records import Event, Sample

_BOUNDS = {SIDES.index(LOWEST): "lowest", SIDES.index(HIGHEST): "highest"}
# The events that say more than their flag's meaning does.
_DETAILED = {
    Flag.PLATING_RISK: "the anode potential is below zero, or may be within its uncertainty: {metal} may plate",
    Flag.EMPTY: "the model has run out of {metal} to discharge",
    Flag.CURRENT_SUSPECT: "the voltage does not respond to the current as it should. The current probably has the "
    "opposite sign (see --current-sign), is not in amperes (mA?), or comes from a dead sensor",
    Flag.CURRENT_HELD: "the voltage has moved while the current's reading stayed put. The current sensor is judged "
    "to be saturated or dead there, and the current is taken from the voltage",
    Flag.CURRENT_NOISY: "the voltage does not follow the current from one reading to the next, as with ripple or a "
    "delay. The mean current is used",
}


def flag_message(flag: Flag, metal: str) -> str:
    """Say what a flag means for a cell that cycles this metal, as a clause that more may follow."""
    if flag in _DETAILED:
        return _DETAILED[flag].format(metal=metal)
    first, rest = MEANINGS[names(flag)[0]].removesuffix(".").split(" ", 1)
    return f"{first.lower() if first.istitle() else first} {rest}"


def refusal(code: int, sample: Sample, last_s: float) -> SampleRefused:
    jump_s = sample.time_s - last_s
    stamp = (
        f"time_s {sample.time_s:.15g} is {abs(jump_s):.6g} s {'after' if jump_s > 0 else 'before'} the last sample's"
    )
    if code == Refusal.LATE:
        return SampleRefused("late", f"{stamp}: it came late, or was sent again")
    if code == Refusal.STRAY:
        message = f"{stamp}; if {CONFIRMATIONS} samples in a row agree, the new clock is followed"
        return SampleRefused("future" if jump_s > 0 else "late", message)
    if code == Refusal.ABSURD_CURRENT:
        cause = "is the current in mA, or of cells in parallel (see --parallel)?"
        return SampleRefused(
            "absurd_current", f"{sample.current_a:g} A is over {MAX_CURRENT_RATE}C for this cell; {cause}"
        )
    if code == Refusal.ABSURD_BALANCING:
        return SampleRefused("absurd_current", f"a balancing current is over {MAX_BALANCING_RATE}C; is it in mA?")
    return SampleRefused("no_solution", "the model has no finite state after this sample")


def undone(code: int, last_s: float) -> Event:
    if code == Undo.LEAP:
        return Event("future", f"the sample stamped {last_s:.15g} was ahead of its stream, and has been undone")
    return Event("resend", "what looked like a new clock was a backlog, sent again. It has been undone")


def announce(
    risen: np.ndarray, sample: Sample, deviations: CellDeviation, metal: str, is_sum: bool
) -> tuple[Event, ...]:
    """Return one event for each flag that has risen in any cell. `risen` and `deviations` have a value for each."""
    events = []
    for flag in Flag(int(np.bitwise_or.reduce(risen))):
        cells = (risen & int(flag)).nonzero()[0].tolist()
        if flag == Flag.CELL_OUTLIER:
            own = {cell: CellDeviation._make(x[cell] for x in deviations) for cell in cells}
            events += [Event(names(flag)[0], _evidence(*pair)) for pair in own.items()]
        else:
            message = flag_message(flag, metal)
            if flag == Flag.VOLTAGE_IMPLAUSIBLE:
                of_sum = sample.voltage_v, sample.cell_voltage_min_v, sample.cell_voltage_max_v
                volts = (sample.cell_voltages_v or of_sum)[cells[0]] or 0.0
                message += f": {volts:g} V" + _likely_cause(volts, is_sum and cells[0] == 0)
            if is_sum and 0 not in cells:
                message += f" (the {' and the '.join(_BOUNDS[cell] for cell in cells)} cell)"
            if sample.cell_voltages_v and len(cells) < len(sample.cell_voltages_v):
                message += f" (cell {', '.join(map(str, cells[:8]))}{' and more' * (len(cells) > 8)})"
            events.append(Event(names(flag)[0], message))
    return tuple(events)


def _likely_cause(volts: float, is_sum: bool) -> str:
    if is_sum:
        return "; is that the sum of as many cells as `series` says?"
    return "; is it in millivolts?" if 1500 < volts < 5000 else "; is it a string's? Then give `series`" * (volts > 6)


def _evidence(cell: int, deviation: CellDeviation) -> str:
    milliamperes = 1e3 * deviation.leak_a
    findings = {
        BY_LEAK: f"loses charge, by a leak of about {milliamperes:.{1 if milliamperes < 10 else 0}f} mA",
        BY_RESISTANCE: f"has about {100 * deviation.excess_resistance:.0f} % more resistance",
    }
    found = " and ".join(text for cause, text in findings.items() if cause & int(deviation.outlier_by))
    return f"cell {cell}, unlike the rest of its string, {found}; cells count from 0"
