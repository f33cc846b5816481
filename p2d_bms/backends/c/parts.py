"""Cutting a program into C functions of moderate length, and finding the scalars that can be local variables."""

from __future__ import annotations

from p2d_bms.backends.c.memory import Home, Memory
from p2d_bms.backends.c.statements import Block, For, Group, Part, Statement, blocks, own_reads, own_writes
from p2d_bms.backends.c.values import Kind

_LONGEST = 400  # the most operations in one C function
_LOOP = 6  # a loop counts as this many more operations


def cut(block: Block, memory: Memory) -> int:
    """Split a long block into parts, and drop needless moves. Return the length of what stays in the block."""
    lengths: dict[Statement, int] = {}
    for statement in (*block.statements, *block.ending):
        if isinstance(statement, Group):
            if not memory.needs_no_move(statement):
                lengths[statement] = len(statement.ops) + _LOOP * bool(statement.ops[0].out.shape)
            continue
        length = sum(cut(inner, memory) for inner in blocks(statement))
        if isinstance(statement, For) and statement.counter.over_lanes and length:
            # It needs pointers to its own cells.
            statement.body = Block(in_lanes=True, statements=[Part(statement.body)])
            lengths[statement] = _LOOP
        elif length or not blocks(statement):
            lengths[statement] = length + _LOOP
    block.statements, block.ending = list(lengths), []
    if sum(lengths.values()) <= _LONGEST:
        return sum(lengths.values())
    parts, room = [], 0
    for statement, length in lengths.items():
        if length > room:
            parts.append(Part(Block(in_lanes=block.in_lanes)))
            room = _LONGEST
        parts[-1].body.statements.append(statement)
        room -= length
    block.statements = list(parts)
    return len(parts)


def name_variables(root: Block, memory: Memory) -> None:
    users: dict[Home, Block | None] = {}  # the one function that uses each, or None

    def survey(block: Block, function: Block) -> None:
        for statement in block.statements:
            for buffer in (*own_reads(statement), *own_writes(statement)):
                if buffer.constant is None:
                    home = memory.homes[buffer]
                    users[home] = function if users.get(home, function) is function else None
            for inner in blocks(statement):
                survey(inner, inner if isinstance(statement, Part) else function)

    survey(root, root)
    for number, (home, function) in enumerate(users.items()):
        is_single = home.size == 1 and all(x.kind is not Kind.PER_CELL and not x.is_partial for x in home.buffers)
        if function and is_single and not home.place:
            home.variable = f"x{number}"
            memory.variables[home.variable] = home
    for home in memory.homes.values():
        if home not in users and not home.place:
            home.variable = "unused"
