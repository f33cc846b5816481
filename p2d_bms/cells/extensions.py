"""Physics and data-sheet values that BPX has no field for, under `User-defined`.

docs/reference/cell-files.md describes each.
"""

from __future__ import annotations

import math
from itertools import count, takewhile
from typing import Any

import numpy as np

from p2d_bms.cells import curves
from p2d_bms.cells.cell import Anode, AnodeUncertainty, Cell, Electrode, Relaxation
from p2d_bms.cells.sections import Section, as_field
from p2d_bms.errors import InputError

CONTACT_RESISTANCE = "Contact resistance [Ohm]"
RATE_FACTOR = "{} reaction rate factor"  # takes the electrode's name
RESISTANCE = "Relaxation {} resistance [Ohm]"  # takes the relaxation's number, counted from 1
TIME_CONSTANT = "Relaxation {} time constant [s]"
VOLTAGE_SCALE = "Relaxation {} voltage scale [V]"
SHARES = ("Relaxation {} surface share", "Relaxation {} anode share")
ANODE_UNCERTAINTY = {  # the fields of `AnodeUncertainty`
    "offset_v": "Anode potential uncertainty [V]",
    "share": "Anode polarisation uncertainty",
    "relaxation_share": "Anode relaxation uncertainty",
    "spare_capacity": "Anode spare capacity uncertainty",
}
# BPX takes any text under `User-defined` for an expression, so each kind of anode has a field, which is set to 1.
ANODE_KINDS: dict[Anode, str] = {
    "graphite": "Anode is graphite",
    "hard-carbon": "Anode is hard carbon",
    "lto": "Anode is LTO",
}
RATED_CURRENTS = ("Rated charge current [A]", "Rated discharge current [A]")
# Written for PyBaMM, and not read here.
END_OCVS = tuple(f"Open-circuit voltage at {percent}% SOC [V]" for percent in (0, 100))

_WORKING_K = (273.15, 318.15)  # the temperatures over which a contact resistance must be valid
_LIMITS_K = (200.0, 400.0)  # the widest range over which a contact resistance is evaluated
_MAX_RELAXATIONS = 8
_LTO_ABOVE_V = 1.0  # a full LTO anode rests near 1.5 V, and a full carbon one near 0.1 V
_MAX_RATED_A = 1e6  # the most that the limits accept


def activation_key(key: str) -> str:
    return key.split(" [")[0] + " activation energy [J.mol-1]"


def _resistance(user: Section, key: str, working: curves.Range, limits: curves.Range) -> curves.Curve:
    curve = user.curve(key)
    with user.blame(key):
        return curves.continue_positive(curve, working, limits, or_zero=True)


def contact_resistance(user: Section) -> curves.Curve | None:
    if CONTACT_RESISTANCE not in user:
        return None
    curve = user.curve(CONTACT_RESISTANCE)
    if isinstance(curve, curves.Table) and curve.x[-1] < _LIMITS_K[0]:
        raise InputError(f"'{user.name(CONTACT_RESISTANCE)}' ends at x = {curve.x[-1]:g}; x is in kelvin")
    if curve == curves.Constant(0.0):
        return None
    # A table needs to be valid only between its own ends.
    working = (curve.x[0], curve.x[-1]) if isinstance(curve, curves.Table) else _WORKING_K
    return _resistance(user, CONTACT_RESISTANCE, working, _LIMITS_K)


def relaxations(user: Section, reference_k: float) -> tuple[Relaxation, ...]:
    def activated(key: str, curve: curves.Curve) -> curves.Activated:
        energy = user.number(activation_key(key), -3e5, 3e5) if activation_key(key) in user else 0.0
        return curves.Activated(curve, -energy, reference_k)  # resistance and time fall as a rate rises

    def socs(number: int) -> curves.Range:
        """A table may reach beyond the SOC window, as the logs of its fit did."""
        curve = user.curve(RESISTANCE.format(number))
        return (min(curve.x[0], 0.0), max(curve.x[-1], 1.0)) if isinstance(curve, curves.Table) else (0.0, 1.0)

    numbers = list(takewhile(lambda n: RESISTANCE.format(n) in user, count(1)))
    if len(numbers) > _MAX_RELAXATIONS:
        raise InputError(f"'{user.name(RESISTANCE.format(numbers[-1]))}': a cell has at most {_MAX_RELAXATIONS}")
    return tuple(
        Relaxation(
            activated(RESISTANCE.format(n), _resistance(user, RESISTANCE.format(n), (0.0, 1.0), socs(n))),
            activated(TIME_CONSTANT.format(n), curves.Constant(user.positive(TIME_CONSTANT.format(n)))),
            user.positive(VOLTAGE_SCALE.format(n)) if VOLTAGE_SCALE.format(n) in user else math.inf,
            *(user.number(key.format(n), 0, 1) if key.format(n) in user else 0.0 for key in SHARES),
        )
        for n in numbers
    )


def rate_constant(user: Section, electrode: str, rate: float, window: curves.Range) -> curves.Curve:
    """Return the reaction rate constant as a function of stoichiometry."""
    key = RATE_FACTOR.format(electrode)
    if key not in user:
        return curves.Constant(rate)
    factor = user.curve(key)
    with user.blame(key):
        return curves.Scaled(curves.continue_positive(factor, curves.inset(window), (0.0, 1.0)), rate)


def anode_uncertainty(user: Section) -> AnodeUncertainty | None:
    stated = {name: user.number(key, 0, 1) for name, key in ANODE_UNCERTAINTY.items() if key in user}
    return AnodeUncertainty(**{"offset_v": 0.0, "share": 0.0} | stated) if stated else None


def anode_kind(user: Section, negative: Electrode) -> Anode:
    """Return the kind of anode that the file states, or else the one that its potential at SOC 1 suggests."""
    stated = [kind for kind, key in ANODE_KINDS.items() if key in user]
    for key in map(ANODE_KINDS.__getitem__, stated):
        if user.number(key) != 1:
            raise InputError(f"'{user.name(key)}' must be 1, or be left out")
    if len(stated) > 1:
        raise InputError(f"'{user.name(ANODE_KINDS[stated[0]])}' contradicts '{ANODE_KINDS[stated[1]]}'; give only one")
    full_v = float(negative.material.ocp(np.float64(negative.material.full_stoichiometry)))
    if full_v > _LTO_ABOVE_V:
        return stated[0] if stated else "lto"
    if stated == ["lto"]:
        # To accept this would take the plating bound from an anode that needs it.
        raise InputError(
            f"'{user.name(ANODE_KINDS['lto'])}' is given, but the negative OCP is {full_v:.3g} V at SOC 1; "
            f"LTO's is above {_LTO_ABOVE_V:g} V"
        )
    return stated[0] if stated else "graphite"


def rated_currents(user: Section) -> list[float | None]:
    """Return the rated charge and discharge currents of one cell, each None if it is not given."""
    return [user.positive(key, _MAX_RATED_A) if key in user else None for key in RATED_CURRENTS]


def data_sheet_fields(cell: Cell) -> dict[str, Any]:
    """Return the `User-defined` fields that state the cell's kind of anode and the rated currents that it has."""
    rated = zip(RATED_CURRENTS, (cell.rated_charge_a, cell.rated_discharge_a), strict=True)
    return {ANODE_KINDS[cell.anode]: 1} | {key: as_field(amperes) for key, amperes in rated if amperes is not None}
