"""The frames of a capture, whatever its format."""

from __future__ import annotations

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import IO, Any

from p2d_bms.errors import InputError
from p2d_bms.logs.captures.text_formats import Asc, Candump, Crtd, Frame, Parser, SavvyCan, Trc
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.libraries import library, reading

_LONGEST_LINE = 4096
_HEAD_LINES = 500  # the lines from which a parser learns the file's variant
_LATEST_S = 1e13  # a stamp beyond this is damage
# A pattern that recognises each format from the start of a file.
_SIGNS = {
    "BLF": r"\ALOGG",
    "SavvyCAN": r"(?im)^[^\w\n]*time( stamp\W{1,4}id\W|stamp\W{1,4}id\W{1,4}extended\W{1,4}(dir|bus))",
    "candump": r"(?m)^[^\w\n]*\(-?\d[-\d:. ]+\)\s+\S+\s+([RT]X\s+\S\s+\S\s+)?[0-9A-Fa-f]+(#|\s+\[\d+\])",
    "TRC": r"(?m)^[^\w\n]*;\$FILEVERSION|^;#{10}|^;.*PCAN",
    "ASC": r"(?im)^[ \t]*base\s+(hex|dec)",
    "CRTD": r"(?m)^-?\d+(\.\d+)? \d*([RT](11|29) [0-9A-Fa-f]+\s|CXX )",
}
_MDF = b"MDF     ", b"UnFinMF "  # these are not in _SIGNS, since such a file may as well hold decoded signals
_PARSERS: dict[str, Callable[[list[str]], Parser]] = {
    "SavvyCAN": SavvyCan,
    "candump": Candump,
    "TRC": Trc,
    "ASC": Asc,
    "CRTD": Crtd,
}
_DAMAGED = "line(s) hold no frame, and are left out"
_CUT = "file is cut short or damaged: the frames after its first {:.6g} s are lost. Copy it from the logger again"


def format_of(start: bytes) -> str | None:
    text = start.decode(_encoding(start), "replace").lstrip("\ufeff").replace("\r", "\n")
    return next((name for name, sign in _SIGNS.items() if re.search(sign, text)), None)


def _encoding(start: bytes) -> str:
    """Tell UTF-16, which PowerShell writes for redirected output, by its mark or by its zero bytes."""
    if start[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    zeros = [start[k:40:2].count(0) for k in range(2)]
    return "utf-16-le" if zeros == [0, 20] else "utf-16-be" if zeros == [20, 0] else "utf-8-sig"


def frames(file: Unpacked, faults: Counter[str]) -> Iterator[Frame]:
    """Yield the capture's data frames, and count what is damaged in `faults`."""
    kind = "MDF4" if file.start.startswith(_MDF) else format_of(file.start)
    if kind is None:
        if re.search(rb"(?m)^ *\w+ +[0-9A-F]+ +\[\d+\] ", file.start):
            raise InputError("it is candump's output without time stamps; capture again with candump -L")
        raise InputError(f"it is no CAN capture in a known format: {', '.join(_SIGNS)} or MDF4. For candump, use -L")
    with file.open() as binary:
        if kind in _PARSERS:
            yield from _text(io.TextIOWrapper(binary, _encoding(file.start), "replace"), _PARSERS[kind], faults)
        else:
            with reading(f"{kind} capture"):
                yield from _blf(binary, faults) if kind == "BLF" else _mdf(binary)


def _text(text: IO[str], parser: Callable[[list[str]], Parser], faults: Counter[str]) -> Iterator[Frame]:
    lines = (line.lstrip("\ufeff") for line in iter(lambda: text.readline(_LONGEST_LINE), ""))
    head = list(islice(lines, _HEAD_LINES))
    parse = parser(head)
    for line in chain(head, lines):
        if not line.strip():
            continue
        try:
            # A lone digit at the very end of a file may be half of a byte.
            frame = parse(line if line.endswith("\n") else re.sub(r"(?<=[ ,;\t])[0-9A-Fa-f]$", "", line))
        except InputError:
            raise
        except (ValueError, IndexError, OverflowError, OSError, csv.Error):
            faults[_DAMAGED] += 1
            continue
        if frame and abs(frame.timestamp) < _LATEST_S:
            yield frame
        elif frame:
            faults[_DAMAGED] += 1


def _data_frames(messages: Iterable[Any], first_channel: int) -> Iterator[Frame]:
    for x in messages:
        if not (x.is_error_frame or x.is_remote_frame) and abs(x.timestamp) < _LATEST_S:
            channel = None if x.channel is None else str(x.channel + first_channel)
            yield Frame(x.timestamp, x.arbitration_id, x.is_extended_id, bytes(x.data), channel)


def _blf(binary: IO[bytes], faults: Counter[str]) -> Iterator[Frame]:
    class Reader(library("can", "CAN", "python-can").BLFReader):  # type: ignore[misc]
        def _parse_data(self, data: bytes) -> Any:
            """Refuse an object whose size is zero, which python-can would read for ever."""
            if re.search(rb"LOBJ.{4}\0{4}", data, re.DOTALL):
                raise ValueError("an object has no size")
            return super()._parse_data(data)

        def stop(self) -> None:
            """Leave the file open, so that its length can be compared with the header's."""

    reader, first_s, last_s = Reader(binary), None, 0.0
    try:
        for frame in _data_frames(reader, first_channel=1):  # python-can counts from 0, and the file from 1
            first_s, last_s = frame.timestamp if first_s is None else first_s, frame.timestamp
            yield frame
        is_whole = binary.tell() >= reader.file_size
    except Exception:  # python-can documents no list of exceptions
        if first_s is None:
            raise
        is_whole = False
    if not is_whole:
        faults[_CUT.format(last_s - (first_s or 0.0))] += 1


def _mdf(binary: IO[bytes]) -> Iterator[Frame]:
    library("asammdf", "MDF")
    logging.getLogger("asammdf").disabled = True  # it logs a traceback before it raises an error
    with library("can", "CAN", "python-can").MF4Reader(binary) as reader:
        found = _data_frames(reader, first_channel=0)
        if (first := next(found, None)) is None:
            raise InputError("it is an MDF file without CAN frames. If it holds signals, read it without --dbc")
        yield from chain([first], found)
