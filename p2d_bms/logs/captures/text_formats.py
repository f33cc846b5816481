"""The captures that are text, with a frame in each line.

python-can reads some of these, but stops at a damaged line, and drops or misplaces frames whose stamps are negative or
relative. Each parser here takes a line, and returns its frame, or None for a line of another kind. It raises
`ValueError` or `IndexError` for a damaged line.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from p2d_bms.constants import DAY
from p2d_bms.errors import InputError

_UNIX_TIMES = 5e8, 5e9  # a stamp in this range is taken for seconds since 1970
_LARGEST_STANDARD_ID = 0x7FF
_LARGEST_ID = 0x1FFFFFFF  # the bits above it mark an error frame
_FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # the bytes of a CAN FD frame, by its length code


class Frame(NamedTuple):
    """A data frame, with the names that python-can's messages have."""

    timestamp: float
    arbitration_id: int
    is_extended_id: bool
    data: bytes
    channel: str | None  # as the file shows it
    is_error_frame: bool = False
    is_remote_frame: bool = False


Parser = Callable[[str], Frame | None]


def _bytes(words: list[str], length: int, base: int = 16) -> bytes:
    if not 0 <= length <= len(words):
        raise ValueError("the frame is cut short")
    return bytes([int(word, base) for word in words[:length]])


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _rises_and_falls(stamps: list[float]) -> tuple[int, int]:
    return sum(a < b for a, b in pairwise(stamps)), sum(a > b for a, b in pairwise(stamps))


def _runs_on(stamps: list[float]) -> bool:
    """Whether stamps are a clock's, and not the intervals between lines, which fall as often as they rise."""
    rises, falls = _rises_and_falls(stamps)
    return rises > 2 * falls + 1


