"""A string that reports only its sum, and perhaps the extremes of its cells' voltages and temperatures.

The mean cell is modelled, and with extremes of voltage two more that bound it. Each follows its extreme, whichever
cell's that is at the moment. Until an extreme has been read, its bound follows the mean cell, and the limits allow for
an imbalance instead.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.predict import Measured
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.flags import Flag, bits
from p2d_bms.limits.bounds import Bounds

# The side of each modelled cell. Every cell of a string that reports them all has the side of zero.
SIDES = MEAN, LOWEST, HIGHEST = 0.0, -1.0, 1.0


class Temperatures(NamedTuple):
    """A sample's extremes of temperature. One that was not read is NaN."""

    lowest_c: Array
    highest_c: Array


class Extremes(NamedTuple):
    """What is kept of the extremes. They often come in messages of their own, at a lower rate than the current."""

    has_lowest_v: Array  # whether that extreme of voltage has ever been read
    has_highest_v: Array
    coldest_c: Array  # the last readings
    hottest_c: Array
    coldest_for_s: Array  # how much longer each holds
    hottest_for_s: Array

    def temperatures(self) -> Temperatures:
        return Temperatures(
            jnp.where(self.coldest_for_s > 0, self.coldest_c, jnp.nan),
            jnp.where(self.hottest_for_s > 0, self.hottest_c, jnp.nan),
        )

    def is_mirrored(self, side: Array) -> Array:
        """Return whether the bound on this side still follows the mean cell."""
        return ((side == LOWEST) & (self.has_lowest_v == 0)) | ((side == HIGHEST) & (self.has_highest_v == 0))


class Spread(NamedTuple):
    """How much worse than a modelled cell some cell of the string may be."""

    fuller: Array
    emptier: Array
    resistance: Array  # relative to the model's
    colder_k: Array
    hotter_k: Array
    is_mirrored: Array  # it is a bound that still follows the mean cell, and needs no look ahead of its own


def recorded(
    old: Extremes, side: Array, has_voltage: Array, celsius: Temperatures, elapsed_s: Array, t: Tuning
) -> Extremes:
    has_lowest_v, has_highest_v = ((has_voltage & (side == own)).any() for own in (LOWEST, HIGHEST))
    cold, hot = map(thermal.in_range, celsius)
    return Extremes(
        has_lowest_v=jnp.maximum(old.has_lowest_v, has_lowest_v),
        has_highest_v=jnp.maximum(old.has_highest_v, has_highest_v),
        coldest_c=jnp.where(cold, celsius.lowest_c, old.coldest_c),
        hottest_c=jnp.where(hot, celsius.highest_c, old.hottest_c),
        coldest_for_s=jnp.where(cold, t.extreme_holds_s, jnp.maximum(old.coldest_for_s - elapsed_s, 0.0)),
        hottest_for_s=jnp.where(hot, t.extreme_holds_s, jnp.maximum(old.hottest_for_s - elapsed_s, 0.0)),
    )


def readings(extremes: Extremes, side: Array, series: Array, cells: Measured, celsius: Temperatures) -> Measured:
    """Return each modelled cell's readings. Without a temperature of their own, they take the extremes' middle."""
    own_v = cells.voltage_v / jnp.where(side == MEAN, series, 1.0)
    mean_v = jnp.where(side == MEAN, own_v, 0.0).sum()
    lowest_c, highest_c = extremes.temperatures()
    middle_c = (jnp.fmin(lowest_c, highest_c) + jnp.fmax(lowest_c, highest_c)) / 2
    is_wanted = (thermal.in_range(celsius.lowest_c) | thermal.in_range(celsius.highest_c)) & jnp.isnan(
        cells.temperature_c
    )
    return Measured(
        jnp.where(extremes.is_mirrored(side) & jnp.isnan(own_v), mean_v, own_v),
        jnp.where(is_wanted, middle_c, cells.temperature_c),
    )


def flags(extremes: Extremes, celsius: Temperatures, bounds: Bounds) -> Array:
    """Return the flags that the extremes of temperature raise, for every cell."""
    held, (bad_low, bad_high) = extremes.temperatures(), (~thermal.in_range(x) & ~jnp.isnan(x) for x in celsius)
    return bits(
        {
            Flag.TEMPERATURE_LOW: held.lowest_c < bounds.temperature_min_c,
            Flag.TEMPERATURE_HIGH: held.highest_c > bounds.temperature_max_c,
            Flag.TEMPERATURE_IMPLAUSIBLE: bad_low | bad_high,
        }
    )


def spreads(extremes: Extremes, side: Array, results: Result, growth: Array, bounds: Bounds, t: Tuning) -> Spread:
    """Return a row for each modelled cell. `growth` is that of their polarisation.

    Any cell may be the coldest or the hottest. Nor need the cell of the highest resistance be the fullest or the
    emptiest, so each is given the higher of the bounds'. The mean cell's is no guide, since it includes the bus bars.
    The wider apart the bounds are, the more resistance a cell between them can have without ever being an extreme.
    """
    held, celsius, is_sum = extremes.temperatures(), results.temperature_c, (side == MEAN).sum() == 1
    imbalance = bounds.imbalance * is_sum * jnp.ones_like(side)
    fuller, emptier = (imbalance * (seen == 0) for seen in (extremes.has_highest_v, extremes.has_lowest_v))
    hidden = jnp.minimum(results.soc.max() - results.soc.min(), t.hidden_resistance) * (side == MEAN)
    is_bound = (side != MEAN) & ~extremes.is_mirrored(side)
    worst = jnp.where(is_bound, growth, -jnp.inf).max() + hidden
    unseen = t.resistance_per_imbalance * jnp.maximum(fuller, emptier)
    return Spread(
        fuller=jnp.maximum(fuller, t.hidden_soc * (side == HIGHEST)),
        emptier=jnp.maximum(emptier, t.hidden_soc * (side == LOWEST)),
        resistance=unseen + jnp.maximum(worst - growth, 0.0),
        colder_k=jnp.fmax(celsius - held.lowest_c, 0.0),
        hotter_k=jnp.fmax(held.highest_c - celsius, 0.0),
        is_mirrored=extremes.is_mirrored(side),
    )
