"""Which readings to believe, and whether the model still explains them. A missing reading is NaN."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from p2d_bms.arrays import Array, select
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.bank import BIAS, OFFSET, Bank, Load, mean, resistance_ratio
from p2d_bms.live.surroundings import TEMPERATURE_RANGE_C

_STUCK_V, _STUCK_REPEATS = 0.02, 3
# The voltage should swing about its running mean as the ohmic drop does. Swings, unlike steps from one
# sample to the next, survive sensors that are read at different moments.
_SWING_S, _LEAST_SWING_V = 20.0, 0.005
_EVIDENCE_V2_S, _MEMORY_V2_S = 0.03, 1.0
_LEAST_RESPONSE = 0.1
_JUMP_K, _JUMP_READINGS = 10.0, 5

# The residual is judged against this much of a fixed error, of the polarisation, and of SOC.
_TOLERATED = (0.01, 0.35, 0.01)
_DOUBT_S = 20.0
UNEASY, ALARMED, LOST = 0.3, 2.5, 3.0  # levels of doubt: soc_std widens, the flag rises, the filter restarts
_RESISTANCE_RANGE = (0.45, 5.0)  # of the learned ratio; a cell beyond these is not the modelled one
_MAX_OFFSET, _MAX_BIAS_V = 0.06, 0.06
_STRIKE_S = 1800.0
_STRIKE_LEVEL = 0.97  # one restart is flagged for a minute, a second soon after for twenty


def voltage_range(cell: Cell) -> tuple[float, float]:
    return max(cell.voltage_min_v - 1.0, cell.voltage_min_v / 4), cell.voltage_max_v + 0.7


class VoltageWatch(NamedTuple):
    """Compares how the measured voltage moves with how it should."""

    measured: Array = 0.0  # zero before the first reading
    repeats: Array = 0.0  # negative once the reading is stuck
    held_polarisation: Array = 0.0  # when the reading last changed
    held_charge: Array = 0.0  # SOC counted since
    mean_ohmic: Array = 0.0
    mean_measured: Array = 0.0
    expected: Array = 0.0  # integrals of the ohmic swing's square, and of its product with the measured swing
    echoed: Array = 0.0

    def current_is_suspect(self) -> Array:
        return (self.expected > _EVIDENCE_V2_S) & (self.echoed < _LEAST_RESPONSE * self.expected)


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

    continuous = (old.measured != 0) & (old.repeats >= 0)
    renewed = jnp.where(continuous, jnp.minimum(since_s / _SWING_S, 1.0), 1.0)
    expected, echoed = load.ohmic - old.mean_ohmic, measured - old.mean_measured
    counts = continuous & ~same & (jnp.abs(expected) > _LEAST_SWING_V) & (since_s < 6 * _SWING_S)
    weighted = counts * renewed * _SWING_S * expected.clip(-0.2, 0.2)
    kept = 1 / (1 + weighted * expected.clip(-0.2, 0.2) / _MEMORY_V2_S)
    new = VoltageWatch(
        measured=measured,
        repeats=jnp.where(stuck, -1.0, jnp.where(same, old.repeats + 1, 0.0)),
        held_polarisation=jnp.where(same, old.held_polarisation, load.polarisation),
        held_charge=jnp.where(same, old.held_charge, 0.0),
        mean_ohmic=old.mean_ohmic + renewed * expected,
        mean_measured=old.mean_measured + renewed * echoed,
        expected=old.expected * kept + weighted * expected.clip(-0.2, 0.2),
        echoed=old.echoed * kept + weighted * echoed.clip(-0.2, 0.2),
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


def fade_strikes(strikes: Array, dt: Array, bank: Bank) -> Array:
    """A residual that is small only because the learned values are absurd is a strike too."""
    ratio = resistance_ratio(bank)
    absurd = (ratio < _RESISTANCE_RANGE[0]) | (ratio > _RESISTANCE_RANGE[1])
    absurd |= (jnp.abs(mean(bank, OFFSET)) > _MAX_OFFSET) | (jnp.abs(mean(bank, BIAS)) > _MAX_BIAS_V)
    return jnp.maximum(jnp.minimum(strikes, 3.0) * jnp.exp(-dt / _STRIKE_S), 1.2 * absurd)


def mismatched(doubt: Array, strikes: Array) -> Array:
    return (jnp.abs(doubt) > ALARMED) | (strikes > _STRIKE_LEVEL)
