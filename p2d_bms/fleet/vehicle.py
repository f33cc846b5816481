"""One run over a vehicle's files: which of them to replay, with the state carried from each to the next.

Two rules keep what has been learned. A run goes back only to a state from which every later file is at hand. And the
chain that it builds replaces the stored one only once it holds every file that counted there.
"""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.errors import InputError
from p2d_bms.fleet.ledger import Ledger, digest, remove_drafts, signature, whole_or_absent
from p2d_bms.fleet.ordering import Entry, are_dated, end_s, in_order, times
from p2d_bms.fleet.progress import Progress, State, is_kept
from p2d_bms.fleet.release import identity
from p2d_bms.fleet.step import Job, empty_step, replay_file
from p2d_bms.logs.reader import Log

log = logging.getLogger(__name__)

_OPEN_LOGS = 40  # this many logs stay open after they are put in order, so that the replay need not parse them again
_INPUTS = ("name", "content", "clock", "shift_s", "restarts")  # the fields of an entry that its step depends on
_LISTED = 3  # the most files that a warning names


class Outcome(NamedTuple):
    logs: list[dict[str, Any]]  # a summary or an error for each file that is there
    steps: list[dict[str, Any]]  # the summary and history of every file that has counted, in order
    key: str  # a digest of all those files and of the job


class _FileFailed(Exception):
    """A file that had counted cannot be replayed after all, so the run must be planned again without going back."""


