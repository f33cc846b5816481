"""From the kernel's results to an estimate: the look ahead when it is due, flags, events and energy."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.estimation.kernel import RESULTS
from p2d_bms.estimation.strings import string_estimate
from p2d_bms.estimation.update import CellFilter, Result
from p2d_bms.flags import Flag
from p2d_bms.limits.bounds import Bounds
from p2d_bms.limits.lookahead import CHARGE, DISCHARGE, TO_CUT_OFF, Request, lookahead
from p2d_bms.limits.outlook import FALLBACK, Outlook, times
from p2d_bms.live import events
from p2d_bms.live.records import Estimate, Event, Sample
from p2d_bms.live.surroundings import Surroundings
from p2d_bms.storage.states import Past

_GENTLE_C_RATE = 0.1  # energy is reckoned at no less than this load
_SOC, _CAPACITY = Result._fields.index("soc"), Result._fields.index("capacity_ah")


class Publisher:
    def __init__(self, cell_filter: CellFilter, bounds: Bounds, around: Surroundings) -> None:
        self._ask = lookahead(cell_filter)
        self._bounds, self._around = bounds, around
        self._limits = bounds.horizon_s > 0
        self._capacity_ah = cell_filter.model.cell.capacity_ah

    def look_ahead(self, past: Past, results: np.ndarray, ambient_k: float, limits: bool, energy: bool) -> None:
        jobs = CHARGE if limits else TO_CUT_OFF, TO_CUT_OFF if energy else DISCHARGE
        load_a = max(-past.load_a, _GENTLE_C_RATE * self._capacity_ah)
        states, outlooks = past.cell_states(), []
        for outlook, state, row in zip(past.outlooks, states, results.reshape(-1, RESULTS).tolist(), strict=True):
            result = Result(*row)
            guesses = outlook.charge_a, outlook.discharge_a
            request = Request(*jobs, *guesses, load_a, result.soc_std, ambient_k, *self._around[1:])
            answers = self._ask(request, self._bounds, state)
            if limits:
                outlook = outlook.with_limits(answers, self._bounds.fallback_current_a)
            if energy:
                outlook = outlook.with_energy(answers, result.soc, result.capacity_ah)
            outlooks.append(outlook)
        past.outlooks = tuple(outlooks)

    def estimate(self, past: Past, sample: Sample, results: np.ndarray, common_flags: int, load_a: float) -> Estimate:
        if past.is_string:
            table = results.reshape(-1, RESULTS)
            raised = (table[:, -1].astype(int) | common_flags).tolist()
            outlooks, raised, told = self._judge(past, sample, raised)
            estimate = string_estimate(sample, table, raised, outlooks, load_a, self._limits)
            estimate.events = told
            return estimate

        values: list[Any] = results.tolist()
        bits, outlook, told = int(values.pop()) | common_flags, past.outlooks[0], ()
        if bits or past.seen or self._limits:
            (outlook,), (bits,), told = self._judge(past, sample, [bits])
        soc, capacity_ah = values[_SOC], values[_CAPACITY]
        left_ah = max(soc - outlook.empty_soc, 0.0) * capacity_ah
        values += left_ah * outlook.mean_v, *times(left_ah, (1 - soc) * capacity_ah, load_a, capacity_ah)
        values += list(flags.names(bits)), told
        if self._limits:
            values += outlook.limits()
        return Estimate(sample.time_s, sample.current_a, *values)

    def _judge(
        self, past: Past, sample: Sample, raised: list[int]
    ) -> tuple[list[Outlook], list[int], tuple[Event, ...]]:
        """Each cell's outlook and flags as they are to be published, and the events."""
        outlooks = list(past.outlooks)
        if self._limits:
            for cell, outlook in enumerate(outlooks):
                if raised[cell] & flags.UNTRUSTED:
                    outlooks[cell] = outlook = outlook.distrusted(self._bounds.fallback_current_a)
                if FALLBACK in (outlook.charge_by, outlook.discharge_by):
                    raised[cell] |= int(Flag.LIMITS_FALLBACK)
        if not (past.seen or any(raised)):
            return outlooks, raised, ()
        risen, seen = {}, {}
        for cell, bits in enumerate(raised):
            if bits or cell in past.seen:
                raised[cell], risen[cell], seen[cell] = events.follow(bits, past.seen.get(cell, {}), sample.time_s)
        past.seen = {cell: when for cell, when in seen.items() if when}
        return outlooks, raised, events.announce(risen, sample) if any(risen.values()) else ()
