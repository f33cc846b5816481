"""From the kernel's numbers to an `Estimate`, or to the reason why there is none."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.estimation.correction import Result
from p2d_bms.estimation.summary import Oddity
from p2d_bms.limits.bounds import BOUND_NAMES
from p2d_bms.limits.outlook import Limits
from p2d_bms.live import events
from p2d_bms.live.records import Estimate, Sample

# The order of an `Answer`: three numbers, the string's `CellEstimate`, five more, then the cells'.
_RESULTS, _LIMITS = len(Result._fields), len(Limits._fields)
_ESTIMATE = _RESULTS + 1 + _LIMITS + 1 + len(Oddity._fields)
_HEAD = 3 + _ESTIMATE + 5
_LIMIT_NAMES = [name.replace("_", "_limit_") for name in Limits._fields]


def estimate_of(answer: np.ndarray, sample: Sample, is_string: bool, has_limits: bool) -> Estimate:
    """Raise `SampleRefused` if the answer is a refusal."""
    refusal, undone, last_s, *whole, to_empty_s, to_full_s, weakest, hottest, imbalance = answer[:_HEAD].tolist()
    *whole, announced, _, _, has_outliers = whole
    if refusal:
        raise events.refusal(int(refusal), sample, last_s)
    *values, raised, energy_wh = whole[: _RESULTS + 1]
    times = (None if seconds != seconds else seconds for seconds in (to_empty_s, to_full_s))
    estimate = Estimate(sample.time_s, sample.current_a, *values, energy_wh, *times, list(flags.names(int(raised))))  # type: ignore[call-arg]
    if has_limits:
        *amounts, charge_by, discharge_by = whole[-_LIMITS:]
        limits = *amounts, BOUND_NAMES[int(charge_by)], BOUND_NAMES[int(discharge_by)]
        for name, value in zip(_LIMIT_NAMES, limits, strict=True):
            setattr(estimate, name, value)
    if is_string or announced:
        *columns, risen, leaks_a, excesses, named_by = answer[_HEAD:].reshape(_ESTIMATE, -1).tolist()
        if announced:
            oddities = list(map(Oddity, leaks_a, excesses, named_by))
            estimate.events = events.announce([int(bits) for bits in risen], sample, oddities)
        if is_string:
            estimate.weakest_cell, estimate.hottest_cell, estimate.imbalance = int(weakest), int(hottest), imbalance
            estimate.outlier_cells = [cell for cell, cause in enumerate(named_by) if cause] if has_outliers else []
            estimate.cells = _by_name(columns, has_limits) | {"leak_a": leaks_a, "excess_resistance": excesses}
    if undone:
        estimate.events = (events.undone(int(undone), last_s), *estimate.events)
    return estimate


def _by_name(columns: list[list[Any]], has_limits: bool) -> dict[str, list[Any]]:
    cells = dict(zip([*Result._fields, "energy_wh", *_LIMIT_NAMES * has_limits], columns, strict=False))
    cells["flags"] = [list(flags.names(int(raised))) if raised else [] for raised in cells["flags"]]
    for name in _LIMIT_NAMES[-2:] * has_limits:
        cells[name] = [BOUND_NAMES[int(bound)] for bound in cells[name]]
    return cells
