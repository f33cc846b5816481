"""The LiCoO2 | graphite cell of Han, Macdonald and Wetton (2021), with the paper's misprints corrected.

The values go back to LIONSIMBA (Torchio et al. 2016). docs/explanation/model.md lists the corrections.
"""

from __future__ import annotations

from p2d_bms.arrays import Array, namespace
from p2d_bms.cells.cell import Cell, Electrode, Electrolyte, Layer, LayeredThermal, Material
from p2d_bms.cells.curves import Activated, Constant, Formula, continue_bounded, continue_ocp

_REFERENCE_K = 298.15
_ACTIVATION_J_MOL = 5000.0
_SALT = 1000.0  # the electrolyte's concentration at rest, mol/m³
_BRUGGEMAN = 4  # the exponent of porosity in the transport efficiency


def _polynomial(x: Array, *rising: float) -> Array:
    value: Array = rising[-1]
    for coefficient in reversed(rising[:-1]):
        value = value * x + coefficient
    return value


@Formula
def cathode_ocp(x: Array) -> Array:
    above = _polynomial(x * x, -4.656, 88.669, -401.119, 342.909, -462.471, 433.434)
    return above / _polynomial(x * x, -1, 18.933, -79.532, 37.311, -73.083, 95.96)


@Formula
def anode_ocp(x: Array) -> Array:
    xp = namespace(x)
    root = xp.sqrt(x)
    powers = 0.7222 + 0.1387 * x + 0.029 * root - 0.0172 / x + 0.0019 / (x * root)
    return powers + 0.2808 * xp.exp(0.9 - 15 * x) - 0.7984 * xp.exp(0.4465 * x - 0.4108)


@Formula
def cathode_entropic(x: Array) -> Array:
    above = _polynomial(x, 0.199521039, -0.928373822, 1.364550689, -0.611544894)
    return -1e-3 * above / _polynomial(x, 1, -5.661479887, 11.47636191, -9.824312136, 3.048755063)


@Formula
def anode_entropic(x: Array) -> Array:
    above = _polynomial(
        x, 0.005269056, 3.299265709, -91.79325798, 1004.911008, -5812.278127,
        19329.7549, -37147.8947, 38379.18127, -16515.05308,
    )  # fmt: skip
    below = _polynomial(
        x, 1, -48.09287227, 1017.234804, -10481.80419, 59431.3,
        -195881.6488, 374577.3152, -385821.1607, 165705.8597,
    )  # fmt: skip
    return 1e-3 * above / below


@Formula
def salt_diffusivity(c: Array, kelvin: Array) -> Array:
    xp = namespace(c, kelvin)
    c = xp.minimum(c, 5000.0)
    above_glass = xp.maximum(kelvin - 229 - 5e-3 * c, 20.0)  # the fit has a pole at zero
    return 1e-4 * xp.exp(2.302585092994046 * (-4.43 - 54 / above_glass - 0.22e-3 * c))


@Formula
def salt_conductivity(c: Array, kelvin: Array) -> Array:
    xp = namespace(c, kelvin)
    c = xp.minimum(c, 5000.0)
    root = _polynomial(
        kelvin,
        _polynomial(c, -10.5, 0.668e-3, 0.494e-6),
        _polynomial(c, 0.074, -1.78e-5, -8.86e-10),
        _polynomial(c, -6.96e-5, 2.8e-8),
    )
    return 1e-4 * c * xp.maximum(root, 0.3) ** 2  # the fitted square root would pass through zero in the cold


def _activated(value: float) -> Activated:
    return Activated(Constant(value), _ACTIVATION_J_MOL, _REFERENCE_K)


def han2021() -> Cell:
    anode_window = (0.01429, 26128 / 30555)
    anode = Material(
        radius_m=2e-6,
        area_per_volume=723600.0,
        max_concentration=30555.0,
        empty_stoichiometry=anode_window[0],
        full_stoichiometry=anode_window[1],
        ocp=continue_ocp(anode_ocp, anode_window),
        entropic=continue_bounded(anode_entropic, anode_window),
        diffusivity=_activated(3.9e-14),
        rate_constant=_activated(5.031e-11 * 30555 * _SALT**0.5),
    )
    negative = Electrode(88e-6, 0.485, 0.485**_BRUGGEMAN, 100 * (1 - 0.485 - 0.0326), anode)

    # The cathode's window is what the anode's lithium fills.
    cycled_mol_m2 = negative.sites_mol_m2 * (anode_window[1] - anode_window[0])
    cathode_sites_mol_m2 = 51554 * 885000 * 2e-6 / 3 * 80e-6
    cathode_window = (25751 / 51554, 25751 / 51554 + cycled_mol_m2 / cathode_sites_mol_m2)
    cathode = Material(
        radius_m=2e-6,
        area_per_volume=885000.0,
        max_concentration=51554.0,
        empty_stoichiometry=cathode_window[1],
        full_stoichiometry=cathode_window[0],
        ocp=continue_ocp(cathode_ocp, cathode_window),
        entropic=continue_bounded(cathode_entropic, cathode_window),
        diffusivity=_activated(1e-14),
        rate_constant=_activated(2.334e-11 * 51554 * _SALT**0.5),
    )
    return Cell(
        name="han2021",
        fingerprint="han2021",
        description="LiCoO2 | graphite, 1 m² of electrode (Han, Macdonald and Wetton 2021)",
        negative=negative,
        separator=Layer(25e-6, 0.724, 0.724**_BRUGGEMAN),
        positive=Electrode(80e-6, 0.385, 0.385**_BRUGGEMAN, 100 * (1 - 0.385 - 0.025), cathode),
        electrolyte=Electrolyte(_SALT, 0.364, salt_conductivity, salt_diffusivity),
        thermal=LayeredThermal(
            heat_capacities=(8940 * 385, 2500 * 700, 1100 * 700, 2500 * 700, 2700 * 897),
            conductivities=(401, 1.7, 0.16, 2.1, 237),
            collector_thicknesses_m=(10e-6, 10e-6),
            collector_conductivities=(5.96e7, 3.55e7),
        ),
        area_m2=1.0,
        nominal_capacity_ah=30.0,
        voltage_min_v=2.5,
        voltage_max_v=4.2,
        reference_k=_REFERENCE_K,
        ambient_k=_REFERENCE_K,
        heat_transfer=1.0,
    )
