"""Whether an estimator follows a single cell, each cell of a string, or a string's sum. Its samples decide that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from p2d_bms.errors import SampleRefused
from p2d_bms.estimation.pack.extremes import SIDES
from p2d_bms.live.blocks import Samples, readings
from p2d_bms.live.records import Sample
from p2d_bms.storage.states import Shape

_CURE = "reset it, as with `p2d-bms reset`, or use another id"


def after(shape: Shape, sample: Sample, has_had_voltage: Callable[[], bool]) -> Shape:
    """Return the shape that this sample calls for, or raise `SampleRefused` if it contradicts the earlier ones."""
    _, _, _, _, _, _, each_v, each_c, _, each_a, _, _, lowest_v, highest_v, _, _, series = sample
    if each_v is each_c is each_a is lowest_v is highest_v is series is None:
        return shape
    lists = sample.lists()
    if sample.series not in (None, 1, shape.series) and not (sample.cell_voltages_v or shape.lists_cells):
        if shape.series > 1:
            raise SampleRefused("wrong_size", f"this id has {shape.series} cells, not {sample.series}; {_CURE}")
        shape = Shape(series=sample.series or 1)
    if lists and (shape.series == 1 or sample.cell_voltages_v):
        return _of_lists(shape, set(map(len, lists)), has_had_voltage)
    if not sample.has_voltage_extremes() or shape.lists_cells or shape.cells > 1:
        return shape
    if shape.series == 1:
        raise SampleRefused(
            "invalid", "the extremes of cell voltage need the number of cells in the string; give `series` (--series)"
        )
    return shape._replace(cells=len(SIDES))


def rows_alike(shape: Shape, samples: Samples) -> int:
    """Count a block's first rows that leave the shape as it is, given that the very first does."""
    if shape.lists_cells or shape.cells > 1:
        return len(samples["time_s"])
    lacks_extremes = np.isnan(readings(samples, "cell_voltage_min_v")) & np.isnan(
        readings(samples, "cell_voltage_max_v")
    )
    return int(np.append(lacks_extremes, False).argmin())


def _of_lists(shape: Shape, sizes: set[int], has_had_voltage: Callable[[], bool]) -> Shape:
    """The first list sets the number of cells. Samples without voltages may have come before it."""
    if len(sizes) > 1:
        raise SampleRefused(
            "wrong_size", "cell_temperatures_c and cell_balancing_a need one value, or nil, for each cell voltage"
        )
    cells, known = sizes.pop(), shape.series if shape.series > 1 else shape.cells
    if cells != known and (shape != Shape() or has_had_voltage()):
        raise SampleRefused("wrong_size", f"this id has {known} cells, not {cells}; {_CURE}")
    if shape.series > 1 and has_had_voltage():
        raise SampleRefused("wrong_size", f"this id has reported only the sum of its cells so far; {_CURE}")
    return shape if shape.lists_cells else Shape(cells, True)
