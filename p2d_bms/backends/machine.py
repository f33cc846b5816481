"""A compiled program with a state of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from p2d_bms.backends.program import Compiled, Field, aligned_zeros, count


class State:
    """The common numbers end to end, and the cells' as (block, number, lane). At first all are zero."""

    def __init__(self, fields: list[Field], cells: int, lanes: int) -> None:
        self._fields, self.cells = fields, cells
        self.common = aligned_zeros((count(fields, False),))
        self.blocks = aligned_zeros((-(-cells // lanes), count(fields, True), lanes))

    def copy(self) -> State:
        other = State(self._fields, self.cells, self.blocks.shape[-1])
        other.common[...], other.blocks[...] = self.common, self.blocks
        return other

    def _spans(self) -> Iterator[tuple[Field, slice]]:
        ends = [0, 0]
        for field in self._fields:
            start = ends[field.per_cell]
            ends[field.per_cell] += math.prod(field.shape)
            yield field, slice(start, ends[field.per_cell])

    def arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        """Copy the arrays whose names have this prefix, and name them without it. A cell's has a row for each cell."""
        return {
            field.name.removeprefix(prefix): (
                self.blocks[:, span].transpose(0, 2, 1).reshape(-1, *field.shape)[: self.cells]
                if field.per_cell
                else self.common[span].reshape(field.shape)
            ).copy()
            for field, span in self._spans()
            if field.name.startswith(prefix)
        }

    def load(self, arrays: Mapping[str, Any]) -> None:
        """Set these arrays, each broadcast to its field's shape. Fields that are left out stay as they are."""
        blocks, _, lanes = self.blocks.shape
        for field, span in self._spans():
            if field.name in arrays and field.per_cell:
                rows = np.zeros((blocks * lanes, *field.shape))
                rows[: self.cells] = arrays[field.name]
                self.blocks[:, span] = rows.reshape(blocks, lanes, -1).transpose(0, 2, 1)
            elif field.name in arrays:
                self.common[span].reshape(field.shape)[...] = arrays[field.name]


class Machine:
    def __init__(self, compiled: Compiled, cells: int, state: State | None = None, in_thread: bool = False) -> None:
        """With `in_thread`, other threads run while this machine does."""
        layout, self.compiled = compiled.layout, compiled
        self.state = state or State(layout.state, cells, compiled.lanes)
        self._inputs, self._outputs = (
            np.zeros(count(fields, False) + cells * count(fields, True)) for fields in (layout.inputs, layout.outputs)
        )
        self._input_bytes = self._inputs.view(np.uint8).data
        self._call, self._call_for_rows = compiled.bind(
            (self.state.common, self.state.blocks), self._inputs, self._outputs, cells, in_thread
        )

    def run(self, inputs: Sequence[float] | np.ndarray) -> np.ndarray:
        """Inputs and outputs hold the common numbers, then a row for each per-cell one. Each run reuses the outputs."""
        self._inputs[:] = inputs
        self._call()
        return self._outputs

    def run_packed(self, inputs: bytes) -> np.ndarray:
        """Do the same for inputs that are packed as doubles, which is quicker."""
        self._input_bytes[:] = inputs
        self._call()
        return self._outputs

    def run_rows(self, inputs: np.ndarray) -> np.ndarray:
        """Run once for each row of inputs, and return a new array with a row of outputs for each."""
        inputs = np.ascontiguousarray(inputs, float).reshape(len(inputs), len(self._inputs))
        outputs = np.empty((len(inputs), len(self._outputs)))
        if self._call_for_rows:
            self._call_for_rows(inputs.ctypes.data, outputs.ctypes.data, len(inputs))
        else:
            for row, output in zip(inputs, outputs, strict=True):
                output[:] = self.run(row)
        return outputs

    def copy(self) -> Machine:
        return Machine(self.compiled, self.state.cells, self.state.copy())
