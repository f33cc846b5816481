"""`p2d-bms replay` with several logs, or a fleet: on this machine, or on a Dask cluster."""

from __future__ import annotations

import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from p2d_bms.cells import BUILT_IN
from p2d_bms.cli import display, options
from p2d_bms.cli.replay_one import log_options, print_summary
from p2d_bms.cli.replay_unit import Done, Order, carry_out, failed
from p2d_bms.cli.replay_wording import CLOSED_LOOP, notes
from p2d_bms.errors import InputError, number
from p2d_bms.fleet import pools, ranking
from p2d_bms.fleet.ledger import Ledger, digest, remove_drafts, signature, whole_or_absent
from p2d_bms.fleet.life import with_life
from p2d_bms.fleet.units import Unit, as_known, find_units, is_many, results_folder
from p2d_bms.life.ageing import Ageing
from p2d_bms.life.options import checked_end
from p2d_bms.live.settings import checked_settings
from p2d_bms.logs.libraries import library
from p2d_bms.logs.result_files import check_outputs, is_parquet, open_table

log = logging.getLogger(__name__)

_COLUMNS = {
    "Samples": ("samples", 1, "d"),
    "End SOC": ("end_soc", 1, "z.3f"),
    "V RMSE, mV": ("voltage_rmse_v", 1e3, ".1f"),
    "T RMSE, K": ("temperature_rmse_c", 1, ".2f"),
    "SOC RMSE, %": ("soc_rmse", 100, ".2f"),
}
_FLEET = "/"  # the name in the ledger of what belongs to no one vehicle
_SHOWN_VEHICLES = 30  # the most rows of the ranking that are printed
_SHOWN_ERRORS = 20  # the most causes of failure that are printed
_SHOWN_MESSAGES = 200  # the most messages from workers that are logged


class _Places:
    """Where the results go."""

    def __init__(self, arguments: Namespace) -> None:
        self.out, report = (path and Path(os.path.abspath(path)) for path in (arguments.out, arguments.report))
        self.is_lone = len(arguments.logs) == 1 and not (arguments.by_folder or is_many(arguments.logs[0]))
        self.suffix = f".{arguments.format or ('parquet' if self.out and is_parquet(self.out) else 'csv')}"
        self.pages, self.index = report, report / "index.html" if report and arguments.by_folder else None
        if self.is_lone:
            check_outputs([self.out, report], [*arguments.logs, arguments.cell or ""])
            return
        if report and report.suffix == ".html":
            self.pages, self.index = report.with_suffix(""), report
        if self.out and self.out.suffix in (".csv", ".html"):
            raise InputError(f"with several logs, --out names a folder, not '{arguments.out}'")
        if self.out and self.suffix == ".parquet":
            library("pyarrow", "Parquet")

    @property
    def folders(self) -> list[Path]:
        return [] if self.is_lone else [folder for folder in (self.out, self.pages) if folder]

    @property
    def root(self) -> Path | None:
        """The folder that holds the ledger."""
        return next(iter(self.folders), None)

    def make(self) -> None:
        for folder in self.folders:
            try:
                folder.mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None

    def page(self, name: str) -> Path | None:
        if self.is_lone or not self.pages:
            return self.pages
        return self.pages / (f"{name}.html" if name != "index" else "index.vehicle.html")


def replay_many(arguments: Namespace) -> None:
    if arguments.connect:
        raise InputError("--connect takes one log at a time, and no --scheduler")
    if arguments.by_folder and (given := options.typed(arguments, "true_soc", "start", "end")):
        raise InputError(f"{given} is for one file, so not for --by-folder")
    places, end = _Places(arguments), checked_end("--end-of-life", arguments.end_of_life)
    key, units = _key(arguments), find_units(arguments.logs, bool(arguments.by_folder), places.folders)
    timeout_s = number("--timeout", arguments.timeout, 0.01, 1e6)
    places.make()
    if arguments.by_folder:
        units = _with_known_names(units, arguments, places)
    tasks = (partial(carry_out, order) for order in _orders(units, arguments, places, key))
    if arguments.scheduler:
        results = pools.on_a_cluster(tasks, arguments.scheduler, timeout_s)
    else:
        results = pools.on_this_machine(tasks, min(arguments.jobs, len(units)))
    tally = _Tally(keeps_logs=bool(arguments.json or not arguments.by_folder))
    with display.progress("vehicles" if arguments.by_folder else "logs", len(units)) as advance:
        for place, done in results:
            tally.add(
                place, failed(units[place], f"{units[place].name}: {done}") if isinstance(done, InputError) else done
            )
            advance()
    _conclude(tally, arguments, places, end)


