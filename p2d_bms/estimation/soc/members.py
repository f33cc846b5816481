"""The Kalman algebra of the SOC filter's members, all at once.

Their covariances are most of a cell's state, so only the upper triangle is kept, row by row. The last two axes of every
array are the hypothesis and the member, which lets a single cell's members fill the processor's vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jnp, namespace

STATES = 11  # `process.py` names them
_ROWS, _COLUMNS = np.triu_indices(STATES)
PLACES = np.zeros((STATES, STATES), np.int32)  # of each entry of a covariance matrix, in its packed form
PLACES[_ROWS, _COLUMNS] = PLACES[_COLUMNS, _ROWS] = np.arange(len(_ROWS))


class Members(NamedTuple):
    """A method's argument with a value for each state is either one vector for all members, or shaped like `mean`."""

    mean: Array  # as (state, hypothesis, member)
    covariance: Array  # as (place, hypothesis, member)

    def entry(self, row: int, column: int) -> Array:
        return self.covariance[int(PLACES[row, column])]

    def row(self, state: int) -> Array:
        """Return each state's covariance with this one."""
        return _taken(self.covariance, PLACES[state])

    def times(self, vector: dict[int, Array]) -> Array:
        """Return the product of the covariance and a vector, which is given by its entries that are not zero."""
        return sum(self.row(state) * value for state, value in vector.items())

    def shifted(self, changes: Array) -> Members:
        return self._replace(mean=self.mean + for_all(changes))

    def updated(self, cross: Array, innovation: Array, precision: Array) -> Members:
        """Update by one measurement, as `kalman.update` does."""
        gain = cross * precision
        return Members(self.mean + gain * innovation, self.covariance - outer(cross, gain))

    def with_noise(self, variances: Array) -> Members:
        """Add independent noise to each state."""
        return self._replace(covariance=self.covariance + for_all(_taken(variances, _ROWS) * (_ROWS == _COLUMNS)))

    def reset(self, which: Array, variances: Array) -> Members:
        """Make the states where `which` is 1 zero and independent, with these variances."""
        kept = 1 - which
        emptied = Members(self.mean * for_all(kept), self.covariance * for_all(outer(kept, kept)))
        return emptied.with_noise(variances * which)


def for_all(values: Array) -> Array:
    """Give a vector that all the members share the axes of hypothesis and member."""
    return values[:, None, None] if np.ndim(values) == 1 else values


def outer(a: Array, b: Array) -> Array:
    """Return the packed outer product along the first axis, of two vectors that are multiples of each other."""
    return _taken(a, _ROWS) * _taken(b, _COLUMNS)


def arrow(first_row: Array, diagonal: Array) -> Array:
    """Return the packed matrix that is zero but for its first row and column, and the rest of its diagonal."""
    entries = jnp.concatenate([first_row, diagonal[1:], jnp.zeros_like(diagonal[:1])])
    return _taken(entries, np.where(_ROWS == 0, _COLUMNS, STATES - 1 + np.where(_ROWS == _COLUMNS, _ROWS, STATES)))


def packed(matrix: Array) -> Array:
    """Pack the first two axes, which hold a symmetric matrix."""
    return _taken(matrix.reshape(STATES**2, *matrix.shape[2:]), _ROWS * STATES + _COLUMNS)


def unpacked(covariance: Array) -> Array:
    return _taken(covariance, PLACES)


def _taken(values: Array, places: np.ndarray) -> Array:
    return namespace(values).take(values, places, axis=0, mode="clip")
