"""A string's cells check each other: they carry one current, and lie side by side. Arrays have a value for each."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.estimation.predict import Measured, Prediction
from p2d_bms.estimation.state import CellState
from p2d_bms.estimation.tuning import WITNESSES, Tuning


class CrossCheck(NamedTuple):
    """What the rest of a string says of one cell."""

    contradicts_voltage: Array
    temperature_c: Array  # interpolated. It is NaN if the cell has readings of its own, or no other cell has


def cross_check(states: CellState, predictions: Prediction, measured: Measured, t: Tuning) -> CrossCheck:
    test, volts = predictions.step_test, measured.voltage_v
    jumped = test.jumped & ~states.history.awaits_voltage()
    witnesses = predictions.has_voltage & ~predictions.stuck_test.stale

    def contradicted() -> Array:
        """A step that the other cells don't share is the sensor's fault, unless it brings the cell nearer to them."""
        typical_v = median(volts, witnesses)
        alone = jnp.abs(test.jump_v - median(test.jump_v, witnesses)) > test.gate_v
        return jumped & alone & (jnp.abs(volts - typical_v) > jnp.abs(volts - test.jump_v - typical_v))

    contradicts = jax.lax.cond(jumped.any() & (witnesses.sum() >= WITNESSES), contradicted, lambda: jumped & False)
    has_own = states.thermal.since_own_s < t.own_reading_s
    celsius = jnp.where(predictions.has_temperature, measured.temperature_c, predictions.reading.temperature_c)
    is_wanted = predictions.has_temperature.any() & ~has_own
    return CrossCheck(contradicts, jnp.where(is_wanted, interpolate(celsius, has_own), jnp.nan))


def median(values: Array, counted: Array) -> Array:
    """Return the median of the values that are `counted`. Of an even number, it is the upper of the middle two."""
    ranks = (counted & (values <= values[:, None])).sum(axis=1)
    return jnp.where(counted & (2 * ranks > counted.sum()), values, jnp.inf).min()


def interpolate(values: Array, known: Array) -> Array:
    """Interpolate along the string, between the nearest cells whose value is known. The result is NaN if none is."""

    def nearest(last: Array, cell: Array) -> tuple[Array, Array]:
        (value, distance), (own, is_known) = last, cell
        found = jnp.where(is_known, own, value), jnp.where(is_known, 1e-9, distance + 1)
        return found, found

    left, to_left = jax.lax.scan(nearest, (0.0, jnp.inf), (values, known))[1]
    right, to_right = jax.lax.scan(nearest, (0.0, jnp.inf), (values, known), reverse=True)[1]
    return jnp.where(known, values, (left / to_left + right / to_right) / (1 / to_left + 1 / to_right))
