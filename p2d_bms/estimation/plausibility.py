"""Which readings to believe, and whether the model still explains them. A missing reading is NaN."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from p2d_bms.arrays import Array, select
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.bank import Load
from p2d_bms.surroundings import TEMPERATURE_RANGE_C

_STUCK_V, _STUCK_REPEATS = 0.02, 3
_RESPONSE_V = 0.1  # of ohmic steps, before their echo in the measured voltage is judged
_RESPONSE_RANGE = (0.1, 30.0)  # of the one over the other; a cold cell reaches ten
_RESPONSE_S = 120.0
_JUMP_K, _JUMP_READINGS = 10.0, 5

# The residual is judged against this much of a fixed error, of the polarisation, and of SOC.
_TOLERATED = (0.01, 0.35, 0.01)
_DOUBT_S = 20.0
UNEASY, ALARMED, LOST = 1.5, 2.5, 3.0  # levels of doubt: soc_std widens, the flag rises, the filter restarts
_STRIKE_S = 1800.0
_STRIKE_LEVEL = 0.97  # one restart is flagged for a minute, a second soon after for twenty


def voltage_range(cell: Cell) -> tuple[float, float]:
    return max(cell.voltage_min_v - 1.0, cell.voltage_min_v / 4), cell.voltage_max_v + 0.7


class VoltageWatch(NamedTuple):
    """Compares each change of the measured voltage with the change that the model expected."""

    measured: Array = 0.0  # zero before the first reading
    ohmic: Array = 0.0  # at the last reading
    repeats: Array = 0.0
    held_polarisation: Array = 0.0  # when the reading last changed
    held_charge: Array = 0.0  # SOC counted since
    expected: Array = 0.0  # sums of squares and products of the changes
    echoed: Array = 0.0

    def current_is_suspect(self) -> Array:
        response = self.echoed / (self.expected + 1e-12)
        evidence = jnp.maximum(self.expected, self.echoed * response) > _RESPONSE_V**2
        return evidence & (self.expected > 1e-5) & ((response < _RESPONSE_RANGE[0]) | (response > _RESPONSE_RANGE[1]))


def watch_voltage(
    old: VoltageWatch, measured: Array, in_range: Array, load: Load, since_s: Array, moved_soc: Array, slope: Array
) -> tuple[VoltageWatch, Array]:
    """Also return whether the reading is stuck: unchanged, while it should have moved."""
    old = old._replace(held_charge=old.held_charge + moved_soc)
    same = measured == old.measured
    swing = load.polarisation - old.held_polarisation
    # In a constant-voltage hold the two terms cancel, but only as well as the model knows them.
    overdue = jnp.abs(swing + slope * old.held_charge) > _STUCK_V + jnp.abs(swing) / 2
    stuck = same & ((old.repeats < 0) | (overdue & (old.repeats >= _STUCK_REPEATS)))

    fresh = ~same & (old.measured != 0) & (old.repeats >= 0) & (since_s < _RESPONSE_S)
    expected = jnp.where(fresh, load.ohmic - old.ohmic, 0.0).clip(-0.5, 0.5)
    kept = 1 / (1 + (expected / (5 * _RESPONSE_V)) ** 2)
    new = VoltageWatch(
        measured=measured,
        ohmic=load.ohmic,
        repeats=jnp.where(stuck, -1.0, jnp.where(same, old.repeats + 1, 0.0)),
        held_polarisation=jnp.where(same, old.held_polarisation, load.polarisation),
        held_charge=jnp.where(same, old.held_charge, 0.0),
        expected=old.expected * kept + expected**2,
        echoed=old.echoed * kept + expected * (measured - old.measured).clip(-0.5, 0.5),
    )
    return select(in_range, new, old), in_range & stuck


def watch_temperature(jumps: Array, measured_c: Array, predicted_c: Array, variance: Array) -> tuple[Array, Array]:
    """Return the count of jumps in a row, and whether to use the reading.

    A jump is ignored at first, but not for long: a cell that really is that hot must not be hidden.
    """
    in_range = (measured_c >= TEMPERATURE_RANGE_C[0]) & (measured_c <= TEMPERATURE_RANGE_C[1])
    jumped = jnp.abs(measured_c - predicted_c) > _JUMP_K + 4 * jnp.sqrt(variance)
    jumps = jnp.where(in_range, jnp.where(jumped, jumps + 1, 0.0), jumps)
    return jumps, in_range & ((jumps == 0) | (jumps >= _JUMP_READINGS))


def tolerated_v(load: Load, soc_variance: Array) -> Array:
    fixed, share, soc = _TOLERATED
    loaded = share**2 * (load.polarisation**2 + load.recent**2)
    return jnp.sqrt(fixed**2 + loaded + load.steepness**2 * (soc**2 + soc_variance))


def weigh_doubt(doubt: Array, residuals: Array, since_s: Array) -> Array:
    """A running mean of the residual over what is tolerated. No single reading can raise the alarm."""
    return doubt + jnp.minimum(since_s / _DOUBT_S, 0.14) * (residuals.clip(-10, 10) - doubt)


def fade_strikes(strikes: Array, dt: Array) -> Array:
    return jnp.minimum(strikes, 3.0) * jnp.exp(-dt / _STRIKE_S)


def mismatched(doubt: Array, strikes: Array) -> Array:
    return (jnp.abs(doubt) > ALARMED) | (strikes > _STRIKE_LEVEL)
