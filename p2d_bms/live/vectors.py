"""From a sample to the kernel's input vector, and from its output vector to an `Estimate`.

Each number is found by its name in the kernel's layout, so the order of the kernel's fields does not matter here.
"""

from __future__ import annotations

import math
from dataclasses import fields
from operator import itemgetter
from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.backends.program import Layout, places
from p2d_bms.estimation import thermal
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.pack.extremes import MEAN, SIDES
from p2d_bms.estimation.pack.summary import CellDeviation, Modes
from p2d_bms.estimation.state import Settings
from p2d_bms.estimation.timing import epoch_number
from p2d_bms.limits.bounds import BOUND_NAMES
from p2d_bms.limits.outlook import Limits
from p2d_bms.live import events
from p2d_bms.live.records import Estimate, Sample
from p2d_bms.packing import named
from p2d_bms.storage.states import Shape

# From each key of an estimate to its name within the kernel's `CellEstimate`.
_VALUES = {key: f"result.{key}" for key in Result._fields} | {
    key: key for key in ("energy_wh", "anode_potential_std_v")
}
_VALUES |= {key: f"modes.{key}" for key in Modes._fields}
_LIMITS = {name.replace("_", "_limit_"): f"limits.{name}" for name in Limits._fields}
_DEVIATIONS = {"leak_a": "deviation.leak_a", "excess_resistance": "deviation.excess_resistance"}
_BOUNDS = ("charge_limit_by", "discharge_limit_by")
_STRING = "summary.whole."


class Encoder:
    def __init__(self, layout: Layout, settings: Settings, shape: Shape) -> None:
        self._shape = shape
        common, of_a_cell = places(layout.inputs, per_cell=False), places(layout.inputs, per_cell=True)
        self._common = [math.nan] * len(common)
        for name, value in named(settings, "settings").items():
            self._common[common[name]] = float(value)
        sampled = (
            "time_s",
            "epoch",
            "current_a",
            "current_for_s",
            "ambient_c",
            "extremes.lowest_c",
            "extremes.highest_c",
        )
        self._places = [common[f"sample.{name}"] for name in sampled]
        rows = ["sample.cells.voltage_v", "sample.cells.temperature_c", "sample.balancing_a", "sample.side"]
        self._in_order = itemgetter(*map(rows.index, of_a_cell))

    def inputs(self, sample: Sample) -> list[float]:
        shape = self._shape
        vector, (time_s, epoch, current_a, current_for_s, ambient_c, coldest, hottest) = (
            self._common.copy(),
            self._places,
        )
        vector[time_s], vector[epoch], vector[current_a] = sample.time_s, epoch_number(sample.epoch), sample.current_a
        if sample.current_for_s is not None:
            vector[current_for_s] = sample.current_for_s
        if sample.ambient_c is not None:
            vector[ambient_c] = sample.ambient_c
        celsius, cells, (lowest_c, highest_c) = _or_nan(sample.temperature_c), shape.cells, _temperatures(sample, shape)
        vector[coldest], vector[hottest] = lowest_c, highest_c
        if shape.series > 1:
            volts = [_or_nan(x) for x in (sample.voltage_v, sample.cell_voltage_min_v, sample.cell_voltage_max_v)]
            volts[0] *= shape.series / (sample.series or shape.series)
            # Balancing bleeds the fullest cells.
            bled = [x if math.isfinite(x) else 0.0 for x in sample.cell_balancing_a or [0.0]]
            bled = [sum(bled) / len(bled), min(bled), max(bled)]
            rows = volts[:cells], [celsius] * cells, bled[:cells], list(SIDES[:cells])
        else:
            # A string's `voltage_v` is the sum over its cells, so it is no reading of any one of them.
            rows = (
                sample.cell_voltages_v or [math.nan if shape.lists_cells else _or_nan(sample.voltage_v)] * cells,
                sample.cell_temperatures_c or [celsius] * cells,
                sample.cell_balancing_a or [0.0] * cells,
                [MEAN] * cells,
            )
        for row in self._in_order(rows):
            vector += row
        return vector


def _or_nan(reading: float | None) -> float:
    return math.nan if reading is None else reading


def _temperatures(sample: Sample, shape: Shape) -> tuple[float, float]:
    """Return the extremes of temperature. They add nothing where each modelled cell has a sensor of its own."""
    if not sample.cell_temperatures_c:
        return _or_nan(sample.cell_temperature_min_c), _or_nan(sample.cell_temperature_max_c)
    usable = [] if shape.lists_cells else list(filter(thermal.in_range, sample.cell_temperatures_c))
    return min(usable, default=math.nan), max(usable, default=math.nan)


