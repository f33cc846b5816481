"""The baseline: an equivalent circuit with three RC branches and hysteresis, and an EKF that learns the current
sensor's offset.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear, minimize
from scipy.signal import savgol_filter

import p2d_bms.backends.xla  # noqa: F401 - turns float64 on
from benchmarks.measured import Log
from p2d_bms.arrays import Array
from p2d_bms.fitting.ocv_curve import hats

GRID = np.linspace(0, 1, 501)  # the SOC grid of the circuit's table
KNOTS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1])  # the SOC knots of the fitted resistances
TAUS_S = np.array([1e-9, 4, 40, 400])  # the branches' time constants; the shortest stands for the series resistance
HYSTERESIS_SOC = 0.05  # the change of SOC over which the hysteresis state relaxes
# The EKF tunings that are tried. Each holds three standard deviations: the process noise of SOC over an hour, the
# slowly varying voltage error, and the noise of one voltage measurement.
TUNINGS = np.array(list(itertools.product((1e-3, 5e-3), (0.002, 0.008, 0.03), (0.01, 0.04, 0.15, 0.5))))


@jax.jit
def _first_order_lag(start: Array, targets: Array, shares: Array) -> Array:
    return jax.lax.scan(lambda x, row: (x + row[1] * (row[0] - x),) * 2, start, (targets, shares))[1]


def _inputs(log: Log, capacity_ah: float, activation_k: np.ndarray) -> np.ndarray:
    """Each branch's current, weighted for the cold, and the hysteresis state. None depends on SOC.

    A log that is entered partway is taken to be on the discharge branch, which favours the baseline.
    """
    dt = np.diff(log.time_s, prepend=log.time_s[0])
    cold = 1 / (np.where(np.isnan(log.temperature_c), log.ambient_c, log.temperature_c) + 273.15) - 1 / 298.15
    currents = log.current_a[:, None] * np.exp(np.outer(cold, np.repeat(activation_k, 2)))
    shares = 1 - np.exp(
        -np.c_[(dt[:, None] + 1e-6) / TAUS_S, np.abs(log.current_a) * dt / 3600 / capacity_ah / HYSTERESIS_SOC]
    )
    targets = np.c_[currents, np.sign(log.current_a)]
    return np.asarray(
        _first_order_lag(
            np.array([0, 0, 0, 0, -1.0 if log.charge_ah[0] < -0.01 * capacity_ah else 0.0]), targets, shares
        )
    )


class Circuit:
    def __init__(self, slow: Log, capacity_ah: float, logs: Sequence[Log]) -> None:
        down = slow.rows(slice(0, int(np.argmin(slow.charge_ah)) + 1))
        order = np.argsort(down.charge_ah)
        ocv = np.interp(GRID, 1 + down.charge_ah[order] / capacity_ah, down.voltage_v[order])
        ocv[10:-10] = savgol_filter(ocv, 11, 2)[10:-10]
        socs = np.concatenate([1 + log.charge_ah / capacity_ah for log in logs])
        weights = np.concatenate([np.full(len(log.time_s), len(log.time_s) ** -0.5) for log in logs])
        target = weights * (np.concatenate([log.voltage_v for log in logs]) - np.interp(socs, GRID, ocv))
        basis, size = hats(socs, KNOTS) * weights[:, None], 6 * len(KNOTS)
        smooth = 3e-3 * np.kron(np.eye(6), np.diff(np.eye(len(KNOTS)), axis=0))
        low = np.r_[np.zeros(5 * len(KNOTS)), np.full(len(KNOTS), -np.inf)]

        def solve(activation: np.ndarray) -> tuple[np.ndarray, float]:
            inputs = np.vstack([_inputs(log, capacity_ah, 1e3 * activation) for log in logs])
            a = (np.c_[inputs, np.ones(len(inputs))][:, :, None] * basis[:, None]).reshape(-1, size)
            root = np.linalg.cholesky(a.T @ a + smooth.T @ smooth + 1e-8 * np.eye(size))
            x = lsq_linear(root.T, np.linalg.solve(root, a.T @ target), (low, np.inf), method="bvls").x
            return x.reshape(6, -1), np.sum((a @ x - target) ** 2)

        best = minimize(lambda x: solve(x)[1], [3.0, 3.0], method="Nelder-Mead", options={"maxfev": 40}).x
        self.capacity_ah, self.activation_k = capacity_ah, 1e3 * best
        self.table = solve(best)[0] @ hats(GRID, KNOTS).T  # volts for each input, by SOC
        self.table[-1] += ocv

    def _all_inputs(self, log: Log) -> np.ndarray:
        return np.c_[_inputs(log, self.capacity_ah, self.activation_k), np.ones(len(log.time_s))]

    def voltage(self, log: Log) -> np.ndarray:
        soc = 1 + log.charge_ah / self.capacity_ah
        return sum(x * np.interp(soc, GRID, row) for x, row in zip(self._all_inputs(log).T, self.table, strict=True))

    def soc(self, log: Log, soc: float | None, soc_std: float | None, tunings: np.ndarray) -> np.ndarray:
        """Return the EKF's SOC as (tuning, sample)."""
        inputs, hours = self._all_inputs(log), np.diff(log.time_s, prepend=log.time_s[0]) / 3600
        chi_square = (inputs[0] @ self.table - log.voltage_v[0]) ** 2 / 0.02**2
        posterior = (
            np.exp((chi_square.min() - chi_square) / 2 - (0 if soc is None else (GRID - soc) ** 2 / soc_std**2 / 2))
            + 1e-300
        )
        mean = np.average(GRID, weights=posterior)
        std = np.sqrt(np.average((GRID - mean) ** 2, weights=posterior)) + 0.005
        rows = hours, log.current_a / self.capacity_ah, inputs, log.voltage_v
        return np.asarray(_filter(self.table, tunings, mean, std + 0.1 * (soc is None), 0.05 * (soc is None), rows))


