"""Walking a jaxpr, and lowering its control flow."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from p2d_bms.arrays import SHARED
from p2d_bms.backends.c import control
from p2d_bms.backends.c.builder import Builder
from p2d_bms.backends.c.control import Views
from p2d_bms.backends.c.primitives import NEEDS_DTYPE, RULES, Unsupported
from p2d_bms.backends.c.statements import Function
from p2d_bms.backends.c.values import CELLS, View

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


class Lowering:
    def __init__(self, builder: Builder, vectors: bool) -> None:
        self._b, self._vectors = builder, vectors
        self.functions: dict[Any, Function] = {}  # by jaxpr and use of lanes, with callees before their callers

    def run(self, closed: Any, arguments: Sequence[View]) -> Views:
        jaxpr = closed.jaxpr
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*map(self._constant, closed.consts), *arguments), strict=True)
        )

        def read(atom: Any) -> View:
            return self._constant(atom.val) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            try:
                results = self._lowered(equation, [read(atom) for atom in equation.invars])
            except TypeError as error:  # a later JAX may give a primitive other parameters
                raise Unsupported(f"the primitive '{equation.primitive.name}' has changed: {error}") from error
            for variable, x in zip(equation.outvars, [results] if isinstance(results, View) else results, strict=True):
                values[variable] = x if x.shape == variable.aval.shape else x.broadcast(variable.aval.shape)
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any) -> View:
        value = np.asarray(value)
        return self._b.cell_count() if value.shape == () and value == CELLS else self._b.constant(value)

    def _lowered(self, equation: Any, operands: Views) -> View | Views:
        name, parameters = equation.primitive.name, equation.params
        if name in RULES:
            more = {"from_dtype": equation.invars[0].aval.dtype} if name in NEEDS_DTYPE else {}
            return RULES[name](self._b, *operands, **parameters, **more)
        if name in _CALLS:
            closed = parameters.get("jaxpr") or parameters["call_jaxpr"]
            is_shared = parameters.get("name") == SHARED
            return self._call(closed, operands) if is_shared else self.run(closed, operands)
        if name in ("cond", "while", "scan", "cumsum"):
            lowered: Views = getattr(self, f"_{name}")(operands, **parameters)
            return lowered
        raise Unsupported(f"the primitive '{name}' is not lowered to C")

    def _call(self, closed: Any, operands: Views) -> Views:
        vectors = self._vectors and self._b.block.in_lanes
        if (closed, vectors) not in self.functions:
            arguments = [(x.shape, x.buffer.is_truth) for x in operands]
            self.functions[closed, vectors] = control.function(self._b, partial(self.run, closed), arguments, vectors)
        return control.call(self._b, self.functions[closed, vectors], operands, self._vectors)

    def _cond(self, operands: Views, *, branches: Sequence[Any], **_: Any) -> Views:
        (index, *arguments), (*earlier, last) = operands, branches
        if not earlier:
            return self.run(last, arguments)
        is_last = self._b.apply("<=", float(len(earlier)), index)
        return control.branch(
            self._b, is_last, lambda: self._cond(operands, branches=earlier), lambda: self.run(last, arguments)
        )

    def _while(
        self, operands: Views, *, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
    ) -> Views:
        split = cond_nconsts + body_nconsts
        for_test, for_body, first = operands[:cond_nconsts], operands[cond_nconsts:split], operands[split:]
        if cond_jaxpr.out_avals[0].shape:
            raise Unsupported("a while loop under vmap is not lowered; use `each`")
        return control.repeat(
            self._b,
            lambda carries: self.run(cond_jaxpr, [*for_test, *carries])[0],
            lambda carries: self.run(body_jaxpr, [*for_body, *carries]),
            first,
            _changes(body_jaxpr, body_nconsts, len(first)),
        )

    def _scan(
        self, operands: Views, *, jaxpr: Any, num_consts: int, num_carry: int, length: int, reverse: bool, **_: Any
    ) -> Views:
        split = num_consts + num_carry
        fixed, first, stacks = operands[:num_consts], operands[num_consts:split], operands[split:]
        changes = _changes(jaxpr, num_consts, num_carry)
        return control.scan(
            self._b, lambda rest: self.run(jaxpr, [*fixed, *rest]), first, changes, stacks, length, reverse
        )

    def _cumsum(self, operands: Views, *, axis: int, reverse: bool) -> Views:
        b, (x,) = self._b, operands
        order = [axis, *(k for k in range(len(x.shape)) if k != axis)]
        stack = x.along(order)
        zeros = b.constant(0.0).broadcast(stack.shape[1:])
        _, sums = control.scan(
            b, lambda both: [b.apply("+", *both)] * 2, [zeros], [True], [stack], x.shape[axis], reverse
        )
        return [sums.along(np.argsort(order).tolist())]


def _changes(closed: Any, fixed: int, carries: int) -> list[bool]:
    """Whether a loop's body gives each carry a new value."""
    pairs = zip(closed.jaxpr.invars[fixed : fixed + carries], closed.jaxpr.outvars, strict=False)
    return [before is not after for before, after in pairs]
