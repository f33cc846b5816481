"""A string's cells check each other: they carry one current, and lie side by side. Arrays have a value for each."""

from __future__ import annotations

from p2d_bms.arrays import Array, jax, jnp
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Others
from p2d_bms.estimation.predict import Forecast, Measured
from p2d_bms.estimation.sensors import voltage_steps as voltmeter
from p2d_bms.estimation.state import CellState

WITNESSES = 3  # the fewest cells among which one can stand out


def compare(states: CellState, forecasts: Forecast, measured: Measured) -> Others:
    judged = forecasts.judged
    jumped = voltmeter.has_jumped(states.voltmeter, judged) & ~states.memory.awaits_voltage()
    witnesses = judged.present & ~judged.stale

    def stand_out() -> Array:
        """A step that the other cells don't share is the reading's fault, unless it brings the cell nearer to them."""
        typical_v = median(measured.voltage_v, witnesses)
        alone = jnp.abs(judged.jump_v - median(judged.jump_v, witnesses)) > judged.tolerance_v
        further = jnp.abs(measured.voltage_v - typical_v) > jnp.abs(measured.voltage_v - judged.jump_v - typical_v)
        return jumped & alone & further

    stands_out = jax.lax.cond(jumped.any() & (witnesses.sum() >= WITNESSES), stand_out, lambda: jumped & False)
    has_own = thermal.has_own_readings(states.thermal)
    celsius = jnp.where(forecasts.has_temperature, measured.temperature_c, forecasts.reading.temperature_c)
    is_news = forecasts.has_temperature.any()
    return Others(stands_out, jnp.where(is_news & ~has_own, interpolate(celsius, has_own), jnp.nan))


def median(values: Array, counted: Array) -> Array:
    """The least value that more than half of the others don't exceed."""
    ranks = (counted & (values <= values[:, None])).sum(axis=1)
    return jnp.where(counted & (2 * ranks > counted.sum()), values, jnp.inf).min()


def interpolate(values: Array, known: Array) -> Array:
    """Along the string, between the nearest cells whose value is known. NaN if none is."""

    def nearest(last: Array, cell: Array) -> tuple[Array, Array]:
        (value, distance), (own, is_known) = last, cell
        found = jnp.where(is_known, own, value), jnp.where(is_known, 1e-9, distance + 1)
        return found, found

    left, to_left = jax.lax.scan(nearest, (0.0, jnp.inf), (values, known))[1]
    right, to_right = jax.lax.scan(nearest, (0.0, jnp.inf), (values, known), reverse=True)[1]
    return jnp.where(known, values, (left / to_left + right / to_right) / (1 / to_left + 1 / to_right))
