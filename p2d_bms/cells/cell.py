"""What a cell is: geometry, materials and thermal data, in SI units."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from p2d_bms.arrays import Array, asinh
from p2d_bms.cells.curves import Curve
from p2d_bms.cells.record import FitRecord
from p2d_bms.constants import FARADAY, HOUR

Property = Callable[[Array, Array], Array]  # a function of concentration or stoichiometry, and of temperature in kelvin
Anode = Literal["graphite", "hard-carbon", "lto"]  # graphite includes its blends with silicon
UNKNOWN_SPARE_CAPACITY = 0.25  # an anode holds from a few percent to a third more than the cell uses (its N/P ratio)
ANODES: tuple[Anode, ...] = get_args(Anode)


@dataclass(frozen=True)
class Hysteresis:
    """The two branches of an OCP. The hysteresis state runs from -1 on lithiation to +1 on delithiation."""

    lithiation: Curve
    delithiation: Curve
    decay: float = 100.0  # the state's distance from its branch falls as exp(-decay |Δθ| / 2)
    initial: float = 0.0
    # The OCP's distance from this curve is lost as heat; if None, it is the mean of the branches.
    equilibrium: Curve | None = None
    heats: bool = True  # false for the first format of fitted files, whose fit left out the heat of hysteresis

    def __call__(self, theta: Array, state: Array = 0.0) -> Array:
        return ((1 - state) * self.lithiation(theta) + (1 + state) * self.delithiation(theta)) / 2


@dataclass(frozen=True)
class Material:
    """An active material. Its curves are functions of stoichiometry."""

    radius_m: float
    area_per_volume: float  # particle surface per volume of electrode, 1/m
    max_concentration: float
    empty_stoichiometry: float  # at SOC 0
    full_stoichiometry: float  # at SOC 1
    ocp: Curve | Hysteresis  # at the cell's reference temperature
    entropic: Curve  # V/K
    diffusivity: Property
    rate_constant: Property  # k, in an exchange current of F k sqrt(c_e/c_e0 θ (1 - θ))

    @property
    def sites_mol_m3(self) -> float:
        return self.max_concentration * self.area_per_volume * self.radius_m / 3

    @property
    def window(self) -> float:
        """The change of stoichiometry from SOC 0 to 1."""
        return self.full_stoichiometry - self.empty_stoichiometry

    def stoichiometry(self, soc: Array) -> Array:
        return self.empty_stoichiometry + soc * self.window

    @property
    def hysteresis(self) -> Hysteresis | None:
        return self.ocp if isinstance(self.ocp, Hysteresis) else None

    def branch_ocp(self, theta: Array, hysteresis: Array) -> Array:
        return self.ocp(theta, hysteresis) if isinstance(self.ocp, Hysteresis) else self.ocp(theta)


@dataclass(frozen=True)
class Layer:
    thickness_m: float
    porosity: float
    transport_efficiency: float


@dataclass(frozen=True)
class Electrode(Layer):
    conductivity: float  # effective, S/m
    material: Material  # for a blend, the single material that is equivalent at equilibrium
    blend: tuple[Material, ...] = ()
    # Each material's stoichiometry, as a function of the equivalent material's.
    blend_stoichiometries: tuple[Curve, ...] = ()

    @property
    def materials(self) -> tuple[Material, ...]:
        return self.blend or (self.material,)

    @property
    def sites_mol_m2(self) -> float:
        return self.material.sites_mol_m3 * self.thickness_m

    def stoichiometries(self, mean: Array) -> list[Array]:
        """Return each material's stoichiometry at equilibrium, given the mean over all their sites."""
        return [curve(mean) for curve in self.blend_stoichiometries] or [mean]

    def mean(self, each: Sequence[Array]) -> Array:
        """Average one value for each material, weighted by the materials' lithium sites."""
        if not self.blend:
            return each[0]
        return sum(x * (m.sites_mol_m3 / self.material.sites_mol_m3) for m, x in zip(self.blend, each, strict=True))


@dataclass(frozen=True)
class Electrolyte:
    concentration: float  # at rest, mol/m³
    transference: float
    conductivity: Property
    diffusivity: Property


@dataclass(frozen=True)
class LumpedThermal:
    heat_capacity_j_k: float
    surface_area_m2: float


