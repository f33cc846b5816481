"""Named arrays as they are stored: end to end in one vector, beside a layout that gives each one's name and shape."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from p2d_bms.errors import InputError

Arrays = dict[str, np.ndarray]
_LISTED = 5  # the most names that a message lists


def split(values: np.ndarray, layout: list[list[Any]]) -> Arrays:
    """The last axis of `values` holds the arrays that `layout` names, end to end."""
    ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in layout])
    if values.shape[-1] != ends[-1]:
        raise unusable(f"it has {values.shape[-1]} numbers, and its layout describes {ends[-1]}")
    parts = zip(layout, np.split(values, ends[:-1], axis=-1), strict=True)
    return {name: part.reshape((*values.shape[:-1], *shape)) for (name, shape), part in parts}


def check_names(found: Collection[str], expected: Collection[str]) -> None:
    """A value that is missing must not read as zero, and one that has no field must not be dropped."""
    faults = {"it lacks": set(expected) - set(found), "this release does not know": set(found) - set(expected)}
    if causes := [f"{fault} {_listed(names)}" for fault, names in faults.items() if names]:
        raise unusable(", and ".join(causes))


def unusable(cause: str) -> InputError:
    return InputError(
        f"the stored state can't be resumed: {cause}. It is left untouched: use the release that wrote it, "
        "or another folder"
    )


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names)[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
