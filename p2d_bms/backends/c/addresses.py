"""C expressions for reading and writing one element of a view."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from p2d_bms.backends.c.memory import CELL_STATE, CELL_WORK, SCRATCH, Memory
from p2d_bms.backends.c.values import CELL, Buffer, Counter, View


def number(value: float) -> str:
    text = "NAN" if math.isnan(value) else repr(abs(value)).replace("inf", "HUGE_VAL")
    return f"(-{text})" if math.copysign(1, value) < 0 and not math.isnan(value) else text


class Tables:
    """The constant arrays of a program."""

    def __init__(self) -> None:
        self._names: dict[Buffer, str] = {}

    def name(self, buffer: Buffer) -> str:
        return self._names.setdefault(buffer, f"table{len(self._names)}")

    def definitions(self) -> dict[str, str]:
        result = {}
        for buffer, name in self._names.items():
            values = [number(x) for x in np.asarray(buffer.constant).tolist()]
            lines = ",\n    ".join(", ".join(values[k : k + 5]) for k in range(0, len(values), 5))
            result[name] = f"static const double {name}[{len(values)}] = {{\n    {lines}\n}};\n"
        return result


class Addresses:
    """Writes the C for a buffer's elements.

    Within a loop over the cells, the pointers to the per-cell areas point at the current cells. With `vectors`, one
    value holds several cells, one in each SIMD lane.
    """

    def __init__(
        self, memory: Memory, tables: Tables, counters: dict[Counter, str], in_lanes: bool, vectors: bool
    ) -> None:
        self._memory, self._tables, self._counters = memory, tables, counters
        self._in_lanes, self.vectors = in_lanes, vectors

    def suffixed(self, template: str) -> str:
        return template.replace("$", "_lanes" if self.vectors else "")

    def type_name(self, is_truth: bool) -> str:
        return self.suffixed("p2d_truth$" if is_truth else "p2d_real$")

    def literal(self, value: float, is_truth: bool = False) -> str:
        if not self.vectors:
            return str(int(value != 0)) if is_truth else number(value)
        return f"P2D_ALL({int(value != 0)})" if is_truth else f"P2D_SPREAD({number(value)})"

    def varies(self, buffer: Buffer) -> bool:
        """Whether the buffer's value differs from lane to lane."""
        if buffer.constant is not None:
            return False
        home = self._memory.homes[buffer]
        return (home.place.area if home.place else home.area) in (CELL_STATE, CELL_WORK, SCRATCH)

    def variable(self, buffer: Buffer) -> str | None:
        return None if buffer.constant is not None else self._memory.homes[buffer].variable

    def place(self, view: View, indices: Sequence[str], further: str = "", further_cell: str = "") -> str:
        """Return a C lvalue for one element of the view."""
        if variable := self.variable(view.buffer):
            return variable
        terms = [*zip(indices, view.strides, strict=True)]
        terms += [(self._counters[counter], stride) for counter, stride in view.counters if not counter.over_lanes]
        if view.buffer.constant is None:
            area, start = self._memory.homes[view.buffer].place or ("", 0)
        else:
            area, start = self._tables.name(view.buffer), 0
        if any(abs(stride) > CELL for _, stride in terms):
            raise NotImplementedError("an array with two axes of cells must be reduced as it is made")
        own = [name if stride == 1 else f"{stride} * {name}" for name, stride in terms if 0 < abs(stride) < CELL]
        within = " + ".join(filter(None, [str(start + view.offset), *own, further])).removeprefix("0 + ")
        if area not in (CELL_STATE, CELL_WORK) or self._in_lanes:
            return f"{area}[{within}]"
        cell = " + ".join(filter(None, [*(name for name, stride in terms if stride == CELL), further_cell])) or "0"
        return f"{area}[P2D_AT({cell}, P2D_{area.upper()}_SIZE, {within})]"

    def value(self, view: View, indices: Sequence[str], further: str = "") -> str:
        if (known := view.literal()) is not None and not further:
            return self.literal(known, view.buffer.is_truth)
        if self.variable(view.buffer) and (not self.vectors or self.varies(view.buffer)):
            return self.place(view, indices)
        text = self.place(view, indices, further)
        return self.typed(view.buffer, f"P2D_SPREAD({text})" if self.vectors and not self.varies(view.buffer) else text)

    def typed(self, buffer: Buffer, stored: str) -> str:
        return self.suffixed(f"p2d_ne$({stored}, {self.literal(0.0)})") if buffer.is_truth else stored

    def store(self, view: View, indices: Sequence[str], value: str, mask: str | None) -> str:
        place, is_truth = self.place(view, indices), view.buffer.is_truth
        if is_truth and not self.variable(view.buffer):
            value, is_truth = self.suffixed(f"p2d_select$({value}, {self.literal(1.0)}, {self.literal(0.0)})"), False
        if mask:
            value = (
                f"({mask} & ({value})) | (~{mask} & {place})"
                if is_truth
                else f"p2d_select_lanes({mask}, {value}, {place})"
            )
        return f"{place} = {value};"
