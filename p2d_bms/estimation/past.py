"""All that a stream's samples have left behind, and its form in a checkpoint."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from p2d_bms.compiled import Packing, flatten
from p2d_bms.estimation.clock import Clock
from p2d_bms.estimation.events import Seen
from p2d_bms.estimation.outlook import Outlook
from p2d_bms.estimation.update import CellFilter, CellState
from p2d_bms.model.mesh import Shells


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
    if stored["layout"] != _layout(cell_filter):
        cells = np.array([_convert(row, stored["layout"], cell_filter) for row in cells])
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


def _convert(row: np.ndarray, layout: list[list[Any]], cell_filter: CellFilter) -> np.ndarray:
    """From another mesh: the lithium in each electrode and the mean temperature stay, the gradients go."""
    ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in layout])
    old = {name: part.reshape(shape) for (name, shape), part in zip(layout, np.split(row, ends[:-1]), strict=True)}
    fresh = dict(zip((name for name, _ in _layout(cell_filter)), jax.tree.leaves(cell_filter.example()), strict=True))
    for name, blank in fresh.items():
        if name.startswith("model.particles"):
            fresh[name] = np.full_like(blank, (Shells(len(old[name])).volumes @ old[name]).mean())
        elif name == "model.temperature":
            fresh[name] = np.full_like(blank, old[name].mean())
        elif not name.startswith(("model.salt", "model.ionic", "model.blended")):
            fresh[name] = old[name]
    return flatten(list(fresh.values()))
