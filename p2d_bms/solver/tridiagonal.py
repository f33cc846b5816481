"""Block-tridiagonal elimination, written out in scalars: the blocks are too small for a library call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from p2d_bms.arrays import Array, jax
from p2d_bms.solver.banded import Banded

Row = list[Array]  # None stands for an entry that is always zero


def solve(equations: Sequence[Banded]) -> list[Array]:
    """The Newton correction: solve Jacobian · x = value.

    There is no pivoting, so equation k must depend mainly on field k.
    """
    size = len(equations)
    if any(abs(offset) > 1 for equation in equations for _, offset in equation.diagonals):
        raise ValueError("an equation reaches beyond its node's neighbours")

    def eliminate(above: list[Row], node: list[tuple[Array, dict[tuple[int, int], Array]]]) -> tuple[Any, Any]:
        rows: list[list[Any]] = []
        for value, entries in node:
            row = [*(entries.get((k, 0)) for k in range(size)), value]
            for k in range(size):
                row = _less(row, entries.get((k, -1)), above[k])
            rows.append([*row[:-1], *(entries.get((k, 1)) for k in range(size)), row[-1]])
        for k in range(size):
            inverse = 1 / rows[k][k]
            pivot = [None if entry is None else entry * inverse for entry in rows[k]]
            rows = [pivot if n == k else _less(row, row[k], pivot) for n, row in enumerate(rows)]
        reduced = [[0.0 if entry is None else entry for entry in row[size:]] for row in rows]
        return reduced, reduced

    def substitute(below: Row, rows: list[Row]) -> tuple[Row, Row]:
        x = [row[-1] - sum(a * b for a, b in zip(row[:-1], below, strict=True)) for row in rows]
        return x, x

    nodes: Any = [(equation.value, equation.diagonals) for equation in equations]
    reduced: Any = jax.lax.scan(eliminate, [[0.0] * (size + 1)] * size, nodes)[1]
    return jax.lax.scan(substitute, [0.0] * size, reduced, reverse=True)[1]


def _less(row: Row, factor: Array, other: Row) -> Row:
    """row - factor * other"""
    if factor is None:
        return row
    return [a if b is None else -factor * b if a is None else a - factor * b for a, b in zip(row, other, strict=True)]
