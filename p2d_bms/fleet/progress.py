"""A vehicle's records in the ledger: the chain of files that have been replayed, and the states between them.

A step is the replay of one file. Its record is named by a digest of the step before it and of all that went into it, so
a run writes its steps beside the older ones. They count once the index names them, which one rename brings about.
"""

from __future__ import annotations

import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from p2d_bms.fleet.ledger import Ledger, digest, whole_or_absent
from p2d_bms.fleet.ordering import Entry

_INDEX, _SPARE_INDEX = "index", "index.spare"
_LAST_STATES = 3  # the estimator's state is kept after each of this many last files
_STATE_EVERY = 16  # and after every so many files, from which an older file that changes is reached
_IRREPLACEABLE_STATES = 8  # and so many of the last states that could not be made again, since logs are gone

State = dict[str, Any]


class Progress:
    """Each cell and set of options has a chain of its own, so that a run with a wrong option harms no other.

    A link of a chain is the file's entry, with `step`, the name of its record, `made_by`, the release that replayed
    it, and `counts`, whether any of its rows were taken.
    """

    def __init__(self, ledger: Ledger, job_key: str) -> None:
        self._ledger, self._job_key = ledger, job_key
        self._stored = index = ledger.read(_INDEX) or ledger.read(_SPARE_INDEX) or {"surveys": {}, "chains": {}}
        self.is_format_1 = "files" in index
        if self.is_format_1:
            index = self._from_format_1(index["files"])
        self.surveys: dict[str, Entry] = index["surveys"]
        self.chain: list[Entry] = index["chains"].get(job_key, [])
        self.other_chains: dict[str, list[Entry]] = {key: x for key, x in index["chains"].items() if key != job_key}

    def _from_format_1(self, files: list[Entry]) -> dict[str, Any]:
        """Its index lists the files alone. The steps' names follow from those, and from the key of the last job."""
        chains: dict[str, list[Entry]] = {}
        for job_key in {self._job_key, *(entry["key"] for entry in files)}:
            key = job_key
            for entry in files:
                key = digest(key, entry["name"], entry["content"], entry["clock"])
                step = self._ledger.read(key)
                if step and not step["is_missing"] and "error" not in step["summary"]:
                    shift_s = 0.0 if entry["clock"] else entry["origin_s"] - files[0]["origin_s"]
                    link = {"step": key, "made_by": None, "counts": bool(step["history"])}
                    chains.setdefault(job_key, []).append(entry | link | {"shift_s": shift_s, "restarts": False})
        return {"surveys": {entry["name"]: entry for entry in files}, "chains": chains}

    def step(self, key: str) -> dict[str, Any] | None:
        return self._ledger.read(key)

    def state(self, key: str) -> State | None:
        """Return the state after a step, if it was kept."""
        return (self._ledger.read(f"{key}.state") or {}).get("carried")

    def add_state(self, key: str, state: State | None) -> None:
        self._ledger.write(f"{key}.state", {"carried": state})

    def add_step(self, key: str, step: dict[str, Any]) -> None:
        self._ledger.write(key, step)

    def set_aside(self, key: str, result: Path) -> None:
        """Keep a copy of a step's result, which a run with other options is about to replace."""
        _copy(result, self._ledger.folder and self._ledger.folder / (key + result.suffix))

    def put_back(self, key: str, result: Path) -> None:
        if self._ledger.folder and self._ledger.has(key + result.suffix):
            _copy(self._ledger.folder / (key + result.suffix), result)

    def drop_state(self, key: str) -> None:
        self._ledger.remove(f"{key}.state")

    def commit(self, chain: Sequence[Entry]) -> None:
        self.chain = list(chain)
        index = {"surveys": self.surveys, "chains": self.other_chains | {self._job_key: self.chain}}
        if index != self._stored:
            self._ledger.write(_INDEX, index)
            self._stored = index

    def tidy(self, at_hand: Collection[str]) -> None:
        """Remove the records that no chain needs. `at_hand` names the files that could be replayed now."""
        for name in (_SPARE_INDEX, _INDEX):
            if self._ledger.read(name) != self._stored:
                self._ledger.write(name, self._stored)
        states = [link["step"] for chain in self.other_chains.values() for link in chain]
        results = [f"{key}{suffix}" for key in states for suffix in (".csv", ".parquet")]
        steps, irreplaceable, is_cut_off = states + [link["step"] for link in self.chain], [], False
        for count, link in enumerate(self.chain, 1):
            is_cut_off |= link["name"] not in at_hand
            if is_cut_off and self._ledger.has(f"{link['step']}.state"):
                irreplaceable.append(link["step"])
                is_cut_off = False
            states += [link["step"]] * is_kept(count, len(self.chain))
        states += irreplaceable[-_IRREPLACEABLE_STATES:]
        self._ledger.keep_only({_INDEX, _SPARE_INDEX, *steps, *results, *(f"{key}.state" for key in states)})


def _copy(source: Path, target: Path | None) -> None:
    with whole_or_absent(target) as draft:
        if draft:
            shutil.copy2(source, draft)


def is_kept(count: int, total: int) -> bool:
    """Whether to keep the estimator's state after `count` of the `total` files, though it could be made again."""
    return count > total - _LAST_STATES or count % _STATE_EVERY == 0
