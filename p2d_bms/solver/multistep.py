"""The polynomial through a run's last few values, and the backward differentiation formula (BDF) that it gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp

ORDER = 3


class Polynomial(NamedTuple):
    """In Newton's form, from the latest point backwards. Until it has all of its points, its degree is lower."""

    points: Array  # the number so far
    times: tuple[Array, ...]
    differences: tuple[Array, ...]  # divided differences of vectors, from the latest value itself to the highest order

    @classmethod
    def empty(cls, size: int) -> Polynomial:
        return cls(0.0, (0.0,) * (ORDER + 1), (np.zeros(size),) * (ORDER + 1))

    def at(self, time: Array) -> Array:
        value = self.differences[-1]
        for earlier, difference in zip(self.times[-2::-1], self.differences[-2::-1], strict=True):
            value = difference + (time - earlier) * value
        return value

    def through(self, time: Array, value: Array) -> Polynomial:
        """Add a point, and drop the oldest."""
        differences = [value]
        for inverse, old in zip(self._inverse_spans(time), self.differences, strict=False):
            differences.append((differences[-1] - old) * inverse)
        return Polynomial(self.points + 1, (time, *self.times[:-1]), tuple(differences))

    def restarted(self) -> Polynomial:
        """Keep only the latest point."""
        return Polynomial(1.0, self.times, (self.differences[0], *map(jnp.zeros_like, self.differences[1:])))

    def as_backward_euler(self, time: Array) -> tuple[Array, Array]:
        """Return the starting value and the step length that turn a backward-Euler step into a BDF step to `time`."""
        length = jnp.where(self.points > 0, 1 / sum(self._inverse_spans(time)), 0.0)
        start, product, slope = self.differences[0], 1.0, 0.0
        for earlier, difference in zip(self.times, self.differences[1:-1], strict=False):
            product, slope = product * (time - earlier), slope * (time - earlier) + product
            start = start + (product - length * slope) * difference
        return start, length

    def _inverse_spans(self, time: Array) -> list[Array]:
        return [jnp.where(self.points > k, 1 / (time - earlier), 0.0) for k, earlier in enumerate(self.times[:-1])]
