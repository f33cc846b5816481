"""Reading a material's open-circuit potential: one curve, or two branches with hysteresis between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from p2d_bms.cells import curves
from p2d_bms.cells.cell import Hysteresis
from p2d_bms.cells.sections import Section
from p2d_bms.errors import InputError

OCP = "OCP [V]"  # the BPX key of the single curve
BRANCH = "OCP ({}) [V]"  # the BPX key of a branch, which takes a name from BRANCHES
DECAY = "OCP hysteresis decay constant"  # the BPX key of the rate at which the hysteresis state approaches a branch
BRANCHES = ("lithiation", "delithiation")
_MIDWAY_V = 5e-4  # an OCP this near the mean of its branches is replaced by that mean

Field = tuple[Section, str]


def read_ocp(
    section: Section, user: Field | None, window: curves.Range, warn: Callable[[str], None]
) -> curves.Curve | Hysteresis:
    """Read a material's OCP, or its two branches.

    `user` is a second section that may hold the branches, with the pattern of their keys there. The caller sets the
    hysteresis state's decay and initial value.
    """
    given = OCP in section and section.curve(OCP) != curves.Constant(0.0)
    for place, spelling in filter(None, [(section, BRANCH), user]):
        keys = [spelling.format(branch) for branch in BRANCHES]
        found = [_curve(place, key, window) if key in place else None for key in keys]
        if not any(found):
            continue
        middle = _curve(section, OCP, window) if given else None
        lithiation, delithiation = (branch or middle for branch in found)
        if not all(found):
            stand_in = f"'{OCP}' stands in for it" if given else "the other branch is used, without hysteresis"
            warn(f"'{place.name(keys[found.index(None)])}' is not given; {stand_in}")
        if not (lithiation and delithiation):
            return next(filter(None, found))
        if np.mean(curves.sample(lithiation, window)[1] - curves.sample(delithiation, window)[1]) > 0:
            warn(f"'{place.name(keys[0])}' lies above the other branch; are the two swapped?")
        branches = Hysteresis(lithiation, delithiation)
        if middle and np.abs(curves.sample(middle, window)[1] - curves.sample(branches, window)[1]).max() > _MIDWAY_V:
            return replace(branches, equilibrium=middle)
        return branches
    return _curve(section, OCP, window)


def _curve(section: Section, key: str, window: curves.Range) -> curves.Curve:
    curve = section.curve(key)
    with section.blame(key):
        if curve == curves.Constant(0.0):
            raise InputError("is 0; give the open-circuit potential, or its lithiation and delithiation branches")
        return curves.continue_ocp(curve, window)
