"""The estimator: samples in, estimates out. The daemon and `replay` both run this."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.backends.xla import flatten
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.errors import InputError, SampleRefused, number
from p2d_bms.estimation.clock import Tick, tick
from p2d_bms.estimation.kernel import RESULTS, Advance, kernel
from p2d_bms.estimation.publisher import Publisher
from p2d_bms.estimation.update import DISTRUSTED_SOC_STD, UNKNOWN_SOC_STD, CellFilter, Result
from p2d_bms.flags import Flag
from p2d_bms.limits.bounds import bounds
from p2d_bms.limits.outlook import Outlook
from p2d_bms.live.records import DEFAULT_ID, Estimate, Event, Sample, checked_sample
from p2d_bms.live.surroundings import TEMPERATURE_RANGE_C, surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import inside
from p2d_bms.model.mesh import Mesh
from p2d_bms.storage import states as stored_form
from p2d_bms.storage.checkpoints import StateFolder
from p2d_bms.storage.states import Past, packing_of

DEFAULT_SOC_STD = 0.02
MAX_C_RATE = 100
_LOAD_S = 120.0  # over which the recent load is averaged
_ENERGY_PERIOD_S = 60.0


class _Admitted(NamedTuple):
    """A sample that the clock has taken, and that waits for the kernel."""

    sample: Sample
    row: list[float]
    flags: int
    load_a: float
    limits_due: bool
    energy_due: bool


class Estimator:
    """The P2D model of one cell or series string, corrected by its measurements.

    docs/python.md describes the arguments, and names the methods that are public.
    """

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
        **limits: float | None,
    ) -> None:
        if soc is None and soc_std is not None:
            raise InputError("soc_std is the uncertainty of a starting soc; give that too")
        self._cell = cell
        self._soc = None if soc is None else number("soc", soc, 0, 1)
        self._soc_std = (
            None if soc is None else number("soc_std", DEFAULT_SOC_STD if soc_std is None else soc_std, 0, 1)
        )
        self._around = surroundings(cell, ambient_c, heat_transfer, isothermal)
        self._ambient_given = ambient_c is not None
        self._bounds = b = bounds(cell, limits)
        warn_beyond = b.voltage_min_v, b.voltage_max_v, b.temperature_min_c, b.temperature_max_c
        self._settings = (*self._around[1:], not open_loop, *warn_beyond)
        self._filter = CellFilter(Equations(cell, mesh or Mesh()))
        self._publisher = Publisher(self._filter, b, self._around)
        self._past = Past()
        self._advance = self.prepare(1)
        self.latest: Estimate | None = None

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float | None = None,
        temperature_c: float | None = None,
        ambient_c: float | None = None,
        *,
        cell_voltages_v: Sequence[float | None] | None = None,
        cell_temperatures_c: Sequence[float | None] | None = None,
        epoch: int | str | None = None,
    ) -> Estimate:
        """Take a sample whose current has flowed since the last one. Raise `SampleRefused` if it can't be taken."""
        return self.take(
            checked_sample(
                time_s, current_a, voltage_v, temperature_c, ambient_c, epoch, cell_voltages_v, cell_temperatures_c
            )
        )

    def save(self, folder: str | os.PathLike[str], id: str = DEFAULT_ID) -> None:
        """Write a checkpoint, as the daemon's `--state` does. Other ids in the folder are kept."""
        if self.latest is None:
            raise InputError("there is nothing to save before the first sample")
        stream = {"state": self.stored(self.snapshot()), "latest": self.latest.as_message(id, None)}
        with StateFolder(folder, self._cell) as state:
            try:
                state.write(state.read(set_aside=True) | {id: stream})
            except OSError as error:
                raise InputError(f"cannot write a checkpoint in {folder}: {error.strerror}") from None

    def restore(self, folder: str | os.PathLike[str], id: str = DEFAULT_ID) -> None:
        """Carry on from a checkpoint that `save` or a daemon wrote. `latest` then says where it ends."""
        streams = StateFolder(folder, self._cell).read()
        if id not in streams:
            raise InputError(
                f"{folder} holds no state for id '{id}'" + f"; it has {', '.join(streams)}" * bool(streams)
            )
        self.resume(streams[id])

    def snapshot(self) -> Past:
        return self._past.snapshot()

    def stored(self, snapshot: Past) -> dict[str, Any]:
        """A snapshot in plain values. Any thread may call this."""
        return stored_form.store(snapshot, self._filter)

    def resume(self, stream: dict[str, Any]) -> None:
        self._past = stored_form.restore(stream["state"], self._filter)
        self._advance = self.prepare(len(self._past.outlooks))
        self.latest = Estimate(
            **{key: x for key, x in stream["latest"].items() if key in Estimate.__dataclass_fields__}
        )

    def prepare(self, cells: int) -> Advance:
        """Compile for a string of so many cells, unless that has been done."""
        return kernel(self._filter, cells).bind(self._settings, cells)

    def take(self, sample: Sample) -> Estimate:
        """`step`, for the daemon."""
        self._check(sample)
        past = self._past
        undone: tuple[Event, ...] = ()
        if past.before_leap and _undoes_leap(past, sample):
            message = f"the sample stamped {past.clock.time_s:.15g} was ahead of its stream, and has been undone"
            past, undone = past.before_leap.snapshot(), (Event("future", message),)
        when = tick(past.clock, sample, self._cell.nominal_capacity_ah)
        if when.refusal:
            self._past.clock = self._past.clock._replace(strays=when.clock.strays)
            raise when.refusal
        if when.leap or past.before_leap:
            past.before_leap = None
            past.before_leap = past.snapshot() if when.leap else None
        self._past = past
        if past.lasting is None or ((sample.cell_voltages_v or sample.cell_temperatures_c) and not past.is_string):
            self._start(sample)
        if when.flag:
            self._catch_up(when, sample)

        admitted = self._admit(when, sample)
        assert past.lasting is not None
        lasting, results = self._advance(past.lasting, 1, admitted.row)
        if not math.isfinite(results.dot(results)):
            lasting, results = self._without_failed_cells(lasting, results)
        past.lasting, past.results = lasting, results
        estimate = self._publish(admitted, results)
        if undone:
            estimate.events = undone + estimate.events
        return estimate

    def take_all(self, samples: Iterable[Sample]) -> Iterator[tuple[Sample, Estimate | SampleRefused]]:
        """`take` for each sample. Runs of ordinary ones go through the kernel in one call."""
        batch: list[_Admitted] = []
        before, room = self._past, 0
        for sample in samples:
            if (when := self._ordinary_tick(sample)) is not None:
                if not batch:
                    before, room = self.snapshot(), kernel(self._filter, len(self._past.outlooks), True).samples
                batch.append(self._admit(when, sample))
                if not (len(batch) == room or sample.inside or batch[-1].energy_due or batch[-1].limits_due):
                    continue
            yield from self._take_batch(batch, before)
            batch = []
            if when is None:
                yield sample, self._try(sample)
        yield from self._take_batch(batch, before)

    def _try(self, sample: Sample) -> Estimate | SampleRefused:
        try:
            return self.take(sample)
        except SampleRefused as refusal:
            return refusal

    def _ordinary_tick(self, sample: Sample) -> Tick | None:
        past, period_s = self._past, self._bounds.limit_period_s
        if past.lasting is None or past.before_leap or past.is_string != bool(sample.cell_voltages_v):
            return None
        try:
            self._check(sample)
        except SampleRefused:
            return None
        when = tick(past.clock, sample, self._cell.nominal_capacity_ah)
        alone = self._bounds.horizon_s > 0 and when.dt >= period_s / 2  # a look ahead ends every batch
        return None if alone or when.refusal or when.flag or when.leap else when

    def _take_batch(self, batch: list[_Admitted], before: Past) -> Iterator[tuple[Sample, Estimate | SampleRefused]]:
        if not batch:
            return
        past, cells = self._past, len(self._past.outlooks)
        assert past.lasting is not None
        advance = kernel(self._filter, cells, True).bind(self._settings, cells)
        lasting, results = advance(past.lasting, len(batch), [x for admitted in batch for x in admitted.row])
        if not np.isfinite(results).all():
            self._past = before
            yield from ((admitted.sample, self._try(admitted.sample)) for admitted in batch)
            return
        past.lasting = lasting
        for admitted, past.results in zip(batch, results.reshape(len(batch), -1), strict=True):
            yield admitted.sample, self._publish(admitted, past.results)

    def _check(self, sample: Sample) -> None:
        if abs(sample.current_a) > MAX_C_RATE * self._cell.nominal_capacity_ah:
            raise SampleRefused(
                "absurd_current",
                f"{sample.current_a:g} A is over {MAX_C_RATE}C for this cell; is the current in mA, or a whole pack's?",
            )
        if sample.cell_voltages_v or sample.cell_temperatures_c:
            sizes = {len(x) for x in (sample.cell_voltages_v, sample.cell_temperatures_c) if x}
            if len(sizes) > 1:
                raise SampleRefused("wrong_size", "cell_temperatures_c needs one value, or nil, for each cell voltage")
            if self._past.lasting is not None and sizes != {len(self._past.outlooks)} and not self._could_be_a_string():
                message = (
                    f"this id has {len(self._past.outlooks)} cells, not {sizes.pop()}; reset it, or use another id"
                )
                raise SampleRefused("wrong_size", message)

    def _could_be_a_string(self) -> bool:
        """Its first samples may have come without the cells' readings."""
        past = self._past
        return not past.is_string and packing_of(self._filter).unpack(past.cell_states()[0]).watch.measured == 0

    def _ambient(self) -> tuple[float, bool]:
        """In kelvin, and whether it is known or only assumed."""
        past = self._past
        if past.ambient_k is None or (self._ambient_given and not past.ambient_measured):
            return self._around.ambient_k, self._ambient_given
        return past.ambient_k, past.ambient_measured

    def _take_ambient(self, sample: Sample) -> int:
        """Return the flag that it raises, if any."""
        assert sample.ambient_c is not None
        if not _plausible(sample.ambient_c):
            return int(Flag.AMBIENT_IMPLAUSIBLE)
        self._past.ambient_k, self._past.ambient_measured = sample.ambient_c + ZERO_CELSIUS, True
        return 0

    def _readings(self, sample: Sample) -> list[float]:
        """Each cell's voltage and temperature."""
        temperature_c = math.nan if sample.temperature_c is None else sample.temperature_c
        if not self._past.is_string:
            return [math.nan if sample.voltage_v is None else sample.voltage_v, temperature_c]
        readings = [math.nan, temperature_c] * len(self._past.outlooks)
        if sample.cell_voltages_v:
            readings[::2] = sample.cell_voltages_v
        if sample.cell_temperatures_c:
            readings[1::2] = sample.cell_temperatures_c
        return readings

    def _admit(self, when: Tick, sample: Sample) -> _Admitted:
        past, time_s = self._past, sample.time_s
        raised = when.flag if sample.ambient_c is None else when.flag | self._take_ambient(sample)
        past.clock = when.clock
        past.load_a += (sample.current_a - past.load_a) * when.dt / (when.dt + _LOAD_S)
        if energy_due := past.energy_at is None or time_s - past.energy_at >= _ENERGY_PERIOD_S:
            past.energy_at = time_s
        if limits_due := self._bounds.horizon_s > 0 and (
            past.limits_at is None or time_s - past.limits_at >= self._bounds.limit_period_s * (1 - 1e-4)
        ):
            past.limits_at = time_s
        row = [when.dt, sample.current_a, 0.0, *self._ambient(), *self._readings(sample)]
        return _Admitted(sample, row, raised, past.load_a, limits_due, energy_due)

    def _publish(self, admitted: _Admitted, results: np.ndarray) -> Estimate:
        past, (sample, _, raised, load_a, limits_due, energy_due) = self._past, admitted
        if limits_due or energy_due:
            self._publisher.look_ahead(past, results, self._ambient()[0], limits_due, energy_due)
        self.latest = estimate = self._publisher.estimate(past, sample, results, raised, load_a)
        if sample.inside:
            state = past.cell_states()[estimate.weakest_cell or 0]
            estimate.inside = inside(self._filter.model, packing_of(self._filter).unpack(state).model)
        return estimate

    def _catch_up(self, when: Tick, sample: Sample) -> None:
        """The steps that come before the sample's own: a silence, and the strays that proved to be a new clock."""
        past, steps = self._past, [(dt, current_a, 0.0) for dt, current_a in when.missed]
        if when.silence_s:
            rate = max(abs(past.clock.current_a), abs(sample.current_a)) / self._cell.capacity_ah
            steps.insert(0, (when.silence_s, 0.0, min(max(rate, 0.2) / 2 * when.silence_s / HOUR, UNKNOWN_SOC_STD)))
            past.load_a *= _LOAD_S / (when.silence_s + _LOAD_S)
        assert past.lasting is not None
        for step in steps:
            lasting, results = self._advance(
                past.lasting, 1, [*step, *self._ambient(), *[math.nan] * 2 * len(past.outlooks)]
            )
            past.lasting = self._without_failed_cells(lasting, results)[0]
        past.limits_at = past.energy_at = None

    def _start(self, sample: Sample) -> None:
        """Set the state before the first sample, or before the first that shows a string."""
        past, lists = self._past, sample.cell_voltages_v or sample.cell_temperatures_c
        cells = len(lists or [0])
        self._advance = self.prepare(cells)
        past.is_string, past.outlooks, past.results = bool(lists), (Outlook(),) * cells, None
        past.limits_at = past.energy_at = past.before_leap = None
        if past.lasting is not None:
            past.lasting = np.append(past.lasting[0], np.tile(past.lasting[1:], cells))
            return
        if sample.ambient_c is not None:
            self._take_ambient(sample)
        readings = self._readings(sample)
        kelvins = [c + ZERO_CELSIUS if _plausible(c) and not self._around.isothermal else None for c in readings[1::2]]
        if (measured := [k for k in kelvins if k]) and not past.ambient_measured:
            past.ambient_k = sum(measured) / len(measured)
        ambient_k, known = self._ambient()
        offset_k = self._filter.thermometer_offset(ambient_k, self._around.heat_transfer)

        def rested_at(socs: Iterable[float]) -> np.ndarray:
            starts = zip(socs, kelvins, strict=True)
            return flatten(
                (
                    0.0,
                    [self._filter.start(s, self._soc_std, k or ambient_k, bool(k), known, offset_k) for s, k in starts],
                )
            )

        past.lasting = rested_at([0.5 if self._soc is None else self._soc] * cells)
        if self._soc is None:
            # The polarisation that is taken off the first voltage depends on the SOC that is sought.
            _, results = self._advance(past.lasting, 1, [0.0, sample.current_a, 0.0, ambient_k, known, *readings])
            past.lasting = rested_at(np.nan_to_num(Result(*results.reshape(cells, -1).T).soc, nan=0.5).clip(0, 1))

    def _without_failed_cells(self, lasting: np.ndarray, results: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A cell whose step has no finite result keeps its state and its last values, and is flagged."""
        past, table = self._past, results.reshape(-1, RESULTS).copy()
        failed = ~np.isfinite(table).all(axis=1)
        if past.results is None and failed.any():
            raise SampleRefused("no_solution", "the model has no finite state after this sample")
        states = lasting[1:].reshape(len(table), -1).copy()
        for cell in np.flatnonzero(failed):
            assert past.results is not None
            states[cell] = past.cell_states()[cell]
            last = Result(*past.results.reshape(table.shape)[cell])
            table[cell] = last._replace(soc_std=DISTRUSTED_SOC_STD, flags=float(Flag.SOLVER_FAILED))
        return np.append(lasting[0], states), table.ravel()


def _plausible(celsius: float) -> bool:
    return TEMPERATURE_RANGE_C[0] <= celsius <= TEMPERATURE_RANGE_C[1]


def _undoes_leap(past: Past, sample: Sample) -> bool:
    """A stream that carries on from before its last leap shows that the leap was a wrong time stamp."""
    assert past.before_leap is not None
    before_s, after_s = past.before_leap.clock.time_s, past.clock.time_s
    assert before_s is not None and after_s is not None
    return sample.epoch in (None, past.clock.epoch) and before_s < sample.time_s < (before_s + after_s) / 2
