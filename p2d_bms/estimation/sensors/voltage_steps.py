"""The voltage sensor's innovation test: a gate on the change of the innovation from one reading to the next.

The innovation itself holds the errors of SOC and of the model, but those change slowly. So its change shows a spike or
a step of the reading, whatever the SOC. The variance of that change is learned.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select
from p2d_bms.estimation.sensors.stuck_voltage import StuckTest
from p2d_bms.estimation.tuning import Tuning


class StepTest(NamedTuple):
    # The innovation's change since the last accepted reading. It is bounded by the reading's own change, so that a
    # move of the model alone is no jump.
    jump_v: Array
    gate_v: Array
    jumped: Array  # the change is outside the gate


class StepGate(NamedTuple):
    noise_v2: Array  # the learned variance of the change at rest
    load_error2: Array  # the learned square of the model's relative error in a change of polarisation
    accepted_v: Array = 0.0  # the last reading that was accepted
    residual_v: Array = 0.0  # that reading less the filter's present prediction of it
    since_s: Array = 0.0  # since that reading
    polarisation_change_v: Array = 0.0  # since that reading
    recent_change_v: Array = 0.0  # the size of the last few seconds' changes of the model's voltage
    pending: Array = 0.0  # readings in a row that have jumped. They may be a spike, or the start of a step
    pending_s: Array = 0.0  # since the first of them
    pending_v: Array = 0.0  # the jump of the first of them

    def advanced(self, dt: Array, polarisation_change_v: Array, t: Tuning) -> StepGate:
        """The last accepted reading may have been out of step with its load, which counts until the next one."""
        kept = jnp.exp(-dt / t.sensor_lag_s * (self.since_s < t.sensor_lag_s))
        return self._replace(
            since_s=self.since_s + dt,
            polarisation_change_v=self.polarisation_change_v + polarisation_change_v,
            recent_change_v=jnp.hypot(self.recent_change_v * kept, polarisation_change_v),
            pending_s=(self.pending_s + dt) * (self.pending > 0),
        )

    def _load_variance(self) -> Array:
        return self.load_error2 * (self.polarisation_change_v**2 + self.recent_change_v**2)

    def test(
        self,
        volts: Array,
        innovation_v: Array,
        stuck: StuckTest,
        magnitude_v: Array,
        unusual_v: Array,
        drift_v_s: Array,
        t: Tuning,
    ) -> StepTest:
        """`volts` is NaN if there is no reading. `magnitude_v` is the recent magnitude of the polarisation.

        `unusual_v` is what the model adds to the deviation where it is worse than usual, as in a knee or an old cell.
        """
        lags = 1 + jnp.minimum(self.since_s / t.sensor_lag_s, t.max_gate_lags)
        wander = (t.gate_load_std * magnitude_v) ** 2 * lags + (drift_v_s * self.since_s / 3) ** 2 + unusual_v**2
        deviation = jnp.sqrt(self.noise_v2 + self._load_variance() + wander + stuck.resolution_v**2 / 6)
        # A pending jump goes on for as long as the innovation is nearer to it than to where it was before.
        gate_v = jnp.where(
            self.pending > 0, jnp.abs(self.pending_v) / 2, jnp.maximum(t.gate_sigmas * deviation, t.min_gate_v)
        )
        own_v = t.max_own_change * (volts - self.accepted_v)
        jump_v = jnp.clip(innovation_v - self.residual_v, jnp.minimum(own_v, 0), jnp.maximum(own_v, 0))
        jump_v = jnp.where(jnp.isnan(volts), 0.0, jump_v)
        is_new = ~stuck.stale & (stuck.changed | (self.pending > 0))
        return StepTest(jump_v, gate_v, is_new & (jnp.abs(jump_v) > gate_v))

    def jump_has_lasted(self, t: Tuning) -> Array:
        """Return whether one more jump makes a step of what could have been a spike."""
        return self.pending + 1 >= t.fault_readings

    def learned(self, test: StepTest, t: Tuning) -> StepGate:
        """Adapt the variances at rest and under load, each by its share of the predicted variance of the change."""
        noise, load = self.noise_v2, self._load_variance()
        excess = t.noise_learning * jnp.minimum(test.jump_v**2 / (noise + load) - 1, t.gate_sigmas**2)
        # An increase is divided by the whole gate's variance, since the gate's other terms may be its cause.
        excess /= jnp.where(excess > 0, (test.gate_v / t.gate_sigmas) ** 2, noise + load)
        return self._replace(
            noise_v2=jnp.maximum(noise * (1 + excess * noise), t.min_noise_std_v**2),
            load_error2=jnp.maximum(self.load_error2 * (1 + excess * load), t.min_load_error**2),
        )

    def recorded(self, volts: Array, residual_v: Array, jump_v: Array, accepted: Array, pending: Array) -> StepGate:
        """Take a reading that is `accepted` as the new reference, or count one that is `pending`."""
        fresh = self._replace(accepted_v=volts, residual_v=residual_v, since_s=0.0, polarisation_change_v=0.0)
        return select(accepted, fresh, self)._replace(
            pending=(self.pending + 1) * pending, pending_v=jnp.where(self.pending > 0, self.pending_v, jump_v)
        )

    def lasting_residual_v(self, t: Tuning) -> Array:
        """Return what is still to be expected of the last residual. No state holds it, but it helps a prediction."""
        return self.residual_v * jnp.exp(-self.since_s / t.innovation_memory_s)

    def snapshot_share(self) -> Array:
        """Return how little the voltage follows each change of the current, from 0 to 1.

        It is 1 when the two are snapshots of different moments, so that the model's error is as large as the change.
        """
        return jnp.clip(2 * jnp.sqrt(self.load_error2) - 1, 0.0, 1.0)


def start(t: Tuning) -> StepGate:
    return StepGate(t.initial_noise_std_v**2, t.initial_load_error**2)
