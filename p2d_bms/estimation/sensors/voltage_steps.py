"""Whether a voltage reading is news: it may be out of range, held, or the start of a step that nothing explains.

This looks only at how the reading changes, so it needs no SOC. A missing reading is NaN.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.soc.measurement import Terms

_COARSEST_V = 0.02  # resolution
_HELD_V = 0.01  # a reading that repeats is stale once the cell has moved by this, and by half of its swing
_STUCK_REPEATS, _STUCK_HOLDS = 3, 3.0  # it is stuck after so many repeats, and so many of its usual holds
STEP_SIGMAS, _LEAST_STEP_V = 5.0, 0.008
_STEP_READINGS = 3  # in a row, that make a step of what could have been a spike
_STIR_S = 4.0  # for so long after the load has changed, the model may be out of step with the cell
_LOADED_SHARE = 0.04  # of the recent polarisation, by which it may be at any time
_WANDER_V2_S, _MOST_WANDER_V = 7e-8, 0.02  # of the model's error at rest
_LINGERS_S = 60.0
_LEARNING = 0.05  # of the noise, from each reading
_LEAST_NOISE_V, _LEAST_SHARE = 5e-4, 0.25


def in_range(cell: Cell, volts: Array) -> Array:
    return (volts >= max(cell.voltage_min_v - 1.0, cell.voltage_min_v / 4)) & (volts <= cell.voltage_max_v + 0.7)


class Since(NamedTuple):
    """What the model has done since some reading."""

    seconds: Array = 0.0
    polarisation_v: Array = 0.0  # its change, as is the next
    rest_v: Array = 0.0
    travel: Array = 0.0  # SOC, whichever way


class Voltmeter(NamedTuple):
    last_v: Array = 0.0  # zero before the first reading
    repeats: Array = 0.0
    stale: Array = 0.0
    since_change: Since = Since()
    usual_hold_s: Array = 0.0  # a string's cells may be read in turn
    resolution_v: Array = _COARSEST_V

    believed_v: Array = 0.0  # the last reading that was, and its residual
    residual_v: Array = 0.0
    since_belief: Since = Since()
    stir_v: Array = 0.0  # how much the polarisation has just moved
    noise_v2: Array = 0.003**2  # the learned variance of a change of the residual
    share2: Array = 0.5**2  # and its further share of the squared change of polarisation
    doubted: Array = 0.0  # readings in a row that have jumped
    doubted_s: Array = 0.0
    doubted_v: Array = 0.0  # the first one's jump


def wait(old: Voltmeter, moved: Since) -> Voltmeter:
    """Count one step of the model."""

    def after(since: Since) -> Since:
        return Since(*(a + b for a, b in zip(since, moved, strict=True)))

    return old._replace(
        since_change=after(old.since_change),
        since_belief=after(old.since_belief),
        stir_v=jnp.hypot(old.stir_v * jnp.exp(-moved.seconds / _STIR_S), moved.polarisation_v),
        doubted_s=(old.doubted_s + moved.seconds) * (old.doubted > 0),
    )


def lingering_v(meter: Voltmeter) -> Array:
    """What is still to be expected of the last residual. No state takes it up, but it is part of a prediction."""
    return meter.residual_v * jnp.exp(-meter.since_belief.seconds / _LINGERS_S)


class Judged(NamedTuple):
    present: Array  # and in range
    changed: Array
    stale: Array
    stuck: Array
    jump_v: Array  # the change of the residual since the last believed reading, as far as the reading made it
    tolerance_v: Array  # the most that would be no step
    noise: Array  # the variance that the voltmeter adds


def _variances(old: Voltmeter) -> tuple[Array, Array]:
    """Of a change of the residual: from the sensor's noise, and from the model's error in following the load."""
    return old.noise_v2, old.share2 * (old.since_belief.polarisation_v**2 + old.stir_v**2)


def judge(old: Voltmeter, volts: Array, present: Array, residual_v: Array, terms: Terms, drift_v_s: Array) -> Judged:
    """`drift_v_s` is how fast the rest voltage could move by a current that is within the sensor's error."""
    changed, held = present & (volts != old.last_v), old.since_change
    resolution_v = jnp.where(changed, jnp.minimum(old.resolution_v, jnp.abs(volts - old.last_v)), old.resolution_v)

    # In a constant-voltage hold the polarisation and the rest voltage cancel, as well as the model knows them.
    moved_v = jnp.abs(held.polarisation_v + held.rest_v)
    allowed_v = _HELD_V + resolution_v / 2 + jnp.abs(held.polarisation_v) / 2 + drift_v_s * held.seconds
    stale = present & ~changed & ((old.stale > 0) | (moved_v > allowed_v))
    stuck = stale & (old.repeats >= _STUCK_REPEATS) & (held.seconds > _STUCK_HOLDS * old.usual_hold_s)
    behind_v = ~changed * jnp.minimum(moved_v, jnp.abs(held.polarisation_v))

    since = old.since_belief
    wander = jnp.minimum(_WANDER_V2_S * since.seconds, _MOST_WANDER_V**2) + (drift_v_s * since.seconds / 3) ** 2
    wander += (terms.steepness(volts - old.believed_v) * jnp.minimum(since.travel, 0.02)) ** 2
    wander += (_LOADED_SHARE * terms.recent) ** 2 * (1 + jnp.minimum(since.seconds / _STIR_S, 10.0))
    deviation = jnp.sqrt(sum(_variances(old)) + wander + resolution_v**2 / 6)
    own_v = 1.5 * (volts - old.believed_v)
    return Judged(
        present=present,
        changed=changed,
        stale=stale,
        stuck=stuck,
        jump_v=jnp.where(
            present, jnp.clip(residual_v - old.residual_v, jnp.minimum(own_v, 0), jnp.maximum(own_v, 0)), 0.0
        ),
        tolerance_v=jnp.where(
            old.doubted > 0, jnp.abs(old.doubted_v) / 2, jnp.maximum(STEP_SIGMAS * deviation, _LEAST_STEP_V)
        ),
        noise=behind_v**2 + (old.repeats > _STUCK_REPEATS) * resolution_v**2 / 12,
    )