@dataclass(frozen=True)
class LayeredThermal:
    """Thermal data by layer.

    The five layers are the negative collector, the negative electrode, the separator, the positive electrode and the
    positive collector.
    """

    heat_capacities: tuple[float, ...]  # J/(m³ K)
    conductivities: tuple[float, ...]  # W/(m K)
    collector_thicknesses_m: tuple[float, float]
    collector_conductivities: tuple[float, float]  # electrical, S/m


@dataclass(frozen=True)
class Relaxation:
    """An RC element in series with the electrodes: a voltage that follows the current with a first-order lag."""

    resistance: Property  # ohms, as a function of SOC and kelvin
    time_constant: Property  # seconds
    # Volts; above this, the voltage grows with the logarithm of the current, as in Butler-Volmer kinetics.
    voltage_scale: float
    # How far the SOC that sets the resistance is that of the positive particles' surfaces, rather than the cell's own.
    surface_share: float = 0.0
    anode_share: float = 0.0  # of its voltage that lies at the anode, as far as a reference electrode has shown that

    def steady_voltage(self, current_a: Array, soc: Array, kelvin: Array) -> Array:
        linear = current_a * self.resistance(soc, kelvin)
        if isinstance(self.voltage_scale, float) and math.isinf(self.voltage_scale):
            return linear
        return self.voltage_scale * asinh(linear / self.voltage_scale)


@dataclass(frozen=True)
class AnodeUncertainty:
    """How far the real anode potential may lie from the model's. Each figure is two standard deviations."""

    offset_v: float
    share: float  # the fraction of the cell's other polarisation that may really be the anode's
    relaxation_share: float = 1.0  # the same for the relaxations, beyond their `anode_share`
    spare_capacity: float = UNKNOWN_SPARE_CAPACITY  # of the anode's capacity beyond what the cell uses, relative


@dataclass(frozen=True)
class Cell:
    """The parameters of one cell. `load_cell` makes them."""

    name: str = field(compare=False, repr=False)
    description: str = field(compare=False, repr=False)
    fingerprint: str = field(compare=False, repr=False)  # checkpoints hold it, so it must never change for a cell
    negative: Electrode
    separator: Layer
    positive: Electrode
    electrolyte: Electrolyte
    thermal: LumpedThermal | LayeredThermal
    area_m2: float  # of all electrode pairs
    nominal_capacity_ah: float
    voltage_min_v: float
    voltage_max_v: float
    reference_k: float
    ambient_k: float
    heat_transfer: float  # W/(m² K)
    contact_resistance: Curve | None = None  # ohms, as a function of kelvin
    relaxations: tuple[Relaxation, ...] = ()
    anode_uncertainty: AnodeUncertainty | None = None
    anode: Anode = "graphite"
    rated_charge_a: float | None = None  # the data sheet's, for one cell
    rated_discharge_a: float | None = None
    soh: float = 1.0  # below one where the file gives a degradation
    fit_rmse_v: float | None = None  # the fit's RMS voltage error, if `fit` made the cell
    fit_record: FitRecord | None = None
    extensions: tuple[str, ...] = field(default=(), compare=False, repr=False)  # the User-defined fields in use
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)  # what was assumed or ignored
    document: str | None = field(default=None, compare=False, repr=False)  # its BPX, as JSON
    # The fractions of its lithium, of its negative and of its positive electrode that the file gives as lost.
    losses: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook shows this. The ordinary `repr` holds every parameter, since it names the cell's kernels."""
        printer.text(
            f"<Cell {self.name}: {self.capacity_ah:.4g} Ah, {self.voltage_min_v:g} to {self.voltage_max_v:g} V>"
        )

    @property
    def electrodes(self) -> tuple[Electrode, Electrode]:
        return self.negative, self.positive

    @property
    def metal(self) -> str:
        """The metal whose ions the cell cycles, and against which its electrode potentials are given."""
        return "sodium" if self.anode == "hard-carbon" else "lithium"

    @property
    def can_plate(self) -> bool:
        """Whether a charge can plate that metal. LTO works 1.55 V above it, so the upper cut-off comes far sooner."""
        return self.anode != "lto"

    @property
    def capacity_ah(self) -> float:
        """The charge between SOC 0 and SOC 1."""
        return self.negative.material.window * self.negative.sites_mol_m2 * self.area_m2 * FARADAY / HOUR

    def open_circuit_voltage(self, soc: Array) -> Array:
        """Return the OCV at the reference temperature, midway between any hysteresis branches."""
        negative, positive = (e.material.ocp(e.material.stoichiometry(soc)) for e in self.electrodes)
        return positive - negative
