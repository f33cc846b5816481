"""The estimator: samples in, estimates out. The daemon and `replay` both run this."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Unpack

import numpy as np

from p2d_bms.backends import choice
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Compiled
from p2d_bms.backends.together import Finish, Together, side_by_side
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, SampleRefused
from p2d_bms.estimation.state import Design, Settings
from p2d_bms.limits.bounds import LimitKeywords
from p2d_bms.live import shapes, tables
from p2d_bms.live.blocks import Answers, Samples, objects, refused, rows_in_a_block, rows_of, sample_at
from p2d_bms.live.decoder import CELL_KEYS, Decoder
from p2d_bms.live.encoder import Encoder
from p2d_bms.live.records import DEFAULT_ID, Estimate, Sample, checked_sample
from p2d_bms.live.settings import checked_settings
from p2d_bms.live.stamps import Float32Stamps
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import Inside, inside
from p2d_bms.model.mesh import Mesh
from p2d_bms.model.step import rested
from p2d_bms.packing import from_named
from p2d_bms.progress import progress_bar
from p2d_bms.storage import states
from p2d_bms.storage.checkpoints import StateFolder
from p2d_bms.storage.states import Shape, Snapshot


class Estimator:
    """The P2D model of one cell or series string, corrected by its measurements.

    docs/reference/python.md describes the arguments, and names the methods that are public.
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
        parallel: int = 1,
        series: int | None = None,
        **limits: Unpack[LimitKeywords],
    ) -> None:
        self._cell = cell
        self._limits: dict[str, Any] = dict(limits)
        self._arguments = cell, soc, soc_std, ambient_c, heat_transfer, isothermal, open_loop, parallel
        settings = self._settings_for(series)
        self._has_limits = settings.bounds.horizon_s > 0
        self._limit_period_s = settings.bounds.limit_period_s
        self._design = Design(Equations(cell, mesh or Mesh()))
        self._program = estimator_program(self._design)
        self._shape, self._machine = Shape(series=settings.series), Machine(self.prepare(1), 1)
        self._encoder = self._encoder_for(self._shape)
        self._decoder = Decoder(self._machine.compiled.layout, self._has_limits, cell.metal)
        self._stamps = Float32Stamps()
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
        cell_balancing_a: Sequence[float | None] | None = None,
        current_for_s: float | None = None,
        cell_voltage_min_v: float | None = None,
        cell_voltage_max_v: float | None = None,
        cell_temperature_min_c: float | None = None,
        cell_temperature_max_c: float | None = None,
    ) -> Estimate:
        """Take a sample whose current has flowed since the last one. Raise `SampleRefused` if it can't be taken."""
        sample = checked_sample(
            time_s,
            current_a,
            voltage_v,
            temperature_c,
            ambient_c,
            epoch,
            cell_voltages_v,
            cell_temperatures_c,
            False,
            cell_balancing_a,
            current_for_s,
            cell_voltage_min_v,
            cell_voltage_max_v,
            cell_temperature_min_c,
            cell_temperature_max_c,
        )
        return self.take(sample)

    def run(
        self, table: Any, *, cell_keys: Collection[str] | None = None, progress: bool | None = None
    ) -> dict[str, np.ndarray]:
        """Do `step` for each row of a mapping or a DataFrame, and return an array for each key of an estimate.

        A refused row has NaN, and its kind under `refused`. A string's `cells` has only `cell_keys`, if they are given.
        If this raises or is interrupted, the estimator is as it was before. A long run shows its progress in a terminal
        or a notebook, unless `progress` says otherwise.
        """
        cell_keys = CELL_KEYS if cell_keys is None else [cell_keys] if isinstance(cell_keys, str) else list(cell_keys)
        if unknown := [key for key in cell_keys if key not in CELL_KEYS]:
            raise InputError(f"a cell has no key '{unknown[0]}'; cell_keys may hold {', '.join(CELL_KEYS)}")
        columns, before = tables.checked_columns(table), copy.copy(self)

        def answers() -> Iterator[Answers]:
            for block in tables.sample_blocks(columns):
                yield from [block] if isinstance(block, Answers) else self.take_block(block)
            # A block without rows gives the result its keys, even if no row was taken.
            yield self._take_rows({"time_s": np.empty(0), "current_a": np.empty(0)}, self._shape)

        try:
            with progress_bar(progress, "Estimating", rows := len(columns["time_s"]), "rows") as advance:
                return tables.as_table(answers(), rows, cell_keys, advance)
        except BaseException:
            vars(self).update(vars(before))
            raise

    def save(self, folder: str | os.PathLike[str], id: str = DEFAULT_ID) -> None:
        """Write a checkpoint, as the daemon's `--state` does. Other ids in the folder are kept."""
        if self.latest is None:
            raise InputError("there is nothing to save before the first sample")
        stream = {"state": states.store(self.snapshot()), "latest": self.latest.as_message(id, None)}
        with StateFolder(folder, self._cell) as state:
            try:
                streams = state.read(set_aside=True)
                if id in streams:
                    state.check(id, streams[id])
                state.write(streams | {id: stream})
            except OSError as error:
                raise InputError(f"cannot write a checkpoint in {folder}: {error.strerror}") from None

    def restore(self, folder: str | os.PathLike[str], id: str = DEFAULT_ID) -> None:
        """Carry on from a checkpoint that `save` or a daemon wrote. `latest` then says where it ends."""
        state = StateFolder(folder, self._cell)
        streams = state.read()
        if id not in streams:
            raise InputError(
                f"{folder} holds no state for id '{id}'" + f"; it has {', '.join(streams)}" * bool(streams)
            )
        state.check(id, streams[id])
        self.resume(streams[id])

    def snapshot(self) -> Snapshot:
        return Snapshot(self._machine.state.copy(), self._shape)

    def resume(self, stream: dict[str, Any]) -> None:
        configured, self._machine = self._shape, states.restore(stream["state"], self._design)
        self._shape = states.shape_of(stream["state"], self._machine)
        if configured.series > 1 and not self._shape.lists_cells:
            self._shape = self._shape._replace(series=configured.series)
        self._encoder = self._encoder_for(self._shape)
        self.latest = Estimate(
            **{key: x for key, x in stream["latest"].items() if key in Estimate.__dataclass_fields__}
        )

    def prepare(self, cells: int) -> Compiled:
        """Compile for a string of so many cells, unless that has been done."""
        return choice.compiled(self._program, cells)

    def take(self, sample: Sample, finish: Finish | None = None) -> Estimate:
        """Do what `step` does, for a checked sample. `finish` gives the result if a SIMD lane has computed it."""
        shape = shapes.after(self._shape, sample, self._has_had_voltage)
        machine, encoder = self._machine, self._encoder
        if shape is not self._shape:
            machine, encoder = self._machine_for(shape), self._encoder_for(shape)
        answer = finish() if finish else machine.run_packed(encoder.packed(sample))
        estimate = self._decoder.estimate(answer, sample, shape)  # a refused sample must not set the shape
        self._machine, self._encoder, self._shape, self.latest = machine, encoder, shape, estimate
        if coarse := self._stamps.check(estimate.time_s):
            estimate.events += coarse
        if sample.inside:
            estimate.inside = self.inside()
        return estimate

    def take_block(self, samples: Samples) -> Iterator[Answers]:
        """Do what `take` does for each row. A compiled call ends at a row that changes the shape or wants `inside`."""
        start = 0
        while start < len(samples["time_s"]):
            part = rows_of(samples, slice(start, start + rows_in_a_block(self._shape.cells)))
            try:
                shape = self.shape_for(sample_at(part, 0))
            except SampleRefused as refusal:
                count, answers = 1, refused(rows_of(part, slice(1)), refusal)
            else:
                count = shapes.rows_alike(shape, part) if shape is self._shape else 1
                if "inside" in part and part["inside"].any():
                    count = min(count, int(part["inside"].argmax()) + 1)
                answers = self._take_rows(rows_of(part, slice(count)), shape)
            yield answers
            start += count

    def _take_rows(self, samples: Samples, shape: Shape) -> Answers:
        machine, encoder = self._machine, self._encoder
        if shape is not self._shape:
            machine, encoder = self._machine_for(shape), self._encoder_for(shape)
        outputs = machine.run_rows(encoder.block(samples))
        _, is_taken, estimates, events = answers = self._decoder.answers(outputs, samples, shape)
        if not (rows := is_taken.nonzero()[0].tolist()):
            return answers
        for row, time_s in zip(rows, estimates["time_s"].tolist(), strict=True):
            if coarse := self._stamps.check(time_s):
                events[row] = events.get(row, ()) + coarse
        sample = sample_at(samples, rows[-1])
        estimate = self._decoder.estimate(outputs[rows[-1]], sample, shape)
        estimate.events = events.get(rows[-1], ())
        self._machine, self._encoder, self._shape, self.latest = machine, encoder, shape, estimate
        if sample.inside:
            estimate.inside = self.inside()
            estimates.columns["inside"] = objects([None] * (len(rows) - 1) + [estimate.inside])
        return answers

    def inside(self, cell: int | None = None) -> Inside:
        """Return the profiles within one cell of a string, by default its weakest."""
        model = self._design.model
        if cell is None:
            cell = (self.latest and self.latest.weakest_cell) or 0
        arrays = {name: x[cell] for name, x in self._machine.state.arrays("now.cells.model.").items()}
        return inside(model, from_named(rested(model, 0.0, 0.0), arrays))

    def measured_voltage(self, sample: Sample) -> float | None:
        """Return the reading of a sample just taken that its estimate's `voltage_v` predicted, if it has one."""
        _, lists_cells, series = self._shape
        volts = sample.voltage_v
        if lists_cells and (volts is None or sample.series == 1):
            volts = sum(sample.cell_voltages_v or [math.nan])
        elif volts is not None and sample.series and not lists_cells:
            volts *= series / sample.series
        return volts if volts is not None and math.isfinite(volts) else None

    def suits_a_lane(self, sample: Sample) -> bool:
        """Return whether the sample gains from a SIMD lane: it is a single cell's, on C, and refreshes the limits."""
        if self.latest is None or self._shape.cells > 1 or self.shape_for(sample) is not self._shape:
            return False
        is_late = sample.time_s - self.latest.time_s > 0.99 * self._limit_period_s
        return is_late and self._has_limits and self._machine.compiled.backend == "c"

    def shares_kernel_with(self, other: Estimator) -> bool:
        return self._program is other._program or self._program.key == other._program.key

    def prepare_lanes(self) -> Together | None:
        compiled = choice.in_lanes(side_by_side(self._program))
        return Together(compiled) if compiled else None

    def for_a_lane(self, sample: Sample) -> tuple[Machine, np.ndarray]:
        return self._machine, self._encoder.inputs(sample)

    def must_compile_for(self, sample: Sample) -> int | None:
        """Return the number of cells, if this sample would first need a kernel to be compiled for them."""
        cells = self.shape_for(sample).cells
        return cells if cells != self._shape.cells and not choice.ready(self._program, cells) else None

    def shape_for(self, sample: Sample) -> Shape:
        return shapes.after(self._shape, sample, self._has_had_voltage)

    def _has_had_voltage(self) -> bool:
        return bool(self._machine.state.arrays("now.cells.repeats.")["last_v"].any())

    def _settings_for(self, series: int | None) -> Settings:
        return checked_settings(*self._arguments, series, **self._limits)

    def _encoder_for(self, shape: Shape) -> Encoder:
        return Encoder(self._machine.compiled.layout, self._settings_for(shape.series), shape)

    def _machine_for(self, shape: Shape) -> Machine:
        """When a single cell or a sum turns out to be more cells, each starts with the state of the one or the mean."""
        if shape.cells == self._shape.cells:
            return self._machine
        string, old = Machine(self.prepare(shape.cells), shape.cells), self._machine.state.arrays()
        fields = string.compiled.layout.state
        string.state.load({x.name: old[x.name][:1] if x.per_cell else old[x.name] for x in fields})
        return string

    def __deepcopy__(self, memo: object = None) -> Estimator:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _machine=self._machine.copy(), _stamps=copy.copy(self._stamps))
        return other

    __copy__ = __deepcopy__