@jax.jit
def _filter(table: Array, tunings: Array, soc: Array, soc_std: Array, unsettled_v: Array, rows: Array) -> Array:
    def run(tuning: Array) -> Array:
        def step(state: Array, row: Array) -> tuple[Array, Array]:
            (x, p), (hours, rate, inputs, measured) = state, row
            kept = jnp.exp(-hours * 12)
            f = jnp.array([[1, -hours, 0], [0, 1, 0], [0, 0, kept]])
            x = f @ x + jnp.array([rate * hours, 0, 0])
            p = f @ p @ f.T + jnp.diag(jnp.array([tuning[0] ** 2 * hours, 0, tuning[1] ** 2 * (1 - kept**2)]))
            around = jnp.clip(x[0] + jnp.array([-1, 0, 1]) * (jnp.sqrt(p[0, 0]) + 0.005), 0, 1)
            volts = inputs[:, None] * jax.vmap(lambda column: jnp.interp(around, GRID, column))(table)
            predicted, open_circuit = volts[:, 1].sum() + x[2], volts[-2:].sum(axis=0)
            h = jnp.array([(open_circuit[2] - open_circuit[0]) / (around[2] - around[0]), 0, 1])
            gain = p @ h / (h @ p @ h + tuning[2] ** 2 * (1 + (volts[:-2, 1].sum() / 0.1) ** 2))
            x, p = x + gain * (measured - predicted), p - jnp.outer(gain, p @ h)
            x = x.at[0].set(x[0].clip(0, 1))
            return (x, p), x[0]

        return jax.lax.scan(
            step, (jnp.array([soc, 0, 0]), jnp.diag(jnp.array([soc_std, 0.015, tuning[1] + unsettled_v]) ** 2)), rows
        )[1]

    return jax.vmap(run)(tunings)
