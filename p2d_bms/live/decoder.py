"""From the kernel's outputs to an `Estimate`, or to a block of them.

Each number is found by its name in the kernel's layout, so the order of the kernel's fields does not matter here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from operator import itemgetter
from struct import Struct
from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.backends.program import Layout, places
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.pack.summary import CellDeviation, Modes
from p2d_bms.limits.bounds import BOUND_NAMES
from p2d_bms.limits.outlook import Limits
from p2d_bms.live import events
from p2d_bms.live.blocks import Answers, Estimates, Lazy, Samples, filled, objects, sample_at
from p2d_bms.live.records import Estimate, Event, Sample
from p2d_bms.storage.states import Shape

# From each key of an estimate to its name within the kernel's `CellEstimate`.
_VALUES = {key: f"result.{key}" for key in Result._fields} | {
    key: key for key in ("energy_wh", "anode_potential_std_v")
}
_VALUES |= {key: f"modes.{key}" for key in Modes._fields}
_LIMITS = {name.replace("_", "_limit_"): f"limits.{name}" for name in Limits._fields}
_DEVIATIONS = {"leak_a": "deviation.leak_a", "excess_resistance": "deviation.excess_resistance"}
CELL_KEYS = (*_VALUES, *_LIMITS, *_DEVIATIONS)
_BOUNDS = ("charge_limit_by", "discharge_limit_by")
_BOUND_NAMES, _BOUND_ARRAY = dict(enumerate(BOUND_NAMES)), objects(BOUND_NAMES)
_STRING = "summary.whole."
_KEYS = [field.name for field in fields(Estimate)]
_TIMES = ("time_to_empty_s", "time_to_full_s")
_INDICES = ("weakest_cell", "hottest_cell")
_NOT_AS_THEY_ARE = ("time_s", "current_a", *_TIMES, "flags", "events", *_BOUNDS)


class Decoder:
    def __init__(self, layout: Layout, has_limits: bool, metal: str) -> None:
        self._metal, self._has_limits = metal, has_limits
        common, of_a_cell = places(layout.outputs, per_cell=False), places(layout.outputs, per_cell=True)
        self._common_size, self._unpack = len(common), Struct(f"{len(common)}d").unpack_from
        names = _VALUES | (_LIMITS if has_limits else {})
        self._places = {key: common[_STRING + name] for key, name in names.items()}
        self._places |= {key: common[f"summary.{key}"] for key in _TIMES}
        self._of_lists = {key: common[f"summary.{key}"] for key in (*_INDICES, "imbalance")}
        self._rows = {name.removeprefix("cells."): place for name, place in of_a_cell.items()}
        self._cell_rows = {key: self._rows[name] for key, name in (names | _DEVIATIONS).items()}

        self._status = [common[name] for name in ("refusal", "undone", f"{_STRING}announced", "last_s")]
        coded = [common[_STRING + name] for name in (_VALUES["flags"], *map(_LIMITS.__getitem__, _BOUNDS))]
        self._pick_coded = itemgetter(*self._status[:3], *coded, *map(self._places.__getitem__, _TIMES))
        # `estimate` appends to the common outputs the fields that are not numbers of the kernel's, and then None.
        at = self._places | {key: len(common) + k for k, key in enumerate(_NOT_AS_THEY_ARE)}
        self._pick_fields = itemgetter(*(at.get(key, -1) for key in _KEYS))

    def estimate(self, outputs: np.ndarray, sample: Sample, shape: Shape) -> Estimate:
        """Raise `SampleRefused` if the outputs are a refusal."""
        common = self._unpack(outputs)  # type: ignore[arg-type]
        refusal, undone, announced, raised, charge_by, discharge_by, to_empty_s, to_full_s = self._pick_coded(common)
        if refusal:
            raise events.refusal(int(refusal), sample, common[self._status[-1]])
        others = (
            sample[0],
            sample[1],
            to_empty_s if to_empty_s == to_empty_s else None,
            to_full_s if to_full_s == to_full_s else None,
            [*flags.names(int(raised))] if raised else [],
            self._events(outputs, sample, shape) if undone or announced else (),
            _BOUND_NAMES[charge_by] if self._has_limits else None,
            _BOUND_NAMES[discharge_by] if self._has_limits else None,
            None,
        )
        estimate = Estimate(*self._pick_fields(common + others))
        if shape.lists_cells:
            weakest, hottest, estimate.imbalance = map(common.__getitem__, self._of_lists.values())
            estimate.weakest_cell, estimate.hottest_cell = int(weakest), int(hottest)
            by_cell = self._by_cell(outputs, shape).copy()
            estimate.outlier_cells = by_cell[self._rows["deviation.outlier_by"]].nonzero()[0].tolist()
            estimate.cells = partial(self._as_lists, by_cell)  # type: ignore[assignment]
        elif shape.cells > 1:
            socs = self._by_cell(outputs, shape)[self._rows["result.soc"]].tolist()
            estimate.cell_soc_mean, estimate.cell_soc_min, estimate.cell_soc_max = socs[0], min(socs), max(socs)
            estimate.imbalance = max(socs) - min(socs)
        return estimate

    def answers(self, outputs: np.ndarray, samples: Samples, shape: Shape) -> Answers:
        """Do the same for a row of outputs for each sample. The answers are views of the outputs."""
        status = outputs[:, self._status]
        notable: dict[int, tuple[Event, ...]] = {}
        for row in np.flatnonzero(status[:, :3].any(axis=1)).tolist():
            sample, (refusal, *_, last_s) = sample_at(samples, row), status[row].tolist()
            if refusal:
                reason = events.refusal(int(refusal), sample, last_s)
                notable[row] = (Event(reason.kind, str(reason)),)
            else:
                notable[row] = self._events(outputs[row], sample, shape)
        is_taken = status[:, 0] == 0
        if len(outputs) and not is_taken.any():  # refused samples do not set the shape, so they give no keys
            return Answers(samples, is_taken, Estimates({}), notable)
        taken = outputs if is_taken.all() else outputs[is_taken]
        columns = {key: samples[key][is_taken] for key in ("time_s", "current_a")}
        columns |= {key: _decoded(key, taken[:, place]) for key, place in self._places.items()}
        by_cell, cells = self._by_cell(taken, shape), None
        if shape.lists_cells:
            columns |= {key: _decoded(key, taken[:, place]) for key, place in self._of_lists.items()}
            causes = by_cell[:, self._rows["deviation.outlier_by"]]
            columns["outlier_cells"] = outliers = filled((len(taken),), ())
            for row in np.flatnonzero(causes.any(axis=1)).tolist():
                outliers[row] = tuple(causes[row].nonzero()[0].tolist())
            cells = self._tables(by_cell)
        elif shape.cells > 1:
            socs = by_cell[:, self._rows["result.soc"]]
            columns |= {"cell_soc_mean": socs[:, 0], "cell_soc_min": socs.min(axis=1), "cell_soc_max": socs.max(axis=1)}
            columns["imbalance"] = np.ptp(socs, axis=1)
        return Answers(samples, is_taken, Estimates({k: columns[k] for k in _KEYS if k in columns}, cells), notable)

    def _by_cell(self, outputs: np.ndarray, shape: Shape) -> np.ndarray:
        return outputs[..., self._common_size :].reshape(*outputs.shape[:-1], len(self._rows), shape.cells)

    def _tables(self, by_cell: np.ndarray) -> Mapping[str, np.ndarray]:
        return Lazy(self._cell_rows, lambda key: _decoded(key, by_cell[:, self._cell_rows[key]]))

    def _as_lists(self, by_cell: np.ndarray) -> dict[str, list[Any]]:
        rows = by_cell.tolist()
        cells = {key: rows[place] for key, place in self._cell_rows.items()}
        cells["flags"] = [[*flags.names(int(raised))] if raised else [] for raised in cells["flags"]]
        for key in _BOUNDS * self._has_limits:
            cells[key] = [*map(_BOUND_NAMES.__getitem__, cells[key])]
        return cells

    def _events(self, outputs: np.ndarray, sample: Sample, shape: Shape) -> tuple[Event, ...]:
        _, undone, announced, last_s = outputs[self._status].tolist()
        found = (events.undone(int(undone), last_s),) if undone else ()
        if not announced:
            return found
        by_cell = self._by_cell(outputs, shape)
        deviations = CellDeviation(*(by_cell[self._rows[f"deviation.{name}"]] for name in CellDeviation._fields))
        risen = by_cell[self._rows["announced"]].astype(int)
        return found + events.announce(risen, sample, deviations, self._metal, shape.series > 1)


def _decoded(key: str, numbers: np.ndarray) -> np.ndarray:
    if key == "flags":
        names, is_raised = filled(numbers.shape, ()), numbers != 0
        kinds, which = np.unique(numbers[is_raised], return_inverse=True)
        names[is_raised] = objects(flags.names(int(raised)) for raised in kinds)[which]
        return names
    if key in _BOUNDS:
        return _BOUND_ARRAY[numbers.astype(int)]
    return numbers.astype(int) if key in _INDICES else numbers
