"""One unit of a replay of many, wherever it runs: a log, or a vehicle's folder."""

from __future__ import annotations

import logging
import os
import socket
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.backends import cache, choice
from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.cli import options
from p2d_bms.cli.replay_one import log_options, replay_one
from p2d_bms.errors import InputError
from p2d_bms.fleet.ledger import Ledger, digest, remove_drafts, signature, whole_or_absent
from p2d_bms.fleet.life import vehicle_ageing
from p2d_bms.fleet.ranking import vehicle_row
from p2d_bms.fleet.release import identity
from p2d_bms.fleet.units import Unit, move_results
from p2d_bms.life.ageing import Ageing
from p2d_bms.logs.bundled import CELL, bundled

_MAX_MESSAGES = 40  # the most log messages that one unit sends back


class Order(NamedTuple):
    unit: Unit
    arguments: Namespace  # without the other units' logs
    key: str  # a digest of everything that affects the results
    needs: list[str]  # the paths that exist on the client, and must exist on the worker too
    out: Path | None  # the result file of a log, or the result folder of a vehicle
    former_out: Path | None  # where `out` would be if no folder's name were encoded
    suffix: str
    page: Path | None
    root: Path | None  # the folder that holds the ledger


class Done(NamedTuple):
    logs: list[dict[str, Any]]
    row: dict[str, Any]
    messages: list[tuple[int, str]]  # for the client to log, each with its level
    ageing: Ageing | None = None  # of a vehicle, from which the client forecasts the life left


def failed(unit: Unit, error: str) -> Done:
    logs = [{"log": path, "error": error} for path in unit.logs or [unit.name]]
    return Done(logs, vehicle_row(unit.name, [], len(logs)), [])


def carry_out(order: Order) -> Done:
    cache.use_default_folder()
    if order.arguments.backend:
        os.environ[choice.VARIABLE] = order.arguments.backend
    with _collected() as messages:
        try:
            if unseen := [path for path in order.needs if not os.path.exists(path)]:
                raise InputError(
                    f"the worker on {socket.gethostname()} cannot see {unseen[0]}. Every worker needs the logs, the "
                    "cell and the folders for results at the same paths as the client"
                )
            ledger = Ledger(order.root, order.unit.name)
            with ledger.locked(order.unit.name, order.arguments.timeout):
                _adopt_former_results(order)
                done = _vehicle(order, ledger) if order.arguments.by_folder else _log(order, ledger)
        except InputError as error:
            done = failed(order.unit, str(error))
        except Exception as error:  # noqa: BLE001 - a bug that one log triggers must not stop the other logs
            done = failed(order.unit, f"{order.unit.name}: an unexpected {type(error).__name__}: {error}")
    return done._replace(messages=messages[:_MAX_MESSAGES])


class _Collector(logging.Handler):
    """Takes the place of the usual handlers, for the threads that are at work on a unit."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self.by_thread: dict[int | None, list[tuple[int, str]]] = {}
        self._others, logger.handlers, logger.propagate = logger.handlers, [self], False
        logger.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread in self.by_thread:
            self.by_thread[record.thread].append((record.levelno, record.getMessage()))
        else:
            for handler in self._others:
                handler.handle(record)


_LOCK = threading.Lock()


@contextmanager
def _collected() -> Iterator[list[tuple[int, str]]]:
    logger = logging.getLogger("p2d_bms")
    with _LOCK:
        collector = next((x for x in logger.handlers if isinstance(x, _Collector)), None) or _Collector(logger)
    try:
        yield collector.by_thread.setdefault(threading.get_ident(), [])
    finally:
        del collector.by_thread[threading.get_ident()]


def _adopt_former_results(order: Order) -> None:
    out, former = order.out, order.former_out
    if out and former and former != out and former.exists():
        if order.arguments.by_folder:
            move_results(list(former.glob("*.estimates.*")), out)
        else:
            move_results([former], out.parent)


def _log(order: Order, ledger: Ledger) -> Done:
    (name,) = order.unit.logs
    outputs, old = [path for path in (order.out, order.page) if path], ledger.read("log")
    path = bundled()[name].path if name in bundled() and not os.path.exists(name) else Path(name)
    # If a log that is done cannot be reached, this raises an error, and its result stays.
    content = signature(path, old) if old or os.path.exists(path) else {}
    key = digest(order.key, identity(), order.arguments.true_soc, order.arguments.id, content.get("content"))
    names = [path.name for path in outputs]
    is_done = old and old["key"] == key and set(names) <= set(old["outputs"]) and all(map(Path.exists, outputs))
    if old and is_done and not order.arguments.redo:
        summary = old["summary"] | {"resumed": True}
    else:
        if ledger.has("begun"):
            for path in outputs:
                remove_drafts(path.parent, path.name)
        for path in outputs * bool(old):  # an old result must not remain if the log now fails
            path.unlink(missing_ok=True)
        ledger.remove("log")
        ledger.write("begun", {})
        with whole_or_absent(order.out) as out, whole_or_absent(order.page) as page:
            own = Namespace(**vars(order.arguments) | {"out": out, "report": page})
            more = {"log": order.unit.name} if order.root and order.suffix == ".parquet" else {}
            summary = replay_one(name, own, quiet=True, columns=more, suffix=order.suffix)
        ledger.write("log", content | {"key": key, "outputs": names, "summary": summary})
        ledger.remove("begun")
    return Done([summary], vehicle_row(order.unit.name, [summary], 0), [])


@lru_cache(maxsize=4)
def _cell(name: str, key: str) -> Cell:
    """Load a cell once for each worker. `key` changes when the file does, and so invalidates the cache."""
    return load_cell(name)


def _vehicle(order: Order, ledger: Ledger) -> Done:
    from p2d_bms.fleet.step import Job
    from p2d_bms.fleet.vehicle import Vehicle

    arguments, name = order.arguments, order.unit.name
    cell, settings = _cell(arguments.cell or CELL, order.key), options.estimator_settings(arguments)
    job = Job(name, cell, settings, log_options(arguments), order.key, order.out, order.suffix, bool(arguments.redo))
    outcome = Vehicle(order.unit.logs, job, ledger).run()
    errors = [summary for summary in outcome.logs if "error" in summary]
    row = vehicle_row(name, [step["summary"] for step in outcome.steps], len(errors))
    steps = [step for step in outcome.steps if step["history"]]
    if order.page:
        pages, key = Ledger(order.root, f"{name}/"), digest(identity(), str(order.page), row, errors, outcome.key)
        if (pages.read("page") or {}).get("key") != key or not order.page.exists():
            from p2d_bms.report.fleet import write_vehicle_page

            remove_drafts(order.page.parent, order.page.name)
            with whole_or_absent(order.page) as draft:
                assert draft
                write_vehicle_page(draft, row, steps, errors)
            pages.write("page", {"key": key})
    return Done(outcome.logs, row, [], vehicle_ageing(steps))
