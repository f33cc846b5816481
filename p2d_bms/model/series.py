"""What lies in series with the electrodes: the contact resistance, its growth, and the relaxations (RC elements).

All carry the whole current, so their voltages are known before Newton's method starts, and add no unknowns.
"""

from __future__ import annotations

from p2d_bms.arrays import Array, jnp
from p2d_bms.cells.cell import Cell


def relax(
    cell: Cell, old: tuple[Array, ...], current_a: Array, soc: Array, surface_soc: Array, kelvin: Array, dt: Array
) -> tuple[Array, ...]:
    """Each relaxation's voltage after a backward-Euler step of τ dv/dt = (its steady voltage) - v."""
    after = []
    for relaxation, voltage in zip(cell.relaxations, old, strict=True):
        own_soc = soc + relaxation.surface_share * (surface_soc - soc)
        share = dt / (dt + relaxation.time_constant(soc, kelvin))
        after.append(voltage + share * (relaxation.steady_voltage(current_a, own_soc, kelvin) - voltage))
    return tuple(after)


def exactly(
    time_constants: list[Array],
    old: tuple[Array, ...],
    dt: Array,
    start: tuple[Array, ...],
    step_s: Array,
    after: tuple[Array, ...],
) -> tuple[Array, ...]:
    """Return the voltages `dt` after the `old` ones, under the load in which `relax` went from `start` to `after`."""
    steady = (v + (v - before) * (tau / step_s) for tau, before, v in zip(time_constants, start, after, strict=True))
    return tuple(end + (v - end) * jnp.exp(-dt / tau) for tau, v, end in zip(time_constants, old, steady, strict=True))


def at_the_anode(cell: Cell, relaxations: tuple[Array, ...]) -> Array:
    """Return the part of the relaxations' voltage that is known to lie at the anode."""
    return sum(relaxation.anode_share * volts for relaxation, volts in zip(cell.relaxations, relaxations, strict=True))


def series_voltage(
    cell: Cell, relaxations: tuple[Array, ...], grown_ohms: Array, current_a: Array, kelvin: Array
) -> Array:
    """Return what the series elements add to the terminal voltage. Multiplied by the current, it is their heat."""
    contact_ohms = cell.contact_resistance(jnp.asarray(kelvin)) if cell.contact_resistance else 0.0
    return sum(relaxations, current_a * (contact_ohms + grown_ohms))
