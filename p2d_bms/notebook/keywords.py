"""The command line's options as keyword arguments: checked as the parser would, and named so in messages."""

from __future__ import annotations

import difflib
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypedDict

from p2d_bms.errors import InputError, number
from p2d_bms.live.records import CHARGE_POSITIVE, DISCHARGE_POSITIVE, count_of_cells
from p2d_bms.logs.options import DATE_ORDERS, DECIMAL_MARKS, UNITS, LogOptions

_CHOICES: dict[str, Iterable[str]] = {
    **{f"{quantity}_unit": units for quantity, units in UNITS.items()},
    "current_sign": (CHARGE_POSITIVE, DISCHARGE_POSITIVE),
    "decimal": DECIMAL_MARKS,
    "date_order": DATE_ORDERS,
}
_MOST_CELLS = 1_000_000  # in series or in parallel; the reader has closer limits of its own


class ReadingKeywords(TypedDict, total=False):
    """The fields of `LogOptions`, for a type checker. A column is given by its heading or by its number from 1."""

    time_column: str | int | None
    current_column: str | int | None
    voltage_column: str | int | None
    temperature_column: str | int | None
    ambient_column: str | int | None
    anode_column: str | int | None
    mode_column: str | int | None
    counter_column: str | int | None
    voltage_min_column: str | int | None
    voltage_max_column: str | int | None
    temperature_min_column: str | int | None
    temperature_max_column: str | int | None
    time_unit: str | None
    current_unit: str | None
    voltage_unit: str | None
    temperature_unit: str | None
    current_sign: Literal["charge-positive", "discharge-positive"] | None
    decimal: Literal[".", ","] | None
    date_order: Literal["day-first", "month-first"] | None
    sheet: str | None
    string: int | None
    series: int | None
    parallel: int | None
    start: float | None
    end: float | None
    interval: float | None
    dbc: str | os.PathLike[str] | None
    map: str | os.PathLike[str] | None


def log_options(function: str, given: Mapping[str, Any], others: Iterable[str] = ()) -> LogOptions:
    """`others` are the function's other keywords, among which a misspelt one is looked for too."""
    known = vars(LogOptions())
    if unknown := [name for name in given if name not in known]:
        near = difflib.get_close_matches(unknown[0], [*known, *others], 1)
        hint = f". Did you mean '{near[0]}'?" if near else ""
        raise TypeError(f"{function}() got an unexpected keyword argument '{unknown[0]}'{hint}")
    return LogOptions(**{name: _checked(name, value) for name, value in given.items() if value is not None})


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        if value not in list(_CHOICES[name]):
            raise InputError(f"{name} must be one of {', '.join(map(repr, _CHOICES[name]))}, not {value!r}")
        return value
    if name in ("start", "end", "interval"):
        return number(name, value)
    if name in ("series", "parallel", "string"):
        return count_of_cells(name, value, _MOST_CELLS)
    return as_path(name, value) if name in ("dbc", "map") else str(value)


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {type(value).__name__}")
    return Path(os.path.expanduser(value))


def _reworded(message: str) -> str:
    def as_call(match: re.Match[str]) -> str:
        return f"read_log('{match[1]}', {match[2].replace('-', '_')}={match[3]})"

    def as_keyword(match: re.Match[str]) -> str:
        name, word = match[1].replace("-", "_"), match[2] or ""
        return f"`{name}='{word.strip()}'`" if word.strip() in _CHOICES.get(name, ()) else f"`{name}`{word}"

    message = re.sub(r"--for (.+?) ([a-z-]+)=(\.\.\.)", as_call, message)
    return re.sub(r"(?<![\w/-])--([a-z][a-z-]*)( \w[\w-]*)?", as_keyword, message)


@contextmanager
def named_as_keywords() -> Iterator[None]:
    """Within this, errors and warnings say `time_column` where the command line's say `--time-column`."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = _reworded(record.getMessage()), ()
        return True

    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith("p2d_bms.")]
    for logger in loggers:
        logger.addFilter(reword)
    try:
        yield
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    finally:
        for logger in loggers:
            logger.removeFilter(reword)
