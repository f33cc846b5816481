"""The equations across the cell, for one backward-Euler step.

Each node has three unknowns: the ionic current at its right face, the salt concentration and the
temperature. The reaction is the difference of ionic current across a node, so charge balances whatever
Newton's tolerance, and the potentials follow explicitly. A blend adds one for each further material:
its part of the reaction. docs/explanation/model.md has the derivation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import sub
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, asinh, at_least, clip, jnp, namespace
from p2d_bms.cells.cell import Cell, Electrode, Material
from p2d_bms.constants import FARADAY, GAS_CONSTANT
from p2d_bms.model import particle, series
from p2d_bms.model.mesh import Grid, Mesh
from p2d_bms.model.state import Ageing, Drive, State
from p2d_bms.solver.banded import pad, pointwise

_PROPERTY_RANGE_K = (200.0, 400.0)  # outside this range, material properties keep their values at its ends
# A negligible concentration, as a fraction of that at rest. Conductivity and diffusivity are evaluated at no less than
# ten times this.
TRACE_OF_SALT = 1e-4
_TRACE_OF_SITES = 1e-4  # a floor on θ (1 - θ), so that an empty or full surface can still react
# The largest decay constant of hysteresis. A larger one makes a step in the potential, which Newton's method cannot
# follow.
_SHARPEST_DECAY = 1e4


class Fields(NamedTuple):
    """What follows explicitly from the unknowns."""

    potential: Array  # solid minus electrolyte potential at each node; zero in the separator
    electrolyte_drop: Array  # the change of the electrolyte's potential across each face
    solid_drop: Array  # the change of the solid's potential across each face
    salt_flux: Array  # the diffusive flux of salt across each face
    heat: Array  # W/m² at each node
    disagreements: list[Array]  # for a blend, each further material's potential minus the first's; zero at the solution


class Phase(NamedTuple):
    """One material in one electrode."""

    side: int  # 0 for the negative electrode
    place: int  # the material's index in the blend
    electrode: Electrode
    material: Material
    nodes: slice


@dataclass(frozen=True)
class Equations:
    """The model of one cell on one mesh.

    `as_published` restores two terms of Han et al. that break conservation; see docs/explanation/model.md.
    """

    cell: Cell
    mesh: Mesh
    as_published: bool = False

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.cell, self.mesh)

    @cached_property
    def phases(self) -> list[Phase]:
        return [
            Phase(side, place, electrode, material, self.grid.electrodes[side])
            for side, electrode in enumerate(self.cell.electrodes)
            for place, material in enumerate(electrode.materials)
        ]

    @property
    def further_materials(self) -> int:
        return max(phase.place for phase in self.phases)

    def ageing(self, state: State) -> Ageing:
        negative, positive = (electrode.material for electrode in self.cell.electrodes)
        empty = negative.empty_stoichiometry, positive.empty_stoichiometry
        return state.ageing or Ageing((1.0, 1.0), empty, (negative.window, positive.window), 0.0)

    def soh(self, state: State) -> Array:
        """Return the capacity over that of the cell's file."""
        ageing = self.ageing(state)
        return ageing.shares[0] * ageing.windows[0] / self.cell.negative.material.window

    def by_electrode(self, by_phase: Sequence[Array]) -> list[Array]:
        """Reduce one value for each phase to the mean over each electrode's materials."""
        split = len(self.cell.negative.materials)
        return [self.cell.negative.mean(by_phase[:split]), self.cell.positive.mean(by_phase[split:])]

    def current_density(self, drive: Drive) -> Array:
        """Return the current density towards the positive collector in A/m², which is positive on discharge."""
        return -drive.current_a / self.cell.area_m2

    def particle_couplings(self, old: State, dt: Array) -> list[Array]:
        result = []
        for phase, shells in zip(self.phases, old.particles, strict=True):
            kelvin = self.cell.reference_k if self.as_published else _held(old.temperature[1:-1][phase.nodes])
            diffusivity = phase.material.diffusivity(_mean(shells), kelvin)
            result.append(particle.couplings(self.grid.shells, diffusivity, phase.material.radius_m, dt))
        return result

    def _reaction(self, x: Sequence[Array], phase: Phase) -> Array:
        """Return a phase's reaction current at each node, in A/m² of electrode.

        In a blend, the first material carries what the others leave.
        """
        further = [field[phase.nodes] for field in x[3 : 2 + len(phase.electrode.materials)]]
        return further[phase.place - 1] if phase.place else reduce(sub, further, _net(x[0][:-1])[phase.nodes])

    def drawn(self, x: Sequence[Array], old: State, dt: Array) -> list[Array]:
        """Return how far each particle's mean stoichiometry falls during the step."""
        result, shares = [], self.ageing(old).shares
        for phase in self.phases:
            sites = phase.material.sites_mol_m3 * self.grid.widths[phase.nodes.start] * shares[phase.side]
            drawn = self._reaction(x, phase) * (dt / (FARADAY * sites))
            if self.as_published:
                (drawn,) = pointwise(partial(self._published_flux, phase.material), drawn, x[2][phase.nodes])
            result.append(drawn)
        return result

    def hysteresis(self, x: Sequence[Array], old: State, drive: Drive, dt: Array) -> list[Array]:
        """Return each phase's hysteresis state at each node after the step, or None for a phase without hysteresis."""
        result = self.branch_states(old)
        for k, (phase, drawn) in enumerate(zip(self.phases, self.drawn(x, old, dt), strict=True)):
            if branches := phase.material.hysteresis:
                decay = jnp.minimum(branches.decay, _SHARPEST_DECAY)
                if not phase.electrode.blend:  # a lone material carries the whole current, and has one state
                    even = (1, -1)[phase.side] * self.current_density(drive) * dt
                    sites = phase.electrode.sites_mol_m2 * self.ageing(old).shares[phase.side]
                    drawn = drawn * 0.0 + even / (FARADAY * sites)
                (result[k],) = pointwise(partial(_towards_branch, decay, result[k]), drawn)
        return result

    def branch_states(self, state: State) -> list[Array]:
        """Split `State.hysteresis` into one entry for each phase, with None for a phase without hysteresis."""
        rows = [iter(states) if np.ndim(states) else iter(()) for states in state.hysteresis]
        return [next(rows[phase.side]) if phase.material.hysteresis else None for phase in self.phases]

    def stacked(self, branch_states: Sequence[Array]) -> tuple[Array, ...]:
        """The inverse of `branch_states`."""
        pairs = [(phase.side, h) for phase, h in zip(self.phases, branch_states, strict=True) if h is not None]
        rows = ([h for its_side, h in pairs if its_side == side] for side in (0, 1))
        return tuple(namespace(*each).stack(each) if each else 0.0 for each in rows)

    def mean_stoichiometries(self, state: State) -> list[Array]:
        """Return each electrode's mean stoichiometry."""
        return [(self.grid.shells.volumes[:, None] * x).sum() / x.shape[1] for x in self.by_electrode(state.particles)]

    def state_of_charge(self, state: State) -> Array:
        ageing = self.ageing(state)
        return (self.mean_stoichiometries(state)[0] - ageing.empty[0]) / ageing.windows[0]

    def surface_soc(self, state: State) -> Array:
        """Return the SOC at which the positive electrode would rest with the mean stoichiometry of its surfaces."""
        shells, ageing = self.by_electrode(state.particles)[1], self.ageing(state)
        return (self.grid.shells.surface(shells[-2], shells[-1]).mean() - ageing.empty[1]) / ageing.windows[1]

    def series(self, old: State, drive: Drive, dt: Array) -> tuple[tuple[Array, ...], Array]:
        """Return the relaxation voltages after the step, and the heat in watts from all that lies in series."""
        kelvin, socs = self._lumped_k(old), (self.state_of_charge(old), self.surface_soc(old))
        after = series.relax(self.cell, old.relaxations, drive.current_a, *socs, kelvin, dt)
        return after, drive.current_a * series.series_voltage(
            self.cell, after, self.ageing(old).ohms, drive.current_a, kelvin
        )

    def _lumped_k(self, state: State) -> Array:
        """Return the temperature of the series elements."""
        return _held(state.temperature[self.mesh.negative])

    def _published_flux(self, material: Material, drawn: Array, temperature: Array) -> tuple[Array]:
        diffusivity, half = material.diffusivity, jnp.full_like(drawn, 0.5)
        return (drawn * diffusivity(half, self.cell.reference_k) / diffusivity(half, _held(temperature)),)

    def _kinetics(
        self,
        phase: Phase,
        share: Array,
        reaction: Array,
        theta: Array,
        salt: Array,
        temperature: Array,
        hysteresis: Array = None,
    ) -> tuple[Array, Array]:
        """Return the solid minus electrolyte potential, and the reaction's heat.

        The Butler-Volmer equation is solved for the overpotential, so that nothing overflows. `share` is the part of
        the electrode's active material that is left.
        """
        material, kelvin = phase.material, _held(temperature)
        sites = jnp.sqrt(at_least(theta * (1 - theta), 0.0) ** 2 + _TRACE_OF_SITES**2)
        exchange = material.rate_constant(theta, kelvin) * jnp.sqrt(salt * sites)
        exchange *= FARADAY * material.area_per_volume * self.grid.widths[phase.nodes.start] * share
        overpotential = 2 * GAS_CONSTANT / FARADAY * kelvin * asinh(reaction / (2 * exchange))
        entropic, ocp = material.entropic(theta), material.branch_ocp(theta, hysteresis)
        lost = overpotential + kelvin * entropic
        if (branches := material.hysteresis) and branches.heats:
            lost += ocp - (branches.equilibrium or branches)(theta)
        return ocp + (kelvin - self.cell.reference_k) * entropic + overpotential, reaction * lost

    def _transport(
        self, total: Array, ionic: Array, salt: Array, temperature: Array, salt_step: Array, log_step: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return, across each face, the electrolyte's and the solid's potential drop, the salt flux and the heat."""
        grid, electrolyte, kelvin = self.grid, self.cell.electrolyte, _held(temperature)
        concentration = at_least(salt, 10 * TRACE_OF_SALT) * electrolyte.concentration
        resistance = grid.pore_paths / electrolyte.conductivity(concentration, kelvin)
        diffusion_drop = 2 * GAS_CONSTANT / FARADAY * (1 - electrolyte.transference) * kelvin * log_step
        electrolyte_drop = diffusion_drop - resistance * ionic
        solid_drop = -grid.solid_resistances * (total - ionic)
        salt_flux = electrolyte.diffusivity(concentration, kelvin) * (-1 / grid.pore_paths) * salt_step
        heating = ionic - 2 * diffusion_drop / resistance if self.as_published else ionic
        return electrolyte_drop, solid_drop, salt_flux, -heating * electrolyte_drop - (total - ionic) * solid_drop

    def _faces(self, x: Sequence[Array], total: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return the concentration at each node relative to that at rest, and `_transport` across each face."""
        ionic, salt, temperature = x[0][:-1], x[1], x[2]
        relative, logarithm = pointwise(_above_zero, salt * (1 / self.cell.electrolyte.concentration))
        at_faces = ionic, _mean(relative), _mean(temperature), _diff(salt), _diff(logarithm)
        return relative, pointwise(partial(self._transport, total), *at_faces)

    def fields(
        self, x: Sequence[Array], surfaces: Sequence[Array], hysteresis: Sequence[Array], ageing: Ageing, drive: Drive
    ) -> Fields:
        grid, temperature, total = self.grid, x[2], self.current_density(drive)
        relative, (electrolyte_drop, solid_drop, salt_flux, ohmic) = self._faces(x, total)
        potential, heat = 0.0, _mean(pad(ohmic, 1, 1)) + grid.end_resistances * total**2
        # Where an electrode lacks a further material, that one's reaction is zero.
        disagreements = [field * grid.without_material(self.cell, place) for place, field in enumerate(x[3:], 1)]
        for phase, theta, branch in zip(self.phases, surfaces, hysteresis, strict=True):
            nodes = phase.nodes
            local = self._reaction(x, phase), theta, relative[nodes], temperature[nodes]
            kinetics = partial(self._kinetics, phase, ageing.shares[phase.side])
            own = pointwise(kinetics, *local, *[branch] * (branch is not None))
            own_potential, own_heat = (pad(part, nodes.start, grid.size - nodes.stop) for part in own)
            heat = own_heat + heat
            if phase.place == 0:
                first, potential = own_potential, own_potential + potential
            else:
                disagreements[phase.place - 1] += own_potential - first
        return Fields(potential, electrolyte_drop, solid_drop, salt_flux, heat, disagreements)

    def residual(
        self, x: Sequence[Array], surfaces: Sequence[Array], old: State, drive: Drive, dt: Array
    ) -> list[Array]:
        grid, thermal = self.grid, self.grid.thermal
        ionic, salt, temperature = x[:3]
        fields = self.fields(x, surfaces, self.hysteresis(x, old, drive, dt), self.ageing(old), drive)

        # Within an electrode, the potential drops around the loop through two neighbouring nodes sum to zero. Elsewhere
        # the ionic current is known.
        loop = _diff(fields.potential) - fields.solid_drop + fields.electrolyte_drop
        known = ionic - grid.even_share * self.current_density(drive)
        charge = pad(loop * grid.within_electrode, 0, 1) + known * np.append(1 - grid.within_electrode, 1)

        flux = fields.salt_flux - ionic[:-1] * ((1 - self.cell.electrolyte.transference) / FARADAY)
        mass = salt - old.salt + _net(flux) * (dt / grid.pore_volumes)

        collectors = self._collectors(old, drive, dt)
        lost = _net(_diff(temperature) * -thermal.conductances[1:-1])
        for edge, (source, conductance) in zip(np.eye(grid.size)[[0, -1]], collectors, strict=True):
            lost += (temperature - source) * (conductance * edge)
        if self.cell.contact_resistance or self.cell.relaxations or old.ageing:
            lost -= self.series(old, drive, dt)[1] / (self.cell.area_m2 * grid.size)
        free = jnp.where(drive.isothermal, 0.0, dt) / thermal.capacities[1:-1]
        energy = temperature - jnp.where(drive.isothermal, drive.ambient_k, old.temperature[1:-1])
        return [charge, mass, energy + (lost - fields.heat) * free, *fields.disagreements]

    def _collectors(self, old: State, drive: Drive, dt: Array) -> list[tuple[Array, Array]]:
        """Eliminate each collector's temperature, whose heat balance is linear.

        To the neighbouring node, a collector is then a fixed temperature behind a thermal conductance, and that pair is
        returned.
        """
        thermal = self.grid.thermal
        cooling = drive.heat_transfer * thermal.cooled_area
        result = []
        for end in (0, -1):
            heat = thermal.collector_resistances[end] * self.current_density(drive) ** 2
            inertia = thermal.capacities[end] + dt * cooling
            alone = old.temperature[end] + dt * (heat + cooling * (drive.ambient_k - old.temperature[end])) / inertia
            result.append((alone, 1 / (1 / thermal.conductances[end] + dt / inertia)))
        return result

    def with_collectors(self, temperature: Array, old: State, drive: Drive, dt: Array) -> Array:
        """Return the whole temperature profile, with the collectors' added to the temperatures at the nodes."""
        ends = []
        for end, (source, conductance) in zip((0, -1), self._collectors(old, drive, dt), strict=True):
            excess = (source - temperature[end]) * conductance / self.grid.thermal.conductances[end]
            ends.append(temperature[end] + jnp.where(drive.isothermal, 0.0, excess))
        return jnp.hstack([ends[0], temperature, ends[1]])

    def potentials(self, state: State, surfaces: Sequence[Array], drive: Drive) -> tuple[Array, Array]:
        """Return the terminal voltage, and the anode's potential at the separator, where lithium plates first."""
        x, total, ageing = state.unknowns(), self.current_density(drive), self.ageing(state)
        relative, (electrolyte_drop, *_) = self._faces(x, total)
        wanted, found = ((0, -2, -1), (-1,)), []  # the nodes that are needed of each electrode
        for phase, theta, branch in zip(self.phases, surfaces, self.branch_states(state), strict=True):
            if phase.place == 0:
                local = [self._reaction(x, phase), theta, relative[phase.nodes], x[2][phase.nodes], branch]
                chosen = (y if y is None else jnp.stack([y[k] for k in wanted[phase.side]]) for y in local)
                found.append(self._kinetics(phase, ageing.shares[phase.side], *chosen)[0])
        (collector, inner, last), (cathode,) = found
        ends = self.grid.end_resistances.sum() * total
        ends -= series.series_voltage(self.cell, state.relaxations, ageing.ohms, drive.current_a, self._lumped_k(state))
        anode = 1.5 * last - 0.5 * inner - series.at_the_anode(self.cell, state.relaxations)
        return cathode + jnp.sum(electrolyte_drop) - collector - ends, anode


def _mean(values: Array) -> Array:
    return (values[:-1] + values[1:]) * 0.5


def _diff(values: Array) -> Array:
    return values[1:] - values[:-1]


def _net(across_faces: Array) -> Array:
    """Return each node's net outflow from the fluxes across the faces. Nothing crosses the collectors."""
    return pad(across_faces, 0, 1) - pad(across_faces, 1, 0)


def _held(temperature: Array) -> Array:
    return clip(temperature, *_PROPERTY_RANGE_K)


def _above_zero(relative_salt: Array) -> tuple[Array, Array]:
    """Return a smooth, rising, positive stand-in for the relative concentration, and its logarithm.

    It equals the concentration until the salt is nearly depleted.
    """
    larger = (jnp.abs(relative_salt) + jnp.sqrt(relative_salt**2 + 4 * TRACE_OF_SALT**2)) / 2
    positive = jnp.where(relative_salt >= 0, larger, TRACE_OF_SALT**2 / larger)
    return positive, jnp.log(positive)


def _towards_branch(decay: Array, state: Array, drawn: Array) -> tuple[Array]:
    branch = jnp.where(drawn < 0, -1.0, 1.0)
    return (branch + (state - branch) * jnp.exp(-decay / 2 * branch * drawn),)
