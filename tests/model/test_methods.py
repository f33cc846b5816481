"""The naive, the decoupled and the fast method solve the same equations."""

from functools import partial

import jax
import numpy as np
import pytest

from p2d_bms import Mesh, load_cell
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import Drive
from p2d_bms.model.step import implicit_step, rested
from tests.oracles import decoupled_step, naive_step
from tests.support import bpx_document, save


def varying_diffusivity(folder):
    document = bpx_document()
    document["Parameterisation"]["Negative electrode"]["Diffusivity [m2.s-1]"] = "3e-14 * exp(-3 * x) + 2e-15"
    return load_cell(save(document, folder))


@pytest.mark.parametrize(
    ("make_cell", "mesh"),
    [(lambda _: load_cell("han2021"), Mesh()), (varying_diffusivity, Mesh(7, 3, 5, 6))],
    ids=["han2021", "uneven mesh"],
)
def test_methods_agree_to_rounding(make_cell, mesh, tmp_path):
    model = Equations(make_cell(tmp_path), mesh)
    fast = jax.jit(partial(implicit_step, model, tolerance=1e-8))
    oracles = [jax.jit(partial(step, model)) for step in (naive_step, decoupled_step)]
    one_c = model.cell.nominal_capacity_ah
    states = [rested(model, 0.7, 290.0)] * 3
    for rate, dt in [(-1.0, 0.0), (-1.0, 10.0), (-2.0, 5.0), (-0.5, 1.0), (0.0, 30.0), (1.0, 0.1), (1.0, 10.0)]:
        drive = Drive(rate * one_c, 300.0, 5.0, False)
        state, converged = fast(states[0], drive, dt)
        assert converged
        states = [state, *(oracle(old, drive, dt) for oracle, old in zip(oracles, states[1:], strict=True))]
        for other in states[1:]:
            for ours, theirs in zip(jax.tree.leaves(state), jax.tree.leaves(other), strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-9)
