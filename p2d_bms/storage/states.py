"""An estimator's state in plain values, as checkpoints and recordings hold it. docs/operation.md has the format."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from p2d_bms.backends.choice import compiled
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.backends.machine import Machine, State
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.model.mesh import Grid, Mesh, Shells
from p2d_bms.storage import format1

_FORMAT = 2
_SALT_TOLERANCE = 1e-4
_GRADIENTS = ("model.ionic", "model.blended", "history.particles")

Arrays = dict[str, np.ndarray]


class Snapshot(NamedTuple):
    """A copy, so another thread can keep it."""

    state: State
    is_string: bool


def store(snapshot: Snapshot) -> dict[str, Any]:
    """Each array under its name, so that a later layout can still find it. Any thread may call this."""
    arrays = snapshot.state.arrays()
    kept = {name: x for name, x in arrays.items() if arrays["undo"] or not name.startswith("before.")}
    return {
        "format": _FORMAT,
        "cells": snapshot.state.cells,
        "is_string": snapshot.is_string,
        "layout": [[name, list(x.shape)] for name, x in kept.items()],
        "values": b"".join(x.astype("<f8").tobytes() for x in kept.values()),
    }


def restore(stored: dict[str, Any], design: Design) -> Machine:
    if "format" in stored:
        old = format1.split(np.frombuffer(stored["values"], "<f8"), stored["layout"])
    else:
        old = format1.migrate(stored, design)
    salt, mesh, cell = old["now.cells.model.salt"], _mesh_of(old), design.model.cell
    _check_salt(salt[0], mesh, cell)
    machine = Machine(compiled(estimator_program(design), len(salt)), len(salt))
    # What was not stored stays zero: the watch for outliers, or physics of the cell's file that was not yet run.
    machine.state.load(
        {
            name: _converted(name, old[name], (len(salt),) * per_cell + shape, mesh == design.model.mesh, cell)
            for name, shape, per_cell in machine.compiled.layout.state
            if name in old
        }
    )
    return machine


def _mesh_of(old: Arrays) -> Mesh:
    particles = [x for name, x in old.items() if name.startswith("now.cells.model.particles")]
    (_, shells, negative), positive = particles[0].shape, particles[-1].shape[-1]
    return Mesh(negative, old["now.cells.model.salt"].shape[-1] - negative - positive, positive, shells)


def _check_salt(stored: np.ndarray, mesh: Mesh, cell: Cell) -> None:
    """A cell's fingerprint leaves out its amount of salt. The model conserves that, so the state shows it."""
    salt = np.average(stored, weights=Grid(cell, mesh).pore_volumes)
    if abs(salt / cell.electrolyte.concentration - 1) > _SALT_TOLERANCE:
        raise InputError(
            f"the checkpoint was saved for another cell: its electrolyte holds {salt:.5g} mol/m³, and that of "
            f"'{cell.name}' {cell.electrolyte.concentration:g}. It is left untouched: give that cell, or another folder"
        )


def _converted(name: str, old: np.ndarray, shape: tuple[int, ...], same_mesh: bool, cell: Cell) -> np.ndarray | float:
    """From another mesh, the lithium in each electrode and the mean temperature stay, and the gradients go.

    A hysteresis state that was stored for a whole electrode goes to each of its materials and nodes.
    """
    if name.endswith("flag_ages_s"):  # a later flag has never been up
        return np.pad(old, ((0, 0), (0, shape[1] - old.shape[1])), constant_values=NEVER_S)
    if "model.hysteresis" in name and len(shape) > 1 and not (same_mesh and old.shape == shape):
        return old.mean(axis=-1, keepdims=True) if old.ndim > 1 else old[:, None, None]
    if same_mesh:
        return old
    if "model.particles" in name:
        return (Shells(old.shape[1]).volumes @ old).mean(axis=-1)[:, None, None]
    if "model.temperature" in name:
        return old.mean(axis=-1, keepdims=True)
    if "model.salt" in name:
        return cell.electrolyte.concentration
    return 0.0 if any(part in name for part in _GRADIENTS) else old