class Candump:
    """candump's log, and what it prints with any kind of stamp."""

    _LINE = re.compile(
        r"\s*\(([-\d:. ]+)\)\s+(\S+)\s+(?:[RT]X\s+\S\s+\S\s+)?([0-9A-Fa-f]+)(?:#(\S*)|\s+[\[{](\w+)[\]}](.*))"
    )

    def __init__(self, head: list[str]) -> None:
        lines = [found for line in head if (found := self._LINE.match(line))]
        stamps = [float(x[1]) for x in lines if re.fullmatch(r"\d+\.\d+", x[1])]
        self._elapsed_s, self._are_intervals = 0.0, False
        if len(stamps) > 2 and sorted(stamps)[len(stamps) // 2] < 100 and not _runs_on(stamps):
            # A log that another tool wrote may have a clock so coarse that its first stamps are all the same.
            self._are_intervals = lines[0][4] is None or _rises_and_falls(stamps)[1] > len(stamps) / 10

    def __call__(self, line: str) -> Frame | None:
        if not (found := self._LINE.match(line)):
            if line.startswith(("#", "\t")):  # a comment, or the explanation of an error frame
                return None
            raise ValueError("no frame")
        stamp, channel, identifier, packed, length, spaced = found.groups()
        time_s = datetime.fromisoformat(stamp).timestamp() if ":" in stamp else float(stamp)
        if self._are_intervals:
            time_s = self._elapsed_s = self._elapsed_s + time_s
        if int(identifier, 16) > _LARGEST_ID or (packed or spaced or "").lstrip()[:1] in ("R", "r"):
            return None
        if packed is None:
            data = _bytes(spaced.split(), int(length) if length.isdigit() and length != "9" else 8)
        else:  # a CAN FD frame has a second # and a digit of flags, and a length code may follow an underscore
            data = bytes.fromhex(packed[2:] if packed.startswith("#") else packed.partition("_")[0])
        return Frame(time_s, int(identifier, 16), len(identifier) > 3, data, channel)


class Crtd:
    """The format of OVMS. A record's type is an optional bus, R or T for the direction, and the identifier's bits."""

    _TYPE = re.compile(r"(\d*)(?:[RT](11|29)|[A-Z]{3})")

    def __init__(self, head: list[str]) -> None:
        pass

    def __call__(self, line: str) -> Frame | None:
        stamp, kind, *words = line.split()
        if not (found := self._TYPE.fullmatch(kind)):
            raise ValueError("no record")
        if not found[2]:
            return None
        data = _bytes(words[1:], len(words) - 1)
        return Frame(float(stamp), int(words[0], 16), found[2] == "29", data, found[1] or "1")


class SavvyCan:
    """The CSV of SavvyCAN and GVRET, whose columns differ between versions and among the loggers that imitate it."""

    def __init__(self, head: list[str]) -> None:
        self._header = next((line for line in head if re.match(r"\W*time ?stamp\W+id\W", line, re.IGNORECASE)), "")
        self._separator = max(",;\t", key=self._header.count)
        names = [re.sub(r"[\W_]", "", name).lower() for name in self._header.split(self._separator)]
        length = next((k for k, name in enumerate(names) if name in ("len", "dlc", "length")), None)
        if length is None:
            raise InputError("it has the first headings of SavvyCAN's CSV, but no column LEN or DLC")
        self._length, self._is_code = length, names[length] == "dlc"
        self._extended, self._bus = (names.index(name) if name in names else None for name in ("extended", "bus"))
        self._data = next((k for k, name in enumerate(names) if name in ("d0", "d1", "data")), length + 1)
        self._shift_s: float | None = None

    def __call__(self, line: str) -> Frame | None:
        text = line.strip().rstrip(f"{self._separator} ")
        if line == self._header or not text:
            return None
        row = next(csv.reader([text], delimiter=self._separator)) if '"' in text else text.split(self._separator)
        length, words = int(row[self._length]), row[self._data :]
        if words and len(words[0].split()) > 1:  # all bytes are in one column
            words = words[0].split()
        if self._is_code and 8 < length < 16 and len(words) >= _FD_LENGTHS[length]:
            length = _FD_LENGTHS[length]
        data, identifier = _bytes(words, min(length, 8) if len(words) == 8 else length), int(row[1], 16)
        is_extended = self._extended is not None and row[self._extended].strip().lower() in ("true", "1")
        channel = None if self._bus is None else row[self._bus].strip()
        return Frame(self._time_s(row[0]), identifier, is_extended or identifier > _LARGEST_STANDARD_ID, data, channel)

    def _time_s(self, stamp: str) -> float:
        if ":" in stamp:
            return datetime.fromisoformat(stamp.strip()).timestamp()
        if re.search(r"\d[eE]", stamp):
            raise InputError(f"a spreadsheet has rounded its stamps, as in '{stamp[:20]}'; give the original file")
        time_s = _number(stamp) if "." in stamp or "," in stamp else int(stamp) / 1e6
        if self._shift_s is None:  # some versions count up from minus the Unix time at which they connected
            self._shift_s = -2 * time_s if _UNIX_TIMES[0] < -time_s < _UNIX_TIMES[1] else 0.0
        return time_s + self._shift_s


class Asc:
    """Vector's ASCII format."""

    _STAMP = re.compile(r"\s*(-?\d+[.,]\d+)\s")
    _DATE = re.compile(r"([^\s\d]+)\s+(\d+)\s+(\d+):(\d+):(\d+(?:[.,]\d+)?)\s*([ap]m)?\s+(\d{4})", re.IGNORECASE)
    # English and German. The umlaut of März comes in any encoding.
    _MONTHS = ("jan", "feb", "m(?!a[iy])", "apr", "ma[iy]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")

    def __init__(self, head: list[str]) -> None:
        settings = next((line.lower() for line in head if line.lower().lstrip().startswith("base")), "")
        stamps = [_number(found[1]) for line in head if (found := self._STAMP.match(line))]
        self._base = 10 if "dec" in settings else 16
        # Relative stamps are intervals. But several tools write that word above stamps that count from the start.
        self._are_intervals = "relative" in settings and not _runs_on(stamps)
        self._start_s = self._block_s = self._last_s = 0.0
        self._has_frames = False

    def __call__(self, line: str) -> Frame | None:
        if not (stamp := self._STAMP.match(line)):
            if re.match(r"\s*(date|begin)", line, re.IGNORECASE):
                self._block_s = self._date_s(line) or self._block_s
                self._start_s = self._start_s if self._has_frames else self._block_s
            elif self._has_frames and not re.match(r"\s*(//|end|base|(no )?internal)", line, re.IGNORECASE):
                raise ValueError("no event")
            return None
        time_s = _number(stamp[1]) + self._last_s * self._are_intervals
        if time_s < self._last_s - 1:  # another measurement follows in the same file
            self._start_s = self._block_s
        self._last_s, words = time_s, line.split()[1:]
        if words[0] == "CANFD":
            if words[2] not in ("Rx", "Tx") or words[3] == "ErrorFrame":
                return None
            channel, identifier = words[1], words[3]
            length, *rest = words[7:] if words[4].isdigit() else words[8:]  # the message's name may follow its number
            data = _bytes(rest, int(length), self._base)
        elif words[0].isdigit() and not words[1].startswith(("Error", "Overload", "Statistic")):
            if words[2].lower() not in ("rx", "tx") or words[3].lower() == "r":
                return None
            channel, identifier = words[:2]
            data = _bytes(words[5:], min(int(words[4], self._base), 8), self._base)
        else:
            return None
        # A file with names in place of identifiers gives the number, in decimal, at the end of the line.
        stated = re.search(r"\bID = (\d+x?)\s", line) if "ID =" in line else None
        identifier, base = (stated[1], 10) if stated else (identifier.lower(), self._base)
        self._has_frames = True
        return Frame(self._start_s + time_s, int(identifier.removesuffix("x"), base), "x" in identifier, data, channel)

    def _date_s(self, line: str) -> float | None:
        """Return the Unix time of a header's date, which is in local time, if it can be read."""
        if not (found := self._DATE.search(line[:100])):
            return None
        name, day, hour, minute, seconds, half, year = found.groups()
        month = next((k for k, start in enumerate(self._MONTHS, 1) if re.match(start, name.lower())), 0)
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half and int(hour) <= 12 else int(hour)
        try:
            return datetime(int(year), month, int(day), hours, int(minute)).timestamp() + _number(seconds)
        except (ValueError, OverflowError, OSError):
            return None


class Trc:
    """PEAK's trace. From version 2.0 it lists its columns, by the letters that `_COLUMNS` uses for the earlier ones."""

    # Number, Offset in ms, Bus, Type, Identifier, Reserved, length, Data. A capital L is a length code.
    _COLUMNS = (("1.0", "NOIlD"), ("1.1", "NOTIlD"), ("1.2", "NOBTIlD"), ("1.3", "NOBTIRlD"))
    _FD_TYPES = ("FD", "FB", "FE", "BI")
    _UNIX_DAY = 25569  # 1970 begins on this day of the count that $STARTTIME uses

    def __init__(self, head: list[str]) -> None:
        keys = dict(re.findall(r"(?m)^\s*;\$(\w+)=([^;\s]*)", "".join(head)))
        version = keys.get("FILEVERSION", "1.0")
        columns = keys["COLUMNS"].split(",") if "COLUMNS" in keys else list(dict(self._COLUMNS).get(version, ""))
        if not ({*"OID"} <= {*columns} and {*"lL"} & {*columns}):
            raise InputError(
                f"it is a TRC file of version {version[:10]}, whose columns are not known; convert it to version 2.1"
            )
        self._at = {letter: k for k, letter in enumerate(columns)}
        days = re.fullmatch(r"\d{1,6}([.,]\d*)?", keys.get("STARTTIME", ""))
        self._start_s = (_number(days[0]) - self._UNIX_DAY) * DAY if days else 0.0

    def __call__(self, line: str) -> Frame | None:
        words, at = line.split(), self._at
        if words[0].startswith(";"):
            return None
        time_s, kind = _number(words[at["O"]]) / 1e3, words[at["T"]] if "T" in at else "DT"
        if kind not in ("DT", "Rx", "Tx", *self._FD_TYPES) or "RTR" in words or "ERROR" in words:
            return None
        identifier, length = words[at["I"]], int(words[at["l" if "l" in at else "L"]])
        if int(identifier, 16) > _LARGEST_ID:
            return None
        if kind not in self._FD_TYPES:
            length = min(length, 8)
        elif "l" not in at and length < len(_FD_LENGTHS):
            length = _FD_LENGTHS[length]
        data, channel = _bytes(words[at["D"] :], length), words[at["B"]] if "B" in at else "1"
        return Frame(self._start_s + time_s, int(identifier, 16), len(identifier) > 4, data, channel)