class Vehicle:
    def __init__(self, paths: Sequence[str], job: Job, ledger: Ledger) -> None:
        self._job, self._progress = job, Progress(ledger, job.key)
        self._paths = {Path(path).name: path for path in paths}
        self._at_hand: dict[str, Entry] = {}  # the files that can be read
        self._errors: dict[str, str] = {}
        self._open: dict[str, Log] = {}
        self._steps: dict[str, dict[str, Any]] = {}
        self._replayed: set[str] = set()  # the steps that this run has made
        self._carried: tuple[str, State | None] = job.key, None  # the last of those, and the state after it

    def run(self) -> Outcome:
        if self._job.out:
            remove_drafts(self._job.out)
        self._survey()
        self._guard_results()
        while True:
            settled = self._settled(self._progress.chain)
            wanted, late = self._after(settled)
            try:
                chain = self._extended(settled, wanted)
                break
            except _FileFailed:
                continue
        self._progress.commit(chain)
        self._progress.tidy(self._at_hand)
        self._warn_of_what_stays(settled, late)
        steps = [self._step(link["step"]) or empty_step(link["name"]) for link in chain]
        logs = []
        for place, (link, step) in enumerate(zip(chain, steps, strict=True)):
            if link["name"] in self._at_hand:
                is_outdated = link["made_by"] != identity() and place >= len(settled)
                logs.append(step["summary"] | {"resumed": link["step"] not in self._replayed, "outdated": is_outdated})
        logs += [{"log": entry["name"], "samples": 0, "too_late": True} for entry in late]
        logs += [{"log": name, "error": error} for name, error in self._errors.items()]
        return Outcome([x | {"vehicle": self._job.vehicle} for x in logs], steps, self._last_key(chain))

    def _survey(self) -> None:
        """Find each file's content and times. One that is as an earlier run found it is not read again."""
        progress, reader = self._progress, {"key": self._job.key, "read_by": identity()}
        for name, path in self._paths.items():
            try:
                old = progress.surveys.get(name, {})
                entry = {"name": name} | reader | signature(Path(path), old)
                if all(old.get(field) == entry[field] for field in ("content", *reader)):
                    self._at_hand[name] = old | entry
                    continue
                source = self._read(name)
                self._at_hand[name] = self._as_read(entry | times(source))
                if len(self._open) < _OPEN_LOGS:
                    self._open[name] = source
            except InputError as error:
                self._errors[name] = str(error)
        progress.surveys = dict(self._at_hand)
        elsewhere = {link["name"] for chain in progress.other_chains.values() for link in chain if link["counts"]}
        if gone := sorted(elsewhere.difference(self._at_hand, (link["name"] for link in progress.chain))):
            log.warning(
                "%s: %s counted with another cell or other options, and cannot be replayed with these. What was "
                "learned then is kept for a run with those options",
                self._job.vehicle,
                _listed(gone),
            )

    def _read(self, name: str) -> Log:
        source = self._open.pop(name, None) or Log(self._paths[name], self._job.reading)
        source.require_cell_voltage(self._job.cell)
        return source

    def _as_read(self, entry: Entry) -> Entry:
        """Return the entry of a file that has just been read. If it changed meanwhile, no content will match it."""
        try:
            if signature(Path(self._paths[entry["name"]]), entry)["stat"] == entry["stat"]:
                return entry
        except InputError:
            pass
        return entry | {"content": os.urandom(12).hex(), "stat": None}

    def _guard_results(self) -> None:
        """Set aside the results of other chains that could not be made again, and take back those of this one."""
        progress = self._progress
        if progress.is_format_1:  # it does not record which result a step wrote, and has only one chain
            for link in itertools.chain(progress.chain, *progress.other_chains.values()):
                if (step := self._step(link["step"])) and "result" not in step:
                    step["result"] = self._result(link["name"])
                    progress.add_step(link["step"], step)
        for link in itertools.chain(*map(self._settled, progress.other_chains.values())):
            out = self._out(link["name"])
            if out and link["counts"] and link["name"] in self._at_hand and self._has_result(link):
                progress.set_aside(link["step"], out)
        for link in progress.chain:
            if out := self._out(link["name"]):
                progress.put_back(link["step"], out)

    def _settled(self, chain: list[Entry]) -> list[Entry]:
        """Return the links that must stay: up to the last file that is not at hand, and on to a kept state."""
        least = max((k for k, x in enumerate(chain, 1) if x["counts"] and x["name"] not in self._at_hand), default=0)
        counts = range(least, len(chain) + 1) if least else ()
        return chain[: next((k for k in counts if self._progress.state(chain[k - 1]["step"])), least)]

    def _after(self, settled: list[Entry]) -> tuple[list[Entry], list[Entry]]:
        """Return the files that follow the settled ones, in order, and the new files that lie among those."""
        fixed = {link["name"]: link for link in settled}
        ordered = in_order((self._at_hand | fixed).values())
        others = [entry for entry in ordered if entry["name"] not in fixed]
        known = {link["name"] for link in self._progress.chain if link["counts"]}
        if ordered and ordered[0]["clock"]:
            basis = "dates" if are_dated(ordered) else "names"
            log.warning(
                "%s: its files each count time from zero, so they run in the order of their %s",
                self._job.vehicle,
                basis,
            )
            contents = {link["content"] for link in settled}
            renamed = [entry for entry in others if entry["content"] in contents and entry["name"] not in known]
            return [entry for entry in others if entry not in renamed], renamed
        if not settled:
            return others, []
        # The vehicle's clock stays as it is, even if a file has arrived that is older than its first.
        moved_s = settled[-1]["shift_s"] - next(x["shift_s"] for x in ordered if x["name"] == settled[-1]["name"])
        others = [entry | {"shift_s": entry["shift_s"] + moved_s} for entry in others]
        last_s = max(map(end_s, settled))
        late = [entry for entry in others if end_s(entry) <= last_s and entry["name"] not in known]
        return [entry for entry in others if entry not in late], late

    def _extended(self, settled: list[Entry], wanted: list[Entry]) -> list[Entry]:
        """Return the chain of the settled links and the wanted files, replaying those that have no step yet."""
        progress, chain, total = self._progress, list(settled), len(settled) + len(wanted)
        stored = {self._last_key(progress.chain[:k]): link for k, link in enumerate(progress.chain)}
        stored_keys = {link["step"] for link in progress.chain}
        awaited = {link["name"] for link in progress.chain[len(settled) :] if link["counts"]}
        for entry in wanted:
            before, name = self._last_key(chain), entry["name"]
            link = self._done(entry, before, stored.get(before))
            if is_new := link is None:
                link = self._replay(entry, chain)
            if link is None:
                if name in awaited:
                    raise _FileFailed
                continue
            chain.append(link)
            awaited.discard(name)
            if is_new and not awaited:
                progress.commit(chain)
            if is_new and before not in stored_keys and not is_kept(len(chain) - 1, total):
                progress.drop_state(before)
        if len(chain) > len(settled):  # the last state must be whole now, since the logs may be gone by the next run
            self._state_after(chain)
        return chain

    def _last_key(self, chain: list[Entry]) -> str:
        return chain[-1]["step"] if chain else self._job.key

    def _step(self, key: str) -> dict[str, Any] | None:
        if key not in self._steps and (step := self._progress.step(key)):
            self._steps[key] = step
        return self._steps.get(key)

    def _done(self, entry: Entry, before: str, stored: Entry | None) -> Entry | None:
        """Return the file's link if its step and its result are there: from the stored chain, or from a killed run."""
        key, made_by = _step_key(before, entry), identity()
        if stored and all(stored[field] == entry[field] for field in _INPUTS):
            if self._job.redo and stored["step"] not in self._replayed:
                return None
            key, made_by = stored["step"], stored["made_by"]
        if (step := self._step(key)) is None:
            return None
        link = entry | {"step": key, "made_by": made_by, "counts": bool(step["history"])}
        return link if self._has_result(link) else None

    def _out(self, name: str) -> Path | None:
        return self._job.out and self._job.out / f"{name}.estimates{self._job.suffix}"

    def _result(self, name: str, known: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return the signature of a file's result, which is empty if there is none."""
        out = self._out(name)
        return signature(out, known) if out and out.exists() else {}

    def _has_result(self, link: Entry) -> bool:
        """Whether the file's result is the one that the link's step wrote."""
        if not self._job.out:
            return True
        written = (self._step(link["step"]) or {}).get("result", {})
        found = self._result(link["name"], written)
        return bool(found) == link["counts"] and found.get("content") == written.get("content")

    def _replay(self, entry: Entry, chain: list[Entry]) -> Entry | None:
        """Replay a file after the chain, and return its link. One that fails gives None, and changes nothing."""
        name, carried, out = entry["name"], self._state_after(chain), self._out(entry["name"])
        try:
            source = self._read(name)
            entry = self._as_read(entry)
            with whole_or_absent(out) as draft:
                step, carried = replay_file(self._job, source, entry, carried, draft)
            step["result"] = self._result(name)
        except InputError as error:
            self._fail(name, str(error))
            return None
        key = _step_key(self._last_key(chain), entry)
        self._progress.add_state(key, carried)
        self._progress.add_step(key, step)
        self._steps[key], self._carried = step, (key, carried)
        self._replayed.add(key)
        return entry | {"step": key, "made_by": identity(), "counts": bool(step["history"])}

    def _fail(self, name: str, error: str) -> None:
        self._errors[name] = error
        del self._at_hand[name]

    def _state_after(self, chain: list[Entry]) -> State | None:
        """Return the state after the chain. If it was not kept, replay the files since the last state that was."""
        if self._carried[0] == self._last_key(chain):
            return self._carried[1]
        count, carried = len(chain), None
        while count and not (carried := self._progress.state(chain[count - 1]["step"])):
            count -= 1
        for link in (link for link in chain[count:] if link["counts"]):
            name, entry = link["name"], self._at_hand.get(link["name"])
            if entry is None:
                log.warning("%s: the state after %s is damaged, and the log is gone", self._job.vehicle, name)
                continue
            try:
                source = self._read(name)
                if entry["stat"] and self._as_read(entry) != entry:
                    raise InputError(f"{self._paths[name]} changed while it was read. Run again to carry on")
                _, carried = replay_file(self._job, source, link, carried, None)
            except InputError as error:
                self._fail(name, str(error))
                raise _FileFailed from None
        if chain[count:]:
            self._progress.add_state(self._last_key(chain), carried)
        return carried

    def _warn_of_what_stays(self, settled: list[Entry], late: list[Entry]) -> None:
        """Name the files that would be replayed if the run could go back to them."""
        there = [link for link in settled if link["name"] in self._at_hand]
        contents = {link["content"] for link in settled}
        stale = [link for link in settled if not self._has_result(link)]
        outs = {link["name"]: self._out(link["name"]) for link in stale}
        replaced = {name for name, out in outs.items() if out and out.exists()}
        causes = {
            "came late": [x for x in late if x["content"] not in contents],
            "changed": [x for x in there if x["content"] != self._at_hand[x["name"]]["content"]],
            "the result is gone": [x for x in stale if x["name"] in self._at_hand and x["name"] not in replaced],
            "the result is another run's": [x for x in stale if x["name"] in replaced],
            "despite --redo": there * self._job.redo,
        }
        missing = [link["name"] for link in settled if link["counts"] and link["name"] not in self._at_hand]
        for cause, entries in causes.items():
            if entries:
                log.warning(
                    "%s: not replayed, since that would lose what was learned from %s: %s (%s). Bring back "
                    "what is missing, or start afresh with another --out",
                    self._job.vehicle,
                    _listed(missing[::-1]),
                    _listed([entry["name"] for entry in entries]),
                    cause,
                )


def _step_key(before: str, entry: Entry) -> str:
    return digest(before, identity(), *(entry[field] for field in _INPUTS))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
