"""Levenberg-Marquardt within bounds. It knows nothing of cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear


class Quadratic(NamedTuple):
    """A cost near one point: value + 2 gradient · step + step · curvature · step."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


class Search:
    """`metric` is the curvature that damping adds, and so defines the length of a step."""

    def __init__(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, metric: np.ndarray) -> None:
        self.x, self._low, self._high, self._metric = x, low, high, metric
        self._damping = 30.0

    def descend(
        self, cost: Callable[[np.ndarray], Quadratic], here: Quadratic, trials: int, settled: float
    ) -> Quadratic:
        """Step from `self.x`, whose cost is `here`, until the predicted gain is below `settled` or trials end."""
        for _ in range(trials):
            step = self._step(here)
            promised = -(2 * here.gradient + here.curvature @ step) @ step
            if promised < settled:
                break
            there = cost(self.x + step)
            kept = (here.value - there.value) / promised
            if kept > 0:
                self.x, here = self.x + step, there
            self._damping *= 0.25 if kept > 0.6 else 1.0 if kept > 0.25 else 2.5 if kept > 0 else 6.0
            self._damping = max(self._damping, 0.05)
        return here

    def _step(self, here: Quadratic) -> np.ndarray:
        scale = np.diag(self._metric) ** -0.5
        upper = np.linalg.cholesky((here.curvature + self._damping * self._metric) * scale * scale[:, None]).T
        bounds = (self._low - self.x) / scale, (self._high - self.x) / scale
        return scale * lsq_linear(upper, -np.linalg.solve(upper.T, here.gradient * scale), bounds, method="bvls").x