def _with_known_names(vehicles: list[Unit], arguments: Namespace, places: _Places) -> list[Unit]:
    """Name the vehicles as earlier runs did, and store the names for later ones."""
    ledger = Ledger(places.root, _FLEET)
    with ledger.locked("the vehicles' names", arguments.timeout):
        known = {os.fsdecode(folder): os.fsdecode(name) for folder, name in (ledger.read("names") or {}).get("all", [])}
        vehicles = as_known(vehicles, arguments.logs, known)
        folders = {name: folder for folder, name in known.items()} | {x.name: x.folder for x in vehicles}
        ledger.write("names", {"all": [[os.fsencode(folder), os.fsencode(name)] for name, folder in folders.items()]})
    return vehicles


def _key(arguments: Namespace) -> str:
    """Return a digest of everything that affects the results.

    The cell and the options are checked here, so that a bad one gives one error instead of one for each log.
    """
    cell, settings = (
        options.cell(arguments, assumed_quietly=not arguments.by_folder),
        options.estimator_settings(arguments),
    )
    checked_settings(cell, **{name: value for name, value in settings.items() if name != "mesh"})
    reading = {name: value for name, value in vars(log_options(arguments)).items() if value is not None}
    if arguments.dbc or arguments.map:
        from p2d_bms.logs.captures.mapping import read_mapping

        read_mapping(arguments.dbc, arguments.map)
        reading |= {name: signature(reading[name], None)["content"] for name in ("dbc", "map")}
    content = None if arguments.cell in (None, *BUILT_IN) else signature(Path(arguments.cell), None)["content"]
    return digest(content or arguments.cell, sorted((k, str(x)) for k, x in (settings | reading).items()))


def _orders(units: list[Unit], arguments: Namespace, places: _Places, key: str) -> Iterator[Order]:
    """Yield an order for each unit. Its paths are absolute, since a worker may have another working directory."""

    def absolute(path: Any) -> Any:
        return type(path)(os.path.abspath(path)) if path and os.path.lexists(path) else path

    paths = {name: absolute(getattr(arguments, name)) for name in ("dbc", "map")}
    paths["cell"] = arguments.cell if arguments.cell in BUILT_IN else absolute(arguments.cell)
    common = Namespace(**vars(arguments) | paths | {"logs": []})
    outputs = [path.parent for path in (places.out, places.pages) if path] if places.is_lone else places.folders
    for unit in units:
        logs = [*map(absolute, unit.logs)]
        needs = [
            str(path)
            for path in (*([unit.folder] if unit.folder else logs), *paths.values(), *outputs)
            if path and os.path.isabs(path) and os.path.exists(path)
        ]
        out = former = places.out
        if out and not places.is_lone:
            name = Path(unit.name)
            folder, file = (name, "") if arguments.by_folder else (name.parent, f"{name.name}.estimates{places.suffix}")
            out, former = results_folder(out, folder) / file, out / folder / file
        page = places.page(unit.name)
        yield Order(unit._replace(logs=logs), common, key, needs, out, former, places.suffix, page, places.root)


