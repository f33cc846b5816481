"""All that a stream's samples have left behind, and its form in a checkpoint."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from p2d_bms.backends.xla import Packing, flatten
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError
from p2d_bms.estimation.clock import Clock
from p2d_bms.estimation.update import CellFilter, CellState
from p2d_bms.limits.outlook import Outlook
from p2d_bms.live.events import Seen
from p2d_bms.model.mesh import Grid, Mesh, Shells

_SALT_TOLERANCE = 1e-4


@dataclass(slots=True)
class Past:
    """Members are replaced, never changed, so a shallow copy is a snapshot that another thread can keep."""

    clock: Clock = field(default_factory=Clock)
    ambient_k: float | None = None  # from a sample, or else from the first temperature
    ambient_measured: bool = False
    load_a: float = 0.0  # the recent mean current
    limits_at: float | None = None  # stream time of the last look ahead
    energy_at: float | None = None
    is_string: bool = False
    lasting: np.ndarray | None = None  # the kernel's state; None before the first sample
    results: np.ndarray | None = None  # the kernel's last, which stand in for a cell whose step has no result
    outlooks: tuple[Outlook, ...] = ()  # one for each cell
    seen: dict[int, Seen] = field(default_factory=dict)  # by cell
    before_leap: Past | None = None  # to go back to, should the last time stamp prove wrong

    def cell_states(self) -> np.ndarray:
        """Each cell's packed state, as a row."""
        assert self.lasting is not None
        return self.lasting[1:].reshape(len(self.outlooks), -1)

    def snapshot(self) -> Past:
        return copy.copy(self)


_PLAIN = ("ambient_k", "ambient_measured", "load_a", "limits_at", "energy_at", "is_string")


@lru_cache(maxsize=16)
def packing_of(cell_filter: CellFilter) -> Packing[CellState]:
    return Packing(cell_filter.example())


@lru_cache(maxsize=16)
def _layout(cell_filter: CellFilter) -> list[list[Any]]:
    """The name and shape of each array in a cell's state, in order."""
    leaves = jax.tree.leaves_with_path(cell_filter.example())
    return [[jax.tree_util.keystr(path, simple=True, separator="."), list(np.shape(x))] for path, x in leaves]


def store(past: Past, cell_filter: CellFilter) -> dict[str, Any]:
    """Plain values under their names, so that a later layout can still find them."""
    assert past.lasting is not None
    return {
        **{name: getattr(past, name) for name in _PLAIN},
        "clock": past.clock._asdict(),
        "offset": float(past.lasting[0]),
        "layout": _layout(cell_filter),
        "cells": past.lasting[1:].astype("<f8").tobytes(),
        "outlooks": [outlook._asdict() for outlook in past.outlooks],
        "seen": [[cell, seen] for cell, seen in past.seen.items()],
        "before_leap": store(past.before_leap, cell_filter) if past.before_leap else None,
    }


def restore(stored: dict[str, Any], cell_filter: CellFilter) -> Past:
    cells = np.frombuffer(stored["cells"], "<f8").reshape(len(stored["outlooks"]), -1)
    _check_salt(_named(cells[0], stored["layout"]), cell_filter.model.cell)
    if stored["layout"] != _layout(cell_filter):
        cells = np.array([_convert(_named(row, stored["layout"]), cell_filter) for row in cells])
    clock = stored["clock"] | {
        "intervals": tuple(stored["clock"]["intervals"]),
        "strays": tuple(map(tuple, stored["clock"]["strays"])),
    }
    return Past(
        **{name: stored[name] for name in _PLAIN},
        clock=Clock(**clock),
        lasting=np.append(stored["offset"], cells),
        outlooks=tuple(Outlook(**outlook) for outlook in stored["outlooks"]),
        seen=dict(stored["seen"]),
        before_leap=restore(stored["before_leap"], cell_filter) if stored["before_leap"] else None,
    )


def _named(row: np.ndarray, layout: list[list[Any]]) -> dict[str, np.ndarray]:
    ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in layout])
    return {name: part.reshape(shape) for (name, shape), part in zip(layout, np.split(row, ends[:-1]), strict=True)}


def _mesh_of(old: dict[str, np.ndarray]) -> Mesh:
    particles = [x for name, x in old.items() if name.startswith("model.particles")]
    (shells, negative), positive = particles[0].shape, particles[-1].shape[1]
    return Mesh(negative, len(old["model.salt"]) - negative - positive, positive, shells)


def _check_salt(old: dict[str, np.ndarray], cell: Cell) -> None:
    """A cell's fingerprint leaves out its amount of salt. The model conserves that, so the state shows it."""
    salt = np.average(old["model.salt"], weights=Grid(cell, _mesh_of(old)).pore_volumes)
    if abs(salt / cell.electrolyte.concentration - 1) > _SALT_TOLERANCE:
        raise InputError(
            f"the checkpoint was saved for another cell: its electrolyte holds {salt:.5g} mol/m³, and that of "
            f"'{cell.name}' {cell.electrolyte.concentration:g}. It is left untouched: give that cell, or another folder"
        )


def _convert(old: dict[str, np.ndarray], cell_filter: CellFilter) -> np.ndarray:
    """From another mesh, the lithium in each electrode and the mean temperature stay, and the gradients go.

    A hysteresis state that was stored for a whole electrode goes to each of its materials and nodes.
    """
    fresh = _named(flatten(cell_filter.example()), _layout(cell_filter))
    same_mesh = _mesh_of(old) == cell_filter.model.mesh
    for name, blank in fresh.items():
        if name not in old:  # physics that the cell's file had, but that was not yet run
            continue
        if name.startswith("model.hysteresis") and not (same_mesh and old[name].shape == blank.shape):
            fresh[name] = np.full_like(blank, old[name].mean(axis=-1, keepdims=True) if old[name].ndim else old[name])
        elif same_mesh:
            fresh[name] = old[name]
        elif name.startswith("model.particles"):
            fresh[name] = np.full_like(blank, (Shells(len(old[name])).volumes @ old[name]).mean())
        elif name == "model.temperature":
            fresh[name] = np.full_like(blank, old[name].mean())
        elif not name.startswith(("model.salt", "model.ionic", "model.blended")):
            fresh[name] = old[name]
    return flatten(list(fresh.values()))
