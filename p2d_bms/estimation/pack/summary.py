"""A series string as a whole, from its cells. A single cell is a string of one."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, row, select
from p2d_bms.constants import HOUR
from p2d_bms.estimation.correct import Result
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.stream_state import Common, StringState
from p2d_bms.flags import Flag
from p2d_bms.limits.outlook import Limits, Outlook


class CellDeviation(NamedTuple):
    """How a cell differs from its string's median."""

    leak_a: Array
    excess_resistance: Array
    outlier_by: Array  # as `DeviationFilter.outlier_by`


class Modes(NamedTuple):
    """The degradation modes, and the use that has led to them. docs/reference/protocol.md describes each field."""

    lithium_loss: Array
    negative_loss: Array
    positive_loss: Array
    lithium_loss_std: Array
    negative_loss_std: Array
    positive_loss_std: Array
    cycles: Array


class CellEstimate(NamedTuple):
    result: Result
    energy_wh: Array
    limits: Limits
    announced: Array  # the flags that get an event
    deviation: CellDeviation
    anode_potential_std_v: Array
    modes: Modes

    def of_group(self, parallel: Array) -> CellEstimate:
        """Return the estimate for so many of these cells in parallel."""
        result, limits = self.result, self.limits
        return self._replace(
            result=result._replace(
                current_offset_a=parallel * result.current_offset_a, capacity_ah=parallel * result.capacity_ah
            ),
            energy_wh=parallel * self.energy_wh,
            limits=Limits._make([*(parallel * amount for amount in limits[:4]), *limits[4:]]),
            deviation=self.deviation._replace(leak_a=parallel * self.deviation.leak_a),
        )


class Summary(NamedTuple):
    whole: CellEstimate
    time_to_empty_s: Array  # NaN for the end that the recent load is not heading for
    time_to_full_s: Array
    weakest_cell: Array
    hottest_cell: Array
    imbalance: Array


def summarise(cells: CellEstimate, counts: Array, state: StringState, design: Design) -> Summary:
    """The string is empty as soon as any cell is, and full as soon as any cell is.

    `counts` says how many of the string's cells each modelled one stands for in a sum.
    """
    outlooks, common = state.outlooks, state.common

    def of_any(flags: Array) -> Array:
        bit = 1 << jnp.arange(len(Flag), dtype=jnp.int32)
        return (bit * (flags.astype(jnp.int32) & bit[:, None] != 0).any(axis=1)).sum()

    each = cells.result
    held_ah, room_ah = each.soc * each.capacity_ah, (1 - each.soc) * each.capacity_ah
    weakest, hottest, oldest = (x.argmin() for x in (held_ah, -each.temperature_max_c, each.soh))
    span_ah = jnp.maximum(held_ah.min() + room_ah.min(), 1e-3 * each.capacity_ah.min())
    soc = jnp.clip(held_ah.min() / span_ah, each.soc.min(), jnp.maximum(each.soc.max(), 1.0))
    # A cell that is not the weakest, but might be, makes the string's SOC as uncertain as its own.
    spread_ah = 3 * each.soc_std * each.capacity_ah
    below_ah, above_ah = ((ah.min() - jnp.min(ah - spread_ah)) / 3 for ah in (held_ah, room_ah))
    usable_ah = jnp.min(outlooks.usable_ah(each.soc, each.capacity_ah))
    result = Result(
        voltage_v=(counts * each.voltage_v).sum(),
        soc=soc,
        soc_std=jnp.minimum((below_ah + jnp.clip(soc, 0, 1) * (above_ah - below_ah)) / span_ah, 0.5),
        temperature_c=(counts * each.temperature_c).sum() / counts.sum(),
        temperature_max_c=each.temperature_max_c.max(),
        anode_potential_v=each.anode_potential_v.min(),
        current_offset_a=each.current_offset_a[0],
        heat_transfer_w_m2k=each.heat_transfer_w_m2k.mean(),
        resistance_growth=each.resistance_growth.max(),
        capacity_ah=span_ah,
        soh=each.soh[oldest],
        soh_std=each.soh_std[oldest],
        flags=of_any(each.flags),
    )
    result = select(counts.sum() == 1, row(each, 0), result)  # so that a single cell's has no rounding
    up, down = (row(cells.limits, x.argmin()) for x in (cells.limits.charge_a, cells.limits.discharge_a))
    limits = Limits(
        charge_a=up.charge_a,
        discharge_a=down.discharge_a,
        charge_w=up.charge_a * (counts * outlooks.charging_v(up.charge_a)).sum(),
        discharge_w=down.discharge_a * (counts * outlooks.discharge_v).sum(),
        charge_by=up.charge_by,
        discharge_by=down.discharge_by,
    )
    largest = CellDeviation(*(x.max() for x in cells.deviation))
    # The string's anode potential is the lowest cell's. Two of its deviations reach as low as two of any cell's do.
    anode_std_v = (result.anode_potential_v - jnp.min(each.anode_potential_v - 2 * cells.anode_potential_std_v)) / 2
    energy_wh = usable_ah * (counts * outlooks.mean_v).sum()
    return Summary(
        whole=CellEstimate(
            result, energy_wh, limits, of_any(cells.announced), largest, anode_std_v, row(cells.modes, oldest)
        ),
        time_to_empty_s=_time_to_empty_s(usable_ah, common, design),
        time_to_full_s=_time_to_full_s(room_ah.min(), outlooks, common, design),
        weakest_cell=weakest,
        hottest_cell=hottest,
        imbalance=each.soc.max() - each.soc.min(),
    )


def _time_to_empty_s(usable_ah: Array, common: Common, design: Design) -> Array:
    """A drive's long mean is the better guide, but it is slow to follow a load that has risen."""
    drawn_a = jnp.maximum(
        common.load.discharge(design.idle_a).drawn_a, -design.tuning.latest_load_share * common.load_a
    )
    return jnp.where(common.load_a < -design.idle_a, usable_ah * HOUR / drawn_a, jnp.nan)


def _time_to_full_s(room_ah: Array, outlooks: Outlook, common: Common, design: Design) -> Array:
    """Until the model has been run for a charger of about this current, the time is that at constant current."""
    charger_a = common.charger_a(design)
    is_known = outlooks.is_for_charger(charger_a, 2 * design.tuning.charger_change).all()
    seconds = jnp.where(is_known, outlooks.to_full_s.min(), jnp.maximum(room_ah, 0.0) * HOUR / charger_a)
    return jnp.where(charger_a > 0, seconds, jnp.nan)
