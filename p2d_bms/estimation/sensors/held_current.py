"""Whether the current's reading tells the truth: it may be held, noisy, or of the wrong sign or unit.

The voltage is the witness. Currents are C-rates.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select

_DEAD_BAND = 1e-3  # a reading this near zero may be a dead band's
_STEADY = 0.01
_LEAST_RAIL = 0.2
_IDLE_S = 1800.0  # at zero, after which the dead band matters more than a rail
_CATCH_MEMORY_S = 600.0
_HIDDEN_SWING = 2.0
_DEAD_CATCHES, _DEAD_S, _RESTLESS_V = 1.5, 120.0, 0.008

# The voltage should swing about its running mean as the ohmic drop does. Swings, unlike steps from one
# sample to the next, survive sensors that are read at different moments.
_SWING_S, _SWING_RANGE_V = 20.0, (0.005, 0.2)
_NOISY_V2_S, _SUSPECT_V2_S, _MEMORY_V2_S = 0.003, 0.03, 1.0  # integrals of the squared swing
_RESPONSE_MEMORY_S = 1200.0
_NOISY_RESPONSE, _NO_RESPONSE, _REVERSED_RESPONSE = 0.4, 0.1, -0.3
_PERSISTENT = 0.4  # the correlation of one swing with the next. Ripple has none


class Hold(NamedTuple):
    """The one reading at which the sensor is taken to be blind: zero, unless it has been caught at another."""

    rate: Array = 0.0
    caught: Array = 0.0  # 1 once the voltage has stepped while the reading stayed there
    catches: Array = 0.0  # of late
    steady_rate: Array = 0.0  # the reading has been near this one
    steady_s: Array = 0.0  # for so long
    lowest: Array = 0.0
    highest: Array = 0.0

    def holds(self, rate: Array) -> Array:
        return jnp.abs(rate - self.rate) < jnp.where(self.caught > 0, _STEADY, _DEAD_BAND)

    def swing(self) -> Array:
        """How far the current behind the reading may wander in an hour."""
        return _HIDDEN_SWING * jnp.minimum(self.catches, 1.0)

    def is_caught_now(self) -> Array:
        return (self.caught > 0) & self.holds(self.steady_rate)

    def is_at_zero(self) -> Array:
        return jnp.abs(self.rate) < _STEADY

    def is_dead(self, voltage_noise_v2: Array) -> Array:
        """A saturated sensor leaves its rail again, and a dead or stuck one does not.

        A load that changes at every sample shows as noise of the voltage, not as steps.
        """
        lasting = (jnp.abs(self.rate) < _LEAST_RAIL) | (self.steady_s > _DEAD_S)
        moving = (self.catches > _DEAD_CATCHES) | (voltage_noise_v2 > _RESTLESS_V**2)
        return self.is_caught_now() & moving & lasting


def follow(old: Hold, rate: Array, dt: Array) -> tuple[Hold, Array]:
    """Also return whether the sensor has been cleared: it has read beyond where it was caught."""
    steady = jnp.abs(rate - old.steady_rate) < _STEADY
    new = old._replace(
        catches=old.catches * jnp.exp(-dt / _CATCH_MEMORY_S),
        steady_rate=jnp.where(steady, old.steady_rate, rate),
        steady_s=jnp.where(steady, old.steady_s + dt, 0.0),
        lowest=jnp.minimum(old.lowest, rate),
        highest=jnp.maximum(old.highest, rate),
    )
    at_zero = old.is_at_zero()
    beyond = jnp.where(at_zero, jnp.abs(rate - old.rate), jnp.sign(old.rate) * (rate - old.rate)) > 2 * _STEADY
    idle = ~at_zero & (jnp.abs(rate) < _DEAD_BAND) & (new.steady_s > _IDLE_S)
    cleared = (old.caught > 0) & (beyond | idle)
    return select(cleared, new._replace(rate=0.0, caught=0.0, catches=0.0), new), cleared


def could_be_blind(hold: Hold, step_v: Array, step_s: Array, before_s: Array) -> Array:
    """Whether a held reading could explain a step of the voltage that began `step_s` ago, and not `before_s` ago."""
    rate = hold.steady_rate
    at_rail = (jnp.abs(rate) > _LEAST_RAIL) & ((rate < hold.lowest + _STEADY) | (rate > hold.highest - _STEADY))
    arrived = (at_rail & (step_v * rate > 0)) | (jnp.abs(rate) < _STEADY) | hold.holds(rate)
    return hold.steady_s >= 0.999 * jnp.where(arrived, step_s, before_s)


def catch(old: Hold) -> tuple[Hold, Array]:
    """Also return whether that was at a new reading."""
    elsewhere = jnp.abs(old.steady_rate - old.rate) >= _STEADY
    return old._replace(rate=old.steady_rate, caught=1.0, catches=old.catches * ~elsewhere + 1), elsewhere


class Response(NamedTuple):
    """How the voltage answers the swings of the current's reading."""

    mean_ohmic_v: Array = 0.0
    mean_v: Array = 0.0
    last_swing_v: Array = 0.0
    expected: Array = 0.0  # integrals of the ohmic swing times itself, the measured swing, and the last ohmic swing
    answered: Array = 0.0
    persisted: Array = 0.0

    def is_suspect(self) -> Array:
        unanswered = (self.answered < _NO_RESPONSE * self.expected) & (self.persisted > _PERSISTENT * self.expected)
        return (self.expected > _SUSPECT_V2_S) & (unanswered | (self.answered < _REVERSED_RESPONSE * self.expected))

    def is_noisy(self) -> Array:
        """Ripple, or a voltage that is read at another moment. The mean of the readings can still be right."""
        return (self.expected > _NOISY_V2_S) & (self.answered < _NOISY_RESPONSE * self.expected) & ~self.is_suspect()


def fade(old: Response, dt: Array) -> Response:
    """A suspect sensor may stop all current, and then nothing but time could clear it."""
    kept = jnp.exp(-dt / _RESPONSE_MEMORY_S)
    return old._replace(expected=old.expected * kept, answered=old.answered * kept, persisted=old.persisted * kept)


def compare(old: Response, ohmic_v: Array, volts: Array, since_s: Array, continuous: Array) -> Response:
    """Take a new voltage. It is `continuous` if it can be compared with those before it."""
    renewed = jnp.where(continuous, jnp.minimum(since_s / _SWING_S, 1.0), 1.0)
    least, most = _SWING_RANGE_V
    swing, answer = ohmic_v - old.mean_ohmic_v, volts - old.mean_v
    bounded = jnp.clip(swing, -most, most) * continuous
    weight = ((jnp.abs(swing) > least) & (since_s < 6 * _SWING_S)) * renewed * _SWING_S * bounded
    kept = 1 / (1 + weight * bounded / _MEMORY_V2_S)
    return Response(
        mean_ohmic_v=old.mean_ohmic_v + renewed * swing,
        mean_v=old.mean_v + renewed * answer,
        last_swing_v=bounded,
        expected=old.expected * kept + weight * bounded,
        answered=old.answered * kept + weight * jnp.clip(answer, -most, most),
        persisted=old.persisted * kept + weight * old.last_swing_v,
    )
