"""The statements of a lowered program. Only a loop's carry and the state are written more than once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from p2d_bms.backends.c.values import Buffer, Counter, View


@dataclass(eq=False)
class Block:
    parent: Block | None = None
    is_loop: bool = False
    in_lanes: bool = False  # within a loop over the cells
    statements: list[Statement] = field(default_factory=list)
    ending: list[Statement] = field(default_factory=list)  # moves of its results, which stay last and in order
    # The results computed in this block, for reuse of common subexpressions.
    seen: dict[Any, View] = field(default_factory=dict)


@dataclass(eq=False)
class Op:
    """An elementwise operation, over a shape that all its views share.

    A reduction's `out` is broadcast along the reduced axes.
    """

    name: str
    arguments: tuple[View, ...]
    out: View


@dataclass(eq=False)
class Group:
    """Operations of one shape, in one loop."""

    ops: list[Op]
    stored: list[Op] = field(default_factory=list)  # the operations whose results are used after the loop


@dataclass(eq=False)
class If:
    condition: View
    otherwise: Block
    then: Block


@dataclass(eq=False)
class While:
    condition: View  # written by `test`
    test: Block
    body: Block


@dataclass(eq=False)
class For:
    counter: Counter
    length: int
    reverse: bool
    body: Block


@dataclass(eq=False)
class Function:
    """Code that is emitted once. Its arguments, results and temporaries lie in a frame that the caller provides."""

    body: Block
    arguments: list[View]
    results: list[View]
    vectors: bool  # whether it works on SIMD lanes


@dataclass(eq=False)
class Call:
    function: Function
    frame: Buffer


@dataclass(eq=False)
class Part:
    """Statements that are a C function of their own, since compilers are slow on a long one."""

    body: Block


Statement = Op | Group | If | While | For | Call | Part


def blocks(statement: Statement) -> tuple[Block, ...]:
    match statement:
        case If():
            return statement.otherwise, statement.then
        case While():
            return statement.test, statement.body
        case For() | Part():
            return (statement.body,)
    return ()


def within(block: Block) -> Iterator[Statement]:
    """Yield the block's statements at every depth."""
    for statement in (*block.statements, *block.ending):
        yield statement
        for inner in blocks(statement):
            yield from within(inner)


def own_reads(statement: Statement) -> list[Buffer]:
    """Return the buffers that a statement reads itself, without those that its inner blocks read."""
    match statement:
        case Op():
            return [view.buffer for view in statement.arguments]
        case Group():
            inside = {op.out.buffer for op in statement.ops}
            return [view.buffer for op in statement.ops for view in op.arguments if view.buffer not in inside]
        case If() | While():
            return [statement.condition.buffer]
        case Call():
            return [statement.frame]
    return []


def own_writes(statement: Statement) -> list[Buffer]:
    match statement:
        case Op():
            return [statement.out.buffer]
        case Group():
            return [op.out.buffer for op in statement.stored]
        case Call():
            return [statement.frame]
    return []


def reads(statement: Statement) -> set[Buffer]:
    return set(own_reads(statement)).union(*map(block_reads, blocks(statement)))


def block_reads(block: Block) -> set[Buffer]:
    return {buffer for statement in within(block) for buffer in own_reads(statement)}


def writes(statement: Statement) -> set[Buffer]:
    inner = (x for block in blocks(statement) for x in within(block))
    return {buffer for x in (statement, *inner) for buffer in own_writes(x)}
