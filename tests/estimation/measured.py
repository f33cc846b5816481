"""SOC cases on About:Energy's measured logs, and their scores."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from p2d_bms import Estimator
from p2d_bms.cells.cell import Cell
from p2d_bms.replay.score import SETTLING_S
from tests.support import rms

CELLS = {"NMC": "nmc_pouch_cell_BPX.json", "LFP": "lfp_18650_cell_BPX.json"}


class Data(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    soc: np.ndarray  # the reference

    def since(self, row: int) -> Data:
        return Data(*(column[row:] for column in self))


class Case(NamedTuple):
    name: str
    log: Data
    soc: float | None
    soc_std: float | None = None


class Score(NamedTuple):
    rmse: float  # in % SOC
    covered: float  # percent within three deviations
    median_std: float
    voltage_mv: float


def read(path: Path, cell: Cell) -> Data:
    time_s, current_a, voltage_v = np.loadtxt(path, delimiter=",", skiprows=1).T
    soc = 1 + np.cumsum(current_a * np.diff(time_s, prepend=0)) / 3600 / cell.capacity_ah
    return Data(time_s, current_a, voltage_v, np.full_like(soc, np.nan), soc)


def wrong_start(name: str, log: Data) -> Case:
    return Case(name, log, 0.7, 0.3)


def drive_cases(log: Data, one_c_a: float) -> Iterator[Case]:
    yield Case("Right start", log, 1.0)
    yield wrong_start("Wrong start", log)
    for sign in "+-":
        yield Case(f"Offset {sign}C/40", log._replace(current_a=log.current_a + float(f"{sign}1") * one_c_a / 40), 1.0)
    rng, count = np.random.default_rng(0), len(log.time_s)
    voltage_v = np.where(np.arange(count) % 10 == 0, log.voltage_v + rng.normal(0, 0.005, count), np.nan)
    current_a = 1.01 * log.current_a + rng.normal(0, one_c_a / 100, count)
    yield Case("Rough sensors", log._replace(current_a=current_a, voltage_v=voltage_v), 1.0)
    for level in (0.9, 0.7, 0.4):
        joined = log.since(int(np.argmax(log.soc < level)))
        yield Case(f"Joined at {level}, no SOC", joined, None)
        for soc in (level - 0.3, min(level + 0.3, 1.0)):
            yield Case(f"Joined at {level}, told {soc:.1f}", joined, soc, 0.3)


def at_10_hz(log: Data) -> Data:
    """Each current is held over its interval, and the voltage interpolated."""
    time_s = np.arange(round(log.time_s[-1] * 10) + 1) / 10
    held = log.current_a[np.searchsorted(log.time_s, time_s - 1e-9)]
    return Data(time_s, held, *(np.interp(time_s, log.time_s, column) for column in log[2:]))


def ours(cell: Cell, case: Case) -> np.ndarray:
    """SOC, its deviation and the predicted voltage."""
    estimator = Estimator(cell, case.soc, soc_std=case.soc_std, horizon_s=0)
    estimates = (estimator.step(*row) for row in np.column_stack(case.log[:4]).tolist())
    return np.array([(e.soc, e.soc_std, e.voltage_v) for e in estimates]).T


def score(log: Data, soc: np.ndarray, std: np.ndarray, voltage_v: np.ndarray) -> Score:
    settled = log.time_s - log.time_s[0] >= SETTLING_S
    error, std = 100 * (soc - log.soc)[settled], 100 * std[settled]
    covered = 100 * np.mean(np.abs(error) <= 3 * std)
    return Score(
        rms(error), covered, np.median(std), 1e3 * rms((voltage_v - log.voltage_v)[np.isfinite(log.voltage_v)])
    )
