"""`fit`: a cell from logs."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Unpack

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Anode, Cell
from p2d_bms.errors import InputError
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.live.surroundings import kelvin
from p2d_bms.logs.formats.in_memory import is_table
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.notebook.keywords import ReadingKeywords, as_path, log_options, named_as_keywords
from p2d_bms.notebook.reading import open_log
from p2d_bms.progress import progress_bar

if TYPE_CHECKING:
    from p2d_bms.report.fit_summary import FitSummary

log = logging.getLogger(__name__)


class FitResult:
    """What `fit` returns. Printing it gives the summary that `p2d-bms fit` prints."""

    def __init__(self, summary: FitSummary, inputs: list[str]) -> None:
        self._summary, self._inputs = summary, inputs

    @property
    def cell(self) -> Cell:
        """The fitted cell, as `load_cell` would read it from the saved file."""
        return self._summary.fit.cell

    @property
    def summary(self) -> dict[str, Any]:
        """What `p2d-bms fit --json` prints. `pandas.DataFrame(result.summary["logs"])` has a row for each log."""
        return self._summary.fit.summary

    @property
    def warnings(self) -> list[str]:
        """What is doubtful in the logs, and what they could not determine."""
        return self._summary.cautions

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the cell as a BPX file, for `load_cell` and for the command line's `--cell`."""
        check_outputs([file := as_path("path", path)], self._inputs)
        self._summary.write_cell(file)

    def __repr__(self) -> str:
        facts = self._summary.facts + [("Warning", warning) for warning in self.warnings]
        width = max(len(name) for name, _ in facts)
        return "\n".join(f"{name:<{width}}  {text}" for name, text in facts)


def fit(
    logs: Iterable[Any] | Any,
    *,
    cell: Cell | str | os.PathLike[str] | None = None,
    ambient: float | None = None,
    min_voltage: float | None = None,
    max_voltage: float | None = None,
    capacity: float | None = None,
    rated_charge: float | None = None,
    rated_discharge: float | None = None,
    anode: Anode | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Unpack[ReadingKeywords],
) -> FitResult:
    """Fit a cell to one log or to a list of them, as `p2d-bms fit` does. A fit that fails raises `InputError`.

    A log is a path, the name of a bundled log, a DataFrame, or a table from `read_log`. `cell` is the cell to start
    from, and `ambient` is in °C, for logs that hold no temperature. The cut-offs, the capacity and the rated currents
    come from one cell's data sheet, in V, Ah and A. `report` names an HTML file to write, even if the fit fails.
    Further options are those of `read_log`, and apply to every log.
    """
    # These import JAX, which importing the public API must not.
    from p2d_bms.fitting import fit as fitting
    from p2d_bms.fitting import reading
    from p2d_bms.report.fit_summary import FitSummary

    reading_options = log_options("fit", options, fit.__kwdefaults__ or ())
    given = _as_list(logs)
    inputs = [os.path.expanduser(x) for x in (*given, cell) if isinstance(x, str | os.PathLike)]
    report_path = None if report is None else as_path("report", report)
    with named_as_keywords():
        check_outputs([report_path], inputs)
        if ambient is not None:
            kelvin("ambient", ambient)
        sheet = DataSheet(min_voltage, max_voltage, capacity, rated_charge, rated_discharge, anode)
        start = cell if cell is None or isinstance(cell, Cell) else load_cell(_name_or_path(cell))
        sources = [reading.read(open_log(x, reading_options, f"table {k}"), start) for k, x in enumerate(given, 1)]
        with progress_bar(progress, "Fitting", fitting.STAGES, "stages") as advance:
            summary = FitSummary(fitting.fit(start, sources, ambient, sheet, advance), sheet, start is not None)
        if report_path:
            summary.write_report(report_path, "The fitted cell", [source.series.name for source in sources])
        if summary.fit.failure:
            look = f"{report_path} shows" if report_path else "report='fit.html' would show"
            raise InputError(f"the fit failed: {summary.fit.failure}. {look} the residuals")
        for caution in summary.cautions:
            log.warning("%s", caution)
    return FitResult(summary, inputs)


def _as_list(logs: Any) -> list[Any]:
    is_one = isinstance(logs, str | os.PathLike) or is_table(logs) or not isinstance(logs, Iterable)
    if not (given := [logs] if is_one else list(logs)):
        raise InputError("a fit needs at least one log")
    return given


def _name_or_path(cell: Any) -> str | os.PathLike[str]:
    path = as_path("cell", cell)
    return os.path.expanduser(cell) if isinstance(cell, str) else path
