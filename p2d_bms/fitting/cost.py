"""The fit's cost function and its derivatives: the errors on the logs, plus the distance from the priors.

The logs count by the logarithm of the sum of their RMS errors. The sum keeps a log that the model can't
follow from dragging the others with it, as squares would. The logarithm makes the priors give way where
the model fits well, and hold where it does not.

Derivatives are finite differences on a coarse mesh and merged steps. `calibrate` runs the full model on every row and
keeps the difference, so that the search ends where the full model is best.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from p2d_bms.backends.native import lanes_for
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting import data
from p2d_bms.fitting.candidate import Candidates
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.optimiser import Quadratic
from p2d_bms.fitting.parameters import CellValues, Space, Values
from p2d_bms.fitting.runs import Run, anchored
from p2d_bms.fitting.simulation import OUTPUTS, VOLTAGE, Conditions, Inputs, Simulation
from p2d_bms.model.mesh import Mesh
from p2d_bms.packing import flatten

T = TypeVar("T")

_COARSE_MESH = Mesh(3, 1, 3, 7)
# Each of these has a value for the voltage, the temperature and the anode's potential.
_INDEPENDENT_ROWS = 100, 30, 100  # the effective number of samples in one log, whose errors are strongly correlated
_OUTLIERS = 0.1, 2.0, 0.03  # beyond these, an error counts linearly instead of quadratically
_MIN_ERRORS = 0.002, 0.1, 0.002  # floors on the RMS errors, so that a very good fit cannot swamp the priors
_DIFFERENCE_STEP = 2e-3  # the finite-difference step, as a fraction of a prior's standard deviation
_TAILS = 3.0  # the standard deviations beyond which a heavy-tailed prior's cost grows only linearly
_MAX_THREADS = 8


class Slopes(NamedTuple):
    outputs: np.ndarray  # the outputs of a log's coarse run, as (step, output)
    free: np.ndarray  # the indices of the free values that affect this log
    slopes: np.ndarray  # the derivatives, as (free value, step, output)


class _Calibration(NamedTuple):
    target: np.ndarray  # what the coarse run should give, as (step, output)
    weights: np.ndarray
    scatter: np.ndarray  # the mean square of the errors within steps


class Cost:
    def __init__(self, candidates: Candidates, cell: CellValues, runs: Sequence[Run]) -> None:
        self._candidates, self.runs, self._capacity_ah = candidates, runs, candidates.balance.cell.capacity_ah
        self.space = space = Space(Values(cell, tuple(run.own for run in runs)))
        places = space.places()
        self._free = [own[own >= 0].astype(int) for log in places.logs for own in [flatten((places.cell, log))]]
        self._cell_values = int(flatten(places.cell).max()) + 1
        self._nudges = _DIFFERENCE_STEP * np.sqrt(np.diag(space.covariance))
        # The logs share the work of each point, and a point that differs only in a log's own values shares the tables.
        self._values = lru_cache(2 * len(space.prior))(lambda x: self.space.values(np.frombuffer(x)))
        self._tables = lru_cache(2 * self._cell_values)(self._tabulate)
        self._skews = [log.skews for log in places.logs]
        self._tailed = [int(k) for log in places.logs for k in (log.soc, log.capacity, log.resistance) if k >= 0]

        kinds = [(_COARSE_MESH, max(lanes_for(2), 4), False), (Mesh(), 1, True)]
        like, example = candidates.balance.cell, candidates.tabulate(space.values(space.prior).cell)
        self._coarse, self._fine = _in_threads(lambda k: Simulation(like, example, *kinds[k]), [1, 0])
        self._calibrations: list[_Calibration] = []
        self._slopes: list[Slopes] = []  # the last that were taken
        self._inputs = [self._coarse.inputs(run.coarse) for run in runs]  # with the rates of the last derivatives

    def anchor(self, x: np.ndarray, capacity_reach: float) -> None:
        """Tighten the typical logs' own parameters, so that the cell must explain them; see `runs.anchored`."""
        logs = anchored(self.runs, self.space.values(x).logs, capacity_reach)
        self.space = Space(self.space.parameters._replace(logs=logs))

    def _tabulate(self, of_the_cell: bytes) -> np.ndarray:
        x = np.pad(np.frombuffer(of_the_cell), (0, len(self.space.prior) - self._cell_values))
        return flatten(self._candidates.tabulate(self._values(x.tobytes()).cell))

    def starting_soc(self, values: Values, log: int) -> float:
        own = values.logs[log]
        capacity_ah = self._capacity_ah * np.exp(values.cell.capacity + own.capacity)
        return float(own.soc - self.runs[log].charge_to_anchor_ah(own.charge_gain) / capacity_ah)

    def _setting(self, x: np.ndarray, log: int) -> np.ndarray:
        """Return the packed tables and conditions of a log."""
        values = self._values(x.tobytes())
        own = values.logs[log]
        conditions = Conditions(
            capacity=np.exp(own.capacity),
            resistance=np.exp(own.resistance),
            soc=self.starting_soc(values, log),
            start_k=self.runs[log].start_c + ZERO_CELSIUS,
            ambient_error=own.ambient_error,
            charge_gain=own.charge_gain,
        )
        return np.append(self._tables(x[: self._cell_values].tobytes()), conditions)

    def _skew(self, outputs: np.ndarray, series: Series, x: np.ndarray, log: int) -> np.ndarray:
        """Shift the modelled voltage in place to the time when it was measured.

        Return its derivatives with respect to the log's two skews.
        """
        voltage, row_s = outputs[..., VOLTAGE], self.runs[log].row_s
        to_neighbours = [-np.diff(voltage, prepend=voltage[..., :1]), np.diff(voltage, append=voltage[..., -1:])]
        changes = np.array(to_neighbours) * row_s / np.maximum(series.dt, row_s)
        voltage += np.tensordot(self._values(x.tobytes()).logs[log].skews, changes, 1)
        return changes[:, 0]

    def outputs(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the full model's outputs on each log, as (row, output)."""

        def run(log: int) -> np.ndarray:
            series = self.runs[log].fine
            outputs = self._fine.outputs(self._fine.inputs(series), self._setting(x, log)[None]).copy()
            self._skew(outputs, series, x, log)
            return outputs[0]

        return _in_threads(run, [len(run.fine.time_s) for run in self.runs])

    def slopes(self, x: np.ndarray) -> list[Slopes]:
        """Take each log's derivatives, and keep them for `best_of`."""
        logs, sizes, lanes = range(len(self.runs)), [len(run.ends) for run in self.runs], self._coarse.lanes
        points = x + np.diag(self._nudges)
        settings = [np.array([self._setting(point, log) for point in (x, *points[self._free[log]])]) for log in logs]

        def with_rates(log: int) -> Inputs:
            return self._coarse.inputs(self.runs[log].coarse, self._coarse.rates(self._inputs[log], settings[log][0]))

        self._inputs = _in_threads(with_rates, sizes)
        # In memory the settings lie side by side, as they do in the lanes.
        outputs = [np.moveaxis(np.empty((sizes[log], len(OUTPUTS), len(settings[log]))), -1, 0) for log in logs]
        groups = [(log, slice(k, k + lanes)) for log in logs for k in range(0, len(settings[log]), lanes)]

        def run(number: int) -> None:
            log, group = groups[number]
            outputs[log][group] = self._coarse.outputs(self._inputs[log], settings[log][group])

        _in_threads(run, [sizes[log] for log, _ in groups])
        self._slopes = _in_threads(lambda log: self._differences(outputs[log], x, log), sizes)
        return self._slopes

    def _differences(self, outputs: np.ndarray, x: np.ndarray, log: int) -> Slopes:
        """Turn the outputs at `x` and at its nudged points into derivatives, in place."""
        free, slopes = self._free[log], outputs[1:]
        slopes -= outputs[0]
        slopes /= self._nudges[free, None, None]
        for place, slope in zip(self._skews[log], self._skew(outputs, self.runs[log].coarse, x, log), strict=True):
            slopes[free == place, :, VOLTAGE] = slope
        slopes[~np.isfinite(slopes)] = 0.0
        return Slopes(outputs[0], free, slopes)

    def calibrate(self, x: np.ndarray) -> Quadratic:
        """Make the cost exact at `x`, and return it."""
        coarse, self._calibrations = self.slopes(x), []
        for run, fine, (outputs, _, _) in zip(self.runs, self.outputs(x), coarse, strict=True):
            errors = np.where(run.weights > 0, fine - run.measured, 0.0)
            merged = np.nan_to_num(
                [data.means(*pair, run.ends) for pair in zip(errors.T, run.weights.T, strict=True)]
            ).T
            weights = np.add.reduceat(run.weights, np.append(0, run.ends[:-1] + 1))
            scatter = (run.weights * errors**2).sum(axis=0) - (weights * merged**2).sum(axis=0)
            self._calibrations.append(_Calibration(outputs - merged, weights, scatter))
        return self._total(x, coarse)

    def __call__(self, x: np.ndarray) -> Quadratic:
        return self._total(x, self.slopes(x))

    def best_of(self, points: np.ndarray) -> tuple[int, Quadratic]:
        """Return the index of the best of a few points, and the cost there by the last derivatives."""
        settings = [np.array([self._setting(x, log) for x in points]) for log in range(len(self.runs))]

        def run(log: int) -> list[Slopes]:
            series = self.runs[log].coarse
            outputs = self._coarse.outputs(self._inputs[log], settings[log]).copy()
            for k, x in enumerate(points):
                self._skew(outputs[k : k + 1], series, x, log)
            return [self._slopes[log]._replace(outputs=own) for own in outputs]

        trials = list(zip(*_in_threads(run, [len(run.ends) for run in self.runs]), strict=True))
        bare = [[x._replace(free=x.free[:0], slopes=x.slopes[:0]) for x in trial] for trial in trials]
        best = int(np.argmin([self._total(x, trial).value for x, trial in zip(points, bare, strict=True)]))
        return best, self._total(points[best], trials[best])

    def _prior(self, x: np.ndarray) -> Quadratic:
        """Return the prior's cost.

        It is Gaussian, except for each log's starting SOC and ageing. Those have heavy tails, so that the cell
        resembles most of its logs and is not pulled by an odd one.
        """
        off, precision = x - self.space.prior, np.linalg.inv(self.space.covariance)
        tailed, squares = self._tailed, off[self._tailed] ** 2 * precision[self._tailed, self._tailed]
        softening = np.sqrt(1 + squares / _TAILS**2)
        value = off @ precision @ off - np.sum(squares - 2 * squares / (1 + softening))
        precision[tailed, tailed] /= softening
        return Quadratic(value, precision @ off, precision)

    def _total(self, x: np.ndarray, coarse: Sequence[Slopes]) -> Quadratic:
        value, gradient, curvature = self._prior(x)
        for output, rows in enumerate(_INDEPENDENT_ROWS):
            logs = [k for k, run in enumerate(self.runs) if run.weights[:, output].any()]
            if not logs:
                continue
            squares = [_mean_square(self._calibrations[k], coarse[k], output) for k in logs]
            shares, errors = np.array([self.runs[k].share for k in logs]), np.sqrt([s.value for s in squares])
            value += 2 * rows * shares.sum() * np.log(shares @ errors)
            weights = rows * shares / errors / np.average(errors, weights=shares)
            for k, square, weight in zip(logs, squares, weights, strict=True):
                free = coarse[k].free
                gradient[free] += weight * square.gradient
                curvature[np.ix_(free, free)] += weight * square.curvature
        return Quadratic(value if np.isfinite(value) else np.inf, gradient, curvature)


def _mean_square(calibration: _Calibration, coarse: Slopes, output: int) -> Quadratic:
    """Return the mean square of one log's errors in one output, with a robust loss for outliers."""
    errors, weights = coarse.outputs[:, output] - calibration.target[:, output], calibration.weights[:, output]
    softening = np.sqrt(1 + (errors / _OUTLIERS[output]) ** 2)
    value = weights @ (2 * errors**2 / (1 + softening)) + calibration.scatter[output] + _MIN_ERRORS[output] ** 2
    root = np.sqrt(weights / softening)
    jacobian = coarse.slopes[..., output] * root
    return Quadratic(value, jacobian @ (errors * root), jacobian @ jacobian.T)


def _in_threads(job: Callable[[int], T], sizes: Sequence[int]) -> list[T]:
    """Return the results of jobs 0, 1 and so on, of which the largest are started first."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
        futures = {k: pool.submit(job, k) for k in sorted(range(len(sizes)), key=lambda k: -sizes[k])}
        return [futures[k].result() for k in range(len(sizes))]
