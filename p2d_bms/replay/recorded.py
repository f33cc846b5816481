"""Replaying a daemon's recording."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from p2d_bms.cells import load_cell
from p2d_bms.cells.bpx import parse_bpx
from p2d_bms.cells.cell import Cell
from p2d_bms.daemon.protocol import read_sample
from p2d_bms.errors import InputError
from p2d_bms.live.blocks import Answers, Samples, gathered
from p2d_bms.live.records import DEFAULT_ID, Sample
from p2d_bms.model.mesh import parse_mesh
from p2d_bms.replay.sources import in_process, with_insides
from p2d_bms.storage.recordings import read_segment, segments

log = logging.getLogger(__name__)


class Recording:
    """One id's samples from a daemon's recording. It can be used in place of a `Log`."""

    bundled = None

    def __init__(self, path: Path, stream_id: str | None) -> None:
        self.path, self.name, self._segments = path, path.name, segments(path)
        counts = Counter(
            e["id"] for file in self._segments for e in islice(read_segment(file), 1, None) if "reset" not in e
        )
        self._id = stream_id or (next(iter(counts)) if len(counts) == 1 else DEFAULT_ID)
        self.rows = counts[self._id]
        if not self.rows:
            listed = ", ".join(islice(counts, 20)) or "nothing"
            raise InputError(f"{path} holds no sample of id '{self._id}'. It has {listed}; choose with --id")

    def samples(self) -> Iterator[Sample]:
        entries = (entry for file in self._segments for entry in islice(read_segment(file), 1, None))
        return (read_sample(entry) for entry in entries if entry["id"] == self._id and "reset" not in entry)

    def blocks(self) -> Iterator[Samples]:
        return gathered(self.samples())

    def model(self) -> tuple[Cell, dict[str, Any]]:
        """Return the daemon's cell and settings, as they were at the start of the recording."""
        return _model(next(header for file in self._segments for header in read_segment(file)), self._id)

    def as_the_daemon_did(self, insides: bool) -> Iterator[Answers]:
        from p2d_bms.live.estimator import Estimator

        for file in self._segments:
            entries = read_segment(file)
            if (header := next(entries, None)) is None:
                continue
            cell, settings = _model(header, self._id)
            estimator = Estimator(cell, **settings)
            if self._id in header["streams"]:
                estimator.resume(header["streams"][self._id])
            for is_reset, run in groupby((e for e in entries if e["id"] == self._id), lambda e: "reset" in e):
                if is_reset:
                    estimator = Estimator(cell, **settings)
                else:
                    blocks = gathered(map(read_sample, run))
                    yield from in_process(estimator, with_insides(blocks, self.rows) if insides else blocks)


def _model(header: dict[str, Any], stream_id: str) -> tuple[Cell, dict[str, Any]]:
    header = header.get("ids", {}).get(stream_id, header)
    cell = parse_bpx(header["bpx"], header["cell"]) if header["bpx"] else load_cell(header["cell"])
    return cell, header["settings"] | {"mesh": parse_mesh(header["settings"]["mesh"])}
