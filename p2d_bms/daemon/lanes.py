"""Stepping several single-cell ids at once in SIMD lanes, when their samples arrive together.

This pays only for samples that refresh the limits. Other samples cost less than moving a state into a lane and back.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

from p2d_bms.backends.together import Finish, Together
from p2d_bms.live.estimator import Estimator
from p2d_bms.live.records import Sample

log = logging.getLogger(__name__)

MIN_IDS = 16  # lanes are used only if the daemon has at least this many ids
MIN_SAMPLES = 1000  # the kernel for lanes is built after this many samples that could have used it


class Job(NamedTuple):
    stream_id: str
    seq: Any
    sample: Sample
    estimator: Estimator


def _prepared(estimator: Estimator) -> Together | None:
    if together := estimator.prepare_lanes():
        log.info("ids now share lanes, %d at a time", together.lanes)
    return together


class Lanes:
    def __init__(self, in_background: Callable[[Callable[[], Together | None]], Future[Together | None]]) -> None:
        self._in_background = in_background
        self._build: Future[Together | None] | None = None
        self._missed = 0
        self._built_for: Estimator | None = None  # ids of another cell or mesh run alone
        self._held: dict[str, Job] = {}
        self.samples = 0  # the number of samples that have been stepped in lanes

    def __contains__(self, stream_id: str) -> bool:
        return stream_id in self._held

    def _together(self) -> Together | None:
        return self._build.result() if self._build and self._build.done() else None

    def hold(self, job: Job, ids: int) -> bool:
        """Return whether the job is kept for `release`. No job is kept while the kernel for lanes is being built."""
        if ids < MIN_IDS or not job.estimator.suits_a_lane(job.sample):
            return False
        if self._built_for and self._together():
            if not job.estimator.shares_kernel_with(self._built_for):
                return False
            self._held[job.stream_id] = job
            return True
        self._missed += 1
        if self._missed == MIN_SAMPLES:
            self._built_for = job.estimator
            self._build = self._in_background(partial(_prepared, job.estimator))
        return False

    def is_full(self) -> bool:
        return bool(self._held) and (together := self._together()) is not None and len(self._held) == together.lanes

    def release(self) -> Iterator[tuple[Job, Finish | None]]:
        """Return each held job with its result from the lanes, or None if too few were held to fill them.

        No estimator's state has changed yet.
        """
        jobs, together = list(self._held.values()), self._together() if self.is_full() else None
        self._held.clear()
        if not together:
            return ((job, None) for job in jobs)
        self.samples += len(jobs)
        return zip(jobs, together.run([job.estimator.for_a_lane(job.sample) for job in jobs]), strict=True)
