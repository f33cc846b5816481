"""The second stage of a fit: resistance, kinetics, diffusion and heat, by least squares through the solver."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from p2d_bms.cells.cell import Cell
from p2d_bms.compiled import Packing, flatten
from p2d_bms.errors import InputError
from p2d_bms.fitting.balance import hats
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.parameters import OCV_KNOTS, Parameter
from p2d_bms.fitting.simulation import Values, compile_simulation, rows_of

MAX_ROUNDS = 25
_INDEPENDENT_ROWS = 100  # that one log counts as, against the priors: its errors are far from independent
_LEAST_ERRORS = np.array([0.002, 0.05])  # V and K; a better fit than this does not outweigh the priors further
_FIRST_VOLTAGE = 1.0  # counts as a whole log. Otherwise the starting SOC would soak up the model's errors
_OUTLIER = 10.0  # in units of the RMS error
_SETTLED = 0.001
_MAX_THREADS = 4


class Solution(NamedTuple):
    values: Values
    learned: Values  # of each value: one less its deviation after the fit over its deviation before


def fit_dynamics(
    cell: Cell, logs: Sequence[Series], free: dict[str, Parameter], progress: Callable[[float], None]
) -> Solution:
    """Levenberg-Marquardt within bounds, in units of the priors' deviations. `progress` gets the RMS volts."""
    packing: Packing[Values] = Packing({name: p.prior for name, p in free.items()})
    prior, std, low, high = (
        flatten({name: np.broadcast_to(getattr(p, key), p.prior.shape) for name, p in free.items()})
        for key in ("prior", "std", "low", "high")
    )
    measured = np.concatenate([np.column_stack([series.voltage_v, series.temperature_c]) for series in logs])
    by_time = np.concatenate([np.column_stack([s.weights(s.voltage_v), s.weights(s.temperature_c)]) for s in logs])
    rows, weights = rows_of(logs), by_time.copy()
    weights[rows.starts & np.isfinite(measured[:, 0]), 0] = _FIRST_VOLTAGE
    rising, allowed = _monotony(cell, packing)
    threads = min(os.cpu_count() or 1, _MAX_THREADS)
    width = -(-packing.size // threads)

    def errors_at(z: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, simulate(prior + std * z) - measured, 0.0)

    def rms(errors: np.ndarray) -> np.ndarray:
        return np.sqrt((by_time * errors**2).sum(axis=0) / np.maximum(by_time.sum(axis=0), 1e-300))

    def excess(z: np.ndarray) -> np.ndarray:
        return np.maximum(rising @ (prior + std * z) - allowed, 0.0)

    def cost(z: np.ndarray, errors: np.ndarray, scale: np.ndarray) -> float:
        softened = 2 * _OUTLIER**2 * (np.sqrt(1 + (errors / scale / _OUTLIER) ** 2) - 1)
        return float(_INDEPENDENT_ROWS * (weights * softened).sum() + z @ z + excess(z) @ excess(z))

    with ThreadPoolExecutor(threads) as pool:
        simulate, differentiate = pool.map(
            lambda tangents: compile_simulation(cell, packing, rows, tangents), (0, width)
        )
        z, damping = np.zeros(packing.size), 30.0
        errors = errors_at(z)
        if not np.isfinite(errors).all():
            raise InputError("the starting cell gives no finite voltage on these logs; check their units and sign")
        for _ in range(MAX_ROUNDS):
            progress(float(rms(errors)[0]))
            scale = np.maximum(rms(errors), _LEAST_ERRORS)
            starts = [np.append(prior + std * z, first) for first in range(0, packing.size, width)]
            slopes = np.concatenate(list(pool.map(differentiate, starts)))[: packing.size]
            root = np.sqrt(_INDEPENDENT_ROWS * weights / np.sqrt(1 + (errors / scale / _OUTLIER) ** 2)) / scale
            jacobian = np.nan_to_num((slopes * root).reshape(packing.size, -1).T * std, posinf=0, neginf=0)
            walls = rising * std * (excess(z) > 0)[:, None]
            curvature = jacobian.T @ jacobian + walls.T @ walls + np.eye(len(z))
            gradient = jacobian.T @ (errors * root).ravel() + walls.T @ excess(z) + z
            before = cost(z, errors, scale)
            for _ in range(8):
                upper = np.linalg.cholesky(curvature + damping * np.eye(len(z))).T
                bounds = (low - prior) / std - z, (high - prior) / std - z
                trial = z + lsq_linear(upper, -np.linalg.solve(upper.T, gradient), bounds, method="bvls").x
                tried = errors_at(trial)
                if (after := cost(trial, tried, scale)) < before:
                    z, errors, damping = trial, tried, damping / 5
                    break
                damping = 6 * damping + 1
            if not after < before * (1 - _SETTLED) and (damping < 10 or not after < before):
                break
    return Solution(packing.unpack(prior + std * z), packing.unpack(1 - np.sqrt(np.diag(np.linalg.inv(curvature)))))


def _monotony(cell: Cell, packing: Packing[Values]) -> tuple[np.ndarray, np.ndarray]:
    """`rising @ values - allowed` is positive, in deviations, where the corrected positive OCP would fall with SOC."""
    soc, material = np.linspace(0, 1, 51), cell.positive.material
    rising = np.zeros((len(soc) - 1, packing.size))
    rising[:, packing.unpack(np.arange(packing.size))["OCV shape"]] = -np.diff(hats(soc, OCV_KNOTS), axis=0)
    return rising / 1e-4, np.diff(material.ocp(material.stoichiometry(soc))) / 1e-4
