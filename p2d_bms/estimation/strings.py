"""A series string as a whole, from its cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.estimation.update import Result
from p2d_bms.limits.outlook import Outlook, times
from p2d_bms.live.records import Estimate, Sample

_LIMITS = ("charge_limit_a", "discharge_limit_a", "charge_limit_w", "discharge_limit_w")
_LIMITS_AND_BOUNDS = (*_LIMITS, "charge_limit_by", "discharge_limit_by")


def string_estimate(
    sample: Sample, results: np.ndarray, raised: list[int], outlooks: Sequence[Outlook], load_a: float, limits: bool
) -> Estimate:
    """`results` is (cell, field). The string is empty when its first cell is, and full when its first is."""
    each = Result(*results.T)
    held_ah, room_ah = each.soc * each.capacity_ah, (1 - each.soc) * each.capacity_ah
    weakest, fullest, hottest = int(held_ah.argmin()), int(room_ah.argmin()), int(each.temperature_max_c.argmax())
    span_ah = max(float(held_ah[weakest] + room_ah[fullest]), 1e-3 * float(each.capacity_ah[weakest]))
    soc = float(np.clip(held_ah[weakest] / span_ah, each.soc.min(), max(each.soc.max(), 1.0)))
    # A cell that is not the weakest, but might be, makes the string's SOC as unsure as that.
    spread_ah = 3 * each.soc_std * each.capacity_ah
    unsure_ah = [float(ah.min() - (ah - spread_ah).min()) / 3 for ah in (held_ah, room_ah)]

    empty_soc, mean_v = np.array([outlook[:2] for outlook in outlooks]).T
    left_ah = np.maximum(each.soc - empty_soc, 0.0) * each.capacity_ah
    usable_ah = float(left_ah.min())
    cells: dict[str, list[Any]] = dict(zip(Result._fields, results.T.tolist(), strict=True))
    cells["flags"] = [list(flags.names(bits)) for bits in raised]
    cells["energy_wh"] = (left_ah * mean_v).tolist()
    to_empty_s, to_full_s = times(usable_ah, float(room_ah[fullest]), load_a, span_ah)
    oldest = int(each.soh.argmin())
    estimate = Estimate(
        time_s=sample.time_s,
        current_a=sample.current_a,
        voltage_v=sum(cells["voltage_v"]),
        soc=soc,
        soc_std=min((abs(1 - soc) * unsure_ah[0] + abs(soc) * unsure_ah[1]) / span_ah, 0.5),
        temperature_c=sum(cells["temperature_c"]) / len(results),
        temperature_max_c=cells["temperature_max_c"][hottest],
        anode_potential_v=min(cells["anode_potential_v"]),
        current_offset_a=cells["current_offset_a"][0],
        heat_transfer_w_m2k=sum(cells["heat_transfer_w_m2k"]) / len(results),
        resistance_growth=max(cells["resistance_growth"]),
        capacity_ah=span_ah,
        soh=cells["soh"][oldest],
        soh_std=cells["soh_std"][oldest],
        energy_wh=usable_ah * float(mean_v.sum()),
        time_to_empty_s=to_empty_s,
        time_to_full_s=to_full_s,
        flags=list(flags.names(reduce(or_, raised))),
        weakest_cell=weakest,
        hottest_cell=hottest,
        imbalance=max(cells["soc"]) - min(cells["soc"]),
        cells=cells,
    )
    if limits:
        cells |= zip(_LIMITS_AND_BOUNDS, map(list, zip(*(o.limits() for o in outlooks), strict=True)), strict=True)
        up, down = min(outlooks, key=lambda o: o.charge_a), min(outlooks, key=lambda o: o.discharge_a)
        estimate.charge_limit_a, estimate.charge_limit_by = up.charge_a, up.charge_by
        estimate.discharge_limit_a, estimate.discharge_limit_by = down.discharge_a, down.discharge_by
        estimate.charge_limit_w = up.charge_a * sum(o.charging_v(up.charge_a) for o in outlooks)
        estimate.discharge_limit_w = down.discharge_a * sum(o.discharge_v for o in outlooks)
    return estimate
