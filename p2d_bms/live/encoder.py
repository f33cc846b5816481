"""From a sample, or a block of them, to the kernel's inputs."""

from __future__ import annotations

import math
from math import nan
from struct import Struct

import numpy as np

from p2d_bms.backends.program import Layout, places
from p2d_bms.estimation import thermal
from p2d_bms.estimation.pack.extremes import MEAN, SIDES
from p2d_bms.estimation.state import Settings
from p2d_bms.estimation.timing import epoch_number
from p2d_bms.live.blocks import LISTS, Samples, one_by_one, readings
from p2d_bms.live.records import Sample
from p2d_bms.packing import named
from p2d_bms.storage.states import Shape

# The inputs are the settings, then these numbers, then these rows with a number for each cell.
_COMMON = "time_s", "epoch", "current_a", "current_for_s", "ambient_c", "extremes.lowest_c", "extremes.highest_c"
_ROWS = "cells.voltage_v", "cells.temperature_c", "balancing_a", "side"


class Encoder:
    def __init__(self, layout: Layout, settings: Settings, shape: Shape) -> None:
        values = named(settings, "settings")
        order = [*places(layout.inputs, per_cell=False), *places(layout.inputs, per_cell=True)]
        assert order == [*values, *(f"sample.{name}" for name in _COMMON + _ROWS)]
        self._shape, self._is_single = shape, shape == Shape()
        self._settings = np.array(list(values.values()), float).tobytes()
        self._sides = np.array(SIDES[: shape.cells] if shape.series > 1 else [MEAN] * shape.cells).tobytes()
        self._pack = Struct(f"{len(self._settings)}s{len(_COMMON) + 3 * shape.cells}d{len(self._sides)}s").pack

    def packed(self, sample: Sample) -> bytes:
        time_s, current_a, volts, celsius, ambient_c, epoch, each_v, each_c, _, each_a, for_s = sample[:11]
        low, high = sample.cell_temperature_min_c, sample.cell_temperature_max_c
        if celsius is None:
            celsius = nan
        if self._is_single:
            rows = [nan if volts is None else volts, celsius, 0.0]
        elif self._shape.series > 1:
            rows = self._of_a_sum(sample, celsius)
            if each_c:
                usable = list(filter(thermal.in_range, each_c))
                low, high = min(usable, default=nan), max(usable, default=nan)
        else:
            # A string's `voltage_v` is the sum over its cells, so it is no reading of any one of them.
            cells = self._shape.cells
            rows = [*(each_v or [nan] * cells), *(each_c or [celsius] * cells), *(each_a or [0.0] * cells)]
            if each_c:  # the extremes add nothing where each modelled cell has a sensor of its own
                low = high = nan
        return self._pack(
            self._settings,
            time_s,
            0.0 if epoch is None else epoch_number(epoch),
            current_a,
            nan if for_s is None else for_s,
            nan if ambient_c is None else ambient_c,
            nan if low is None else low,
            nan if high is None else high,
            *rows,
            self._sides,
        )

    def _of_a_sum(self, sample: Sample, celsius: float) -> list[float]:
        cells, _, series = self._shape
        volts = [
            nan if x is None else x for x in (sample.voltage_v, sample.cell_voltage_min_v, sample.cell_voltage_max_v)
        ]
        volts[0] *= series / (sample.series or series)
        # Balancing bleeds the fullest cells.
        bled = [x if math.isfinite(x) else 0.0 for x in sample.cell_balancing_a or [0.0]]
        return [*volts[:cells], *[celsius] * cells, *[sum(bled) / len(bled), min(bled), max(bled)][:cells]]

    def inputs(self, sample: Sample) -> np.ndarray:
        return np.frombuffer(self.packed(sample))

    def block(self, samples: Samples) -> np.ndarray:
        """Return a row of inputs for each sample."""
        (cells, lists_cells, series), count = self._shape, len(samples["time_s"])
        if series > 1 and not samples.keys().isdisjoint(LISTS):
            return np.array([*map(self.inputs, one_by_one(samples))])
        settings = np.frombuffer(self._settings)
        inputs = np.empty((count, len(settings) + len(_COMMON) + len(_ROWS) * cells))
        head, common, volts, celsius, bled, sides = np.split(
            inputs, np.cumsum([len(settings), len(_COMMON), cells, cells, cells]), axis=1
        )
        head[:], sides[:], bled[:] = settings, np.frombuffer(self._sides), samples.get("cell_balancing_a", 0.0)
        given = (
            samples["time_s"],
            [*map(epoch_number, samples["epoch"])] if "epoch" in samples else 0.0,
            *(samples.get(key, nan) for key in ("current_a", "current_for_s", "ambient_c")),
            *(
                nan if "cell_temperatures_c" in samples else samples.get(key, nan)
                for key in ("cell_temperature_min_c", "cell_temperature_max_c")
            ),
        )
        for column, values in zip(common.T, given, strict=True):
            column[:] = values
        celsius[:] = samples.get("cell_temperatures_c", readings(samples, "temperature_c")[:, None])
        if lists_cells:
            volts[:] = samples.get("cell_voltages_v", nan)
        else:
            for column, key in zip(volts.T, ("voltage_v", "cell_voltage_min_v", "cell_voltage_max_v"), strict=False):
                column[:] = samples.get(key, nan)
            if series > 1 and "series" in samples:
                volts[:, 0] *= series / samples["series"]
        return inputs
