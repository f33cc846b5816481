"""Machines of one cell each that share a program, run side by side in SIMD lanes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from p2d_bms.arrays import each, jax
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Compiled, Program

Finish = Callable[[], np.ndarray]  # gives a machine its next state, and returns its outputs


def side_by_side(program: Program) -> Program:
    """A program whose cells are whole copies of this one. Each has its numbers in the order of a lone machine's."""

    def memory_orders() -> list[list[int]]:
        pairs = zip(program.example(1), program.example(2), strict=True)
        leaves = (zip(jax.tree.leaves(one), jax.tree.leaves(two), strict=True) for one, two in pairs)
        return [np.argsort([a.shape != b.shape for a, b in tree], kind="stable").tolist() for tree in leaves]

    def example(copies: int) -> Any:
        pairs = zip(map(jax.tree.leaves, program.example(1)), memory_orders(), strict=True)
        return tuple(tuple(jax.ShapeDtypeStruct((copies, *x[k].shape), float) for k in order) for x, order in pairs)

    def one(*arguments: Any) -> Any:
        orders = memory_orders()
        trees = zip(map(jax.tree.structure, program.example(1)), arguments, orders, strict=True)
        state, outputs = program.function(
            *(jax.tree.unflatten(tree, [x[k] for k in np.argsort(order)]) for tree, x, order in trees)
        )
        leaves = jax.tree.leaves(state)
        return tuple(leaves[k] for k in orders[0]), tuple(sorted(jax.tree.leaves(outputs), key=lambda x: bool(x.shape)))

    return Program(("side by side", program.key), lambda *arguments: each(one, *arguments), example)


class Together:
    def __init__(self, compiled: Compiled) -> None:
        """`compiled` is a program that `side_by_side` has made."""
        self.lanes = compiled.lanes
        self._machine = Machine(compiled, self.lanes)

    def run(self, calls: Sequence[tuple[Machine, np.ndarray]]) -> list[Finish]:
        """Takes a machine and its inputs for each lane. What it returns holds until the next run."""
        machines, inputs = zip(*calls, strict=True)
        lanes, split = self._machine.state.blocks[0].T, len(machines[0].state.common)
        for lane, machine in zip(lanes, machines, strict=True):
            lane[:split], lane[split:] = machine.state.common, machine.state.blocks.ravel()
        outputs = self._machine.run(np.array(inputs).T.ravel()).reshape(-1, self.lanes)

        def finish(k: int) -> np.ndarray:
            machines[k].state.common[:], machines[k].state.blocks[0, :, 0] = lanes[k, :split], lanes[k, split:]
            return outputs[:, k].copy()

        return [partial(finish, k) for k in range(self.lanes)]
