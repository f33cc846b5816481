"""Each lowered primitive, and random programs with control flow, against JAX: for one cell, and in lanes."""

from functools import partial

import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from p2d_bms.arrays import each, jax, jnp, select, shared
from p2d_bms.backends import native
from p2d_bms.backends.c.primitives import RULES, Unsupported
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Program
from tests.support import needs_compiler

pytestmark = needs_compiler
lax, SHAPE, TABLE = jax.lax, (3, 4), np.arange(7.0) ** 2
AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, 1e-200, -1e-9, 700.0, 800.0, -800.0, 1e12, np.inf, -np.inf, np.nan]


def whole(x):
    return jnp.clip(jnp.nan_to_num(x), -99, 99).astype(jnp.int32)


UNARY = "neg abs exp log tanh sqrt rsqrt floor ceil atan sinh cosh log1p expm1 sign square is_finite stop_gradient"
BINARY = "add sub mul div max min lt le gt ge eq ne pow"
CASES = {
    **{name: lambda x, y, name=name: getattr(lax, name)(x) for name in UNARY.split()},
    **{name: getattr(lax, name) for name in BINARY.split()},
    **{f"power {p}": lambda x, y, p=p: abs(x) ** p for p in (0, 3, -2, 0.5, 1.5, -2.5, 0.37, 40.0)},
    **{
        f"{f} {axis}": lambda x, y, f=f, axis=axis: getattr(jnp, f)(x, axis)
        for f in ("sum", "prod", "max", "min", "argmax", "argmin", "cumsum")
        for axis in (0, 1)
    },
    "powers of a constant": lambda x, y: 0.5**x,
    "constants": lambda x, y: (jnp.maximum(x, 1.0), jnp.minimum(2.0, x), x * 0, x / 4, -(x * 3) * 2, x + 0),
    "round": lambda x, y: jnp.round(x),
    "clamp": lambda x, y: lax.clamp(-1.0, x, y),
    "logic": lambda x, y: (
        ((x > 0) & (y > 0)) | ~(x < y),
        (x > 0) ^ (y > 0),
        (x > 0).any(0),
        (y > 0).all(),
        (x > 0).max(),
    ),
    "to whole": lambda x, y: (x.astype(jnp.int32), x.astype(bool)),
    "whole": lambda x, y: (
        lax.div(whole(x), jnp.int32(7)),
        lax.rem(whole(x), jnp.int32(7)),
        whole(x) // 3,
        1 << (whole(y) & 7),
    ),
    "bits": lambda x, y: (whole(x) & whole(y), whole(x) | whole(y), whole(x) ^ whole(y), ~whole(x)),
    "select": lambda x, y: (
        jnp.where(x > y, x, y),
        jnp.where(x > 0, y > 0, y < 1),
        lax.select_n(whole(x) % 3, x, y, -y),
    ),
    "shapes": lambda x, y: (
        x.T.reshape(2, 6),
        x[::-1, 1::2],
        x[1],
        x[None, :, 2],
        jnp.broadcast_to(x[0], (2, 4)).ravel(),
    ),
    "pieces": lambda x, y: (jnp.concatenate([x, y[:1]]), jnp.stack([x, y], 1), jnp.split(x, [1], 1), jnp.unstack(y)),
    "pad": lambda x, y: (lax.pad(x, y[0, 0], [(1, -1, 0), (-1, 2, 2)]), jnp.pad(x[0], 2)),
    "iota": lambda x, y: x + lax.broadcasted_iota(float, SHAPE, 0),
    "dynamic slice": lambda x, y: (
        lax.dynamic_slice(x, (whole(y[0, 0]), whole(y[0, 1])), (2, 2)),
        x[whole(y[0, 0]) % 3],
    ),
    "gather": lambda x, y: (
        jnp.take(TABLE, whole(x), mode="clip"),
        jnp.take(x, whole(y[0]), 1, mode="clip"),
        jnp.take_along_axis(x, whole(y) % 4, 1, mode="clip"),
    ),
    "dot": lambda x, y: (x @ y.T, jnp.einsum("ij,ij->i", x, y)),
    "derivative": lambda x, y: jax.jvp(lambda z: z * z + lax.optimization_barrier(jnp.copy(z)), [x], [y]),
    "switch": lambda x, y: lax.switch(whole(x[0, 0]), [lambda: x, lambda: y, lambda: x * y]),
    "scan": lambda x, y: lax.scan(lambda carry, row: (carry[::-1] + row, carry), y[0], x, reverse=True),
    "shared": lambda x, y: [f(x, y > 0) + f(y, x > 1) for f in [shared(lambda a, b: jnp.where(b, a, 2.0))]],
}


def run_in_c(function, lanes):
    """Compile `function`, which maps two arrays of one cell to several, and return a runner for many cells."""
    program = Program(
        object(),
        lambda _, inputs: ((), tuple(each(lambda x, y: jax.tree.leaves(function(x, y)), *inputs))),
        lambda cells: ((), (jax.ShapeDtypeStruct((cells, *SHAPE), float),) * 2),
    )
    library = native.build(program, lanes, native.compiler())

    def run(x, y):
        rows = Machine(library, len(x)).run(np.moveaxis([x, y], 1, -1).ravel()).reshape(-1, len(x))
        return np.split(
            rows.T, np.cumsum([np.prod(field.shape, dtype=int) for field in library.layout.outputs])[:-1], 1
        )

    return run


def primitives(jaxpr):
    inner = (x for equation in jaxpr.eqns for x in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*map(primitives, inner))


def all_cases(x, y):
    return {name: case(x, y) for name, case in CASES.items()}


