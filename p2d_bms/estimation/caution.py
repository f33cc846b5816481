"""What the look-ahead must allow for, of all that the filters are unsure of or have learned."""

from __future__ import annotations

import jax.numpy as jnp

from p2d_bms.arrays import Array
from p2d_bms.estimation import bank, thermal
from p2d_bms.estimation.forecast import SLOW_S
from p2d_bms.estimation.process import CURVE, OHMIC, POLARISATION, SLOW, SOC, TRANSIENT, VOLTMETER
from p2d_bms.estimation.state import CellState, Design
from p2d_bms.limits.lookahead import Allowance

_LEAST_PROBABILITY = 0.005  # of a member that the limits allow for


def allowance(design: Design, state: CellState, soc_std: Array, sigmas: Array) -> Allowance:
    learned, memory = bank.mean(state.bank), state.memory
    soc, reach = learned[SOC], sigmas * soc_std
    # The band is symmetric, but the belief need not be: on a plateau, the voltage says that the cell is not empty.
    lowest, highest = bank.soc_range(state.bank, sigmas, _LEAST_PROBABILITY)
    beyond_members = sigmas * jnp.maximum(soc_std - jnp.sqrt(bank.soc_error(state.bank)), 0.0)
    fuller, emptier = (
        jnp.clip(jnp.minimum(reach, members + beyond_members), 0.0, jnp.maximum(room, 0.0)) * (1 - memory.lost)
        for members, room in ((highest - soc, 1 - soc), (soc - lowest, soc))
    )
    return Allowance(
        fuller=fuller,
        emptier=emptier,
        colder_k=thermal.chill_k(state.thermal, sigmas),
        resistance_ratio=1 + learned[OHMIC] + learned[POLARISATION],
        error_v=learned[VOLTMETER] + learned[CURVE] + learned[TRANSIENT],
        error_ohm=learned[OHMIC] * design.resistance,
        polarisation_error=learned[POLARISATION],
        slow_error=learned[SLOW],
        slow_v=memory.slow,
        slow_s=SLOW_S,
    )
