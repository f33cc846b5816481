"""An estimator's arguments, checked."""

from __future__ import annotations

import math

from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, number
from p2d_bms.estimation.state import Settings
from p2d_bms.limits.bounds import bounds
from p2d_bms.live.records import DEFAULT_SOC_STD, MAX_CELLS, count_of_cells
from p2d_bms.live.surroundings import surroundings

MAX_PARALLEL = 10_000


def checked_settings(
    cell: Cell,
    soc: float | None = None,
    soc_std: float | None = None,
    ambient_c: float | None = None,
    heat_transfer: float | None = None,
    isothermal: bool = False,
    open_loop: bool = False,
    parallel: int = 1,
    series: int | None = None,
    **limits: float | None,
) -> Settings:
    if soc is None and soc_std is not None:
        raise InputError("soc_std is the uncertainty of a starting soc; give that too")
    start = (0.5, math.nan)
    if soc is not None:
        start = number("soc", soc, 0, 1), number("soc_std", DEFAULT_SOC_STD if soc_std is None else soc_std, 0, 1)
    around = surroundings(cell, ambient_c, heat_transfer, isothermal)
    parallel = count_of_cells("parallel", parallel, MAX_PARALLEL)
    series = 1 if series is None else count_of_cells("series", series, MAX_CELLS)
    ambient = around.ambient_k, ambient_c is not None
    return Settings(
        *start, *ambient, *around[1:], not open_loop, parallel, series, bounds(cell, limits, parallel, series > 1)
    )
