"""`p2d-bms fit`"""

from __future__ import annotations

import logging
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.cli import display, options
from p2d_bms.cli.parser import own_options
from p2d_bms.errors import InputError
from p2d_bms.fitting import reading
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.fitting.fit import fit
from p2d_bms.live.surroundings import kelvin
from p2d_bms.logs.reader import Log
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.report.fit_summary import HEADING, FitSummary

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    check_outputs([arguments.out, arguments.report], [*arguments.logs, arguments.cell or ""])
    if arguments.ambient is not None:
        kelvin("--ambient", arguments.ambient)
    sheet = DataSheet(**{name: getattr(arguments, name) for name in vars(DataSheet())})
    start = None if arguments.cell is None else load_cell(arguments.cell)
    result = fit(start, [_read(*pair, start) for pair in _options_by_log(arguments)], arguments.ambient, sheet)
    summary = FitSummary(result, sheet, start is not None)
    if not result.failure:
        summary.write_cell(arguments.out)
    if arguments.report:
        summary.write_report(arguments.report, arguments.out.name, [Path(name).name for name in arguments.logs])
    if result.failure:
        look = f"{arguments.report} shows" if arguments.report else "--report would show"
        raise InputError(f"the fit failed, and {arguments.out} is not written: {result.failure}. {look} the residuals")
    if not arguments.json:
        display.print_table(HEADING, summary.rows)
        print()
    counts = [
        sum(finding.verdict == verdict for finding in result.findings)
        for verdict in ("determined", "not determined", "not fitted")
    ]
    facts = [
        *summary.facts,
        ("Parameters", "{} determined, {} not, {} not fitted; --report lists them".format(*counts)),
    ]
    written = f"{arguments.out}" + f", with {len(summary.cautions)} warning(s)" * bool(summary.cautions)
    display.print_result(arguments.json, result.summary, [*facts, ("Written", written)])
    sys.stdout.flush()  # so that the warnings come last, where they can't be missed
    for caution in summary.cautions:
        log.warning("%s", caution)


def _options_by_log(arguments: Namespace) -> list[tuple[str, Namespace]]:
    """A log is named after `--for` by its path or, as messages name it, by its file's name."""
    pairs: dict[str, list[str]] = {name: [] for name in arguments.logs}
    for named, *own in arguments.own:
        meant = [x for x in pairs if Path(x).resolve() == Path(named).resolve()] or [
            x for x in pairs if Path(x).name == named
        ]
        if len(meant) != 1 or not own:
            raise InputError(
                f"--for {named}: give the path of one of the logs, and then its options, such as ambient=0. "
                "The logs themselves come before --for"
            )
        pairs[meant[0]] += own
    return [(name, own_options(name, pairs[name], arguments)) for name in arguments.logs]


def _read(name: str, own: Namespace, start: Cell | None) -> reading.Source:
    source = reading.read(Log(name, options.log_options(own)), start)
    if own.own_ambient is None:
        return source
    kelvin(f"the ambient of {name}", own.own_ambient)
    return source._replace(series=source.series._replace(ambient_c=np.full(len(source.series.dt), own.own_ambient)))
