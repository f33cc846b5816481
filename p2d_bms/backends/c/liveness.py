"""Liveness analysis: which buffers are in use at the same time. A set of buffers is an integer, with a bit for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from p2d_bms.backends.c.fusion import elementwise_reads, is_plain
from p2d_bms.backends.c.statements import Block, Call, For, Group, If, Statement, While, blocks, own_reads, own_writes
from p2d_bms.backends.c.values import Buffer, Kind


class Liveness:
    """With `masked`, both sides of a branch may run one after the other, each for some of the SIMD lanes."""

    def __init__(self, root: Block, results: Iterable[Buffer], masked: bool) -> None:
        self.numbers: dict[Buffer, int] = {}
        self.apart: dict[Buffer, int] = defaultdict(int)  # the buffers with which each may share no memory
        # The buffers that each may replace exactly, but not overlap in part.
        self.aligned: dict[Buffer, int] = defaultdict(int)
        # Each move's rarity (higher if it runs less often), target and source.
        self.moves: list[tuple[int, Buffer, Buffer]] = []
        self.in_place: list[tuple[Buffer, Buffer]] = []
        self.waiting: dict[Group, int] = {}  # the buffers that a group's inactive lanes will need again
        self._masked = masked
        self._exposed: dict[Statement, int] = {}
        self._births: dict[Statement, int] = defaultdict(int)
        self._recording = False
        self._find_births(root)
        self._recording = True
        self._block(root, self.bits(results), 0, 0)

    def bits(self, buffers: Iterable[Buffer]) -> int:
        result = 0
        for buffer in buffers:
            if buffer.constant is None:
                result |= 1 << self.numbers.setdefault(buffer, len(self.numbers))
        return result

    def _find_births(self, root: Block) -> None:
        """Find where each buffer that is written in pieces becomes live.

        That is before its first piece, in the innermost block that contains all its uses.
        """
        paths: dict[Buffer, list[Statement]] = {}

        def survey(block: Block, path: list[Statement]) -> None:
            for statement in (*block.statements, *block.ending):
                here = [*path, statement]
                for buffer in (*own_writes(statement), *own_reads(statement)):
                    if buffer.is_partial:
                        first = paths.setdefault(buffer, here)
                        shared = next(
                            (k for k, (a, b) in enumerate(zip(first, here, strict=False)) if a is not b), len(first)
                        )
                        paths[buffer] = first[: shared + 1]
                for inner in blocks(statement):
                    survey(inner, here)

        survey(root, [])
        for buffer, path in paths.items():
            self._births[path[-1]] |= self.bits([buffer])

    def _block(self, block: Block, live: int, waiting: int, rarity: int) -> int:
        """Return the buffers that are live before the block, given those that are live after it."""
        for statement in reversed((*block.statements, *block.ending)):
            live = self._statement(statement, live, waiting, rarity, self._masked and block.in_lanes)
            if statement in self._births:
                live &= ~self._births[statement]
        return live

    def _statement(self, statement: Statement, live: int, waiting: int, rarity: int, diverges: bool) -> int:
        match statement:
            case Group():
                return self._group(statement, live, waiting, rarity)
            case Call():
                if self._recording:
                    self.apart[statement.frame] |= live | waiting
                return live | self.bits([statement.frame])
            case If():
                # The `then` branch is taken to be the rare one. The lanes for which the condition holds run first.
                otherwise = self._block(statement.otherwise, live, waiting | live * diverges, rarity)
                then = self._block(statement.then, live, waiting | otherwise * diverges, rarity + 1)
                return otherwise | then | self.bits(own_reads(statement))
            case For() if statement.counter.over_lanes:  # no cell's iteration touches another cell's data
                return self._block(statement.body, live, waiting, rarity)
        assert isinstance(statement, For | While)
        if statement not in self._exposed:
            recording, self._recording = self._recording, False
            self._exposed[statement] = self._turn(statement, 0, 0, 0, 0)
            self._recording = recording
        around = live | self._exposed[statement]
        if self._recording:
            self._turn(
                statement, around, live, waiting | live * (diverges and isinstance(statement, While)), rarity - 1
            )
        return around

    def _turn(self, loop: For | While, after: int, after_loop: int, waiting: int, rarity: int) -> int:
        live = self._block(loop.body, after, waiting, rarity)
        if isinstance(loop, While):
            return self._block(loop.test, live | after_loop | self.bits(own_reads(loop)), waiting, rarity)
        return live

    def _group(self, group: Group, live: int, waiting: int, rarity: int) -> int:
        read, written = self.bits(own_reads(group)), self.bits(own_writes(group))
        if self._recording:
            self.waiting[group] = waiting
            for op in group.stored:
                to = op.out.buffer
                if op.name == "move":
                    self.moves.append((rarity, to, op.arguments[0].buffer))
                    self.apart[to] |= live & ~read
                    self.aligned[to] |= read | waiting
                    continue
                same = _replaceable(group) if is_plain(op) and op.out.is_whole() else []
                self.apart[to] |= live | written | (read & ~self.bits(same))
                self.aligned[to] |= read | waiting
                self.in_place += [(to, x) for x in same if (x.kind is Kind.COMMON) == (to.kind is Kind.COMMON)]
        return live & ~self.bits(x for x in own_writes(group) if not x.is_partial) | read


def _replaceable(group: Group) -> list[Buffer]:
    """Return the input buffers that the group may overwrite in place.

    Each iteration reads only the element of them that it will write, and it writes after all its reads.
    """
    if not group.ops[0].out.shape:
        return []
    views = [(view, view in elementwise_reads(op)) for op in group.ops for view in op.arguments]
    others = {view.buffer for view, is_elementwise in views if not (is_elementwise and view.is_whole())}
    return [x for x in dict.fromkeys(own_reads(group)) if x not in others and x.constant is None]
