"""Checkpoints on disk: atomic, checksummed, versioned, and owned by one process at a time.

A folder holds the newest checkpoint and the one before. docs/operation.md describes the format.
"""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
import time
from pathlib import Path
from typing import Any, Self

import msgpack

from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError

log = logging.getLogger(__name__)

FORMAT = 2
_KIND = "p2d-bms checkpoint"
_NEWEST, _PREVIOUS, _PARTIAL = "checkpoint.msgpack", "checkpoint.previous.msgpack", "checkpoint.partial"

Streams = dict[str, dict[str, Any]]  # each id's stored state


class _Damaged(Exception):
    pass


class StateFolder:
    def __init__(self, path: str | os.PathLike[str], cell: Cell) -> None:
        self.path, self._cell = Path(path), cell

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

    def read(self, *, set_aside: bool = False) -> Streams:
        """The newest whole checkpoint; nothing if there is none yet.

        With `set_aside`, a damaged newest one is renamed, so that the next write keeps the good one.
        """
        damaged = []
        for path in (self.path / _NEWEST, self.path / _PREVIOUS):
            try:
                streams = self._parse(path, path.read_bytes())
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
        if body["cell_fingerprint"] != self._cell.fingerprint:
            raise InputError(
                f"{path} was saved for another cell ('{body['cell']}'; the parameters of '{self._cell.name}' differ). "
                "It is left untouched: give that cell, or another folder"
            )
        return body["streams"]

    def write(self, streams: Streams) -> None:
        """Needs the lock. An `OSError` leaves the checkpoints that were there."""
        body = msgpack.packb({"cell": self._cell.name, "cell_fingerprint": self._cell.fingerprint, "streams": streams})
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


def _digest(version: int, body: bytes) -> bytes:
    """The version is covered too, so that damage to it is not taken for a later format."""
    return hashlib.sha256(str(version).encode() + body).digest()
