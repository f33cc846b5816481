"""`read_log`: a log as a table of samples."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.blocks import ADDED, objects
from p2d_bms.logs.formats.in_memory import in_memory, is_table
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.notebook.keywords import ReadingKeywords, log_options, named_as_keywords
from p2d_bms.progress import progress_bar

log = logging.getLogger(__name__)


def read_log(
    path: str | os.PathLike[str] | Any, *, progress: bool | None = None, **options: Unpack[ReadingKeywords]
) -> dict[str, np.ndarray]:
    """Read a log as `p2d-bms replay` does, and return an array for each key of a sample that it holds.

    `path` is a file, the name of a bundled log such as "us06", or a DataFrame with a logger's own headings. The options
    are those of `p2d-bms inspect`, such as `current_sign="discharge-positive"` or `time_unit="ms"`.

    The result is in seconds, amperes, volts and °C, and positive current charges. `pandas.DataFrame`, `Estimator.run`
    and `fit` accept it.
    """
    reading = log_options("read_log", options, ["progress"])
    with named_as_keywords(), progress_bar(progress, "Reading", None, "rows") as advance:
        source = open_log(path, reading, "the table", advance)
        if problem := source.scale_problem():
            log.warning("%s: %s", source.name, problem)
        blocks = list(source.blocks())
    table = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0] if key != ADDED}
    if source.series and not source.has_extremes and not source.cells:
        # The reader scales a sum to one cell. An estimator that is told of the string allows for its imbalance.
        table |= {
            "voltage_v": table["voltage_v"] * source.series,
            "series": np.full(len(table["time_s"]), source.series),
        }
    # pandas takes no array of two dimensions as a column, so a string's readings are an array of rows.
    return {key: objects(x) if x.ndim > 1 else x for key, x in table.items() if not np.isnan(x).all()}


def open_log(source: Any, options: LogOptions, table_name: str, advance: Callable[[int], object] | None = None) -> Log:
    if isinstance(source, str | os.PathLike):
        return Log(os.path.expanduser(source), options, on_rows=advance)
    if not is_table(source):
        raise InputError(f"a log must be a path, a DataFrame or a dict of columns, not {type(source).__name__}")
    return Log(table_name, options, in_memory(source, table_name), advance)
