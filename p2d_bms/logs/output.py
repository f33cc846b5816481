"""Writing result files."""

from __future__ import annotations

import csv
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from p2d_bms.errors import InputError

_NOT_COLUMNS = {"version", "id", "seq", "inside", "events", "cells"}
_OF_EACH_CELL = ("voltage_v", "soc", "soc_std", "temperature_c", "anode_potential_v", "soh", "flags")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | str] = ()) -> None:
    """Find out before a long run that its results could not be written, or would overwrite an input."""
    taken = {Path(path).resolve() for path in inputs if os.path.isfile(path)}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} would overwrite another file of this command; choose another name")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}: " + ("it is a folder" if path.is_dir() else "no such folder"))
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
        taken.add(path.resolve())


@contextmanager
def open_output(path: Path) -> Iterator[TextIO]:
    try:
        with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_whole(path: Path, text: str) -> None:
    """If the disk fails midway, a file that was there stays as it was."""
    if path.exists() and not (path.is_file() and os.access(path.resolve().parent, os.W_OK)):
        partial = target = path
    else:
        target = path.resolve()
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        if partial != target:
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
    except OSError as error:
        if partial != target:
            partial.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


class EstimateTable:
    """Estimates as CSV, under their field names and at full precision. Flags are separated by spaces."""

    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        self._columns: list[str] = []

    def write(self, estimate: dict[str, Any]) -> None:
        if cells := estimate.get("cells"):
            estimate = estimate | {f"cell_{k}_{key}": x for key in _OF_EACH_CELL for k, x in enumerate(cells[key])}
        if not self._columns:
            self._columns = [key for key in estimate if key not in _NOT_COLUMNS]
            self._writer.writerow(self._columns)
        self._writer.writerow(
            [" ".join(estimate.get(key, ())) if key.endswith("flags") else estimate.get(key) for key in self._columns]
        )
