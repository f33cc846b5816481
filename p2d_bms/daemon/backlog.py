"""Samples that wait for a string's kernel to be compiled, while other ids carry on."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
_MAX_BYTES = 64 << 20  # while more than this is waiting, every producer is held back
_OVERHEAD_BYTES = 64  # the memory that a queued frame takes beyond its content
# The interpreter's thread switch interval during a compilation. JAX traces in Python, and with the default interval it
# would hold the interpreter for 5 ms at each call that a step makes.
_SWITCH_S = 2e-4


class Backlog:
    def __init__(self) -> None:
        self._frames: dict[str, deque[bytes]] = {}
        self._kernels: dict[str, Future[object]] = {}
        self._thread = ThreadPoolExecutor(1, "compiler")
        self._last: Future[Any] | None = None  # the latest build; one thread runs them all in order
        self._bytes = 0

    def __contains__(self, stream_id: str) -> bool:
        return stream_id in self._frames

    @property
    def is_full(self) -> bool:
        return self._bytes > _MAX_BYTES

    def counts(self) -> dict[str, int]:
        return {stream_id: len(frames) for stream_id, frames in self._frames.items()}

    def is_compiling(self) -> bool:
        return self._last is not None and not self._last.done()

    def wait_for(self, compile_kernel: Callable[[], object], stream_id: str, frame: bytes) -> None:
        """Start a compilation for this id, and queue `frame` ahead of any of its frames that are already waiting."""
        self._frames.setdefault(stream_id, deque()).appendleft(frame)
        self._bytes += len(frame) + _OVERHEAD_BYTES
        self._kernels[stream_id] = self.in_background(compile_kernel)

    def in_background(self, compile_kernel: Callable[[], T]) -> Future[T]:
        self._last = self._thread.submit(_compile, compile_kernel)
        return self._last

    def add(self, stream_id: str, frame: bytes) -> None:
        self._frames[stream_id].append(frame)
        self._bytes += len(frame) + _OVERHEAD_BYTES

    def has_ready(self) -> bool:
        return self._ready_id() is not None

    def next_ready(self) -> bytes | None:
        if not self._frames or (stream_id := self._ready_id()) is None:
            return None
        self._kernels[stream_id].result()  # raises what the compiler raised
        frame = self._frames[stream_id].popleft()
        self._bytes -= len(frame) + _OVERHEAD_BYTES
        if not self._frames[stream_id]:
            del self._frames[stream_id], self._kernels[stream_id]
        return frame

    def _ready_id(self) -> str | None:
        return next((stream_id for stream_id, kernel in self._kernels.items() if kernel.done()), None)


def _compile(compile_kernel: Callable[[], T]) -> T:
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_S)
    try:
        return compile_kernel()
    finally:
        sys.setswitchinterval(usual_s)
