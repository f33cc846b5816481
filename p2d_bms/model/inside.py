"""The inside of the cell, in plain lists that can go on the wire or into a plot."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import State
from p2d_bms.model.step import surfaces


class Inside(TypedDict):
    edges_m: list[float]  # the positions of the finite volumes' edges, from the negative collector
    electrolyte_mol_m3: list[float]
    temperature_c: list[float]
    negative_surface: list[float]  # stoichiometry at each node of the electrode
    positive_surface: list[float]
    shell_edges: list[float]  # as fractions of the radius
    negative_shells: list[float]  # stoichiometry of each shell, as a mean over the electrode
    positive_shells: list[float]


def inside(model: Equations, state: State) -> Inside:
    negative, positive = surfaces(model, state)
    shells = model.by_electrode(state.particles)
    return Inside(
        edges_m=np.cumsum([0, *model.grid.widths]).tolist(),
        electrolyte_mol_m3=state.salt.tolist(),
        temperature_c=(state.temperature[1:-1] - ZERO_CELSIUS).tolist(),
        negative_surface=negative.tolist(),
        positive_surface=positive.tolist(),
        shell_edges=model.grid.shells.edges.tolist(),
        negative_shells=shells[0].mean(axis=1).tolist(),
        positive_shells=shells[1].mean(axis=1).tolist(),
    )
