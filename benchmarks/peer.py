"""Our cells in PyBaMM, with its fastest settings."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from p2d_bms import Mesh
from p2d_bms.cells.cell import Cell, LayeredThermal
from p2d_bms.cells.han2021 import (
    anode_entropic,
    anode_ocp,
    cathode_entropic,
    cathode_ocp,
    salt_conductivity,
    salt_diffusivity,
)
from p2d_bms.constants import FARADAY

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
import pybamm

CURRENT, VOLTAGE = "Current function [A]", "Voltage [V]"
TEMPERATURE = "Volume-averaged cell temperature [C]"
ANODE = "Negative electrode surface potential difference at separator interface [V]"


def dfn(thermal: str) -> pybamm.BaseModel:
    """Our model has no heat of mixing. PyBaMM's default includes it from 26.12 on, which makes its steps far slower."""
    return pybamm.lithium_ion.DFN({"thermal": thermal, "heat of mixing": "false"})


def points(model: pybamm.BaseModel, mesh: Mesh) -> dict[str, int]:
    """Return the mesh as PyBaMM's `var_pts`.

    PyBaMM 26.12 has polynomials in the particles in place of finite volumes. They keep their default number of points,
    since as many as the mesh has shells would slow PyBaMM down for nothing.
    """
    sizes = model.default_var_pts | {"x_n": mesh.negative, "x_s": mesh.separator, "x_p": mesh.positive}
    if isinstance(model.default_spatial_methods["negative particle"], pybamm.FiniteVolume):
        sizes |= {"r_n": mesh.shells, "r_p": mesh.shells}
    return sizes


