"""What the model remembers, what drives it and what it reports."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array


class State(NamedTuple):
    particles: tuple[Array, ...]  # stoichiometry as (shell, node), for each of `Equations.phases`
    salt: Array  # mol/m³ at each node
    temperature: Array  # K at the negative collector, each node and the positive collector
    ionic: Array  # A/m² towards the positive collector, at each node's right face; only Newton's next guess
    hysteresis: tuple[Array, ...]  # of each electrode, as (material with branches, node); zero if it has none
    blended: tuple[Array, ...]  # A/m² that a blend's second and later materials react at each node; a guess too
    relaxations: tuple[Array, ...]  # volts

    def unknowns(self) -> list[Array]:
        return [self.ionic, self.salt, self.temperature[1:-1], *self.blended]


class Drive(NamedTuple):
    current_a: Array  # positive charges
    ambient_k: Array
    heat_transfer: Array  # W/(m² K)
    isothermal: Array


class Reading(NamedTuple):
    voltage_v: Array
    soc: Array
    temperature_c: Array
    temperature_max_c: Array
    anode_potential_v: Array
    flags: Array  # bits, see p2d_bms.flags
