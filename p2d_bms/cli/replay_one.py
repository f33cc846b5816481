"""`p2d-bms replay` with one log: in this process, or through a daemon."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from p2d_bms.cli import display, options
from p2d_bms.cli import replay_wording as wording
from p2d_bms.daemon.client import Client
from p2d_bms.daemon.protocol import read_id
from p2d_bms.errors import InputError, number
from p2d_bms.flags import UNTRUSTED, names
from p2d_bms.live.blocks import Answers, Samples
from p2d_bms.live.records import DISCHARGE_POSITIVE
from p2d_bms.logs import bundled
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.replay import sources
from p2d_bms.replay.recorded import Recording
from p2d_bms.replay.score import Score
from p2d_bms.replay.session import consume
from p2d_bms.replay.trace import Trace
from p2d_bms.storage.recordings import segments

log = logging.getLogger(__name__)

Source = Log | Recording
_MODEL_OPTIONS = ("cell", "mesh", *options.ESTIMATOR_OPTIONS)


def log_options(arguments: Namespace) -> LogOptions:
    reading = options.log_options(arguments)
    if arguments.ambient is not None and not arguments.connect:  # the option wins over the log's own column
        return replace(reading, ambient_column=reading.ambient_column or "none")
    return reading


def replay_one(
    name: str,
    arguments: Namespace,
    quiet: bool = False,
    columns: dict[str, str] | None = None,
    suffix: str | None = None,
) -> dict[str, Any]:
    """Replay one log and return its summary. `columns` are extra columns for --out, and `suffix` sets its format."""
    source: Source
    if segments(Path(name)) and os.path.exists(name):
        source = Recording(Path(name), arguments.id)
    else:
        source = Log(name, log_options(arguments))
        source.require_cell_voltage(arguments.cell)
    check_outputs([arguments.out, arguments.report], [source.path, arguments.cell or ""])
    samples = sources.with_insides(source.blocks(), source.rows) if arguments.report else source.blocks()
    if arguments.connect:
        if given := options.typed(arguments, *_MODEL_OPTIONS):
            log.warning("%s ignored: with --connect, the daemon's own settings apply", given)
        stream_id = read_id({"id": arguments.id})
        with options.client(arguments, arguments.timeout) as client:
            if arguments.reset:
                client.request("reset", stream_id)
            client.subscribe(stream_id)
            return replay_into(client, client.await_status(), source, samples, stream_id, arguments)

    if isinstance(source, Recording) and not options.typed(arguments, *_MODEL_OPTIONS):
        cell, settings = source.model()
        answers = source.as_the_daemon_did(bool(arguments.report))
    else:
        from p2d_bms.live.estimator import Estimator

        if isinstance(source, Recording):
            log.warning(
                "model options are given, so the recording's samples run afresh, without its state and settings"
            )
        cell = options.cell(arguments, assumed_quietly=source.bundled is not None)
        settings = options.estimator_settings(arguments)
        if isinstance(source, Log):
            settings = sources.settings_for(settings, source)
        answers = sources.in_process(Estimator(cell, **settings), samples)
    return _finish(
        source, answers, options.describe(cell, settings), arguments, live=False, quiet=quiet, table=(columns, suffix)
    )


def replay_into(
    client: Client,
    status: dict[str, Any],
    source: Source,
    samples: Iterator[Samples],
    stream_id: str,
    arguments: Namespace,
) -> dict[str, Any]:
    if status["current_sign"] == DISCHARGE_POSITIVE:
        if source.bundled or isinstance(source, Recording) or source.options.current_sign or source.sign_column:
            raise InputError("the daemon takes discharge as positive, but this log would be sent with charge positive")
        log.warning("the daemon takes discharge as positive, and the log's current is sent as it stands")
    answers = sources.through_daemon(client, status, samples, stream_id, options.speed(arguments))
    model = status.get("models", {}).get(stream_id, status)
    return _finish(source, answers, model, arguments, live=True, quiet=False)


def _finish(
    source: Source,
    answers: Iterator[Answers],
    model: dict[str, Any],
    arguments: Namespace,
    live: bool,
    quiet: bool,
    table: tuple[dict[str, str] | None, str | None] = (None, None),
) -> dict[str, Any]:
    true_soc = None if arguments.true_soc is None else number("--true-soc", arguments.true_soc, 0, 1)
    if true_soc is None and source.bundled and model["cell"] == bundled.CELL and not getattr(arguments, "start", None):
        true_soc = source.bundled.soc
    if isinstance(source, Log):
        source.check_capacity(model["capacity_ah"])
    score, trace = Score(true_soc, model["capacity_ah"]), Trace(source.rows) if arguments.report else None
    with display.progress(source.name, source.rows, show_estimates=live, quiet=quiet) as advance:
        summary = {"log": source.name, "cell": model["cell"]}
        summary |= consume(source.name, answers, score, arguments.out, trace, advance, *table)
    summary["open_loop"] = model["open_loop"]
    if trace:
        _write_report(arguments.report, source, model, summary, trace)
    return summary


def _write_report(path: Path, source: Source, model: dict[str, Any], summary: dict[str, Any], trace: Trace) -> None:
    from p2d_bms.report.pack import string_sections
    from p2d_bms.report.page import write_page
    from p2d_bms.report.run import RunFigures

    modes = [f"Cell {model['cell']}, mesh {model['mesh']}", "open loop" if model["open_loop"] else "closed loop"]
    subtitle = ", ".join(modes + ["isothermal"] * model["isothermal"]) + "."
    subtitle += f" {source.bundled.description}." if source.bundled else ""
    subtitle += " The plots are thinned, but keep every peak." * trace.is_thinned
    sections = [*RunFigures(trace, not model["open_loop"]).sections(), *(string_sections(trace) if trace.cells else ())]
    facts = wording.facts(summary) + [("Flags", "none")] * (not summary["flags"])
    alerts = []
    if distrust := [name for name in trace.last["flags"] if name in names(UNTRUSTED)]:
        alerts.append(f"The run ends with {' and '.join(distrust)} up, so its last SOC is not to be trusted.")
    write_page(path, f"Replay of {source.name}", subtitle, facts, sections, alerts, wording.notes(summary))


def print_summary(summary: dict[str, Any], arguments: Namespace) -> None:
    facts = [("Log", summary["log"]), ("Cell", summary["cell"]), *wording.facts(summary)]
    facts += [("Flags", display.counted(summary["flags"])), *(("Note", note) for note in wording.notes(summary))]
    display.print_result(arguments.json, summary, facts + [("Report", str(arguments.report))] * bool(arguments.report))
