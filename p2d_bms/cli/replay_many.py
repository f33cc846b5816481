"""`p2d-bms replay` with several logs: one process for each job, and one table."""

from __future__ import annotations

import json
import logging
import multiprocessing
import signal
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from p2d_bms.cli import display, logs, options
from p2d_bms.cli.replay_one import replay_one
from p2d_bms.errors import InputError

log = logging.getLogger(__name__)

_COLUMNS = {
    "Samples": ("samples", 1, "d"),
    "End SOC": ("end_soc", 1, ".3f"),
    "V RMSE, mV": ("voltage_rmse_v", 1e3, ".1f"),
    "T RMSE, K": ("temperature_rmse_c", 1, ".2f"),
    "SOC RMSE, points": ("soc_rmse", 100, ".2f"),
}


def replay_many(arguments: Namespace) -> None:
    if arguments.connect:
        raise InputError("--connect takes one log at a time")
    options.cell(arguments, assumed_quietly=True)  # a bad cell is one error, not one for each log
    for folder in filter(None, (arguments.out, arguments.report)):
        if folder.suffix in (".csv", ".parquet", ".html"):
            raise InputError(f"with several logs, --out and --report name folders, not '{folder}'")
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    summaries = []
    with display.progress("logs", len(arguments.logs)) as advance:
        for summary in _summaries(list(_tasks(arguments)), arguments.jobs):
            summaries.append(summary)
            advance()
    if arguments.json:
        print(json.dumps({"logs": summaries}))
    else:
        display.print_table(["Log", *_COLUMNS, "Flags"], [_row(summary) for summary in summaries])
    if errors := [summary["error"] for summary in summaries if "error" in summary]:
        raise InputError("\n".join([f"{len(errors)} of {len(summaries)} logs failed:", *errors]))


def _tasks(arguments: Namespace) -> Iterator[tuple[str, Namespace]]:
    stems = [Path(name).name for name in arguments.logs]
    for place, (name, stem) in enumerate(zip(arguments.logs, stems, strict=True), 1):
        stem = stem if stems.count(stem) == 1 else f"{place}-{stem}"
        out = arguments.out and arguments.out / f"{stem}.estimates.csv"
        yield (
            name,
            Namespace(
                **vars(arguments) | {"out": out, "report": arguments.report and arguments.report / f"{stem}.html"}
            ),
        )


def _summaries(tasks: list[tuple[str, Namespace]], jobs: int) -> Iterator[dict[str, Any]]:
    if jobs == 1:
        yield from map(_attempt, tasks)
        return
    # JAX's threads don't survive a fork.
    with ProcessPoolExecutor(min(jobs, len(tasks)), multiprocessing.get_context("spawn"), _start_worker) as pool:
        yield from pool.map(_attempt, tasks)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logs.start()


def _attempt(task: tuple[str, Namespace]) -> dict[str, Any]:
    try:
        return replay_one(*task, quiet=True)
    except InputError as error:
        return {"log": task[0], "error": str(error)}


def _row(summary: dict[str, Any]) -> list[str]:
    cells = [
        "" if summary.get(key) is None else format(summary[key] * scale, form) for key, scale, form in _COLUMNS.values()
    ]
    return [summary["log"], *cells, "failed" if "error" in summary else " ".join(summary["flags"])]
