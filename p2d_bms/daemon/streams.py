"""One estimator for each id, and the daemon's answers to samples. No sockets here."""

from __future__ import annotations

import logging
import math
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from p2d_bms.backends.together import Finish
from p2d_bms.daemon import protocol
from p2d_bms.daemon.backlog import Backlog
from p2d_bms.daemon.keeper import Keeper
from p2d_bms.daemon.lanes import Job, Lanes
from p2d_bms.errors import InputError, SampleRefused
from p2d_bms.live.estimator import Estimator
from p2d_bms.live.records import DEFAULT_ID, VERSION, Sample
from p2d_bms.storage.checkpoints import Streams as Stored
from p2d_bms.storage.states import store

log = logging.getLogger(__name__)

MAX_IDS = 1024
MAX_CELLS_IN_ALL = 8192
_TIMED_STEPS = 4096  # the status gives percentiles of the time of this many recent steps
_SILENT_INTERVALS = 3  # an id gets the `silent` event only after this many times its last interval without a sample
_IN_STATUS = ("time_s", "voltage_v", "soc", "soc_std", "soh", "temperature_c", "flags")

Publish = Callable[[bytes, dict[str, Any]], None]


@dataclass
class Stream:
    estimator: Estimator
    latest: dict[str, Any]
    heard_at: float  # when the last sample came, on the monotonic clock
    interval_s: float = 0.0  # the monotonic time between the arrivals of the last two samples
    silent: bool = False
    sample: Sample | None = None  # the last one accepted since the daemon started

    @property
    def cells(self) -> int:
        return len(self.latest["cells"]["soc"]) if "cells" in self.latest else 1

    def with_readings(self) -> dict[str, Any]:
        """Return the latest estimate, with the readings that its voltage and temperature can be compared with."""
        if self.sample is None:
            return self.latest
        readings = {
            "measured_voltage_v": self.estimator.measured_voltage(self.sample),
            "measured_temperature_c": _measured_temperature(self.sample),
        }
        return self.latest | {key: x for key, x in readings.items() if x is not None}


def _measured_temperature(sample: Sample) -> float | None:
    """Return the mean of the cells' own sensors, or else the one sensor, or else the middle of the extremes."""
    extremes = sample.cell_temperature_min_c, sample.cell_temperature_max_c
    for readings in (sample.cell_temperatures_c or (), (sample.temperature_c,), extremes):
        if usable := [x for x in readings if x is not None and math.isfinite(x)]:
            return sum(x / len(usable) for x in usable)
    return None


