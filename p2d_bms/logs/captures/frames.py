"""The frames of a capture: candump's log, Vector's ASC and BLF, PEAK's TRC, or SavvyCAN's CSV."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import IO, Any

from p2d_bms.errors import InputError
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.libraries import library, reading

_LONGEST_LINE = 4096
# A pattern that recognises each format from the start of a file.
_SIGNS = {
    "BLF": rb"\ALOGG",
    "SavvyCAN": rb"(?im)^\W*time stamp,id,",
    "candump": rb"(?m)^\W*\(\d+\.\d+\)\s+\S+\s+[0-9A-Fa-f]+#",
    "TRC": rb"(?m)^\W*;\$FILEVERSION|^;#{10}|^;.*PCAN",
    "ASC": rb"(?im)^base\s+(hex|dec)",
}
DAMAGED = "line(s) hold no frame, and are left out"


def format_of(start: bytes) -> str | None:
    return next((name for name, sign in _SIGNS.items() if re.search(sign, start)), None)


def frames(file: Unpacked, faults: Counter[str]) -> Iterator[Any]:
    """Yield the capture's frames as python-can's messages, and count damaged lines in `faults`."""
    can, kind = library("can", "CAN", "python-can"), format_of(file.start)
    if kind is None:
        raise InputError(f"it is no CAN capture in a format that is known: {', '.join(_SIGNS)}. For candump, use -L")
    with file.open() as binary, reading(f"{kind} capture"):
        if kind == "BLF":
            yield from can.BLFReader(binary)
            return
        text = io.TextIOWrapper(binary, "utf-8-sig", "replace")
        if kind == "SavvyCAN":
            yield from _savvycan(can, _lines(text), faults)
        elif kind == "candump":
            yield from _candump(can, text, faults)
        else:
            yield from can.TRCReader(text) if kind == "TRC" else can.ASCReader(text, relative_timestamp=False)


def _lines(text: IO[str]) -> Iterator[str]:
    return iter(lambda: text.readline(_LONGEST_LINE), "")


class _Lines(io.StringIO):
    """Presents lines as a file, so that python-can's reader can be restarted after a damaged line."""

    def __init__(self, lines: Iterator[str]) -> None:
        super().__init__()
        self._lines = lines

    def __next__(self) -> str:  # type: ignore[override]
        return next(self._lines)


def _candump(can: Any, text: IO[str], faults: Counter[str]) -> Iterator[Any]:
    lines = _lines(text)
    while True:
        try:
            yield from can.CanutilsLogReader(_Lines(lines))
            return
        except (ValueError, IndexError):
            faults[DAMAGED] += 1


def _savvycan(can: Any, lines: Iterable[str], faults: Counter[str]) -> Iterator[Any]:
    rows = (line.strip().split(",") for line in lines if line.strip())
    header = [name.strip().lower() for name in next(rows)]
    place = {name: header.index(name) for name in ("time stamp", "id", "extended", "bus", "len")}
    for row in rows:
        try:
            stamp, identifier, extended, bus, length = (row[k] for k in place.values())
            data = bytes(int(byte, 16) for byte in row[place["len"] + 1 :][: int(length)])
            yield can.Message(
                timestamp=float(stamp) if "." in stamp else int(stamp) / 1e6,
                arbitration_id=int(identifier, 16),
                is_extended_id=extended.strip().lower() == "true",
                channel=bus.strip(),
                data=data,
            )
        except (ValueError, IndexError):
            faults[DAMAGED] += 1
