"""The replay of one of a vehicle's files, from the state that the file before it left."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from p2d_bms import gaps
from p2d_bms.cells.cell import Cell
from p2d_bms.fleet.history import History
from p2d_bms.fleet.ordering import Entry, end_s
from p2d_bms.fleet.progress import State
from p2d_bms.live.blocks import ADDED, Samples, filled
from p2d_bms.live.estimator import Estimator
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.replay import sources
from p2d_bms.replay.score import Score
from p2d_bms.replay.session import consume
from p2d_bms.storage import states

log = logging.getLogger(__name__)

_TAIL = gaps.INTERVALS + 1  # the last rows of a file, whose time and current the next file needs


class Job(NamedTuple):
    vehicle: str
    cell: Cell
    settings: dict[str, Any]
    reading: LogOptions
    key: str  # a digest of the cell, settings and reading options; results with another key are made again
    out: Path | None  # the vehicle's own folder
    suffix: str
    redo: bool  # whether to replay the files that are done, too


def empty_step(name: str, **summary: Any) -> dict[str, Any]:
    """Return the record of a file that gave no estimates."""
    return {"summary": {"log": name, "samples": 0, **summary}, "history": None}


def replay_file(
    job: Job, source: Log, entry: Entry, carried: State | None, out: Path | None
) -> tuple[dict[str, Any], State | None]:
    """Return the file's record, and the state for the next file."""
    clock, shift_s = entry["clock"], entry["shift_s"]
    estimator = Estimator(job.cell, **sources.settings_for(job.settings, source))
    if carried:
        estimator.resume(carried)
    tail = deque(carried["tail"] if carried and not clock else [], _TAIL)
    if tail and end_s(entry) <= tail[-1][0]:
        log.warning("%s: earlier files cover all the time of %s, so it is skipped", job.vehicle, source.name)
        return empty_step(entry["name"], overlapping_rows=source.rows), carried
    # Nothing was logged while the clock was stopped, so that time is a gap however short it is.
    follows_a_gap = bool(entry["restarts"] and tail and entry["first_s"] + shift_s > tail[-1][0])

    def blocks() -> Iterator[Samples]:
        for number, block in enumerate(source.blocks([] if follows_a_gap else list(tail), shift_s)):
            tail.extend(np.column_stack([block["time_s"], block["current_a"]])[~block[ADDED]][-_TAIL:].tolist())
            if follows_a_gap and number == 0:
                block["current_for_s"] = np.append(0.0, block["current_for_s"][1:])
            yield block | ({"epoch": filled(block["time_s"].shape, clock)} if clock else {})

    score, history = Score(None, job.cell.capacity_ah), History(source.rows)
    if estimator.latest and not clock:
        score.carry_on(estimator.latest.as_dict(), [time_s for time_s, _ in tail])
    answers, name = sources.in_process(estimator, blocks()), f"{job.vehicle}/{source.name}"
    summary = consume(
        name, answers, score, out, None, lambda _, x: history.add(x), {"vehicle": job.vehicle}, job.suffix
    )
    summary = {"log": source.name, "cell": job.cell.name, **summary}
    summary["overlapping_rows"] = source.rows - summary["samples"] - summary["refused"]
    assert estimator.latest
    latest = estimator.latest.as_message(job.vehicle, None)
    carried = {"state": states.store(estimator.snapshot()), "latest": latest, "tail": list(tail)}
    return {"summary": summary, "history": history.stored()}, carried
