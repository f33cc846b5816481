"""The points of a voltage curve, each the mean of some samples. Charge is in units of the file's capacity."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

from p2d_bms.arrays import Array, jax, jnp

T = TypeVar("T")


class Count(NamedTuple):
    """What has passed between two moments."""

    charge: Array = 0.0  # as the current sensor has read it
    counted_h: Array = 0.0  # the time for which that reading included the sensor's offset
    variance: Array = 0.0  # of the charge, from all that the sensor did not see
    distance: Array = 0.0  # the SOC that has passed in either direction
    hours: Array = 0.0
    wear: Array = 0.0  # how much the cell can have aged, counted in full discharges

    def net_charge(self, offset_rate: Array) -> Array:
        """Return the charge without this offset of the current sensor."""
        return self.charge - self.counted_h * offset_rate


class Observation(NamedTuple):
    """What the cell and the model have shown."""

    # The OCV of the particles' surfaces that the measured voltage implies, plus the drop across the grown resistance.
    volts: Array = 0.0
    negative_excess: Array = 0.0  # the lithium that the electrode would gain if it were all like its surfaces
    positive_excess: Array = 0.0
    soc: Array = 0.0
    negative: Array = 0.0  # the mean stoichiometry of the model's anode
    relaxation_slope_v: Array = 0.0  # the derivative of the relaxations' voltage by that
    ohmic_v: Array = 0.0  # the current times the cell's typical resistance
    polarisation_v: Array = 0.0
    model_error_v: Array = 0.0
    load_noise_v: Array = 0.0  # the error that the load's swings and its unknown past leave in the mean


class Point(NamedTuple):
    passed: Count  # since the point before
    seen: Observation
    seconds: Array  # that its mean was taken over
    repeats: Array = 1.0  # how often the same SOC has been seen of late, with much the same errors of the model


class Sums(NamedTuple):
    """The time integrals that the next point's means come from."""

    seconds: Array = 0.0
    charge: Array = 0.0
    counted_h: Array = 0.0
    negative_surface: Array = 0.0  # the model's stoichiometry
    positive_surface: Array = 0.0
    seen: Observation = Observation()


def added(first: T, second: T, weight: Array = 1.0) -> T:
    return jax.tree.map(lambda x, y: x + weight * y, first, second)


def appended(points: Point, point: Point) -> Point:
    """The newest point is the last, and the oldest drops out."""
    return jax.tree.map(lambda old, new: jnp.append(old[1:], new), points, point)
