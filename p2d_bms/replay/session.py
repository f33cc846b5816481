"""One replay from its answers to its outputs: the score, the CSV file and the trace for a report."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.blocks import ADDED, Answers, Estimates, readings, rows_of
from p2d_bms.logs.estimate_files import EstimateTable
from p2d_bms.replay.score import Score, accepted_readings
from p2d_bms.replay.trace import Trace

log = logging.getLogger(__name__)


def consume(
    name: str,
    answers: Iterable[Answers],
    score: Score,
    out: Path | None,
    trace: Trace | None,
    progress: Callable[[int, Estimates], None],
    constants: dict[str, str] | None = None,
    suffix: str | None = None,
) -> dict[str, Any]:
    """Take every answer and return the summary.

    Rows reach `out` as they come, so a failure keeps them. `constants` and `suffix` are passed to `EstimateTable`.
    `progress` is given the number of the log's own rows in each block, and their estimates.
    """
    told: set[str] = set()
    across_gap = False
    with ExitStack() as stack:
        table = stack.enter_context(EstimateTable(out, constants, suffix)) if out else None
        for block in answers:
            _warn(name, block, told)
            samples, is_taken, estimates, events = block
            rows = int((is_own := ~samples[ADDED]).sum())
            score.refusals.update(events[row][0].kind for row in (is_own & ~is_taken).nonzero()[0].tolist())
            if estimates:
                references = score.count_charge(estimates, readings(samples, "current_for_s")[is_taken])
                samples, is_own = rows_of(samples, is_own & is_taken), is_own[is_taken]
                if across_gap or not is_own.all():
                    estimates, across_gap = _without_added(estimates, is_own, across_gap)
                    references = rows_of(references, is_own)
            if estimates:
                references |= accepted_readings(samples, estimates)
                score.add(estimates, references)
                if "cell_voltages_v" in samples and estimates.cells:
                    score.add_cells(estimates.cells["voltage_v"], samples["cell_voltages_v"])
                if table:
                    table.write(estimates)
                if trace:
                    trace.add(estimates, references)
            progress(rows, estimates)
    summary = score.summary()
    if not summary["samples"]:
        raise InputError(f"every sample of {name} was refused")
    return summary


def _warn(name: str, answers: Answers, told: set[str]) -> None:
    """Log each kind of event once, since the summary counts them."""
    for row, events in sorted(answers.events.items()):
        for kind, message in events:
            if kind not in told or kind == "cell_outlier":
                told.add(kind)
                refused = "refused: " * (not answers.is_taken[row])
                log.warning("%s at %.13g s: %s%s", name, answers.samples["time_s"][row].round(3), refused, message)


def _without_added(estimates: Estimates, is_own: np.ndarray, across_gap: bool) -> tuple[Estimates, bool]:
    """An added sample is not written, so the next row gets its gap flag. Also say if that row is yet to come."""
    own = estimates.rows(is_own)
    next_rows = {*is_own.cumsum()[estimates.flagged("gap") & ~is_own].tolist(), *[0] * across_gap}
    for row in next_rows - {len(own)}:
        if "gap" not in own["flags"][row]:
            own["flags"][row] += ("gap",)
    return own, len(own) in next_rows
