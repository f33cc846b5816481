"""A capture as a log's table, with a row for each sample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.records import Sample
from p2d_bms.logs.captures.frames import frames
from p2d_bms.logs.captures.mapping import Mapping
from p2d_bms.logs.captures.sampler import Sampler
from p2d_bms.logs.captures.survey import Survey
from p2d_bms.logs.columns.headings import Heading
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.formats.table import Cells, Table
from p2d_bms.logs.map_keys import EXTREMES, LISTS, ROLES
from p2d_bms.logs.options import UNITS, LogOptions

_RUN_ROWS = 1000  # rows converted at a time
_COLUMNS = {key: key.removeprefix("cell_")[:-2] for key in EXTREMES}  # the extremes' roles in a table


def capture_layout(path: Path, options: LogOptions, mapping: Mapping) -> tuple[Layout, LogOptions]:
    """Present a capture as a table, whose readings already have our units and sign, and give the options for that."""
    file, names = Unpacked(path, options.sheet), {role: [str(x.named) for x in mapping.of(role)] for role in ROLES}
    survey, headings = Survey(file, mapping), [Heading("time stamp", "time", "s")]
    layout = Layout([], [], 0, headings, [["0"]], ".", {"time": 0})
    layout.notes, layout.warnings = mapping.notes + survey.notes, survey.warnings
    for role, quantity in ROLES.items():
        first = len(headings)
        texts = names[role] if role in LISTS else [", ".join(names[role])]
        headings += [Heading(text, None, next(iter(UNITS[quantity]))) for text in texts]
        if role in LISTS:
            setattr(layout, role, list(range(first, len(headings))))
        elif names[role]:
            layout.columns[_COLUMNS.get(role, role)] = first

    def runs(wanted: Sequence[int]) -> Iterator[list[Cells]]:
        sampler = Sampler(mapping._replace(channel=survey.channel), lambda key, *_: survey.chosen[key])
        rows = (_row(sample, mapping.series or 1) for sample in _samples(file, sampler))
        while run := list(islice(rows, _RUN_ROWS)):
            yield list(np.array(run, dtype=float).T[list(wanted)])
        unheard, faults = sampler.unheard(), [f"{count} {fault}" for fault, count in sampler.faults.items()]
        if "current" in unheard:
            why = ". ".join(faults) or "Its frames end before it, or have other values of its multiplexer"
            raise InputError(f"the current {names['current'][0]} has no valid reading. {why}")
        unheard.pop("cell_voltages", None)  # the log reader warns of missing cell voltages itself
        layout.warnings += faults + [
            f"no frame holds a reading of {x[0].named}" + f" and {len(x) - 1} more" * (len(x) > 1)
            for x in unheard.values()
        ]

    layout.parts = [Table(lambda: iter(()), runs)]
    series = options.series
    if mapping.series and series != mapping.series:
        series = mapping.series * (1 if series is None else series)
    # The map names the extremes, so they are not doubted as those that are found by their headings are.
    named = {f"{column}_column": names[key][0] for key, column in _COLUMNS.items() if names[key]}
    return layout, replace(options, current_sign=None, series=series, **named)  # type: ignore[arg-type]


def _samples(file: Unpacked, sampler: Sampler) -> Iterator[Sample]:
    for frame in frames(file, sampler.faults):
        yield from sampler.take(frame, frame.timestamp)
    yield from sampler.finish()


def _row(sample: Sample, series: int) -> list[float | None]:
    """The row has the voltage as the bus gives it, which is that of `series` cells."""
    voltage_v = math.nan if sample.voltage_v is None else sample.voltage_v * series / (sample.series or 1)
    extremes = (getattr(sample, key) for key in EXTREMES)
    return [*sample[:2], voltage_v, *sample[3:5], *chain(*sample.lists()), *extremes]
