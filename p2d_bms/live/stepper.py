"""The physics alone, one step at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from p2d_bms import flags
from p2d_bms.arrays import Array
from p2d_bms.backends.xla import compile_vector_function
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, number
from p2d_bms.live.surroundings import kelvin, surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import Inside, inside
from p2d_bms.model.mesh import Mesh
from p2d_bms.model.state import Drive, Reading, State
from p2d_bms.model.step import advance, rested
from p2d_bms.packing import Packing, flatten

_MAX_C_RATE = 1000
_MAX_STEP_S = 1e9
_HEAD = len(Reading._fields)  # a vector holds the drive and dt on the way in, the reading on the way out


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
        self._model = Equations(cell, mesh or Mesh())
        self._surroundings = surroundings(cell, ambient_c, heat_transfer, isothermal)
        self._max_current_a = _MAX_C_RATE * cell.nominal_capacity_ah
        state = rested(self._model, number("soc", soc, 0, 1), self._surroundings.ambient_k)
        self._vector = flatten((np.zeros(_HEAD), state))
        self._advance, self._packing = _compile(self._model)

    def step(self, current_a: float, dt_s: float, ambient_c: float | None = None) -> Output:
        """Hold `current_a` (positive charges) for `dt_s`, which may be zero. A new `ambient_c` stays in force."""
        current_a = number("current_a", current_a, -self._max_current_a, self._max_current_a)
        dt_s = number("dt_s", dt_s, 0, _MAX_STEP_S)
        if ambient_c is not None:
            self._surroundings = self._surroundings._replace(ambient_k=kelvin("ambient_c", ambient_c))
        vector = self._vector.copy()
        vector[:5] = (dt_s, current_a, *self._surroundings)
        result = self._advance(vector)
        voltage, soc, mean, hottest, anode, bits = result[:_HEAD].tolist()
        if not math.isfinite(voltage + soc + mean + anode):
            raise InputError(f"the model has no finite state after {current_a:g} A for {dt_s:g} s; the step is undone")
        self._vector = result
        return Output(voltage, soc, mean, hottest, anode, list(flags.names(int(bits))))

    def inside(self) -> Inside:
        """Concentrations and temperature across the cell, now."""
        return inside(self._model, self._packing.unpack(self._vector[_HEAD:]))


@lru_cache(maxsize=16)
def _compile(model: Equations) -> tuple[Callable[[np.ndarray], np.ndarray], Packing[State]]:
    packing = Packing(rested(model, 0.0, 0.0))

    def step(vector: Array) -> Array:
        drive = Drive(vector[1], vector[2], vector[3], vector[4] > 0)
        state, reading = advance(model, packing.unpack(vector[_HEAD:]), drive, vector[0])
        return flatten((reading, state))

    return compile_vector_function(step, _HEAD + packing.size, ("step", model)), packing
