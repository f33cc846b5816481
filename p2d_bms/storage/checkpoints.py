"""Checkpoints on disk: atomic, checksummed, versioned, and owned by one process at a time.

A folder holds the newest checkpoint and the one before. docs/reference/stored-files.md describes the format.
"""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import msgpack

from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError

log = logging.getLogger(__name__)

FORMAT = 3
_KIND = "p2d-bms checkpoint"
_NEWEST, _PREVIOUS, _PARTIAL = "checkpoint.msgpack", "checkpoint.previous.msgpack", "checkpoint.partial"

Streams = dict[str, dict[str, Any]]  # each id's stored state


class _Damaged(Exception):
    pass


class StateFolder:
    """`cell` is that of every id but those in `own_cells`."""

    def __init__(self, path: str | os.PathLike[str], cell: Cell, own_cells: Mapping[str, Cell] | None = None) -> None:
        self.path, self._cell, self._own_cells = Path(path), cell, own_cells or {}

    def lock(self) -> Self:
        """Take the folder. The system frees the lock when this process ends, however it does."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot use {self.path} for state: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(self._lock)
            raise InputError(
                f"{self.path} is locked: it is in use by another daemon. Give each its own --state"
            ) from None
        return self

    def __enter__(self) -> Self:
        return self.lock()

    def __exit__(self, *_: object) -> None:
        os.close(self._lock)

    def resume(self) -> Streams:
        """Read a daemon's state. An id whose own cell has changed starts afresh, and the checkpoint is copied."""
        streams = self.read(set_aside=True)
        changed = [name for name, x in streams.items() if x["cell_fingerprint"] != self._cell_of(name).fingerprint]
        for name in changed:
            if name not in self._own_cells and not streams[name]["has_own_cell"]:
                self.check(name, streams[name])
        if changed:
            copy = self.path / f"replaced-{time.time_ns()}.msgpack"
            try:
                copy.write_bytes(self._content)
            except OSError as error:
                raise InputError(f"cannot write {copy}: {error.strerror}") from None
            for name in changed:
                was, now = streams.pop(name)["cell"], self._cell_of(name).name
                log.warning("id '%s' was saved for '%s', and starts afresh as '%s'. %s keeps it", name, was, now, copy)
        return streams

    def _cell_of(self, stream_id: str) -> Cell:
        return self._own_cells.get(stream_id, self._cell)

    def check(self, stream_id: str, stream: dict[str, Any]) -> None:
        if stream["cell_fingerprint"] != (cell := self._cell_of(stream_id)).fingerprint:
            raise InputError(
                f"{self.path / _NEWEST} was saved for another cell ('{stream['cell']}'; the parameters of "
                f"'{cell.name}' differ). It is left untouched: give that cell, or another folder"
            )

    def read(self, *, set_aside: bool = False) -> Streams:
        """The newest whole checkpoint, with each id's cell named; nothing if there is none yet.

        With `set_aside`, a damaged newest one is renamed, so that the next write keeps the good one.
        """
        damaged = []
        for path in (self.path / _NEWEST, self.path / _PREVIOUS):
            try:
                self._content = path.read_bytes()
                streams = self._parse(path, self._content)
            except FileNotFoundError:
                continue
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            except _Damaged:
                damaged.append(path)
                continue
            for bad in damaged:
                log.warning("%s is damaged; falling back to the checkpoint before it", bad)
                if set_aside:
                    bad.replace(bad.with_name(f"damaged-{time.time_ns()}.msgpack"))
            return streams
        if damaged:
            raise InputError(f"every checkpoint in {self.path} is damaged. To start afresh, move them away")
        return {}

    def _parse(self, path: Path, content: bytes) -> Streams:
        try:
            outer = msgpack.unpackb(content)
            whole = outer["kind"] == _KIND and _digest(outer["format"], outer["body"]) == outer["sha256"]
        except (ValueError, TypeError, KeyError, OverflowError):
            whole = False
        if not whole:
            raise _Damaged
        if outer["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {outer['format']}, from a later p2d-bms. Upgrade, or use another folder"
            )
        body = msgpack.unpackb(outer["body"])
        common = {key: body[key] for key in _named(self._cell)}
        return {name: common | x | {"has_own_cell": "cell" in x} for name, x in body["streams"].items()}

    def write(self, streams: Streams) -> None:
        """The caller must hold the lock. An `OSError` leaves the checkpoints that were there."""
        stored = {}
        for name, stream in streams.items():
            cell = _named(self._cell_of(name))
            cell = {key: stream.get(key, value) for key, value in cell.items()}
            is_own = name in self._own_cells or cell["cell_fingerprint"] != self._cell.fingerprint
            stored[name] = {"state": stream["state"], "latest": stream["latest"]} | (cell if is_own else {})
        body = msgpack.packb(_named(self._cell) | {"streams": stored})
        partial = self.path / _PARTIAL
        try:
            with partial.open("wb") as file:
                file.write(
                    msgpack.packb({"kind": _KIND, "format": FORMAT, "sha256": _digest(FORMAT, body), "body": body})
                )
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            partial.unlink(missing_ok=True)
            raise
        if (self.path / _NEWEST).exists():
            (self.path / _NEWEST).replace(self.path / _PREVIOUS)
        partial.replace(self.path / _NEWEST)
        os.fsync(self._lock)


def _named(cell: Cell) -> dict[str, str]:
    return {"cell": cell.name, "cell_fingerprint": cell.fingerprint}


def _digest(version: int, body: bytes) -> bytes:
    """The version is covered too, so that damage to it is not taken for a later format."""
    return hashlib.sha256(str(version).encode() + body).digest()
