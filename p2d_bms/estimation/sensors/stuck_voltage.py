"""The test for a stuck voltage: the reading repeats although the model's voltage has moved."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select
from p2d_bms.estimation.tuning import Tuning


class StuckTest(NamedTuple):
    changed: Array  # the reading differs from the last one
    stale: Array  # it repeats, and the model's voltage has moved too far for that to be right
    stuck: Array  # it has been stale for longer than a sensor that is read in turn would be
    lag_v: Array  # how far a repeated reading may be behind the cell's voltage
    resolution_v: Array  # the smallest change of the reading so far


class Repeats(NamedTuple):
    """What has happened since the reading last changed."""

    resolution_v: Array
    last_v: Array = 0.0  # zero before the first reading
    readings: Array = 0.0  # that have repeated it
    stale: Array = 0.0
    seconds: Array = 0.0
    polarisation_change_v: Array = 0.0
    ocv_change_v: Array = 0.0
    last_hold_s: Array = 0.0  # how long the reading before this one stayed

    def advanced(self, dt: Array, polarisation_change_v: Array, ocv_change_v: Array) -> Repeats:
        return self._replace(
            seconds=self.seconds + dt,
            polarisation_change_v=self.polarisation_change_v + polarisation_change_v,
            ocv_change_v=self.ocv_change_v + ocv_change_v,
        )

    def test(self, volts: Array, present: Array, is_regulated: Array, drift_v_s: Array, t: Tuning) -> StuckTest:
        """`drift_v_s` is how fast the current sensor's error alone could move the model's OCV.

        A voltage that `is_regulated` by a charger is meant to repeat, however far the model of an aged cell moves.
        """
        changed = present & (volts != self.last_v)
        resolution_v = jnp.minimum(self.resolution_v, jnp.where(changed, jnp.abs(volts - self.last_v), jnp.inf))
        # In a constant-voltage hold the changes of polarisation and OCV cancel, as well as the model knows them.
        moved_v, load_v = jnp.abs(self.polarisation_change_v + self.ocv_change_v), jnp.abs(self.polarisation_change_v)
        allowed_v = t.stale_v + resolution_v / 2 + load_v / 2 + drift_v_s * self.seconds
        stale = present & ~changed & ~is_regulated & ((self.stale > 0) | (moved_v > allowed_v))
        in_turn_s = t.stuck_holds * jnp.minimum(self.last_hold_s, t.max_hold_s)
        stuck = stale & (self.readings >= t.fault_readings) & (self.seconds > in_turn_s)
        return StuckTest(changed, stale, stuck, ~changed * jnp.minimum(moved_v, load_v), resolution_v)

    def recorded(self, volts: Array, test: StuckTest) -> Repeats:
        fresh = Repeats(test.resolution_v, last_v=volts, last_hold_s=self.seconds)
        return select(test.changed, fresh, self._replace(readings=self.readings + 1, stale=test.stale * 1.0))
