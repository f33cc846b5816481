"""An estimator's state in plain values, as checkpoints and recordings hold it.

docs/reference/stored-files.md has the format.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.backends.choice import compiled
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.backends.machine import Machine, State
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.timing import UNKNOWN_S
from p2d_bms.model.mesh import Grid, Mesh, Shells
from p2d_bms.storage import format1, format2, format3, format4, format5, format6, format7, schema
from p2d_bms.storage.arrays import Arrays, check_names, split, unusable

_SALT_TOLERANCE = 1e-4
_GRADIENTS = ("model.ionic", "model.blended", "history.particles")
_UNDER_WAY = "energy_job"  # a run to the cut-off that is under way holds states of the model


class Shape(NamedTuple):
    """What a state's rows stand for: a single cell, each cell of a string, or a sum's mean cell and its bounds."""

    cells: int = 1  # that are modelled
    lists_cells: bool = False  # samples have a list with a value for each
    series: int = 1  # the cells that a sample's voltage is the sum of


class Snapshot(NamedTuple):
    """A copy of the state, which another thread can keep."""

    state: State
    shape: Shape


def store(snapshot: Snapshot) -> dict[str, Any]:
    """Each array goes under its name in the schema. Any thread may call this."""
    arrays = {schema.stored_name(field): x for field, x in snapshot.state.arrays().items()}
    kept = {name: x for name, x in arrays.items() if _is_stored(name, arrays)}
    return {
        "format": schema.FORMAT,
        "cells": snapshot.state.cells,
        "is_string": snapshot.shape.lists_cells,
        "series": snapshot.shape.series,
        "layout": [[name, list(x.shape)] for name, x in kept.items()],
        "values": b"".join(x.astype("<f8").tobytes() for x in kept.values()),
    }


def _is_stored(name: str, arrays: Arrays) -> bool:
    """The earlier state is stored only while a later sample could still send the stream back to it."""
    return bool(arrays.get("undo")) or not name.startswith("before.")


def restore(stored: dict[str, Any], design: Design) -> Machine:
    """Raise `InputError` unless each stored value has a field, and each field a stored value."""
    cell, cells = design.model.cell, stored["cells"] if "format" in stored else len(stored["outlooks"])
    machine = Machine(compiled(estimator_program(design), cells), cells)
    fields = {schema.stored_name(field.name): field for field in machine.compiled.layout.state}
    old = _in_the_present_format(stored, design, fields)
    check_names(old, [name for name in fields if _is_stored(name, old)])
    mesh = _mesh_of(old)
    _check_salt(old["now.cells.model.salt"][0], mesh, cell)
    loaded = {}
    for name, values in old.items():
        field = fields[name]
        shape = (cells,) * field.per_cell + field.shape
        try:
            loaded[field.name] = np.broadcast_to(
                _converted(name, values, shape, mesh == design.model.mesh, cell), shape
            )
        except ValueError:
            raise unusable(f"{name} has the shape {values.shape}, not {shape}") from None
    machine.state.load(loaded)
    return machine


def shape_of(stored: dict[str, Any], machine: Machine) -> Shape:
    return Shape(machine.state.cells, stored["is_string"], stored.get("series", 1))


def _in_the_present_format(stored: dict[str, Any], design: Design, names: Collection[str]) -> Arrays:
    version = stored.get("format", 1)
    if version not in range(1, schema.FORMAT + 1):
        raise unusable(f"it has format {version}, from a later p2d-bms")
    if version == 1:
        arrays = format1.migrate(stored, design, names)
    else:
        arrays = split(np.frombuffer(stored["values"], "<f8"), stored["layout"])
    migrations: list[Callable[[Arrays], Arrays]] = [
        format2.migrate,
        format3.migrate,
        partial(format4.migrate, design=design),
    ]
    migrations += [format5.migrate, format6.migrate, format7.migrate]
    for migrate in migrations[max(version - 2, 0) :]:
        arrays = migrate(arrays)
    return arrays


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
    if not old.ndim:
        return old
    if name.endswith("flag_ages_s"):  # a flag that was added since has never been raised
        return np.pad(old, ((0, 0), (0, shape[1] - old.shape[1])), constant_values=UNKNOWN_S)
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
    return 0.0 if any(part in name for part in (*_GRADIENTS, _UNDER_WAY)) else old
