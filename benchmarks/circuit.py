"""The baseline that a user would pick instead: a two-RC equivalent circuit with an extended Kalman filter.

Its three resistances vary with SOC, and with temperature where the logs have one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize, nnls

import p2d_bms.compiled  # noqa: F401 - turns float64 on

KNOTS = np.array([0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0])
GRID = np.linspace(0, 1, 501)


class Data(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray  # NaN where not measured
    temperature_c: np.ndarray  # likewise
    soc: np.ndarray  # the reference

    def since(self, row: int) -> Data:
        return Data(*(column[row:] for column in self))

    @property
    def dt(self) -> np.ndarray:
        return np.diff(self.time_s, prepend=self.time_s[0])


class Noise(NamedTuple):
    soc: float  # deviation gained in an hour
    rc_v: float  # in a second
    voltage_v: float


NOISES = [Noise(*n) for n in itertools.product((1e-3, 3e-3, 0.01, 0.03), (1e-4, 1e-3, 3e-3, 0.01), (0.01, 0.05, 0.3))]


@jax.jit
def _lowpass(values: jax.Array, dt: jax.Array, tau: float) -> jax.Array:
    def step(level: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        level += (1 - jnp.exp(-row[1] / tau)) * (row[0] - level)
        return level, level

    return jax.lax.scan(step, jnp.zeros(values.shape[1]), (values, dt))[1]


def _cold_factor(temperature_c: np.ndarray, activation_k: float) -> np.ndarray:
    return np.exp(activation_k * (1 / (np.nan_to_num(temperature_c, nan=25.0) + 273.15) - 1 / 298.15))


@dataclass(frozen=True, eq=False)
class Circuit:
    capacity_ah: float
    ocv: np.ndarray  # on GRID
    taus: np.ndarray
    activation_k: float
    resistances: np.ndarray  # (3, knot)

    @classmethod
    def fit(cls, capacity_ah: float, ocv: np.ndarray, logs: Sequence[Data]) -> Circuit:
        """Least squares: linear in the resistances, inside a search over time constants and activation."""
        target = np.concatenate([log.voltage_v - np.interp(log.soc, GRID, ocv) for log in logs])

        def solve(x: np.ndarray) -> tuple[np.ndarray, float]:
            return nnls(np.vstack([_regressors(log, np.exp(x[:2]), 1e3 * x[2]) for log in logs]), target)

        x = minimize(lambda x: solve(x)[1], [2.3, 4.6, 3.0], method="Nelder-Mead", options={"maxfev": 120}).x
        return cls(capacity_ah, ocv, np.exp(x[:2]), 1e3 * x[2], solve(x)[0].reshape(3, -1))

    def open_loop_voltage(self, log: Data) -> np.ndarray:
        return (
            np.interp(log.soc, GRID, self.ocv)
            + _regressors(log, self.taus, self.activation_k) @ self.resistances.ravel()
        )

    def estimate(self, log: Data, soc: float | None, soc_std: float, noises: Sequence[Noise]) -> np.ndarray:
        """SOC, its deviation and the predicted voltage, as (noise, 3, sample)."""
        current = log.current_a * _cold_factor(log.temperature_c, self.activation_k)
        if soc is None:
            loaded = self.ocv + np.interp(GRID, KNOTS, self.resistances[0]) * current[0]
            soc, soc_std = GRID[np.abs(loaded - log.voltage_v[0]).argmin()], 0.3
        rows = (log.dt, log.current_a * log.dt / 3600 / self.capacity_ah, current, log.voltage_v)
        return np.asarray(_filter(self, np.array(noises), soc, soc_std, rows)).transpose(0, 2, 1)


def _regressors(log: Data, taus: np.ndarray, activation_k: float) -> np.ndarray:
    shapes = np.column_stack([np.interp(log.soc, KNOTS, row) for row in np.eye(len(KNOTS))])
    drive = shapes * (log.current_a * _cold_factor(log.temperature_c, activation_k))[:, None]
    return np.hstack([drive, *(_lowpass(drive, log.dt, tau) for tau in taus)])


@partial(jax.jit, static_argnums=0)
def _filter(circuit: Circuit, noises: jax.Array, soc: float, soc_std: float, rows: tuple[jax.Array, ...]) -> jax.Array:
    ocv: Callable[[jax.Array], jax.Array] = partial(
        jnp.interp, xp=GRID, fp=circuit.ocv, left="extrapolate", right="extrapolate"
    )

    def run(noise: jax.Array) -> jax.Array:
        def step(
            state: tuple[jax.Array, jax.Array], row: tuple[jax.Array, ...]
        ) -> tuple[tuple[jax.Array, ...], jax.Array]:
            (x, p), (dt, moved, current, measured) = state, row
            r = jnp.stack([jnp.interp(x[0], KNOTS, values) for values in circuit.resistances])
            kept = jnp.append(1.0, jnp.exp(-dt / circuit.taus))
            x = kept * x + jnp.append(moved, (1 - kept[1:]) * r[1:] * current)
            p = kept[:, None] * p * kept + jnp.diag(
                jnp.array([noise[0] ** 2 / 3600, noise[1] ** 2, noise[1] ** 2]) * dt
            )
            predicted = ocv(x[0]) + x[1] + x[2] + r[0] * current
            h = jnp.array([(ocv(x[0] + 0.005) - ocv(x[0] - 0.005)) / 0.01, 1.0, 1.0])
            cross = (p * h).sum(axis=1)
            gain = ~jnp.isnan(measured) * cross / ((h * cross).sum() + noise[2] ** 2)
            x, p = x + gain * jnp.nan_to_num(measured - predicted), p - gain[:, None] * cross
            x = jnp.append(x[0].clip(0, 1), x[1:])
            return (x, p), jnp.array([x[0], jnp.sqrt(p[0, 0]), predicted])

        start = jnp.array([soc, 0.0, 0.0]), jnp.diag(jnp.array([soc_std, 0.01, 0.01]) ** 2)
        return jax.lax.scan(step, start, rows)[1]

    return jax.vmap(run)(noises)
