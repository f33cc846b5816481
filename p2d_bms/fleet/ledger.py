"""What earlier runs have done of one log or vehicle, so that the next run does only the rest.

docs/reference/stored-files.md has the format.
"""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgpack

from p2d_bms.errors import InputError

log = logging.getLogger(__name__)

FORMAT = 2
FOLDER = ".p2d-bms"
_LOCK = "lock"
_LOCK_POLL_S = 0.05


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def signature(path: Path, known: dict[str, Any] | None) -> dict[str, Any]:
    """Return a digest of a file's or a recording's content, with its sizes and modification times.

    The content is read only if those differ from the `known` signature's.
    """
    try:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        stat = [[status.st_size, status.st_mtime_ns] for status in map(os.stat, files)]
        if known and known["stat"] == stat:
            return {"stat": stat, "content": known["content"]}
        contents = []
        for file in files:
            with file.open("rb") as opened:
                contents.append(hashlib.file_digest(opened, "sha256").hexdigest())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return {"stat": stat, "content": digest(*contents)}


@contextmanager
def whole_or_absent(path: Path | None) -> Iterator[Path | None]:
    """Yield a hidden draft, which replaces `path` once it is complete. A killed run leaves only the draft."""
    if path is None:
        yield None
        return
    draft = path.with_name(f".{path.name}.{os.urandom(6).hex()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.exists():
            with draft.open("rb") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        else:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_drafts(folder: Path, name: str = "") -> None:
    """Remove the drafts that a killed run has left in `folder`: those of the file `name`, or else all."""
    with suppress(OSError):
        for entry in os.listdir(folder):
            if entry.startswith(f".{name}." if name else ".") and entry.endswith(".partial"):
                (folder / entry).unlink()


class Ledger:
    """Named records in a hidden folder beside the results. If there is no folder of results, nothing is kept."""

    def __init__(self, root: Path | None, unit: str) -> None:
        self.folder = root and root / FOLDER / digest(unit)

    @contextmanager
    def locked(self, subject: str, timeout_s: float) -> Iterator[None]:
        """Keep other runs from these records and their results. The lock ends with its process, however that ends."""
        if self.folder is None:
            yield
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            file = (self.folder / _LOCK).open("ab")
        except OSError as error:
            raise InputError(f"cannot write {self.folder}: {error.strerror}") from None
        with file:
            deadline = time.monotonic() + timeout_s
            while not _try_lock(file.fileno()):
                if time.monotonic() > deadline:
                    raise InputError(
                        f"another run has been at work on {subject} for over {timeout_s:g} s. Run again once it has "
                        "finished, or wait longer with --timeout"
                    )
                time.sleep(_LOCK_POLL_S)
            remove_drafts(self.folder)
            yield

    def has(self, name: str) -> bool:
        return self.folder is not None and (self.folder / name).is_file()

    def read(self, name: str) -> dict[str, Any] | None:
        """Return a record, or None if it is missing or damaged, in which case its work is done again.

        One that is there but cannot be read is an error, since it may be whole on the next run.
        """
        if self.folder is None:
            return None
        try:
            outer = msgpack.unpackb((self.folder / name).read_bytes())
            version, body = outer["format"], outer["body"]
            if hashlib.sha256(body).digest() != outer["sha256"]:
                return None
        except (FileNotFoundError, ValueError, TypeError, KeyError):
            return None
        except OSError as error:
            raise InputError(f"cannot read {self.folder / name}: {error.strerror}") from None
        if version not in range(1, FORMAT + 1):
            raise InputError(f"{self.folder.parent} is from a later p2d-bms. Upgrade, or give another --out")
        return msgpack.unpackb(body)

    def write(self, name: str, content: dict[str, Any]) -> None:
        with whole_or_absent(self.folder and self.folder / name) as draft:
            if draft:
                body = msgpack.packb(content)
                draft.write_bytes(
                    msgpack.packb({"format": FORMAT, "sha256": hashlib.sha256(body).digest(), "body": body})
                )

    def remove(self, name: str) -> None:
        if self.folder:
            with suppress(OSError):
                (self.folder / name).unlink()

    def keep_only(self, names: Collection[str]) -> None:
        if self.folder and self.folder.is_dir():
            for name in set(os.listdir(self.folder)).difference(names, [_LOCK]):
                self.remove(name)


def _try_lock(descriptor: int) -> bool:
    """Take the lock, or return False if another run has it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        log.warning("the results' file system has no locks (%s), so never start two runs at once", error.strerror)
    return True
