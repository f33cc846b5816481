"""The estimator: samples in, estimates out. The daemon and `replay` both run this."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from p2d_bms import flags
from p2d_bms.cells.cell import Cell
from p2d_bms.compiled import flatten
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.errors import InputError, SampleRefused, number
from p2d_bms.estimation.clock import Clock, Tick, tick
from p2d_bms.estimation.events import announce
from p2d_bms.estimation.kernel import kernel
from p2d_bms.estimation.update import UNKNOWN_SOC_STD, CellFilter, Result
from p2d_bms.flags import Flag
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import inside
from p2d_bms.model.mesh import Mesh
from p2d_bms.records import Estimate, Event, Sample, checked_sample
from p2d_bms.surroundings import TEMPERATURE_RANGE_C, surroundings

DEFAULT_SOC_STD = 0.02
MAX_C_RATE = 100


class _Past(NamedTuple):
    """All that the samples so far have left behind. It is replaced whole, never changed."""

    clock: Clock
    ambient_k: float
    ambient_known: bool
    flags_seen: dict[str, float]
    lasting: np.ndarray | None = None  # the kernel's; None before the first sample
    before_leap: Any = None  # the `_Past` to go back to, should the last time stamp prove wrong


class Estimator:
    """The P2D model of one cell, corrected by its measurements. docs/python.md describes the arguments."""

    def __init__(
        self,
        cell: Cell,
        soc: float | None = None,
        mesh: Mesh | None = None,
        *,
        soc_std: float | None = None,
        ambient_c: float | None = None,
        heat_transfer: float | None = None,
        isothermal: bool = False,
        open_loop: bool = False,
    ) -> None:
        if soc is None and soc_std is not None:
            raise InputError("soc_std is the uncertainty of a starting soc; give that too")
        self._cell = cell
        self._soc = None if soc is None else number("soc", soc, 0, 1)
        self._soc_std = (
            None if soc is None else number("soc_std", DEFAULT_SOC_STD if soc_std is None else soc_std, 0, 1)
        )
        around = surroundings(cell, ambient_c, heat_transfer, isothermal)
        self._isothermal = around.isothermal
        self._settings = [around.heat_transfer, float(around.isothermal), float(not open_loop)]
        self._filter = CellFilter(Equations(cell, mesh or Mesh()))
        self._kernel = kernel(self._filter, 1, 1)
        self._past = _Past(Clock(), around.ambient_k, ambient_c is not None, {})

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float | None = None,
        temperature_c: float | None = None,
        ambient_c: float | None = None,
        *,
        epoch: int | str | None = None,
    ) -> Estimate:
        """Take a sample whose current has flowed since the last one. Raise `SampleRefused` if it can't be taken."""
        return self.take(checked_sample(time_s, current_a, voltage_v, temperature_c, ambient_c, epoch))

    def take(self, sample: Sample) -> Estimate:
        """`step`, for the daemon and `replay`."""
        if abs(sample.current_a) > MAX_C_RATE * self._cell.nominal_capacity_ah:
            raise SampleRefused(
                "absurd_current",
                f"{sample.current_a:g} A is over {MAX_C_RATE}C for this cell; is the current in mA, or a whole pack's?",
            )
        past, events = self._undo_wrong_leap(sample) if self._past.before_leap else (self._past, ())
        when = tick(past.clock, sample, self._cell.nominal_capacity_ah)
        if when.refusal:
            self._past = past._replace(clock=when.clock)
            raise when.refusal

        ambient_k, ambient_known, raised = past.ambient_k, past.ambient_known, when.flag
        if sample.ambient_c is not None:
            if _plausible(sample.ambient_c):
                ambient_k, ambient_known = sample.ambient_c + ZERO_CELSIUS, True
            else:
                raised |= Flag.AMBIENT_IMPLAUSIBLE
        readings = [_or_nan(sample.voltage_v), _or_nan(sample.temperature_c)]
        lasting = past.lasting
        if lasting is None:
            lasting, ambient_k = self._start(sample, readings, ambient_k, ambient_known)
        around = [ambient_k, ambient_known, *self._settings]
        if when.flag:
            for row in self._unmeasured(past.clock, when, sample):
                lasting, _ = self._kernel(lasting, 1, [[*row, *around, math.nan, math.nan]])
        lasting, results = self._kernel(lasting, 1, [[when.dt, sample.current_a, 0.0, *around, *readings]])

        *values, bits = results.tolist()
        if not math.isfinite(sum(values)):
            raise SampleRefused("no_solution", "the model has no finite state after this sample")
        raised, seen = raised | int(bits), past.flags_seen
        if raised:
            announced, seen = announce(raised, seen, sample)
            events += announced
        before = past._replace(before_leap=None) if when.leap else None
        self._past = _Past(when.clock, ambient_k, ambient_known, seen, lasting, before)
        estimate = Estimate(sample.time_s, sample.current_a, *values, list(flags.names(raised)), None, events)  # type: ignore[call-arg]
        if sample.inside:
            estimate.inside = inside(self._filter.model, self._kernel.state_packing.unpack(lasting[1:]).model)
        return estimate

    def _undo_wrong_leap(self, sample: Sample) -> tuple[_Past, tuple[Event, ...]]:
        """A stream that carries on from before its last leap shows that the leap was a wrong time stamp."""
        past, before = self._past, self._past.before_leap
        if sample.epoch not in (None, past.clock.epoch):
            return past, ()
        assert past.clock.time_s is not None
        if not before.clock.time_s < sample.time_s < (before.clock.time_s + past.clock.time_s) / 2:
            return past, ()
        message = f"the sample stamped {past.clock.time_s:.15g} was ahead of its stream, and has been undone"
        return before, (Event("future", message),)

    def _unmeasured(self, clock: Clock, when: Tick, sample: Sample) -> list[tuple[float, float, float]]:
        """The dt, current and hidden SOC of each step that must come before the sample's own."""
        steps = [(dt, current_a, 0.0) for dt, current_a in when.missed]
        if when.silence_s:
            rate = max(abs(clock.current_a), abs(sample.current_a)) / self._cell.capacity_ah
            steps.insert(0, (when.silence_s, 0.0, min(max(rate, 0.2) / 2 * when.silence_s / HOUR, UNKNOWN_SOC_STD)))
        return steps

    def _start(self, sample: Sample, readings: list[float], ambient_k: float, known: bool) -> tuple[np.ndarray, float]:
        """The state before the first sample, and the ambient: the first temperature, if no other is known."""
        measured = _plausible(readings[1]) and not self._isothermal
        kelvin = readings[1] + ZERO_CELSIUS if measured else ambient_k
        ambient_k = ambient_k if known else kelvin

        def rested_at(soc: float) -> np.ndarray:
            return flatten((0.0, self._filter.start(soc, self._soc_std, kelvin, measured, known)))

        if self._soc is not None:
            return rested_at(self._soc), ambient_k
        # The polarisation that is taken off the first voltage depends on the SOC that is sought.
        row = [0.0, sample.current_a, 0.0, ambient_k, known, *self._settings, *readings]
        found = Result(*self._kernel(rested_at(0.5), 1, [row])[1]).soc
        return rested_at(min(max(found, 0.0), 1.0)), ambient_k


def _plausible(celsius: float) -> bool:
    return TEMPERATURE_RANGE_C[0] <= celsius <= TEMPERATURE_RANGE_C[1]


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value
