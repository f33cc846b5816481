"""The estimator: samples in, estimates out. The daemon and `replay` both run this."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from p2d_bms.arrays import row
from p2d_bms.backends.kernel import Kernel, is_compiled, kernel
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, SampleRefused, number
from p2d_bms.estimation.state import Design, Settings
from p2d_bms.limits.bounds import bounds
from p2d_bms.live.answers import estimate_of
from p2d_bms.live.records import DEFAULT_ID, Estimate, Sample, checked_sample, epoch_number
from p2d_bms.live.stamps import Float32Stamps
from p2d_bms.live.surroundings import surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.inside import inside
from p2d_bms.model.mesh import Mesh
from p2d_bms.packing import flatten
from p2d_bms.storage import states
from p2d_bms.storage.checkpoints import StateFolder
from p2d_bms.storage.states import Snapshot

DEFAULT_SOC_STD = 0.02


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
        start = (0.5, math.nan)
        if soc is not None:
            start = number("soc", soc, 0, 1), number("soc_std", DEFAULT_SOC_STD if soc_std is None else soc_std, 0, 1)
        around = surroundings(cell, ambient_c, heat_transfer, isothermal)
        given = ambient_c is not None
        settings = Settings(*start, around.ambient_k, given, *around[1:], not open_loop, bounds(cell, limits))
        self._settings: list[float] = flatten(settings).tolist()
        self._has_limits = settings.bounds.horizon_s > 0
        self._design = Design(Equations(cell, mesh or Mesh()))
        single = self.prepare(1)
        self._held = Snapshot(single, 1, False, np.zeros(single.state.size))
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
        stream = {"state": states.store(self._held), "latest": self.latest.as_message(id, None)}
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

    def snapshot(self) -> Snapshot:
        return self._held

    def resume(self, stream: dict[str, Any]) -> None:
        self._held = states.restore(stream["state"], self._design)
        self.latest = Estimate(
            **{key: x for key, x in stream["latest"].items() if key in Estimate.__dataclass_fields__}
        )

    def prepare(self, cells: int) -> Kernel:
        """Compile for a string of so many cells, unless that has been done."""
        return kernel(self._design, cells)

    def take(self, sample: Sample) -> Estimate:
        """`step`, for the daemon."""
        held = self._sized_for(sample) if sample.cell_voltages_v or sample.cell_temperatures_c else self._held
        compiled, cells, is_string, state = held
        voltage_v, temperature_c, ambient_c = (math.nan if x is None else x for x in sample[2:5])
        spare = [math.nan] * (compiled.room - cells)
        voltages = sample.cell_voltages_v or [math.nan if is_string else voltage_v] * cells
        temperatures = sample.cell_temperatures_c or [temperature_c] * cells
        inputs = [*self._settings, cells, sample.time_s, epoch_number(sample.epoch), sample.current_a, ambient_c]
        state, answer = compiled.take([*inputs, *voltages, *spare, *temperatures, *spare], state)
        try:
            estimate = estimate_of(answer, sample, cells, is_string, self._has_limits)
        except SampleRefused:
            if held is self._held:  # a stamp that may be a new clock's is remembered, but a string's size is not
                self._held = Snapshot(compiled, cells, is_string, state)
            raise
        self._held, self.latest = Snapshot(compiled, cells, is_string, state), estimate
        estimate.events += self._stamps.check(sample.time_s)
        if sample.inside:
            models = self._held.track().cells.model
            estimate.inside = inside(self._design.model, row(models, estimate.weakest_cell or 0))
        return estimate

    def must_compile_for(self, sample: Sample) -> int | None:
        """The number of cells, if taking this sample would first have to `prepare` for them."""
        cells = self._string_size(sample)
        return cells if cells != self._held.cells and not is_compiled(self._design, cells) else None

    def _sized_for(self, sample: Sample) -> Snapshot:
        held, cells = self._held, self._string_size(sample)
        if cells == held.cells:
            return held if held.is_string else held._replace(is_string=True)
        return states.as_string(held, self.prepare(cells), cells)

    def _string_size(self, sample: Sample) -> int:
        """The first list sets it. Samples without voltages may have come before it."""
        held, sizes = self._held, {len(x) for x in (sample.cell_voltages_v, sample.cell_temperatures_c) if x}
        if len(sizes) > 1:
            raise SampleRefused("wrong_size", "cell_temperatures_c needs one value, or nil, for each cell voltage")
        cells = sizes.pop() if sizes else held.cells
        if cells != held.cells and (held.is_string or held.track().cells.voltmeter.last_v.any()):
            raise SampleRefused(
                "wrong_size", f"this id has {held.cells} cells, not {cells}; reset it, or use another id"
            )
        return cells