class Decoder:
    def __init__(self, layout: Layout, has_limits: bool, metal: str) -> None:
        self._metal = metal
        common, of_a_cell = places(layout.outputs, per_cell=False), places(layout.outputs, per_cell=True)

        def picker(*names: str) -> itemgetter[Any]:
            return itemgetter(*(common[name] for name in names))

        self._common_size, self._cell_size, self._has_limits = len(common), len(of_a_cell), has_limits
        keys = [field.name for field in fields(Estimate)]
        numbers = keys[keys.index("voltage_v") : keys.index("time_to_empty_s")]
        self._values = picker(*(_STRING + _VALUES[key] for key in numbers))
        self._status = picker("refusal", "undone", "last_s", f"{_STRING}announced", f"{_STRING}result.flags")
        self._later = picker(
            *(_STRING + _VALUES[key] for key in keys[keys.index("anode_potential_std_v") : keys.index("cell_soc_mean")])
        )
        self._times = picker("summary.time_to_empty_s", "summary.time_to_full_s")
        self._string = picker("summary.weakest_cell", "summary.hottest_cell", "summary.imbalance")
        self._has_outliers = picker(f"{_STRING}deviation.outlier_by")
        self._limits = {key: common[_STRING + name] for key, name in _LIMITS.items() if has_limits}
        self._rows = {name.removeprefix("cells."): place for name, place in of_a_cell.items()}
        self._cell_keys = _VALUES | (_LIMITS if has_limits else {}) | _DEVIATIONS

    def estimate(self, outputs: np.ndarray, sample: Sample, shape: Shape) -> Estimate:
        """Raise `SampleRefused` if the outputs are a refusal."""
        common = outputs[: self._common_size].tolist()
        refusal, undone, last_s, announced, raised = self._status(common)
        if refusal:
            raise events.refusal(int(refusal), sample, last_s)
        to_empty_s, to_full_s = self._times(common)
        estimate = Estimate(  # type: ignore[misc]
            sample.time_s,
            sample.current_a,
            *self._values(common),
            time_to_empty_s=None if math.isnan(to_empty_s) else to_empty_s,
            time_to_full_s=None if math.isnan(to_full_s) else to_full_s,
            flags=list(flags.names(int(raised))),
        )
        (
            estimate.anode_potential_std_v,
            estimate.lithium_loss,
            estimate.negative_loss,
            estimate.positive_loss,
            estimate.lithium_loss_std,
            estimate.negative_loss_std,
            estimate.positive_loss_std,
            estimate.cycles,
        ) = self._later(common)
        for key, place in self._limits.items():
            setattr(estimate, key, BOUND_NAMES[int(common[place])] if key in _BOUNDS else common[place])
        if shape.has_bounds:
            at = self._common_size + self._rows["result.soc"] * shape.cells
            socs = outputs[at : at + shape.cells].tolist()
            estimate.cell_soc_mean, estimate.cell_soc_min, estimate.cell_soc_max = socs[0], min(socs), max(socs)
            estimate.imbalance = max(socs) - min(socs)
        if shape.lists_cells or announced:
            rows = outputs[self._common_size :].reshape(self._cell_size, -1).tolist()
            cells = {name: rows[place] for name, place in self._rows.items()}
            if announced:
                deviations = list(map(CellDeviation, *(cells[f"deviation.{name}"] for name in CellDeviation._fields)))
                risen = [int(bits) for bits in cells["announced"]]
                estimate.events = events.announce(risen, sample, deviations, self._metal, shape.series > 1)
            if shape.lists_cells:
                self._add_cells(estimate, common, cells)
        if undone:
            estimate.events = (events.undone(int(undone), last_s), *estimate.events)
        return estimate

    def _add_cells(self, estimate: Estimate, common: list[float], cells: dict[str, list[Any]]) -> None:
        weakest, hottest, estimate.imbalance = self._string(common)
        estimate.weakest_cell, estimate.hottest_cell = int(weakest), int(hottest)
        causes = cells["deviation.outlier_by"] if self._has_outliers(common) else []
        estimate.outlier_cells = [cell for cell, cause in enumerate(causes) if cause]
        estimate.cells = by_key = {key: cells[name] for key, name in self._cell_keys.items()}
        estimate.cells["flags"] = [list(flags.names(int(raised))) if raised else [] for raised in by_key["flags"]]
        for key in _BOUNDS * self._has_limits:
            estimate.cells[key] = [BOUND_NAMES[int(bound)] for bound in by_key[key]]
