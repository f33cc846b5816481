"""How far the model is from each bound, after a step of a look ahead."""

from __future__ import annotations

from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.flags import Flag, any_of
from p2d_bms.limits import anode
from p2d_bms.limits.allowance import Resistance
from p2d_bms.limits.bounds import BOUND_NAMES, Bounds
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import cell_ocv
from p2d_bms.model.state import Reading, State
from p2d_bms.model.step import DEPLETED_SALT, surfaces

MARGINS = BOUND_NAMES.index("rated_current")
TOLERANCE = 0.05  # of Newton's method in a look ahead. Its error is about its square, and most steps take one iteration


def polarisation(model: Equations, state: State, reading: Reading) -> Array:
    return reading.voltage_v - cell_ocv(model, state, 0.0)


def margins(
    model: Equations,
    bounds: Bounds,
    state: State,
    reading: Reading,
    polarisation_v: Array,
    charging: Array,
    voltage_v: Array,
    hottest_c: Array,
    resistance: Resistance,
    soc_std: Array = 0.0,
) -> Array:
    """Return a margin for each of the first `BOUND_NAMES`. It is negative where the bound is crossed.

    `voltage_v` and `hottest_c` are the model's with the caller's allowances added.
    """
    cell = model.cell

    def above_plating_v() -> Array:
        modelled = reading.anode_potential_v, polarisation_v
        lowest_v = anode.bound(model, state, *modelled, soc_std, resistance, bounds.limit_sigmas).lowest_v
        return lowest_v - bounds.plating_margin_v

    plating = jax.lax.cond(charging, above_plating_v, lambda: 1.0) if cell.can_plate else 1.0
    negative, positive = surfaces(model, state)
    filling, emptying = (jnp.concatenate(pair) for pair in ([1 - negative, positive], [negative, 1 - positive]))
    found = jnp.stack(
        [
            jnp.where(charging, bounds.voltage_max_v - voltage_v, voltage_v - bounds.voltage_min_v),
            bounds.temperature_max_c - hottest_c,
            plating,
            jnp.where(charging, filling, emptying).min() - bounds.particle_margin,
            state.salt.min() / cell.electrolyte.concentration - DEPLETED_SALT - bounds.salt_margin,
            1e-9 - any_of(reading.flags, Flag.SOLVER_FAILED),
        ]
    )
    return jnp.where(jnp.isnan(found), -1.0, found)
