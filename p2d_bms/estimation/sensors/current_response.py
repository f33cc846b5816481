"""The current sensor's test: a regression of the voltage's swings on those of the expected ohmic drop.

A swing is the distance from a running mean. The slope is about one for a good sensor, small for ripple or a delay, and
negative for the wrong sign.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation.tuning import Tuning


class Response(NamedTuple):
    mean_ohmic_v: Array = 0.0
    mean_v: Array = 0.0
    last_swing_v: Array = 0.0  # of the ohmic drop
    expected: Array = 0.0  # the time integral of the ohmic swing's square
    measured: Array = 0.0  # the time integral of its product with the voltage's swing
    lasting: Array = 0.0  # the time integral of its product with the ohmic swing before it

    def is_suspect(self, t: Tuning) -> Array:
        """The current has the wrong sign or unit."""
        ignored = (self.measured < t.no_response * self.expected) & (
            self.lasting > t.lasting_correlation * self.expected
        )
        opposed = self.measured < t.reversed_response * self.expected
        return (self.expected > t.suspect_evidence_v2s) & (ignored | opposed)

    def is_noisy(self, t: Tuning) -> Array:
        """The current has ripple, or the voltage is read at another moment. The readings' mean can still be right."""
        is_weak = (self.expected > t.noisy_evidence_v2s) & (self.measured < t.noisy_response * self.expected)
        return is_weak & ~self.is_suspect(t)

    def advanced(self, dt: Array, t: Tuning) -> Response:
        kept = jnp.exp(-dt / t.response_memory_s)
        return self._replace(expected=self.expected * kept, measured=self.measured * kept, lasting=self.lasting * kept)

    def recorded(self, ohmic_v: Array, volts: Array, since_s: Array, continuous: Array, t: Tuning) -> Response:
        """Take a new voltage. It is `continuous` if it can be compared with those before it."""
        renewed = jnp.where(continuous, jnp.minimum(since_s / t.swing_s, 1.0), 1.0)
        swing_v, response_v = ohmic_v - self.mean_ohmic_v, volts - self.mean_v
        bounded_v = jnp.clip(swing_v, -t.max_swing_v, t.max_swing_v) * continuous
        counts = (jnp.abs(swing_v) > t.min_swing_v) & (since_s < t.max_swing_interval_s)
        weight = counts * renewed * t.swing_s * bounded_v
        kept = 1 / (1 + weight * bounded_v / t.response_memory_v2s)
        return Response(
            mean_ohmic_v=self.mean_ohmic_v + renewed * swing_v,
            mean_v=self.mean_v + renewed * response_v,
            last_swing_v=bounded_v,
            expected=self.expected * kept + weight * bounded_v,
            measured=self.measured * kept + weight * jnp.clip(response_v, -t.max_swing_v, t.max_swing_v),
            lasting=self.lasting * kept + weight * self.last_swing_v,
        )