class _Tally:
    def __init__(self, keeps_logs: bool) -> None:
        self.rows: list[dict[str, Any]] = []
        self.vehicles: dict[str, Ageing] = {}
        self.errors: list[str] = []
        self.total = self.resumed = self.outdated = 0
        self._logs: dict[int, list[dict[str, Any]]] | None = {} if keeps_logs else None
        self._told: set[str] = set()

    def add(self, place: int, done: Done) -> None:
        if done.logs or done.row["logs"]:  # an empty folder is a vehicle only if logs of it have counted
            self.rows.append(done.row)
        if done.ageing:
            self.vehicles[done.row["vehicle"]] = done.ageing
        self.errors += [summary["error"] for summary in done.logs if "error" in summary]
        self.total += len(done.logs)
        self.resumed += sum(bool(summary.pop("resumed", False)) for summary in done.logs)
        self.outdated += sum(bool(summary.pop("outdated", False)) for summary in done.logs)
        if self._logs is not None:
            self._logs[place] = done.logs
        for level, message in done.messages:
            if message not in self._told and len(self._told) < _SHOWN_MESSAGES:
                self._told.add(message)
                log.log(level, "%s%s", message, " (no more are shown)" * (len(self._told) == _SHOWN_MESSAGES))

    @property
    def logs(self) -> list[dict[str, Any]]:
        return [summary for _, summaries in sorted((self._logs or {}).items()) for summary in summaries]


def _conclude(tally: _Tally, arguments: Namespace, places: _Places, end: float) -> None:
    if places.is_lone:
        if tally.errors:
            raise InputError(tally.errors[0])
        print_summary(tally.logs[0], arguments)
        return
    rows = ranking.ranked(with_life(tally.rows, tally.vehicles, end))
    if tally.resumed:
        log.info("%d of %d logs were done already", tally.resumed, tally.total)
    if tally.outdated:
        log.warning(
            "the results of %d of %d logs are from another version of p2d-bms, and are kept. --redo makes them again",
            tally.outdated,
            tally.total,
        )
    with Ledger(places.root, _FLEET).locked("the summary", arguments.timeout):
        if arguments.by_folder and places.out:
            _write_summary(places.out / f"_summary{places.suffix}", rows)
        if places.index:
            from p2d_bms.report.fleet import write_fleet_page

            remove_drafts(places.index.parent, places.index.name)
            with whole_or_absent(places.index) as draft:
                assert draft
                write_fleet_page(draft, rows, places.page, end)
    if arguments.json:
        fleet = {"vehicles": rows, "outdated": tally.outdated} if arguments.by_folder else {}
        print(json.dumps({"logs": tally.logs, "resumed": tally.resumed} | fleet))
    elif arguments.by_folder:
        display.print_table(ranking.HEADING, [*map(ranking.shown, rows[:_SHOWN_VEHICLES])])
        needing = sum(bool(row["reasons"]) for row in rows)
        print(
            f"\n{needing} of {len(rows)} vehicles need attention."
            + " The first are shown." * (len(rows) > _SHOWN_VEHICLES)
        )
    else:
        display.print_table(["Log", *_COLUMNS, "Flags"], [*map(_row, tally.logs)])
        if any(notes(summary) for summary in tally.logs if "error" not in summary):
            sys.stdout.flush()  # so that the note follows the table
            log.info("%s", CLOSED_LOOP)
    if tally.errors:
        causes = sorted(set(tally.errors))
        more = [f"and {len(causes) - _SHOWN_ERRORS} more, which --json lists"] * (len(causes) > _SHOWN_ERRORS)
        raise InputError(
            "\n".join([f"{len(tally.errors)} of {tally.total} logs failed:", *causes[:_SHOWN_ERRORS], *more])
        )


def _write_summary(path: Path, rows: list[dict[str, Any]]) -> None:
    remove_drafts(path.parent, path.name)
    with whole_or_absent(path) as draft:
        assert draft
        with open_table(draft, ranking.COLUMNS, path.suffix) as write:
            for row in rows:
                texts = {
                    "reasons": ", ".join(row["reasons"]),
                    "outlier_cells": " ".join(map(str, row["outlier_cells"])),
                }
                write(list((row | texts).values()))


def _row(summary: dict[str, Any]) -> list[str]:
    cells = [
        "" if summary.get(key) is None else format(summary[key] * scale, form) for key, scale, form in _COLUMNS.values()
    ]
    return [summary["log"], *cells, "failed" if "error" in summary else " ".join(summary["flags"])]
