"""Recordings of a daemon's input. docs/reference/stored-files.md describes the format.

A recording is a folder of segments. Each starts with the settings and the state that it follows from,
so that the oldest can be deleted and the rest still replays exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

from p2d_bms.errors import InputError

FORMAT = 3
SUFFIX = ".p2drec"
_KIND = "p2d-bms recording"
_SEGMENTS = 8  # the size limit is divided into this many segments


def segments(path: Path) -> list[Path]:
    """Return a recording's segments, oldest first, or none if `path` is no recording."""
    if path.is_dir():
        return sorted(file for file in path.glob(f"*{SUFFIX}") if file.stem.isdigit())
    return [path] if path.suffix == SUFFIX else []


def read_segment(path: Path) -> Iterator[Any]:
    """Yield the header, then the entries. A last entry that a crash cut short is left out."""
    try:
        with path.open("rb") as file:
            entries = msgpack.Unpacker(file, max_buffer_size=0)
            header = next(entries, None)
            if header is None:
                return
            if not isinstance(header, dict) or header.get("kind") != _KIND:
                raise InputError(f"{path} is not a p2d-bms recording")
            if header["format"] not in range(1, FORMAT + 1):
                raise InputError(f"{path} has format {header['format']}, from a later p2d-bms; upgrade to read it")
            yield header
            for entry in entries:
                if not (isinstance(entry, dict) and isinstance(entry.get("id"), str)):
                    raise ValueError
                yield entry
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError:
        raise
    except (ValueError, KeyError):
        raise InputError(f"{path} is damaged") from None


class RecordingFolder:
    """The writing side. It keeps the folder under `max_bytes` by deleting the oldest segments."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path, self._max_bytes = path, max_bytes
        self.segment_bytes = max_bytes // _SEGMENTS
        self._segment: Path | None = None
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot record in {path}: {error.strerror}") from None

    def write(self, header: dict[str, Any] | None, entries: bytes) -> None:
        """A header starts a segment. After an `OSError` nothing is written until the next one."""
        segment, self._segment = self._segment, None
        existing = segments(self.path)
        if header is not None:
            segment = self.path / f"{int(existing[-1].stem) + 1 if existing else 1:010}{SUFFIX}"
            entries = msgpack.packb({"kind": _KIND, "format": FORMAT, **header}) + entries
        if segment is None:
            return
        total = len(entries) + sum(file.stat().st_size for file in existing)
        for oldest in existing:
            if total > self._max_bytes and oldest != segment:
                total -= oldest.stat().st_size
                oldest.unlink()
        with segment.open("ab") as file:
            file.write(entries)
        self._segment = segment
