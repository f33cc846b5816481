"""BPX expressions in `x`: checked against an allow-list of syntax, and never given to `eval`."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2d_bms.arrays import Array, namespace
from p2d_bms.cells.curves import Curve
from p2d_bms.errors import InputError, number

_FUNCTIONS = ("exp", "tanh", "cosh", "sinh", "sqrt", "log", "log10", "arctan", "abs")
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_MAX_LENGTH = 20_000  # the most characters in an expression
_MAX_DEPTH = 200  # the deepest nesting of an expression


@dataclass(frozen=True)
class Expression:
    text: str
    _curve: Curve = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if len(self.text) > _MAX_LENGTH:
            raise InputError(f"is longer than {_MAX_LENGTH} characters; give it as a table")
        try:
            tree = ast.parse(" ".join(self.text.split()), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise InputError(f"is not a valid expression: {getattr(error, 'msg', error)}") from None
        object.__setattr__(self, "_curve", _build(tree.body, 0))

    def __call__(self, x: Array) -> Array:
        return namespace(x).broadcast_to(self._curve(x), np.shape(x))


def _build(node: ast.expr, depth: int) -> Curve:
    if depth > _MAX_DEPTH:
        raise InputError(f"is nested more than {_MAX_DEPTH} deep; give it as a table")
    match node:
        case ast.Name(id="x"):
            return lambda x: x
        case ast.Constant(value=int() | float() as value):
            # NumPy floats overflow to infinity, where Python's integers would compute 9**9**9.
            constant = np.float64(number("a constant", value))
            return lambda x: constant
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            inner = _build(operand, depth + 1)
            return lambda x: _OPERATORS[type(op)](inner(x))
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() | float() as power)) if power in range(
            33
        ):
            # A whole power is a few multiplications, and has a derivative at zero.
            base = _build(left, depth + 1)
            return lambda x: base(x) ** int(power)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            first, second = _build(left, depth + 1), _build(right, depth + 1)
            return lambda x: _OPERATORS[type(op)](first(x), second(x))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            inner = _build(argument, depth + 1)
            return lambda x: getattr(namespace(x), name)(inner(x))
    raise InputError(
        f"uses {ast.unparse(node)[:60]!r}; an expression may hold only numbers, x, + - * / ** and "
        + ", ".join(_FUNCTIONS)
    )
