"""Numbers, durations, dates and modes, as people and machines spell them. What is unreadable is NaN."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from p2d_bms.logs.columns.decimals import plain_numbers
from p2d_bms.logs.columns.headings import unit_of
from p2d_bms.logs.formats.fields import Fields, each
from p2d_bms.logs.formats.table import UNCALCULATED, Cells

_SPACING = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \xa0\u202f\u2009'’\"=\t"))
_GROUPED = r"[-+]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+|)(\{point}\d*)?([eE][-+]?\d+)?"
_SPELLING = {
    ".": re.compile(_GROUPED.format(group=",", point=".")),
    ",": re.compile(_GROUPED.format(group=".", point=",")),
}
_MISSING = frozenset(
    ("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "?", "unknown", "unavailable", UNCALCULATED.lower())
)
UNIX_2000_S = 946_684_800.0  # the Unix time of the start of the year 2000
LARGEST = 1e19  # a larger number exceeds even nanoseconds since 1970, and stands for a missing value
_LONGEST = 80  # the most characters in a number or a date

_DURATION = re.compile(
    r"(?:(\d+)(?:\s*d(?:ays?)?,?\s*|[.:\- ]\s*(?=\d+:\d+:)))?(?:(\d+):)?(\d+):(\d+(?:[.,]\d*)?)\s*([ap]m)?"
)
_STAMP = re.compile(
    r"(.*?\d|.*?[a-z]{3})(?:(?:t|,?\s+)(\d{1,2}:\d\d(?::\d\d(?:[.,:]\d+)?)?\s*(?:[ap]m)?)\s*(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?)?"
)
_ISO_DURATION = re.compile(r"p(?:(\d+)d)?t(?:(\d+)h)?(?:(\d+)m)?(?:(\d+(?:\.\d*)?)s)?")
# The hours by which the common named zones are ahead of UTC. Another name is ignored.
_ZONES = {
    name: hours
    for hours, names in {
        -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt", -4: "edt", 1: "cet mez bst west",
        2: "cest mesz eet", 3: "eest msk", 9: "jst kst", 10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
    }.items()
    for name in names.split()
}  # fmt: skip
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark under which more of the fields are numbers.

    Where a field such as 1,234 fits both marks, its separator is taken for a decimal mark.
    """
    votes, commas, points = 0, 0, 0
    for cell, count in Counter(cells).items():
        text = cell.translate(_SPACING)
        point, comma = bool(_SPELLING["."].fullmatch(text)), bool(_SPELLING[","].fullmatch(text))
        votes += count * (point - comma)
        commas, points = commas + count * (comma and "," in text), points + count * (point and "." in text)
    return "." if votes > 0 or (votes == 0 and points >= commas) else ","


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


@lru_cache(maxsize=64)
def number_reader(mark: str, unit: str | None = None) -> Callable[[str], float]:
    spelling, group = _SPELLING[mark], "," if mark == "." else "."

    def read(text: str) -> float:
        try:
            if group not in text and "_" not in text:
                return float(text if mark == "." else text.replace(",", "."))
        except ValueError:
            pass
        if len(text.strip()) > _LONGEST:
            return math.nan
        # Negative numbers written as (5) or 5-.
        text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text.translate(_SPACING))
        if (suffixed := re.fullmatch(r"(.*\d)(\D+)", text)) and (own := unit_of(suffixed[2])) and own[1] == unit:
            text = suffixed[1]
        return (
            float(text.replace(group, "").replace(mark, "."))
            if re.match(r"[^eE]*\d", text) and spelling.fullmatch(text)
            else math.nan
        )

    return read


def numbers(cells: Cells, mark: str, unit: str | None = None) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells
    if isinstance(cells, Fields):
        return columns_of_numbers([cells], mark, [unit])[0]
    joined = "".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):
        with suppress(ValueError):
            return np.array(cells if mark == "." else [text.replace(",", ".") for text in cells], dtype=float)
    read = number_reader(mark, unit)
    return np.array([read(text) if text else math.nan for text in cells])


def columns_of_numbers(columns: Sequence[Cells], mark: str, units: Sequence[str | None]) -> np.ndarray:
    """Return the `numbers` of each column as a row. Columns from one block of text are read together."""
    fields = [x for x in columns if isinstance(x, Fields)]
    if len(fields) < len(columns) or any(x.data is not fields[0].data for x in fields):
        return np.array([numbers(cells, mark, unit) for cells, unit in zip(columns, units, strict=True)])
    starts, ends = np.concatenate([x.starts for x in fields]), np.concatenate([x.ends for x in fields])
    found = plain_numbers(Fields(fields[0].data, starts, ends), mark)
    is_left = (np.isnan(found) & (ends > starts)).reshape(len(fields), -1)
    found = found.reshape(is_left.shape)
    for k in np.flatnonzero(is_left.any(axis=1)).tolist():
        found[k, is_left[k]] = each(number_reader(mark, units[k]), fields[k][is_left[k]])
    return found