def test_every_primitive_has_a_case():
    assert RULES.keys() - primitives(jax.make_jaxpr(all_cases)(*np.zeros((2, *SHAPE))).jaxpr) == set()


@pytest.mark.parametrize("lanes", [1, 2, 8])
def test_each_primitive_gives_what_jax_does(lanes):
    random, ours, theirs = np.random.default_rng(lanes), run_in_c(all_cases, lanes), jax.jit(all_cases)
    stacks = random.normal(0, 3, (2, 203, *SHAPE))
    stacks = np.where(
        random.random(stacks.shape) < np.linspace(0, 0.5, 203)[:, None, None],
        random.choice(AWKWARD, stacks.shape),
        stacks,
    )
    expected = jax.tree.map(lambda *rows: np.array(rows, float).reshape(203, -1), *map(theirs, *stacks))
    for (path, wanted), got in zip(jax.tree.leaves_with_path(expected), ours(*stacks), strict=True):
        # The order of a sum is free, so a huge term may swallow small ones.
        usual = np.abs(np.nan_to_num(stacks, nan=0, posinf=0, neginf=0)).max(axis=(0, 2, 3)) < 1e9
        rows = usual if any(word in str(path) for word in ("sum", "dot", "prod")) else slice(None)
        np.testing.assert_allclose(got[rows], wanted[rows], rtol=1e-11, atol=1e-13, err_msg=str(path))


def random_function(seed):
    """Make branches and loops that swap, reverse and overwrite their arrays, so that memory is reused in many ways.

    Values decay towards zero, so the branches' thresholds lie a little off zero, where rounding cannot decide them.
    """

    def block(random, arrays, depth):
        for _ in range(random.integers(2, 5)):
            a, b, c = (arrays[k] for k in random.permutation(3))
            kind, (one, other) = random.integers(9 if depth else 5), random.integers(1 << 30, size=2)

            def inner(own_seed, given):
                return block(np.random.default_rng(own_seed), given, depth - 1)

            if kind < 5:
                new = (jnp.tanh(a + b), a[::-1] * 0.9, jnp.tanh(a.sum(0) * b), jnp.concatenate([a[1:], b[:1]]), a)[kind]
                arrays = [new, b, c]
            elif kind == 5:
                arrays = select(a[0, 0] > b[1, 1] + 0.01, inner(one, [a, b, c]), [a, b, c])
            elif kind == 6:
                arrays = lax.cond(a.sum() > 0.01, partial(inner, one), partial(inner, other), [a, b, c])
            elif kind == 7:
                turns = (2 * jnp.abs(a[0, 0]) % 3).astype(jnp.int32)
                arrays = [*lax.fori_loop(0, turns, lambda _, x, s=one: inner(s, x), [a, b, c])[:2], c]
            else:
                carried, rows = lax.scan(lambda x, row, s=one: (inner(s, x), x[0][0] * row), [a, b, c], b)
                arrays = [*carried[:2], rows]
        return arrays

    return lambda x, y: block(np.random.default_rng(seed), [x, y, x * y], 3)


@pytest.mark.parametrize("lanes", [1, 4])
def test_random_programs_give_what_jax_does(lanes):
    def function(x, y):
        return [random_function(seed)(x, y) for seed in range(10 * lanes, 10 * lanes + 8)]

    stacks = np.random.default_rng(0).normal(size=(2, 37, *SHAPE))
    expected = jax.jit(lambda *rows: each(function, *rows))(*stacks)
    for wanted, got in zip(jax.tree.leaves(expected), run_in_c(function, lanes)(*stacks), strict=True):
        np.testing.assert_allclose(got, wanted.reshape(37, -1), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "use", [lambda last, x, y: select(x[0, 0] > 0, [last, x], [y, y]), lambda last, x, y: [last * y, x]]
)
def test_a_loops_unread_first_value_does_not_overwrite_its_result(use):
    """The result is used in a branch, or by an operation that the first value's could be fused with."""

    def function(x, y):
        _, last = lax.while_loop(lambda c: c[0] < y[0, 0], lambda c: (c[0] + 1, x * c[0]), (y[0, 0] - 2, x[::-1]))
        return use(last, x, y)

    stacks = np.random.default_rng(0).normal(size=(2, 9, *SHAPE)).round()
    for wanted, got in zip(jax.jit(partial(each, function))(*stacks), run_in_c(function, 1)(*stacks), strict=True):
        np.testing.assert_allclose(got, wanted.reshape(9, -1))


def test_lanes_read_tables_of_any_size_near_each_other_or_far_apart():
    tables = [np.arange(size) ** 2.0 + 1 for size in (5, 8, 9, 16, 17, 60)]

    def function(x, y):
        at_fixed_places = jnp.take(y, np.array([3, 0, 0]), axis=1, mode="clip")
        return [at_fixed_places, *(jnp.take(table, whole(x), mode="clip") for table in tables)]

    random = np.random.default_rng(0)
    centres, spreads = random.uniform(-5, 65, (30, 1, *SHAPE)), random.choice([1, 8, 30], (30, 1, *SHAPE))
    x = (centres + spreads * random.uniform(-1, 1, (30, 8, *SHAPE))).reshape(-1, *SHAPE)
    for wanted, got in zip(jax.vmap(function)(x, -x), run_in_c(function, 8)(x, -x), strict=True):
        np.testing.assert_array_equal(got, wanted.reshape(len(x), -1))


def test_what_is_not_lowered_is_named():
    with pytest.raises(Unsupported, match="'sin'"):
        run_in_c(lambda x, y: jnp.sin(x), 1)
