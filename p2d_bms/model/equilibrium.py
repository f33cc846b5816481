"""Moving lithium between the electrodes, and the voltage that the cell would rest at."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from p2d_bms.arrays import Array
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import FARADAY, GAS_CONSTANT
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import State
from p2d_bms.model.step import mean_stoichiometries, surfaces

_NEARBY_SOC = 0.08


def _per_soc(cell: Cell) -> tuple[float, float]:
    """The one direction that conserves lithium."""
    window = cell.negative.material.window
    return window, -window * cell.negative.sites_mol_m2 / cell.positive.sites_mol_m2


def shift_soc(model: Equations, state: State, change: Array) -> State:
    """Every shell moves alike, so the gradients that the load has built stay."""
    negative, positive = (x + change * rate for x, rate in zip(state.particles, _per_soc(model.cell), strict=True))
    return state._replace(particles=(negative, positive))


def rest_voltage(model: Equations, state: State, change: Array) -> Array:
    """After `shift_soc` by each value of `change`, and a long rest at the present temperature."""
    return _open_circuit(model, state, mean_stoichiometries(model, state), change)


def steepness(model: Equations, state: State) -> Array:
    """Volts for each unit of SOC, on the steeper side of where the particles' surfaces are in mid-electrode."""
    thetas = [theta[len(theta) // 2] for theta in surfaces(model, state)]
    below, here, above = _open_circuit(model, state, thetas, (jax.lax.iota(float, 3) - 1) * _NEARBY_SOC)
    return jnp.maximum(jnp.abs(here - below), jnp.abs(above - here)) / _NEARBY_SOC


def _open_circuit(model: Equations, state: State, thetas: list[Array], change: Array) -> Array:
    cell, potentials = model.cell, []
    warmth = state.temperature[model.mesh.negative] - cell.reference_k
    for electrode, mean, rate, branch in zip(cell.electrodes, thetas, _per_soc(cell), state.hysteresis, strict=True):
        theta = mean + change * rate
        potentials.append(electrode.material.branch_ocp(theta, branch) + warmth * electrode.material.entropic(theta))
    return potentials[1] - potentials[0]


def typical_resistance(cell: Cell) -> float:
    """Ohms for a step to 1C at half charge and the reference temperature, if the reaction were even."""
    density, kelvin = cell.capacity_ah / cell.area_m2, np.float64(cell.reference_k)
    kappa = cell.electrolyte.conductivity(np.float64(cell.electrolyte.concentration), kelvin)
    volts = density * cell.separator.thickness_m / (kappa * cell.separator.transport_efficiency)
    for electrode in cell.electrodes:
        material, theta = electrode.material, np.float64(electrode.material.stoichiometry(0.5))
        exchange = FARADAY * material.rate_constant(theta, kelvin) * np.sqrt(theta * (1 - theta))
        exchange *= material.area_per_volume * electrode.thickness_m
        volts += 2 * GAS_CONSTANT * kelvin / FARADAY * np.arcsinh(density / (2 * exchange))
        resistivity = 1 / (kappa * electrode.transport_efficiency) + 1 / electrode.conductivity
        volts += density * resistivity * electrode.thickness_m / 3
    return float(volts / cell.capacity_ah)
