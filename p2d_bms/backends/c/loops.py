"""A group of operations as a nest of C loops."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from p2d_bms.backends.c.addresses import Addresses
from p2d_bms.backends.c.operations import CELL_COUNT, CELL_INDEX, OPERATIONS, REDUCTIONS, TAKE, TAKE_CELL
from p2d_bms.backends.c.statements import Group, Op
from p2d_bms.backends.c.values import CELLS, Buffer, View


def indented(lines: Sequence[str]) -> list[str]:
    return ["    " + line for line in lines]


def loop(index: str, length: int, body: Sequence[str], reverse: bool = False) -> list[str]:
    end = "n" if length == CELLS else length
    steps = f"{end} - 1; {index} >= 0; --{index}" if reverse else f"0; {index} < {end}; ++{index}"
    return [f"for (int {index} = {steps}) {{", *indented(body), "}"]


def group_lines(group: Group, at: Addresses, mask_for: Callable[[Buffer], str | None]) -> list[str]:
    ops = _flattened(group.ops)
    shape, stored = ops[0].out.shape, {op.out.buffer for op in group.stored}
    indices = [f"i{axis}" for axis in range(len(shape))]
    if not shape:
        return [at.store(ops[0].out, [], _expression(ops[0], at, {}, []), mask_for(ops[0].out.buffer))]
    # The lines that come before and after the loop at each depth.
    before: list[list[str]] = [[] for _ in shape]
    after: list[list[str]] = [[] for _ in shape]
    names: dict[Buffer, str] = {}
    body: list[str] = []
    stores: list[str] = []
    for number, op in enumerate(ops):
        out, name = op.out, f"y{number}"
        kind = at.type_name(out.buffer.is_truth)
        mask = mask_for(out.buffer) if out.buffer in stored else None
        if op.name not in REDUCTIONS:
            body.append(f"const {kind} {name} = {_expression(op, at, names, indices)};")
            names[out.buffer] = name
            stores += [at.store(out, indices, name, mask)] if out.buffer in stored else []
            continue
        combine, nothing = REDUCTIONS[op.name]
        template, first = at.suffixed(OPERATIONS[combine].c), at.literal(nothing, out.buffer.is_truth)
        term = names.get(op.arguments[0].buffer) or at.value(op.arguments[0], indices)
        kept = [axis for axis, stride in enumerate(out.strides) if stride]
        if kept == list(range(len(kept))):  # only the inner axes are reduced, so a local variable can accumulate
            before[len(kept)].append(f"{kind} {name} = {first};")
            body.append(f"{name} = {template.format(name, term)};")
            after[len(kept)].append(at.store(out, indices, name, mask))
        else:
            start = [at.store(out, indices, first, mask)]
            for axis in reversed(kept):
                start = loop(indices[axis], shape[axis], start)
            before[0] += start
            stores.append(at.store(out, indices, template.format(at.value(out, indices), term), mask))
    lines = body + stores
    for axis in reversed(range(len(shape))):
        lines = [*before[axis], *loop(indices[axis], shape[axis], lines), *after[axis]]
    return ["{", *indented(lines), "}"] if after[0] else lines


def _expression(op: Op, at: Addresses, names: dict[Buffer, str], indices: list[str]) -> str:
    if op.name in (CELL_INDEX, CELL_COUNT):
        whole = f"(double){indices[0] if op.name == CELL_INDEX else 'n'}"
        return f"P2D_SPREAD({whole})" if at.vectors else whole
    if op.name not in (TAKE, TAKE_CELL):
        values = (names.get(view.buffer) or at.value(view, indices) for view in op.arguments)
        return at.suffixed(OPERATIONS[op.name].c).format(*values)
    table, index = op.arguments
    if op.name == TAKE and index.buffer.constant is not None:  # every lane reads the same place
        return at.value(table, indices, f"(int){at.place(index, indices)}")
    place = names.get(index.buffer) or at.value(index, indices)
    if at.vectors:
        start = f"&{at.place(table, indices)}"
        if table.buffer.constant is not None and not any(table.strides) and not table.counters:
            return at.typed(table.buffer, f"p2d_take_near({start}, {table.buffer.size - table.offset}, {place})")
        return at.typed(table.buffer, f"p2d_take{'_own' * at.varies(table.buffer)}({start}, {place})")
    further = (f"(p2d_index){place}", "") if op.name == TAKE else ("", f"(int){place}")
    return at.typed(table.buffer, at.place(table, indices, *further))


def _flattened(ops: list[Op]) -> list[Op]:
    """Merge two adjacent axes into one wherever every view has a uniform stride across both."""
    shape = ops[0].out.shape
    for axis in reversed(range(len(shape) - 1)):
        views = [view for op in ops for view in (*op.arguments, op.out)]
        inner = views[0].shape[axis + 1]
        if CELLS in shape or any(view.strides[axis] != inner * view.strides[axis + 1] for view in views):
            continue

        def joined(view: View, axis: int = axis, inner: int = inner) -> View:
            merged = (*view.shape[:axis], view.shape[axis] * inner, *view.shape[axis + 2 :])
            return view._replace(shape=merged, strides=view.strides[:axis] + view.strides[axis + 1 :])

        ops = [Op(op.name, tuple(map(joined, op.arguments)), joined(op.out)) for op in ops]
    return ops
