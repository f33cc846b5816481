"""How far a cell's file can be trusted: the error of voltage to expect of it, here and now."""

from __future__ import annotations

import math

import numpy as np

from p2d_bms.arrays import Array, jnp
from p2d_bms.cells.cell import Cell
from p2d_bms.cells.record import FitRecord

_UNKNOWN_V = 0.011  # of a file that does not say
_RANGE_V = (0.005, 0.04)
_UNSEEN = 2.0  # the error on other logs, over that on a fit's own
# Other logs follow a record's three curves only in part, so each is taken to a power below one.
_POWERS = (0.7, 0.5, 0.2)
# Beyond the logs of a fit, each of these adds as much error again.
_FURTHER_SOC, _FURTHER_K = 0.05, 7.0


def usual_error_v(cell: Cell) -> float:
    own_v = _typical_v(cell.fit_record) if cell.fit_record else cell.fit_rmse_v
    return _UNKNOWN_V if own_v is None else float(np.clip(_UNSEEN * own_v, *_RANGE_V))


def _typical_v(record: FitRecord) -> float:
    """The RMSE over all SOC is mostly that of the last few percent."""
    return float(np.median(record.errors[0](np.linspace(0.2, 0.9, 15))))


def error_v(cell: Cell, soc: Array, current_a: Array, kelvin: Array) -> Array:
    """It follows the record of a fit, and grows beyond the SOCs, currents and temperatures that its logs covered."""
    usual, record = usual_error_v(cell), cell.fit_record
    if not record:
        return usual
    largest_a = max(abs(end) for end in record.covered[1])
    places = zip(
        (soc, current_a, kelvin), record.covered, (_FURTHER_SOC, largest_a / 2 + 1e-9, _FURTHER_K), strict=True
    )
    beyond = sum(jnp.abs(x - jnp.clip(x, *ends)) / further for x, ends, further in places)
    by_soc, by_rate, by_kelvin = record.errors
    ratios = (
        by_soc(soc) / _typical_v(record),
        by_rate(jnp.abs(current_a) / cell.capacity_ah) / record.rmse_v,
        by_kelvin(kelvin) / record.rmse_v,
    )
    return usual * math.prod(ratio**power for ratio, power in zip(ratios, _POWERS, strict=True)) * (1 + beyond)


def branch_gap_v(cell: Cell) -> float:
    """The typical distance between the branches of the cell's hysteresis."""
    thetas = [(e.material, e.material.stoichiometry(np.linspace(0.1, 0.9, 9))) for e in cell.electrodes]
    return float(np.median(sum(np.abs(m.branch_ocp(x, 1.0) - m.branch_ocp(x, -1.0)) for m, x in thetas)))