def has_jumped(old: Voltmeter, judged: Judged) -> Array:
    is_news = ~judged.stale & (judged.changed | (old.doubted > 0))
    return is_news & (jnp.abs(judged.jump_v) > judged.tolerance_v)


def disregard(meter: Voltmeter) -> Array:
    """From 0 to 1: how little the voltage heeds each change of the current, as when they are of different moments."""
    return jnp.clip(2 * jnp.sqrt(meter.share2) - 1, 0.0, 1.0)


def is_frozen(meter: Voltmeter) -> Array:
    return (meter.stale > 0) & (meter.repeats >= _STUCK_REPEATS)


def jump_has_lasted(old: Voltmeter) -> Array:
    return old.doubted + 1 >= _STEP_READINGS


def record(
    old: Voltmeter, volts: Array, judged: Judged, jumped: Array, believed: Array, residual_v: Array
) -> Voltmeter:
    """`residual_v` is that of the last believed reading, which may be this one, after the filter's correction."""
    # Each variance is scaled in proportion to its part in the surprise.
    noise, load = _variances(old)
    total = (judged.tolerance_v / STEP_SIGMAS) ** 2
    excess = (
        _LEARNING
        * (judged.changed & ~jumped & (old.doubted == 0))
        * jnp.minimum(judged.jump_v**2 / (noise + load) - 1, 25.0)
    )
    excess = jnp.where(excess > 0, excess * (noise + load) / total, excess) / (noise + load)
    held_s = old.since_change.seconds
    new = old._replace(
        last_v=volts,
        repeats=jnp.where(judged.changed, 0.0, old.repeats + 1),
        stale=judged.stale * 1.0,
        since_change=select(judged.changed, Since(), old.since_change),
        usual_hold_s=old.usual_hold_s
        + (judged.changed & (old.stale > 0)) * 0.2 * (jnp.minimum(held_s, 60.0) - old.usual_hold_s),
        resolution_v=jnp.where(
            judged.changed, jnp.minimum(old.resolution_v, jnp.abs(volts - old.last_v)), old.resolution_v
        ),
        believed_v=jnp.where(believed, volts, old.believed_v),
        residual_v=residual_v,
        since_belief=select(believed, Since(), old.since_belief),
        noise_v2=jnp.maximum(old.noise_v2 * (1 + excess * noise), _LEAST_NOISE_V**2),
        share2=jnp.maximum(old.share2 * (1 + excess * load), _LEAST_SHARE**2),
        doubted_v=jnp.where(old.doubted > 0, old.doubted_v, judged.jump_v),
        doubted=jnp.where(judged.stale, old.doubted, (old.doubted + 1) * (jumped & ~believed)),
    )
    return select(judged.present, new, old)
