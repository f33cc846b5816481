"""Whether a voltage reading is used, from its range and the results of the tests for a stuck one and for a step."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.sensors.stuck_voltage import StuckTest
from p2d_bms.estimation.sensors.voltage_steps import StepTest
from p2d_bms.estimation.state import CellState
from p2d_bms.estimation.tuning import Tuning


class Validity(NamedTuple):
    present: Array  # there is a reading, and it is in range
    readable: Array  # it is not stale either, and no other cell contradicts it
    used: Array  # it corrects SOC
    is_first: Array  # it follows a start or a gap, so it can't be compared with the last one
    jumped: Array
    stepped: Array  # the jump has lasted, so it is no spike

    def is_pending(self) -> Array:
        """The reading has jumped, and gets little weight until it is known to be a step."""
        return self.jumped & ~self.stepped

    def is_accepted(self) -> Array:
        return self.readable & ~self.is_pending()


def in_range(cell: Cell, volts: Array, t: Tuning) -> Array:
    """A missing reading is NaN, which is out of range. So is an open tap's zero, however low the cut-off is."""
    lowest_v = jnp.maximum(cell.voltage_min_v - t.range_below_v, cell.voltage_min_v / 4)
    return (volts >= lowest_v) & (volts <= cell.voltage_max_v + t.range_above_v)


def validity(
    state: CellState,
    present: Array,
    stuck: StuckTest,
    step: StepTest,
    contradicted: Array,
    closed_loop: Array,
    t: Tuning,
) -> Validity:
    """`contradicted` says that the reading has made a step that the other cells of its string have not."""
    history = state.history
    # After a gap, or behind a held current sensor, the model follows the voltage, so the test for a stale reading
    # can't fire. A repeated reading is not used then.
    sets_soc = (history.moved_probability > 0) & (history.readings < t.repeat_readings)
    sets_current = state.held_current.is_held(t) & (state.repeats.readings > t.repeat_readings)
    readable = present & ~stuck.stale & ~contradicted & (stuck.changed | ~(sets_soc | sets_current))
    may_use = closed_loop | (history.soc_unknown > 0)
    is_first = (history.awaits_voltage() & may_use) | (history.gap_s + history.starting > 0)
    jumped = (step.jumped & ~is_first) | contradicted
    stepped = readable & jumped & state.step_gate.jump_has_lasted(t)
    return Validity(present, readable, readable & may_use, is_first, jumped, stepped)
