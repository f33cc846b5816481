"""Memory allocation. Buffers that a move joins are coalesced where possible, and dead buffers' memory is reused."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2d_bms.backends.c.liveness import Liveness
from p2d_bms.backends.c.statements import Group
from p2d_bms.backends.c.values import Buffer, Kind

STATE = "s"  # the name in C of the common state, which lasts from call to call
WORK = "w"  # the common work area, which need not last
CELL_STATE = "c"  # each cell's state, which lasts from call to call
CELL_WORK = "v"  # each cell's work area, which need not last
SCRATCH = "t"  # temporaries of the cells that are being processed
_WORK_AREAS = {Kind.COMMON: WORK, Kind.PER_CELL: CELL_WORK, Kind.SCRATCH: SCRATCH}
_ALIGNED_FROM = 8  # an array of at least this many elements starts at a multiple of four, for the vector unit


class Place(NamedTuple):
    area: str
    offset: int


@dataclass(eq=False)
class Home:
    """The storage of one or more coalesced buffers."""

    buffers: list[Buffer]
    bits: int
    apart: int
    near: int  # the set of buffers that it must not overlap
    place: Place | None
    variable: str | None = None  # the name of a local C variable, for a scalar that only one function uses

    @property
    def size(self) -> int:
        return self.buffers[0].size

    @property
    def area(self) -> str:
        kinds = {buffer.kind for buffer in self.buffers}
        return _WORK_AREAS[Kind.PER_CELL if Kind.PER_CELL in kinds else kinds.pop()]


class Memory:
    def __init__(self, liveness: Liveness, pinned: dict[Buffer, Place]) -> None:
        self._liveness, self._pinned = liveness, pinned
        self.variables: dict[str, Home] = {}
        liveness.bits(pinned)
        self.homes = {
            x: Home([x], 1 << k, liveness.apart[x], liveness.apart[x] | liveness.aligned[x], pinned.get(x))
            for x, k in liveness.numbers.items()
        }
        for _, to, source in sorted(liveness.moves, key=lambda move: move[0]):
            self._join(self.homes[to], self.homes[source])
        for to, source in liveness.in_place:
            ours, theirs = self.homes[to], self.homes[source]
            if ours.size == theirs.size and (ours.area == theirs.area or ours.size > 1):
                self._join(ours, theirs)

    def _join(self, a: Home, b: Home) -> None:
        if a is b or (a.place and b.place) or a.apart & b.bits or b.apart & a.bits:
            return
        a, b = (a, b) if len(a.buffers) >= len(b.buffers) else (b, a)
        a.buffers += b.buffers
        a.bits, a.apart, a.near, a.place = a.bits | b.bits, a.apart | b.apart, a.near | b.near, a.place or b.place
        self.homes |= dict.fromkeys(b.buffers, a)

    def needs_no_move(self, group: Group) -> bool:
        op = group.ops[0]
        return op.name == "move" and self.homes[op.out.buffer] is self.homes[op.arguments[0].buffer]

    def needs_mask(self, group: Group, buffer: Buffer) -> bool:
        """Whether the lanes that are inactive in this group still need what it would overwrite."""
        return bool(self._liveness.waiting[group] & self.homes[buffer].bits)

    def place(self) -> dict[str, int]:
        """Allocate each home that is not a local variable, the largest first. Return the size of each area."""
        ends: dict[str, int] = dict.fromkeys((STATE, WORK, CELL_STATE, CELL_WORK, SCRATCH), 0)
        for buffer, (area, offset) in self._pinned.items():
            ends[area] = max(ends[area], offset + buffer.size)
        by_area = defaultdict(list)
        for home in dict.fromkeys(self.homes.values()):
            if not home.place and not home.variable:
                by_area[home.area].append(home)
        for area, homes in by_area.items():
            homes.sort(key=lambda home: -home.size)
            near, sizes, starts = self._near(homes), np.array([home.size for home in homes]), np.zeros(len(homes), int)
            for k, home in enumerate(homes):
                taken = np.flatnonzero(near[k, :k])
                starts[k] = _first_gap(starts[taken], sizes[taken], ends[area], home.size)
                home.place = Place(area, int(starts[k]))
            ends[area] = int((starts + sizes).max())
        return ends

    def _near(self, homes: list[Home]) -> np.ndarray:
        numbers = self._liveness.numbers
        members = [numbers[buffer] for home in homes for buffer in home.buffers]
        firsts = np.cumsum([0] + [len(home.buffers) for home in homes[:-1]])
        rows = (np.frombuffer(home.near.to_bytes(len(numbers) // 8 + 1, "little"), np.uint8) for home in homes)
        near = np.array([np.maximum.reduceat(np.unpackbits(row, bitorder="little")[members], firsts) for row in rows])
        return near | near.T


def _first_gap(starts: np.ndarray, sizes: np.ndarray, least: int, size: int) -> int:
    order, step = np.argsort(starts), 4 if size >= _ALIGNED_FROM else 1
    free_from = -(-np.maximum.accumulate(np.append(least, (starts + sizes)[order])) // step) * step
    return int(free_from[np.argmax(np.append(free_from[:-1] + size <= starts[order], True))])
