"""The anode potential's uncertainty. Its published deviation, `plating_risk` and the charge limit all go by this."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.cells.cell import AnodeUncertainty
from p2d_bms.limits.allowance import Resistance
from p2d_bms.model import series
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import electrode_ocvs
from p2d_bms.model.state import State
from p2d_bms.model.step import surfaces

_SIGMAS = 2.0  # each error is worked out at this many standard deviations, as a cell file states it, and scaled back
# The OCP's height above its value in a full cell has a relative error of this many times that of the spare capacity.
_HEIGHT_FACTOR = 2.4
# A file that states no uncertainty is taken to rest on measurements of each electrode.
_UNSTATED = AnodeUncertainty(0.004, 0.0, 0.0, 0.0)


class AnodeBound(NamedTuple):
    std_v: Array
    lowest_v: Array  # the potential that plating is judged by


def bound(
    model: Equations,
    state: State,
    anode_v: Array,
    polarisation_v: Array,
    soc_std: Array,
    resistance: Resistance,
    sigmas: Array,
) -> AnodeBound:
    """`anode_v` and `polarisation_v` are the model's."""
    stated = model.cell.anode_uncertainty or _UNSTATED
    ocp_std_v = _ocp_std_v(model, state, stated, soc_std)

    # The terminals show the sum of the polarisations, but not which electrode each belongs to.
    ocp_v, sign = electrode_ocvs(model, state)[0], jnp.where(polarisation_v < 0, -1.0, 1.0)
    own_v, relaxations_v = ocp_v - anode_v, sum(state.relaxations) - series.at_the_anode(model.cell, state.relaxations)
    misplaced_v = stated.relaxation_share * jnp.maximum(sign * relaxations_v, 0.0)
    grown_v = -model.ageing(state).ohms * state.ionic[model.mesh.negative - 1] * model.cell.area_m2
    misplaced_v += stated.share * jnp.maximum(sign * (polarisation_v - own_v - relaxations_v - grown_v), 0.0)
    # Nor is it known where an extra resistance sits, so the anode's may have grown as much as the whole cell's.
    extra_v = resistance.extra * jnp.abs(own_v)
    load_std_v = ((1 + resistance.extra) * misplaced_v + extra_v) / _SIGMAS
    resistance_std_v = resistance.std * own_v if model.cell.anode_uncertainty else 0.0
    std_v = jnp.sqrt(ocp_std_v**2 + load_std_v**2 + resistance_std_v**2)

    # Whatever its share, a discharge's polarisation cannot take the anode below its OCP.
    in_discharge_v = jnp.where(sign < 0, jnp.minimum(anode_v, ocp_v) - sigmas * ocp_std_v, -jnp.inf)
    return AnodeBound(std_v, jnp.maximum(anode_v - jnp.maximum(sigmas * std_v, extra_v), in_discharge_v))


def _ocp_std_v(model: Equations, state: State, stated: AnodeUncertainty, soc_std: Array) -> Array:
    """Return the standard deviation of the anode's OCP at the particles' surfaces.

    The cell may be fuller, and its anode may have less spare capacity than the model's. Either puts the anode further
    along its OCP, which for graphite falls in steps, but no further than it is in a full cell. The height of those
    steps is uncertain too, since the terminals do not show how much of the OCV's slope is the anode's.
    """
    material, thetas, ageing = model.cell.negative.material, surfaces(model, state)[0], model.ageing(state)
    # A particle that passes a step hands its current to the others, so the potential moves by the mean over them.
    thetas = jnp.stack([thetas[0], thetas[len(thetas) // 2], thetas[-1]])
    socs = (thetas - ageing.empty[0]) / ageing.windows[0]
    room = jnp.maximum(1 - socs, 0.0)
    further = jnp.minimum(jnp.hypot(_SIGMAS * soc_std, stated.spare_capacity * socs), room)
    here_v, further_v, full_v = (
        material.branch_ocp(ageing.empty[0] + x * ageing.windows[0], jnp.mean(state.hysteresis[0])).mean()
        for x in (socs, socs + further, socs + room)
    )
    height_v = _HEIGHT_FACTOR * stated.spare_capacity * (here_v - full_v) if stated.spare_capacity else 0.0
    return jnp.sqrt(stated.offset_v**2 + (here_v - further_v) ** 2 + height_v**2) / _SIGMAS
