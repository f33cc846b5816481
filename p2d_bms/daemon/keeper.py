"""Checkpoints and the recording, written by a thread of their own so that no disk delays a step."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import msgpack

from p2d_bms.storage.checkpoints import StateFolder, Streams
from p2d_bms.storage.recordings import RecordingFolder

log = logging.getLogger(__name__)

_MAX_BACKLOG_BYTES = 32 << 20  # if the disk is further behind than this, samples are left out of the recording

# A function that takes a snapshot on the stepping thread. It returns a function that does the slow encoding, which may
# run on any thread.
Snapshot = Callable[[], Callable[[], Streams]]


class Keeper:
    def __init__(self, state: StateFolder | None, recording: RecordingFolder | None, header: dict[str, Any]) -> None:
        self.state, self._recording, self._header = state, recording, header
        self.errors: dict[str, str] = {}  # by job; never changed in place, since two threads read it
        self._thread = ThreadPoolExecutor(1, "keeper")
        self._checkpoint: Future[str | None] | None = None
        self._entries = bytearray()
        self._segment_start: Callable[[], Streams] | None = None
        self._segment_bytes: int | None = None  # None while no segment is open
        self._submitted_bytes = self._written_bytes = 0

    def checkpoint(self, snapshot: Snapshot) -> Future[str | None]:
        """Start writing a checkpoint. The future's result is the error message, or None on success."""
        state, streams = self.state, snapshot()
        assert state is not None
        self._checkpoint = self._thread.submit(self._attempt, "checkpoint", lambda: state.write(streams()))
        return self._checkpoint

    @property
    def busy(self) -> bool:
        return self._checkpoint is not None and not self._checkpoint.done()

    def record(self, entry: Callable[[], dict[str, Any]], snapshot: Snapshot) -> None:
        """Add an entry to the recording. Call this before the entry changes any state."""
        if self._recording is None:
            return
        if self._segment_bytes is None:
            self._segment_start, self._segment_bytes = snapshot(), 0
        packed = msgpack.packb(entry())
        self._entries += packed
        self._segment_bytes += len(packed)
        if self._segment_bytes >= self._recording.segment_bytes:
            self.flush()
            self._segment_bytes = None

    def flush(self) -> None:
        folder, start, entries = self._recording, self._segment_start, bytes(self._entries)
        if folder is None or not entries:
            return
        self._segment_start, self._entries = None, bytearray()
        behind = self._submitted_bytes - self._written_bytes > _MAX_BACKLOG_BYTES
        if behind or ("recording" in self.errors and start is None):
            # A segment with a hole would replay wrongly, so the next entry starts a new one.
            self._segment_bytes = None
            if behind:
                self._report("recording", "the disk is too slow, and samples are missing from the recording")
            return

        def write() -> None:
            self._written_bytes += len(entries)
            folder.write(self._header | {"streams": start()} if start else None, entries)

        self._submitted_bytes += len(entries)
        self._thread.submit(self._attempt, "recording", write, start is not None)

    def close(self) -> None:
        self.flush()
        self._thread.shutdown()

    def _attempt(self, job: str, write: Callable[[], None], mends: bool = True) -> str | None:
        try:
            write()
        except OSError as error:
            self._report(job, f"cannot write the {job}: {error.strerror}. Stepping goes on")
            return self.errors[job]
        if job in self.errors and mends:
            log.info("the %s is being written again", job)
            self.errors = {other: text for other, text in self.errors.items() if other != job}
        return None

    def _report(self, job: str, text: str) -> None:
        self.errors = self.errors | {job: text}