class Streams:
    def __init__(
        self, make_estimator: Callable[[str], Estimator], about: dict[str, Any], keeper: Keeper, publish: Publish
    ) -> None:
        self._make_estimator, self._about, self._keeper, self._publish = make_estimator, about, keeper, publish
        self._streams: dict[str, Stream] = {}
        self._started_at = time.monotonic()
        self._instance = uuid.uuid4().hex  # lets a client tell whether two endpoints lead to the same daemon
        self._accepted = 0
        self._refused: Counter[str] = Counter()
        self._step_times: deque[float] = deque(maxlen=_TIMED_STEPS)
        self.backlog = Backlog()
        self._lanes = Lanes(self.backlog.in_background)
        self.adds_readings = False  # whether a published estimate also has its sample's readings
        self.changed = False  # whether any state has changed since the last checkpoint

    def resume(self, stored: Stored) -> None:
        for stream_id, stream in stored.items():
            estimator = self._make_estimator(stream_id)
            estimator.resume(stream)
            self._streams[stream_id] = Stream(estimator, stream["latest"], time.monotonic())
        if stored:
            log.info("resumed %d id(s) from the checkpoint", len(stored))

    def snapshot(self) -> Callable[[], Stored]:
        taken = [(name, s.estimator.snapshot(), s.latest) for name, s in self._streams.items()]
        return lambda: {name: {"state": store(held), "latest": latest} for name, held, latest in taken}

    def take(self, frames: Sequence[bytes], has_waited: bool = False) -> None:
        """Answer one message with an estimate, or with the event that it was refused.

        The answer may be delayed: the message may wait in the backlog for a kernel, or in a lane until `flush`.
        """
        stream_id, seq, began = DEFAULT_ID, None, time.monotonic()
        try:
            message = protocol.decode(frames)
            stream_id = protocol.read_id(message)
            if not has_waited and stream_id in self.backlog:
                self.backlog.add(stream_id, frames[0])
                return
            if stream_id in self._lanes:
                self.flush()
            seq = protocol.read_seq(message)
            sample = protocol.read_sample(message, self._about["current_sign"])
            stream = self._streams.get(stream_id)
            if stream is None or (sample.lists() and "cells" not in stream.latest):
                self._check_room(stream is None, sample)
            estimator = stream.estimator if stream else self._make_estimator(stream_id)
            if cells := estimator.must_compile_for(sample):
                self.backlog.wait_for(partial(estimator.prepare, cells), stream_id, frames[0])
                log.info("%s: preparing the model of a string; its samples wait", stream_id)
                return
        except SampleRefused as refusal:
            self.flush()
            self._refuse(stream_id, seq, refusal)
            return
        job = Job(stream_id, seq, sample, estimator)
        if not self._lanes.hold(job, len(self._streams)):
            self._answer(job, None, began)
        elif self._lanes.is_full():
            self.flush()

    def flush(self) -> None:
        """Answer the samples that were held for others to share lanes with."""
        began = time.monotonic()
        for job, finish in self._lanes.release():
            self._answer(job, finish, began)

    def _refuse(self, stream_id: str, seq: Any, refusal: SampleRefused) -> None:
        self._refused[refusal.kind] += 1
        self.event(stream_id, refusal.kind, str(refusal), seq, refused=True)

    def _answer(self, job: Job, finish: Finish | None, began: float) -> None:
        stream_id, seq, sample, estimator = job
        self._keeper.record(lambda: protocol.write_sample(sample) | {"id": stream_id}, self.snapshot)
        try:
            estimate = estimator.take(sample, finish)
        except SampleRefused as refusal:
            self._refuse(stream_id, seq, refusal)
            return
        stream = self._streams.get(stream_id)
        latest = estimate.as_message(stream_id, seq)
        if stream is None:
            self._streams[stream_id] = stream = Stream(estimator, latest, began, sample=sample)
        else:
            if stream.silent:
                self.event(stream_id, "resumed", f"samples are coming again, after {began - stream.heard_at:.0f} s")
            stream.interval_s = began - stream.heard_at
            stream.latest, stream.sample, stream.heard_at, stream.silent = latest, sample, began, False
        for event in estimate.events:
            self.event(stream_id, event.kind, event.message, seq)
        self._publish(protocol.topic("estimate", stream_id), stream.with_readings() if self.adds_readings else latest)
        self._accepted += 1
        self.changed = True
        self._step_times.append(time.monotonic() - began)

    def take_from_backlog(self) -> bool:
        """Take one waiting sample whose kernel is ready, and return whether there was one."""
        frame = self.backlog.next_ready()
        if frame is not None:
            self.take([frame], has_waited=True)
        return frame is not None

    def _check_room(self, is_new: bool, sample: Sample) -> None:
        if is_new and len(self._streams) >= MAX_IDS:
            raise SampleRefused("too_many_ids", f"the daemon already follows {MAX_IDS} ids; reset one to make room")
        wanted = max(map(len, sample.lists()), default=1)
        if wanted + sum(stream.cells for stream in self._streams.values()) > MAX_CELLS_IN_ALL:
            raise SampleRefused("too_many_cells", f"the daemon follows at most {MAX_CELLS_IN_ALL} cells in all")

    def event(self, stream_id: str, kind: str, message: str, seq: Any = None, *, refused: bool = False) -> None:
        log.warning("%s: %s: %s", stream_id, kind, message, extra={"repeats": kind})
        event = {"version": VERSION, "id": stream_id, "seq": seq, "kind": kind, "message": message, "refused": refused}
        self._publish(protocol.topic("event", stream_id), event)

    def notice_silence(self, after_s: float) -> None:
        now = time.monotonic()
        for stream_id, stream in self._streams.items():
            age_s = now - stream.heard_at
            is_our_delay = stream_id in self.backlog or self.backlog.is_full
            if not (stream.silent or is_our_delay) and age_s > max(after_s, _SILENT_INTERVALS * stream.interval_s):
                stream.silent = True
                self.event(stream_id, "silent", f"no sample for {age_s:.0f} s; the last estimate is going stale")

    def latest(self, stream_id: str) -> dict[str, Any]:
        if stream_id not in self._streams:
            raise InputError(f"no sample has been accepted for id '{stream_id}'")
        return self._streams[stream_id].latest

    def inside(self, stream_id: str, cell: Any) -> dict[str, Any]:
        """Return the reply to the `inside` command. Without a cell's number, it shows a string's weakest."""
        latest, stream = self.latest(stream_id), self._streams[stream_id]
        if cell is None:
            cell = latest.get("weakest_cell", 0)
        elif type(cell) is not int or not 0 <= cell < stream.cells:
            raise InputError(f"cell must be a whole number from 0 to {stream.cells - 1} for id '{stream_id}'")
        sample = stream.sample and protocol.write_sample(stream.sample)
        inside, latest = stream.estimator.inside(cell), stream.with_readings()
        return {"cell": cell, "inside": inside, "estimate": latest, "sample": sample, "instance": self._instance}

    def reset(self, stream_id: str) -> None:
        if stream_id in self._streams:
            self._keeper.record(lambda: {"id": stream_id, "reset": True}, self.snapshot)
            del self._streams[stream_id]
            self.changed = True
            self.event(stream_id, "reset", "the state was dropped; the next sample starts afresh")

    def status(self) -> dict[str, Any]:
        now, ranks = time.monotonic(), {"p50": 50, "p90": 90, "p99": 99, "max": 100}
        times = np.percentile(self._step_times, list(ranks.values())).tolist() if self._step_times else []
        return {
            "version": VERSION,
            **self._about,
            "instance": self._instance,
            "uptime_s": now - self._started_at,
            "accepted": self._accepted,
            "in_lanes": self._lanes.samples,
            "refused": self._refused.total(),
            "refused_by_kind": dict(self._refused),
            "step_time_s": dict(zip(ranks, times, strict=False)),
            "waiting": self.backlog.counts(),
            "storage_errors": list(self._keeper.errors.values()),
            "ids": {
                stream_id: {key: stream.latest[key] for key in _IN_STATUS}
                | {"age_s": now - stream.heard_at, "resumed": stream.sample is None}
                for stream_id, stream in self._streams.items()
            },
        }
