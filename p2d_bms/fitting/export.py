"""A cell of single materials and one temperature, as a BPX 1.1 document."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2d_bms.cells.cell import Cell, Electrode, Hysteresis, LumpedThermal, Property
from p2d_bms.cells.curves import Activated, Curve
from p2d_bms.cells.record import RMSE as FIT_RMSE

_SPECIFIC_HEAT = 1000.0  # J/(kg K). The model knows only the product of this, the density and the volume
_DENSITY = 2300.0
_FINE = 40_001


def _round(value: Any) -> float:
    return float(f"{float(value):.8g}")


def _table(curve: Curve, low: float, high: float, tolerance: float, relative: bool = False) -> Any:
    """The fewest points whose polygon keeps within `tolerance`, and a number where one will do."""
    x = np.linspace(low, high, _FINE)
    y = np.asarray(curve(x), dtype=float)
    if np.ptp(y) <= 1e-9 * np.abs(y).max():
        return _round(y[0])
    kept, allowed = np.array([0, _FINE // 2, _FINE - 1]), tolerance * (np.abs(y) if relative else 1)
    while ((miss := np.abs(np.interp(x, x[kept], y[kept]) - y) / allowed) > 1).any():
        worst = [a + miss[a:b].argmax() for a, b in zip(kept, kept[1:], strict=False) if miss[a:b].max() > 1]  # noqa: RUF007
        kept = np.union1d(kept, worst)
    return {"x": [*map(_round, x[kept])], "y": [*map(_round, y[kept])]}


def _activated(name: str, unit: str, value: Property, low: float, high: float) -> dict[str, Any]:
    assert isinstance(value, Activated)
    table = _table(value.curve, low, high, 2e-3, relative=True)
    return {f"{name} [{unit}]": table, f"{name} activation energy [J.mol-1]": _round(value.energy_j_mol)}


def _electrode(electrode: Electrode) -> dict[str, Any]:
    material, ocp = electrode.material, electrode.material.ocp
    ends = sorted(map(_round, (material.empty_stoichiometry, material.full_stoichiometry)))
    result = {
        "Thickness [m]": _round(electrode.thickness_m),
        "Porosity": electrode.porosity,
        "Transport efficiency": electrode.transport_efficiency,
        "Conductivity [S.m-1]": _round(electrode.conductivity),
        "Particle radius [m]": material.radius_m,
        "Surface area per unit volume [m-1]": material.area_per_volume,
        "Maximum concentration [mol.m-3]": _round(material.max_concentration),
        "Minimum stoichiometry": ends[0],
        "Maximum stoichiometry": ends[1],
        **_activated("Reaction rate constant", "mol.m-2.s-1", material.rate_constant, 0, 1),
        **_activated("Diffusivity", "m2.s-1", material.diffusivity, 0, 1),
        "Entropic change coefficient [V.K-1]": _table(material.entropic, 0, 1, 1e-6),
        "OCP [V]": _table(ocp, 0, 1, 1e-4),
    }
    if isinstance(ocp, Hysteresis):
        result |= {
            f"OCP ({name}) [V]": _table(getattr(ocp, name), 0, 1, 1e-4) for name in ("lithiation", "delithiation")
        }
        result["OCP hysteresis decay constant"] = ocp.decay
    return result


def to_bpx(cell: Cell, title: str, description: str, rmse_v: float) -> dict[str, Any]:
    electrolyte, thermal = cell.electrolyte, cell.thermal
    assert isinstance(thermal, LumpedThermal)
    salt = 1e-3 * electrolyte.concentration, 5 * electrolyte.concentration
    conditions = {"Initial state-of-charge": 1.0, "Initial temperature [K]": cell.ambient_k}
    conditions["Initial electrolyte concentration [mol.m-3]"] = electrolyte.concentration
    return {
        "Header": {"BPX": "1.1.0", "Model": "DFN", "Title": title, "Description": description},
        "Parameterisation": {
            "Cell": {
                "Nominal cell capacity [A.h]": cell.nominal_capacity_ah,
                "Lower voltage cut-off [V]": cell.voltage_min_v,
                "Upper voltage cut-off [V]": cell.voltage_max_v,
                "Electrode area [m2]": _round(cell.area_m2),
                "Number of electrode pairs connected in parallel to make a cell": 1,
                "External surface area [m2]": _round(thermal.surface_area_m2),
                "Volume [m3]": _round(thermal.heat_capacity_j_k / (_DENSITY * _SPECIFIC_HEAT)),
                "Density [kg.m-3]": _DENSITY,
                "Specific heat capacity [J.K-1.kg-1]": _SPECIFIC_HEAT,
                "Reference temperature [K]": cell.reference_k,
            },
            "Electrolyte": {
                "Cation transference number": _round(electrolyte.transference),
                **_activated("Conductivity", "S.m-1", electrolyte.conductivity, *salt),
                **_activated("Diffusivity", "m2.s-1", electrolyte.diffusivity, *salt),
            },
            "Negative electrode": _electrode(cell.negative),
            "Separator": {
                "Thickness [m]": cell.separator.thickness_m,
                "Porosity": cell.separator.porosity,
                "Transport efficiency": min(_round(cell.separator.transport_efficiency), 1.0),
            },
            "Positive electrode": _electrode(cell.positive),
            "User-defined": {FIT_RMSE: _round(rmse_v)},
        },
        "State": {
            "Initial conditions": conditions,
            "Thermal environment": {
                "Ambient temperature [K]": cell.ambient_k,
                "Heat transfer coefficient [W.m-2.K-1]": _round(cell.heat_transfer),
            },
        },
    }
