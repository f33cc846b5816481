"""The thermal surroundings that a user chooses, checked, with the cell's own as defaults."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.cells.cell import Cell
from p2d_bms.constants import TEMPERATURE_RANGE_C, ZERO_CELSIUS
from p2d_bms.errors import InputError, number


class Surroundings(NamedTuple):
    ambient_k: float
    heat_transfer: float
    isothermal: bool


def kelvin(name: str, celsius: object) -> float:
    return number(f"{name}, in °C,", celsius, *TEMPERATURE_RANGE_C) + ZERO_CELSIUS


def surroundings(cell: Cell, ambient_c: float | None, heat_transfer: float | None, isothermal: bool) -> Surroundings:
    if not isinstance(cell, Cell):
        raise InputError(f"the cell must come from load_cell or from a fit's `cell`, not be a {type(cell).__name__}")
    return Surroundings(
        cell.ambient_k if ambient_c is None else kelvin("the ambient temperature", ambient_c),
        cell.heat_transfer if heat_transfer is None else number("the heat transfer", heat_transfer, 0, 1e6),
        bool(isothermal),
    )
