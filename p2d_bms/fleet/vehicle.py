"""One vehicle's files, in the order of their time stamps, with the state carried from each to the next."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise, starmap
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms import gaps
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError
from p2d_bms.fleet.history import History
from p2d_bms.fleet.ledger import Ledger, digest, remove_drafts, signature, whole_or_absent
from p2d_bms.live.estimator import Estimator
from p2d_bms.live.records import Sample
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Bridge, Log
from p2d_bms.replay import sources
from p2d_bms.replay.score import Score
from p2d_bms.replay.session import consume
from p2d_bms.storage import states

log = logging.getLogger(__name__)

_INDEX = "index"
_OPEN_LOGS = 40  # this many logs stay open after they are put in order, so that the replay need not parse them again
_LAST_STATES = 3  # the estimator's state is kept after each of this many last files
# The state is also kept after every so many files. If an older file changes, the replay restarts from the last state
# kept before it.
_STATE_EVERY = 16
_FRESH_CLOCK_S = 600.0  # a file whose first time is below this may count time from its own start

Entry = dict[str, Any]  # a file's name, its signature and its stamps


class Job(NamedTuple):
    cell: Cell
    settings: dict[str, Any]
    reading: LogOptions
    key: str  # a digest of the cell, settings and reading options; results with another key are made again
    out: Path | None  # the vehicle's own folder
    suffix: str


class Outcome(NamedTuple):
    logs: list[dict[str, Any]]  # a summary or an error for each file that is there
    steps: list[dict[str, Any]]  # the summary and history of every file that has counted, in order
    key: str  # a digest of all those files and of the job


class Vehicle:
    def __init__(self, name: str, paths: Sequence[str], job: Job, ledger: Ledger) -> None:
        self.name, self.job, self.ledger = name, job, ledger
        self._paths = {Path(path).name: path for path in paths}
        self._open: dict[str, Log] = {}
        self._errors: dict[str, str] = {}

    def run(self) -> Outcome:
        entries = self._ordered()
        # A step's key is a digest of the job and of every file up to that step.
        keys = list(
            accumulate(entries, lambda key, x: digest(key, x["name"], x["content"], x["clock"]), initial=self.job.key)
        )
        steps = list(self._done(entries, keys))
        start, carried = self._latest_state(keys[: len(steps) + 1]) if len(steps) < len(entries) else (len(steps), None)
        done, steps = len(steps), steps[:start]
        self.ledger.write(_INDEX, {"files": entries})
        if self.job.out:
            remove_drafts(self.job.out)
        for place, entry in islice(enumerate(entries), start, None):
            step, carried = self._step(entry, entries[0]["origin_s"], carried, writes=place >= done)
            steps.append(step)
            if _is_kept(place + 1, len(entries)) or place % _LAST_STATES == 0:
                self.ledger.write(f"{keys[place + 1]}.state", {"carried": carried})
            self.ledger.write(keys[place + 1], step)
        kept = [f"{key}.state" for count, key in enumerate(keys) if _is_kept(count, len(entries))]
        self.ledger.keep_only({_INDEX, *keys, *kept})
        for out in filter(None, map(self._out, self._errors)):
            out.unlink(missing_ok=True)
        pairs = enumerate(zip(entries, steps, strict=True))
        logs = [step["summary"] | {"resumed": k < done} for k, (x, step) in pairs if x["name"] in self._paths]
        logs += [{"log": name, "error": error} for name, error in self._errors.items()]
        return Outcome([x | {"vehicle": self.name} for x in logs], steps, keys[-1])

    def _read(self, name: str) -> Log:
        source = self._open.pop(name, None) or Log(self._paths[name], self.job.reading)
        source.require_cell_voltage()
        return source

    def _ordered(self) -> list[Entry]:
        """Put the files in order of time. A deleted file keeps its place, so that what was learned from it stays."""
        known = {entry["name"]: entry for entry in (self.ledger.read(_INDEX) or {"files": []})["files"]}
        for name, path in self._paths.items():
            try:
                old = known.pop(name, None)
                new = signature(Path(path), old)
                is_same = old and (old["content"], old["key"]) == (new["content"], self.job.key)
                known[name] = (old if old and is_same else self._survey(name)) | new
            except InputError as error:
                self._errors[name] = str(error)
        by_time = sorted(known.values(), key=lambda x: (x["origin_s"] + x["first_s"], x["name"]))
        if any(starmap(_have_own_clocks, pairwise(by_time))):
            log.warning("%s: its files each count time from zero, so they run in the order of their names", self.name)
            return [known[name] | {"clock": name} for name in sorted(known)]
        return [entry | {"clock": None} for entry in by_time]

    def _survey(self, name: str) -> Entry:
        source = self._read(name)
        if len(self._open) < _OPEN_LOGS:
            self._open[name] = source
        head = digest(*islice(source.samples(), 3))
        return {
            "name": name,
            "key": self.job.key,
            "origin_s": source.origin_s,
            "first_s": float(source.first_s),
            "head": head,
            "early_s": min(source.summary["duration_s"], 2.5 * source.typical_interval_s()),
        }

    def _out(self, name: str) -> Path | None:
        return self.job.out and self.job.out / f"{name}.estimates{self.job.suffix}"

    def _done(self, entries: list[Entry], keys: list[str]) -> Iterator[dict[str, Any]]:
        for entry, key in zip(entries, keys[1:], strict=True):
            step, out = self.ledger.read(key), self._out(entry["name"])
            is_there = entry["name"] in self._paths
            if step is None or (is_there and out and step["summary"].get("samples") and not out.exists()):
                return
            if is_there and (step["is_missing"] or "error" in step["summary"]):
                return
            yield step

    def _latest_state(self, keys: list[str]) -> tuple[int, dict[str, Any] | None]:
        for count in range(len(keys) - 1, 0, -1):
            if stored := self.ledger.read(f"{keys[count]}.state"):
                return count, stored["carried"]
        return 0, None

    def _step(
        self, entry: Entry, origin_s: float, carried: dict[str, Any] | None, writes: bool
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Replay one file, and return its record and the state for the next.

        A file that fails leaves the state unchanged.
        """
        name = entry["name"]
        step: dict[str, Any] = {"summary": {"log": name, "samples": 0}, "history": None}
        step["is_missing"] = name not in self._paths
        if step["is_missing"]:
            log.warning("%s: %s is gone, but would have to be replayed; it is left out", self.name, name)
            return step, carried
        try:
            with whole_or_absent(self._out(name) if writes else None) as draft:
                return self._replay(self._read(name), entry, origin_s, carried, draft, step)
        except InputError as error:
            return step | {"summary": {"log": name, "error": str(error)}}, carried

    def _replay(
        self, source: Log, entry: Entry, origin_s: float, carried: Any, out: Path | None, step: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        job, clock = self.job, entry["clock"]
        estimator = Estimator(job.cell, **sources.with_affordable_limits(job.settings, source))
        if carried:
            estimator.resume(carried)
        tail = deque(carried["tail"] if carried and not clock else [], gaps.INTERVALS + 1)
        shift_s = 0.0 if clock else entry["origin_s"] - origin_s
        if tail and source.first_s + shift_s + source.summary["duration_s"] <= tail[-1][0]:
            log.warning("%s: earlier files cover all the time of %s, so it is skipped", self.name, source.name)
            return step | {"summary": step["summary"] | {"overlapping_rows": source.rows}}, carried

        def samples() -> Iterator[Sample]:
            for sample in source.samples(list(tail), shift_s):
                if not isinstance(sample, Bridge):
                    tail.append([sample.time_s, sample.current_a])
                yield sample._replace(epoch=clock) if clock else sample

        score, history = Score(None, job.cell.capacity_ah), History(source.rows)
        if estimator.latest and not clock:
            score.carry_on(estimator.latest.as_dict(), [time_s for time_s, _ in tail])
        answers, name = sources.in_process(estimator, samples()), f"{self.name}/{source.name}"
        summary = consume(name, answers, score, out, None, history.add, {"vehicle": self.name}, job.suffix)
        summary = {"log": source.name, "cell": job.cell.name, **summary}
        summary["overlapping_rows"] = source.rows - summary["samples"] - summary["refused"]
        assert estimator.latest
        latest = estimator.latest.as_message(self.name, None)
        carried = {"state": states.store(estimator.snapshot()), "latest": latest, "tail": list(tail)}
        return step | {"summary": summary, "history": history.stored()}, carried


def _have_own_clocks(first: Entry, second: Entry) -> bool:
    """Whether two files each count time from their own start: both begin near zero, but with different rows."""
    begins = [entry["origin_s"] + entry["first_s"] for entry in (first, second)]
    return (
        abs(begins[0]) < _FRESH_CLOCK_S and begins[1] - begins[0] < first["early_s"] and first["head"] != second["head"]
    )


def _is_kept(count: int, total: int) -> bool:
    """Whether to keep the estimator's state after `count` of the `total` files."""
    return count > total - _LAST_STATES or count % _STATE_EVERY == 0
