"""A capture as a log's table, with a row for each sample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.records import Sample
from p2d_bms.logs.captures.frames import frames
from p2d_bms.logs.captures.mapping import ROLES, Mapping
from p2d_bms.logs.captures.sampler import Sampler
from p2d_bms.logs.columns.headings import Heading
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.formats.table import Cells, Table
from p2d_bms.logs.options import UNITS

_RUN_ROWS = 1000  # rows converted at a time


def capture_layout(path: Path, sheet: str | None, mapping: Mapping) -> Layout:
    """Present a capture as a table, whose readings already have our units and sign."""
    file, names = Unpacked(path, sheet), {role: [str(x.named) for x in mapping.of(role)] for role in ROLES}
    headings = [Heading("time stamp", "time", "s")]
    layout = Layout([], [], 0, headings, [["0"]], ".", {"time": 0})
    for role, quantity in ROLES.items():
        is_list, first = role.startswith("cell_"), len(headings)
        texts = names[role] if is_list else [", ".join(names[role])]
        headings += [Heading(text, None, next(iter(UNITS[quantity]))) for text in texts]
        if is_list:
            setattr(layout, role, list(range(first, len(headings))))
        elif names[role]:
            layout.columns[role] = first

    def runs(wanted: Sequence[int]) -> Iterator[list[Cells]]:
        sampler = Sampler(mapping)
        rows = map(_row, _samples(file, sampler))
        while run := list(islice(rows, _RUN_ROWS)):
            yield list(np.array(run, dtype=float).T[list(wanted)])
        unheard = sampler.unheard()
        if current := unheard.pop("current", None):
            message = current[0].named.message
            raise InputError(
                f"no frame holds the current {current[0].named}, whose identifier is 0x{message.frame_id:X}. "
                "Check the map, and that the DBC file is for this bus"
            )
        layout.warnings += [f"{count} {fault}" for fault, count in sampler.faults.items()]
        unheard.pop("cell_voltages", None)  # the log reader warns of missing cell voltages itself
        layout.warnings += [
            f"no frame holds {x[0].named}" + f" and {len(x) - 1} more" * (len(x) > 1) for x in unheard.values()
        ]

    layout.parts = [Table(lambda: iter(()), runs)]
    return layout


def _samples(file: Unpacked, sampler: Sampler) -> Iterator[Sample]:
    for frame in frames(file, sampler.faults):
        yield from sampler.take(frame, frame.timestamp)
    yield from sampler.finish()


def _row(sample: Sample) -> list[float]:
    readings = (math.nan if x is None else x for x in sample[:5])
    return [*readings, *chain(*sample.lists())]
