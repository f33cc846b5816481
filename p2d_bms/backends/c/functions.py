"""Blocks as C functions."""

from __future__ import annotations

import re
from typing import NamedTuple

from p2d_bms.backends.c.addresses import Addresses, Tables
from p2d_bms.backends.c.loops import group_lines, indented, loop
from p2d_bms.backends.c.memory import Memory
from p2d_bms.backends.c.statements import Block, Call, For, Function, Group, If, Part, Statement, While
from p2d_bms.backends.c.values import Counter

_PARAMETER = re.compile(r"\b(?:[swcvtn]|m0|k\d+)\b")
_VARIABLE = re.compile(r"\bx\d+\b")


class Definition(NamedTuple):
    name: str
    parameters: list[str]
    head: str
    body: str

    def call(self, **arguments: str) -> str:
        return f"{self.name}({', '.join(arguments.get(name, name) for name in self.parameters)});"


class Writer:
    """Writes blocks as C functions.

    With `vectors`, loops over a string's cells run in SIMD lanes, and the masks `m0`, `m1`, ... say which lanes are
    active.
    """

    def __init__(self) -> None:
        self.tables = Tables()
        self.definitions: list[Definition] = []  # callees come before their callers
        self.shared: dict[Function, Definition] = {}
        self._vectors = False
        self._counters: dict[Counter, str] = {}

    def define(self, block: Block, memory: Memory, vectors: bool) -> Definition:
        self._vectors = vectors
        at = Addresses(memory, self.tables, self._counters, block.in_lanes, self._vectors and block.in_lanes)
        body = "\n".join(indented(self._block(block, memory, at, 0)))
        own = set(re.findall(r"for \(int (k\d+)", body))
        parameters = sorted(set(_PARAMETER.findall(body)) - own)
        types = {"n": "int ", "m": "p2d_truth_lanes ", "k": "int "} | dict.fromkeys("sw", "double *restrict ")
        types |= dict.fromkeys("cvt", "p2d_real_lanes *restrict " if at.vectors else "double *restrict ")
        used, declared = set(_VARIABLE.findall(body)), ""
        for variable in sorted(used, key=lambda name: int(name[1:])):
            is_truth = memory.variables[variable].buffers[0].is_truth
            declared += f"    {at.type_name(is_truth)} {variable} = {at.literal(0.0, is_truth)};\n"
        name = f"p2d_part{len(self.definitions)}"
        head = f"void {name}({', '.join(types[x[0]] + x for x in parameters) or 'void'})"
        self.definitions.append(Definition(name, parameters, head, declared + body))
        return self.definitions[-1]

    def _block(self, block: Block, memory: Memory, at: Addresses, depth: int) -> list[str]:
        return [line for statement in block.statements for line in self._statement(statement, memory, at, depth)]

    def _statement(self, statement: Statement, memory: Memory, at: Addresses, depth: int) -> list[str]:
        mask = f"m{depth}"
        match statement:
            case Group():
                group = statement
                return group_lines(group, at, lambda x: mask if at.vectors and memory.needs_mask(group, x) else None)
            case Part():
                return [self.define(statement.body, memory, self._vectors).call(m0=mask)]
            case Call():
                area, offset = memory.homes[statement.frame].place or ("", 0)
                return [self.shared[statement.function].call(t=f"{area} + {offset}", m0=mask)]
            case For() if statement.counter.over_lanes:
                (part,) = statement.body.statements
                assert isinstance(part, Part)
                cast = "(p2d_real_lanes *)" * self._vectors
                pointers = {x: f"{cast}({x} + first * P2D_{x.upper()}_SIZE)" for x in "cv"}
                call = self.define(part.body, memory, self._vectors).call(
                    **pointers, t=f"{cast}t", m0="p2d_first_lanes(n - first)"
                )
                return ["for (int first = 0; first < n; first += P2D_LANES) {", *indented([call]), "}"]
            case For():
                index = self._counters.setdefault(statement.counter, f"k{len(self._counters)}")
                return loop(index, statement.length, self._block(statement.body, memory, at, depth), statement.reverse)
        assert isinstance(statement, If | While)
        return (self._masked if at.vectors else self._plain)(statement, memory, at, depth)

    def _plain(self, statement: If | While, memory: Memory, at: Addresses, depth: int) -> list[str]:
        condition = at.value(statement.condition, [])
        first, second = (indented(self._block(block, memory, at, depth)) for block in _in_order(statement))
        if isinstance(statement, While):
            return ["for (;;) {", *first, f"    if (!{condition}) break;", *second, "}"]
        return [
            f"if ({condition}) {{",
            *first,
            *["} else {"] * bool(second),
            *second,
            "}",
        ]

    def _masked(self, statement: If | While, memory: Memory, at: Addresses, depth: int) -> list[str]:
        condition, outer, mask = at.value(statement.condition, []), f"m{depth}", f"m{depth + 1}"
        first, second = (indented(self._block(block, memory, at, depth + 1)) for block in _in_order(statement))
        if isinstance(statement, While):
            leave = [f"{mask} &= {condition};", f"if (!p2d_any({mask})) break;"]
            return [f"for (p2d_truth_lanes {mask} = {outer};;) {{", *first, *indented(leave), *second, "}"]
        lines = [f"p2d_truth_lanes {mask} = {outer} & {condition};", f"if (p2d_any({mask})) {{", *first, "}"]
        lines += [f"{mask} ^= {outer};", f"if (p2d_any({mask})) {{", *second, "}"] if second else []
        return ["{", *indented(lines), "}"]


def _in_order(statement: If | While) -> tuple[Block, Block]:
    return (statement.then, statement.otherwise) if isinstance(statement, If) else (statement.test, statement.body)
