"""The physics alone, one step at a time."""

from __future__ import annotations

from functools import lru_cache
from math import isfinite
from struct import Struct
from typing import NamedTuple

from p2d_bms import flags
from p2d_bms.arrays import Array, jnp, select
from p2d_bms.backends.choice import compiled
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Program, places
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, number
from p2d_bms.live.surroundings import kelvin, surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import Inside, inside
from p2d_bms.model.mesh import Mesh
from p2d_bms.model.state import Drive, Reading, State
from p2d_bms.model.step import advance, rested
from p2d_bms.packing import from_named, named, shapes

_MAX_C_RATE = 1000
_MAX_STEP_S = 1e9
_pack = Struct("5d").pack  # the time step and a `Drive`


class Output(NamedTuple):
    voltage_v: float
    soc: float
    temperature_c: float
    temperature_max_c: float
    anode_potential_v: float
    flags: list[str]


class Stepper:
    """The thermal P2D model of one cell, starting at rest. Making the first for a cell and mesh compiles it."""

    def __init__(
        self,
        cell: Cell,
        soc: float = 1.0,
        mesh: Mesh | None = None,
        *,
        ambient_c: float | None = None,
        heat_transfer: float | None = None,
        isothermal: bool = False,
    ) -> None:
        self._ambient_k, self._heat_transfer, self._isothermal = surroundings(
            cell, ambient_c, heat_transfer, isothermal
        )
        self._model = Equations(cell, mesh or Mesh())
        self._max_current_a = _MAX_C_RATE * cell.nominal_capacity_ah
        state = rested(self._model, number("soc", soc, 0, 1), self._ambient_k)
        self._machine = Machine(compiled(stepper_program(self._model)), 1)
        self._machine.state.load(named(state))
        layout = self._machine.compiled.layout
        assert tuple(places(layout.outputs, per_cell=False)) == Output._fields

    def step(self, current_a: float, dt_s: float, ambient_c: float | None = None) -> Output:
        """Hold `current_a` (positive charges) for `dt_s`, which may be zero. A new `ambient_c` stays in force."""
        if type(current_a) is not float or not abs(current_a) <= self._max_current_a:
            current_a = number("current_a", current_a, -self._max_current_a, self._max_current_a)
        if type(dt_s) is not float or not 0.0 <= dt_s <= _MAX_STEP_S:
            dt_s = number("dt_s", dt_s, 0, _MAX_STEP_S)
        if ambient_c is not None:
            self._ambient_k = kelvin("ambient_c", ambient_c)
        inputs = _pack(dt_s, current_a, self._ambient_k, self._heat_transfer, self._isothermal)
        voltage, soc, mean, hottest, anode, bits = self._machine.run_packed(inputs).tolist()
        if not isfinite(voltage + soc + mean + anode):
            raise InputError(f"the model has no finite state after {current_a:g} A for {dt_s:g} s; the step is undone")
        return tuple.__new__(Output, (voltage, soc, mean, hottest, anode, [*flags.names(int(bits))] if bits else []))

    def inside(self) -> Inside:
        """Concentrations and temperature across the cell, now."""
        return inside(self._model, from_named(rested(self._model, 0.0, 0.0), self._machine.state.arrays()))

    def __deepcopy__(self, memo: object = None) -> Stepper:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _machine=self._machine.copy())
        return other

    __copy__ = __deepcopy__


@lru_cache(maxsize=16)
def stepper_program(model: Equations) -> Program:
    def step(old: State, inputs: tuple[Array, Drive]) -> tuple[State, Reading]:
        dt, drive = inputs
        state, reading = advance(model, old, drive._replace(isothermal=drive.isothermal > 0), dt)
        total = reading.voltage_v + reading.soc + reading.temperature_c + reading.anode_potential_v
        return select(~jnp.isfinite(total), old, state), reading

    return Program(("step", model), step, lambda _: shapes((rested(model, 0.0, 0.0), (0.0, Drive(0.0, 0.0, 0.0, 0.0)))))
