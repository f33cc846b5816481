"""A point of the voltage curve as a measurement of the health filter's state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp, row
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.health.points import Point
from p2d_bms.estimation.health.process import (
    IN_ANODE,
    LITHIUM_LOSS,
    LOSSES,
    NEGATIVE_LOSS,
    OCV_ERROR,
    POLARISATION_ERROR,
    POSITIVE_LOSS,
    RESISTANCE,
    VOLTAGE_OFFSET,
    by_state,
)
from p2d_bms.estimation.tuning import MATCH_DOUBLINGS, MATCH_NEAREST_SOC, Tuning
from p2d_bms.model import ageing

# The distances along the OCV, to either side, between which a point's counterpart is sought.
_REACH = np.sort(np.outer([-1, 1], MATCH_NEAREST_SOC * 2.0 ** np.arange(MATCH_DOUBLINGS)), axis=None)


class Linearised(NamedTuple):
    residual_v: Array  # the point's voltage less the one that the state gives
    jacobian: Array
    noise_variance: Array


def linearise(cell: Cell, state: Array, point: Point, t: Tuning) -> Linearised:
    """Linearise at the place on the OCV that is nearest to the point, in charge and in voltage together.

    Straight above a point in a knee, the OCV may still be a plateau, whose tangent would never lead to the knee.
    """
    seen, losses = point.seen, [state[loss] for loss in LOSSES]
    excesses, rooms = (seen.negative_excess, seen.positive_excess), ageing.sites(cell, losses)
    bulk = ageing.stoichiometries(cell, losses, state[IN_ANODE] + _REACH)
    thetas = [theta + excess / room for theta, excess, room in zip(bulk, excesses, rooms, strict=True)]
    negative, positive = ageing.potentials(cell, thetas)
    # A fitted cell's knee may lie in its relaxations, so these move with the state too, as far as they are linear.
    negative -= seen.relaxation_slope_v * jnp.clip(bulk[0] - seen.negative, -t.relaxation_reach, t.relaxation_reach)
    # The polarisation that cold, a knee or an earlier load adds to the usual is known far less well than the rest.
    usual_v = (t.usual_polarisation + jnp.maximum(state[RESISTANCE], 0.0)) * jnp.abs(seen.ohmic_v)
    unusual_v = seen.polarisation_v - jnp.clip(seen.polarisation_v, -usual_v, usual_v)
    load_std_v = t.curve_polarisation_std * seen.polarisation_v + t.curve_unusual_std * unusual_v
    ocv_std_v = t.curve_ocv_std * seen.model_error_v

    # Between two distances the OCV is a straight line, whose nearest place has a closed form.
    by_negative, by_positive = -jnp.diff(negative) / np.diff(_REACH), jnp.diff(positive) / np.diff(_REACH)
    slopes, weight = by_negative + by_positive, (ocv_std_v**2 + load_std_v**2) / t.match_std_soc**2
    lines_v = (positive - negative)[:-1] - slopes * _REACH[:-1]  # each line's value at no distance
    misses_v = seen.volts - seen.ohmic_v * state[RESISTANCE] - state[VOLTAGE_OFFSET] - lines_v
    distances = jnp.clip(misses_v * slopes / (slopes**2 + weight), _REACH[:-1], _REACH[1:])
    nearest = jnp.argmin((misses_v - slopes * distances) ** 2 + weight * distances**2)
    by_negative, by_positive, miss_v, distance = row((by_negative, by_positive, misses_v, distances), nearest)
    slope, beyond_first = by_negative + by_positive, distance - _REACH[0]

    # Where the OCV is steep, a small error of the surfaces' stoichiometry is a large one of the voltage.
    gradients_v = jnp.abs(by_negative * excesses[0] - by_positive * excesses[1])
    ocv_std_v = jnp.hypot(ocv_std_v, t.curve_std_soc * jnp.abs(slope) + t.curve_gradient_std * gradients_v)
    # A file that was not fitted to the cell is poorest at heavy loads, in its polarisation and in where a knee comes.
    relative_load, knee_slope_v = seen.polarisation_v / t.unfitted_load_v, jnp.maximum(slope - t.knee_slope_v, 0.0)
    unfitted_v = seen.polarisation_v * jnp.minimum(jnp.abs(relative_load), t.max_unfitted_std)
    unfitted_v += t.curve_gradient_std * relative_load * knee_slope_v
    lasting_v = load_std_v if cell.fit_record else load_std_v + unfitted_v
    # The model's errors come back with every cycle, so the same curve seen many times counts no more than once.
    errors = {OCV_ERROR: jnp.sqrt(point.repeats) * ocv_std_v, POLARISATION_ERROR: jnp.sqrt(point.repeats) * lasting_v}
    noise = t.point_noise_std**2 * (ocv_std_v**2 + load_std_v**2) * (1 + t.point_mean_s / point.seconds)
    derivatives = {
        LITHIUM_LOSS: by_positive * ageing.lithium(cell),
        NEGATIVE_LOSS: by_negative * (thetas[0][0] * rooms[0] + beyond_first) / (1 - losses[1]),
        POSITIVE_LOSS: -by_positive * (thetas[1][0] * rooms[1] - beyond_first) / (1 - losses[2]),
        RESISTANCE: seen.ohmic_v,
        IN_ANODE: slope,
        VOLTAGE_OFFSET: 1.0,
    }
    residual_v = miss_v - sum(volts * state[error] for error, volts in errors.items())
    return Linearised(residual_v, by_state(derivatives | errors), point.repeats * (noise + seen.load_noise_v**2))
