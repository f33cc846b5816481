"""From a table or from channels to a layout whose columns are chosen."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from p2d_bms.errors import InputError
from p2d_bms.logs.columns.alignment import Aligner
from p2d_bms.logs.columns.layout import Layout, given_column
from p2d_bms.logs.columns.long_tables import sparse_channels
from p2d_bms.logs.columns.roles import choose_columns
from p2d_bms.logs.formats.table import Channels
from p2d_bms.logs.options import LogOptions


def lay_out(found: Layout | Channels, options: LogOptions) -> tuple[Layout, LogOptions]:
    """Return the layout, and the options with which it is to be read."""
    if isinstance(found, Channels):
        return _of_channels(found, options)
    table = found.parts[0]
    stated = {key: x for key, x in (table.stated or {}).items() if x and getattr(options, key) is None}
    found.notes += [f"the file implies --{key.replace('_', '-')} {x}" for key, x in stated.items()]
    found.warnings += table.warnings
    options = replace(options, **stated)
    choose_columns(found, options)
    if not (channels := sparse_channels(found, options)):
        return found, options
    # The channels are only the chosen columns, among which a column's number would mean another.
    numbered = {key: x for key, x in vars(options).items() if key.endswith("_column") and str(x).isdecimal()}
    named: dict[str, Any] = {key: found.title(given_column(found.headings, x) or 0) for key, x in numbered.items()}
    return _of_channels(channels, replace(options, **named))


def _of_channels(channels: Channels, options: LogOptions) -> tuple[Layout, LogOptions]:
    if options.interval is not None:
        raise InputError("--interval is not for a log whose channels have their own time stamps")
    options = replace(options, time_column=None)
    aligner = Aligner(channels, options)
    choose_columns(aligner.layout, options)
    aligner.settle()
    return aligner.layout, options
