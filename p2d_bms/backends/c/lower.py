"""From a program to C source: the passes, in their order."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import NamedTuple

from p2d_bms.arrays import jax
from p2d_bms.backends.c import control, parts
from p2d_bms.backends.c.builder import Builder
from p2d_bms.backends.c.functions import Definition, Writer
from p2d_bms.backends.c.fusion import fuse
from p2d_bms.backends.c.jaxprs import Lowering
from p2d_bms.backends.c.liveness import Liveness
from p2d_bms.backends.c.memory import CELL_STATE, CELL_WORK, SCRATCH, STATE, WORK, Memory, Place
from p2d_bms.backends.c.pruning import prune, sink
from p2d_bms.backends.c.statements import Block, Call, Function, within
from p2d_bms.backends.c.values import CELLS, Buffer, View
from p2d_bms.backends.program import Layout, Program


class Source(NamedTuple):
    layout: Layout
    sizes: dict[str, int]  # the size of each memory area in doubles, counting one cell in the per-cell areas
    tables: dict[str, str]
    functions: list[Definition]  # the last is the whole program

    def size_macros(self) -> str:
        return "".join(f"#define P2D_{area.upper()}_SIZE {size}\n" for area, size in self.sizes.items())


def text_of(name: str) -> str:
    """Return the text of a C file in this package."""
    return (files("p2d_bms.backends.c") / name).read_text(encoding="utf-8")


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of objects and hardly any garbage, so the collector would only slow it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting()
def lower(program: Program, vectors: bool) -> Source:
    """Compile a program to C. Its inputs and then its outputs lie at the start of the work areas."""
    example = program.example(CELLS)
    closed, (_, outputs) = jax.make_jaxpr(program.function, return_shape=True)(*example)
    layout = program.layout(outputs)
    b = Builder()
    state, inputs, results = (
        [b.new((CELLS, *field.shape) if field.per_cell else field.shape, False) for field in fields]
        for fields in layout
    )
    lowering = Lowering(b, vectors)
    values = lowering.run(closed, [*state, *inputs])
    values = [b.apply("select", x, 1.0, 0.0) if x.buffer.is_truth else x for x in values]
    b.block.ending = control.moves(b, [*state, *results], values)

    writer = Writer()
    frames: dict[Function, int] = {}  # the size of each function's frame

    def define(
        block: Block, kept: list[View], pinned: dict[Buffer, Place], vectors: bool
    ) -> tuple[Definition, dict[str, int]]:
        prune(block, (x.buffer for x in kept))
        sink(block)
        fuse(block)
        for call in within(block):
            if isinstance(call, Call):
                call.frame.size = frames[call.function]
        memory = Memory(Liveness(block, (x.buffer for x in kept), vectors), pinned)
        parts.cut(block, memory)
        parts.name_variables(block, memory)
        sizes = memory.place()
        return writer.define(block, memory, vectors), sizes

    for function in lowering.functions.values():
        pinned = _end_to_end([*function.arguments, *function.results], SCRATCH, SCRATCH)
        writer.shared[function], sizes = define(function.body, function.results, pinned, function.vectors)
        frames[function] = sizes[SCRATCH]
    pinned = _end_to_end(state, STATE, CELL_STATE) | _end_to_end([*inputs, *results], WORK, CELL_WORK)
    sizes = define(b.block, [*state, *results], pinned, vectors)[1]
    return Source(layout, sizes, writer.tables.definitions(), writer.definitions)


def _end_to_end(views: Iterable[View], common: str, per_cell: str) -> dict[Buffer, Place]:
    places, ends = {}, {common: 0, per_cell: 0}
    for view in views:
        area = per_cell if CELLS in view.shape else common
        places[view.buffer] = Place(area, ends[area])
        ends[area] += view.buffer.size
    return places
