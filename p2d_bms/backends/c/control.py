"""Building branches, loops and calls. Their bodies are Python functions from views to views."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate

from p2d_bms.backends.c.builder import Builder
from p2d_bms.backends.c.statements import Block, Call, For, Function, If, Op, Statement, While
from p2d_bms.backends.c.values import CELLS, Buffer, Counter, Kind, Shape, View, contiguous, size_of

Views = list[View]
Body = Callable[[Views], Views]


def moves(b: Builder, targets: Sequence[View], sources: Sequence[View]) -> list[Statement]:
    """Return statements that assign all sources to their targets, as if simultaneously.

    The per-cell assignments share one loop over the cells.
    """
    pairs = [
        (to, x.broadcast(to.shape)) for to, x in zip(targets, sources, strict=True) if to != x and 0 not in to.shape
    ]
    overwritten = {to.buffer for to, _ in pairs}
    common: list[Statement] = []
    loop = For(Counter(None, over_lanes=True), CELLS, False, Block(b.block, in_lanes=True))
    for to, x in pairs:
        x, into = b.copied(x) if x.buffer in overwritten else x, common
        if CELLS in to.shape:
            axis, into = to.shape.index(CELLS), loop.body.ending
            to, x = to.at(loop.counter, axis), x.at(loop.counter, axis)
        is_move = to.is_whole() and x.is_whole() and x.buffer.constant is None
        is_move &= (to.buffer.kind is Kind.COMMON) == (x.buffer.kind is Kind.COMMON)
        into.append(Op("move" if is_move else "copy", (x.squeezed(),), to.squeezed()))
    return common + [loop] * bool(loop.body.ending)


def _like(b: Builder, x: View) -> View:
    return b.new(x.shape, x.buffer.is_truth)


def _inner(b: Builder, is_loop: bool = False) -> Block:
    return Block(b.block, is_loop, b.block.in_lanes)


def _own(block: Block, carries: Views) -> None:
    for carry in carries:
        carry.buffer.block = block


def branch(b: Builder, condition: View, otherwise: Callable[[], Views], then: Callable[[], Views]) -> Views:
    if (known := condition.literal()) is not None:
        return then() if known else otherwise()
    statement, sides = If(condition, _inner(b), _inner(b)), []
    for block, body in ((statement.otherwise, otherwise), (statement.then, then)):
        with b.inside(block):
            sides.append(body())
    results = [x if x == y else _like(b, x) for x, y in zip(*sides, strict=True)]
    for block, side, others in zip((statement.otherwise, statement.then), sides, sides[::-1], strict=True):
        with b.inside(block):
            # If one branch rearranges a buffer that the other returns unchanged, copying in the first lets the second
            # work in place.
            pairs = zip(side, others, strict=True)
            side = [b.copied(x) if x != y and x.buffer is y.buffer and y.is_whole() else x for x, y in pairs]
            block.ending = moves(b, results, side)
    b.block.statements.append(statement)
    return results


def _carries(b: Builder, first: Views, changes: Sequence[bool]) -> tuple[Views, Views]:
    """Allocate a loop's carries. Return all of them, and those that the loop changes, which get new buffers."""
    carries = [_like(b, x) if changed else x for x, changed in zip(first, changes, strict=True)]
    b.block.statements += moves(b, carries, first)
    return carries, [x for x, changed in zip(carries, changes, strict=True) if changed]


def repeat(b: Builder, test: Callable[[Views], View], body: Body, first: Views, changes: Sequence[bool]) -> Views:
    carries, new = _carries(b, first, changes)
    statement = While(b.new((), True), _inner(b, is_loop=True), _inner(b, is_loop=True))
    with b.inside(statement.test) as block:
        _own(block, new)
        block.ending = moves(b, [statement.condition], [test(carries)])
    with b.inside(statement.body) as block:
        _own(block, new)
        block.ending = moves(b, carries, body(carries))
    _own(b.block, new)
    b.block.statements.append(statement)
    return carries


def scan(
    b: Builder, body: Body, first: Views, changes: Sequence[bool], stacks: Views, length: int, reverse: bool
) -> Views:
    """`body` takes the carries and a row of each stack. It returns the next carries, then rows of new stacks.

    A scan over a string's cells without a carry has independent iterations, so it runs in SIMD lanes.
    """
    (carries, new), outer = _carries(b, first, changes), b.block
    over_lanes = length == CELLS and not first
    block = Block(outer, True, outer.in_lanes or over_lanes)
    counter = Counter(block, over_lanes)
    with b.inside(block):
        _own(block, new)
        rows = [x.at(counter) for x in stacks]
        results = body([*carries, *rows])
        passed_on, outputs, ends = dict(zip(rows, stacks, strict=True)), [], []
        for row in results[len(first) :]:
            if row not in passed_on:
                stack = passed_on[row] = b.new((length, *row.shape), row.buffer.is_truth, outer)
                if over_lanes:
                    ends += moves(b, [stack.at(counter)], [row])
                else:
                    stack.buffer.is_partial = True
                    b.write("copy", [row], stack.at(counter))
            outputs.append(passed_on[row])
        block.ending = ends + moves(b, carries, results[: len(first)])
    _own(outer, new)
    outer.statements.append(For(counter, length, reverse, block))
    return carries + outputs


def function(b: Builder, body: Body, arguments: Sequence[tuple[Shape, bool]], vectors: bool) -> Function:
    """Build a function of one cell's numbers, or with `vectors` of those of several cells side by side.

    Each argument is given by its shape, and whether it is boolean.
    """
    with b.inside(Block(in_lanes=True)) as block:
        inputs = [b.new(*argument) for argument in arguments]
        values = body(inputs)
        results = [_like(b, x) for x in values]
        block.ending = moves(b, results, values)
    return Function(block, inputs, results, vectors)


def call(b: Builder, called: Function, arguments: Views, has_lanes: bool) -> Views:
    """Call a function through a frame, which begins with the arguments and then the results, all stored as doubles.

    Unless the program `has_lanes`, the cells' scratch area holds plain numbers, so any frame can share its memory.
    """
    kind = Kind.SCRATCH if b.block.in_lanes or not has_lanes else Kind.COMMON
    frame = Buffer(0, kind, False, b.block, is_partial=True)  # its size is known once the function's is
    shapes = [x.shape for x in (*called.arguments, *called.results)]
    starts = accumulate(map(size_of, shapes), initial=0)
    places = [View(frame, shape, contiguous(shape), start) for shape, start in zip(shapes, starts, strict=False)]
    for place, x in zip(places, arguments, strict=False):
        b.write("copy", [b.apply("select", x, 1.0, 0.0) if x.buffer.is_truth else x], place)
    b.block.statements.append(Call(called, frame))
    results = zip(places[len(arguments) :], called.results, strict=True)
    return [b.apply("!=", place, 0.0) if x.buffer.is_truth else b.copied(place) for place, x in results]