def _start(cell: Cell, soc: float, kelvin: float) -> dict[str, Any]:
    values: dict[str, Any] = {"Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin}
    for side, electrode in zip(("negative", "positive"), cell.electrodes, strict=True):
        material = electrode.material
        values[f"Initial concentration in {side} electrode [mol.m-3]"] = (
            material.stoichiometry(soc) * material.max_concentration
        )
    return values


def lg_m50(cell: Cell, soc: float, celsius: float = 25.0) -> pybamm.ParameterValues:
    """PyBaMM's own Chen2020, started where `cell` is at this SOC."""
    parameters = pybamm.ParameterValues("Chen2020")
    parameters.update(_start(cell, soc, celsius + 273.15))
    parameters.update({"Upper voltage cut-off [V]": 4.5, "Lower voltage cut-off [V]": 2.0})
    return parameters


def han2021(cell: Cell, soc: float) -> pybamm.ParameterValues:
    """Our own property functions can be used, since NumPy hands its calls on to PyBaMM's symbols."""
    thermal = cell.thermal
    assert isinstance(thermal, LayeredThermal)
    values = _start(cell, soc, cell.ambient_k) | {
        "Electrode width [m]": 1.0,
        "Electrode height [m]": 1.0,
        "Nominal cell capacity [A.h]": cell.nominal_capacity_ah,
        "Lower voltage cut-off [V]": cell.voltage_min_v,
        "Upper voltage cut-off [V]": 4.5,
        "Cation transference number": cell.electrolyte.transference,
        "Electrolyte conductivity [S.m-1]": salt_conductivity,
        "Electrolyte diffusivity [m2.s-1]": salt_diffusivity,
        "Separator thickness [m]": cell.separator.thickness_m,
        "Separator porosity": cell.separator.porosity,
        "Separator Bruggeman coefficient (electrolyte)": 4,
    }
    layers = (
        "Negative current collector",
        "Negative electrode",
        "Separator",
        "Positive electrode",
        "Positive current collector",
    )
    for layer, capacity, conductivity in zip(layers, thermal.heat_capacities, thermal.conductivities, strict=True):
        values[f"{layer} density [kg.m-3]"], values[f"{layer} specific heat capacity [J.kg-1.K-1]"] = (
            capacity / 1e3,
            1e3,
        )
        values[f"{layer} thermal conductivity [W.m-1.K-1]"] = conductivity
    curves = ((anode_ocp, anode_entropic), (cathode_ocp, cathode_entropic))
    for k, (side, electrode) in enumerate(zip(("Negative", "Positive"), cell.electrodes, strict=True)):
        material = electrode.material

        def arrhenius(kelvin: Any, of: Any) -> Any:
            return of.curve.value * np.exp(of.energy_j_mol / 8.314462618 * (1 / of.reference_k - 1 / kelvin))

        def exchange(salt: Any, surface: Any, most: Any, kelvin: Any, of: Any = material.rate_constant) -> Any:
            return FARADAY * arrhenius(kelvin, of) * np.sqrt(salt / 1e3 * surface * (most - surface)) / most

        values |= {
            f"{side} current collector thickness [m]": thermal.collector_thicknesses_m[k],
            f"{side} current collector conductivity [S.m-1]": thermal.collector_conductivities[k],
            f"{side} current collector surface heat transfer coefficient [W.m-2.K-1]": cell.heat_transfer,
            f"{side} tab heat transfer coefficient [W.m-2.K-1]": 0.0,
            f"{side} electrode thickness [m]": electrode.thickness_m,
            f"{side} electrode porosity": electrode.porosity,
            f"{side} electrode active material volume fraction": material.area_per_volume * material.radius_m / 3,
            f"{side} electrode conductivity [S.m-1]": electrode.conductivity,
            f"{side} electrode Bruggeman coefficient (electrolyte)": 4,
            f"{side} electrode Bruggeman coefficient (electrode)": 0,
            f"{side} electrode OCP [V]": curves[k][0].function,
            f"{side} electrode OCP entropic change [V.K-1]": curves[k][1].function,
            f"{side} electrode exchange-current density [A.m-2]": exchange,
            f"{side} particle radius [m]": material.radius_m,
            f"{side} particle diffusivity [m2.s-1]": lambda _, kelvin, of=material.diffusivity: arrhenius(kelvin, of),
            f"Maximum concentration in {side.lower()} electrode [mol.m-3]": material.max_concentration,
        }
    parameters = pybamm.ParameterValues("Marquis2019")
    parameters.update(values | {"Edge heat transfer coefficient [W.m-2.K-1]": 0.0})
    return parameters


class Peer:
    """IDAKLU, with the current as an input, nothing saved and only the named outputs."""

    def __init__(
        self,
        parameters: pybamm.ParameterValues,
        mesh: Mesh,
        thermal: str,
        outputs: tuple[str, ...] = (VOLTAGE,),
        compiled: bool = False,
    ) -> None:
        parameters = parameters.copy()
        parameters[CURRENT], self._outputs = "[input]", outputs
        model = dfn(thermal)
        self.simulation = pybamm.Simulation(
            model,
            parameter_values=parameters,
            var_pts=points(model, mesh),
            solver=pybamm.IDAKLUSolver(output_variables=list(outputs), options={"compile": compiled}),
        )
        self.time_s = 0.0

    def step(self, current_a: float, dt_s: float) -> list[float]:
        solution = self.simulation.step(dt_s, inputs={CURRENT: -current_a}, save=False)
        self.time_s += dt_s
        if abs(solution.t[-1] - self.time_s) > 1e-6:  # after a cut-off, PyBaMM silently returns the old solution
            raise RuntimeError(f"PyBaMM stopped at {solution.t[-1]:g} s: {solution.termination}")
        return [float(solution[name].entries[-1]) for name in self._outputs]

    def sampled(self, current_a: float, times_s: np.ndarray) -> list[np.ndarray]:
        """Hold a current until the last of these times, and return each output at all of them."""
        since_s = np.append(0.0, times_s - self.time_s)
        solution = self.simulation.step(since_s[-1], t_interp=since_s, inputs={CURRENT: -current_a}, save=False)
        self.time_s = times_s[-1]
        return [np.interp(times_s, solution.t, solution[name].entries) for name in self._outputs]

    def solve(self, current_a: float, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve from the start with PyBaMM's own steps. Return the times and the first output, up to any cut-off."""
        solution = self.simulation.solve([0, times_s[-1]], t_interp=times_s, inputs={CURRENT: -current_a})
        return solution.t, solution[self._outputs[0]].entries