def is_value(text: str) -> bool:
    """Whether the text is a number, a duration or a date, however it is spelled."""
    with suppress(ValueError):
        return math.isfinite(float(text))
    return text == UNCALCULATED or (
        len(text) <= 2 * _LONGEST
        and any(map(str.isdigit, text))
        and (
            any(math.isfinite(read(text)) for read in (number_reader("."), number_reader(","), duration_s))
            or any(map(math.isfinite, stamp_s(text)))
            or (text.strip()[:1] in "+-0123456789" and unit_of(text) is not None)
        )
    )


def _bare(text: str) -> str:
    text = text.strip().strip("\"'=").lower()
    return text if len(text) <= _LONGEST else ""


def duration_s(text: str, two_parts_s: float = 1.0) -> float:
    """Read h:mm:ss as seconds, with optional days before it or am/pm after it, or a duration such as PT30H5M.

    In a duration of two parts, a:b, each unit of b is `two_parts_s` seconds.
    """
    text = _bare(text)
    match = _DURATION.fullmatch(text)
    if not match:
        if text.startswith("-") and text[1:2] != "-":
            return -duration_s(text[1:], two_parts_s)
        iso = _ISO_DURATION.fullmatch(text) if text != "pt" else None
        return (
            sum(float(x or 0) * s for x, s in zip(iso.groups(), (86400, 3600, 60, 1), strict=True)) if iso else math.nan
        )
    days, hours, minutes, seconds, half = match.groups()
    total = 3600 * int(hours or 0) + 60 * int(minutes) + float(seconds.replace(",", "."))
    if hours is None:
        total *= 60 if half else two_parts_s
    return 86400 * int(days or 0) + (total % 43200 + 43200 * (half == "pm") if half else total)


@lru_cache(maxsize=16)
def stamp_s(text: str) -> tuple[float, float]:
    """Return a date as seconds since 2000, read once with the day first and once with the month first."""
    text = _bare(text)
    both = _plain_stamp_s(text)
    return _plain_stamp_s(_respelled(text)) if math.isnan(both[0]) and math.isnan(both[1]) else both


def _respelled(text: str) -> str:
    """Respell a date of Java, JavaScript or C, or one without the usual separators, as a date, a time and a zone."""
    if x := re.fullmatch(
        r"(\d{4})-?(\d\d)-?(\d\d)[t _-](\d\d)[-:._]?(\d\d)[-:._]?(\d\d(?:\.\d+)?)(z|[-+][\d:]+)?", text
    ):
        return f"{x[1]}-{x[2]}-{x[3]} {x[4]}:{x[5]}:{x[6]}{x[7] or ''}"
    x = re.fullmatch(
        r"(.+?) (\d+:[\d:.]+(?: ?[ap]m)?) ?([a-z]{0,5}) ?([-+][\d:]+)?( \d{4})?(?: [a-z]+| ?[(\[].*)?", text
    )
    return f"{x[1]}{x[5] or ''} {x[2]}{x[4] or format(_ZONES.get(x[3], 0), '+03d')}" if x else ""


def _plain_stamp_s(text: str) -> tuple[float, float]:
    match = _STAMP.fullmatch(text)
    if not match:
        return math.nan, math.nan
    seconds = duration_s(re.sub(r"^(\d+:\d\d:\d\d):", r"\1.", match[2]), 60) if match[2] else 0.0
    if (zone := match[3]) and zone[0] in "+-":
        seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0))
    day_first, month_first = _days(match[1])
    return 86400 * day_first + seconds, 86400 * month_first + seconds


@lru_cache(maxsize=64)
def _days(date: str) -> tuple[float, float]:
    numbers = re.findall(r"\d+", date)
    month = next((k + 1 for k, name in enumerate(_MONTHS) if name in date), None)
    if month and len(numbers) == 2:
        day, year = sorted(numbers, key=len) if len(numbers[0]) == 4 else numbers
        orders = [(year, str(month), day)] * 2
    elif len(numbers) == 3 and re.fullmatch(r"\d+([-/.]) ?\d+\1 ?\d+", date):
        a, b, c = numbers
        orders = [(a, b, c)] * 2 if len(a) == 4 else [(c, b, a), (c, a, b)]
    else:
        return math.nan, math.nan
    return _day_number(*orders[0]), _day_number(*orders[1])


def _day_number(year: str, month: str, day: str) -> float:
    try:
        return (
            datetime.date(int(year) + 2000 * (len(year) <= 2), int(month), int(day)) - datetime.date(2000, 1, 1)
        ).days
    except (ValueError, OverflowError):
        return math.nan


@lru_cache(maxsize=256)
def direction(mode: str) -> float:
    """-1 for a discharge, 1 for a charge, and 0 for whatever else a cycler may be doing."""
    words = mode.strip().lower()
    if re.search(r"^d$|dch|dis|dsg|dsch|entlad|^ela$|放电", words):
        return -1.0
    return 1.0 if re.search(r"^c$|^cha$|chg|chrg|charg|lad|充电", words) else 0.0
