"""DBC files, and finding signals in one."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.errors import InputError
from p2d_bms.logs.columns.headings import unit_of
from p2d_bms.logs.libraries import library, reading
from p2d_bms.text_file import read_text


class Named(NamedTuple):
    """A message and one of its signals, as cantools has them."""

    message: Any
    signal: Any

    def __str__(self) -> str:
        return f"{self.message.name}.{self.signal.name}"

    @property
    def measures(self) -> str | None:
        """The quantity that the signal's unit measures, such as voltage, or None."""
        return (unit_of(self.signal.unit or "") or [None])[0]

    @property
    def numbers(self) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", self.signal.name)]


def load(path: Path) -> Any:
    cantools = library("cantools", "CAN")
    text = read_text(path, otherwise="cp1252")
    try:
        with reading("DBC file"):
            return cantools.database.load_string(text, "dbc", strict=False)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def signals(database: Any) -> list[Named]:
    return [Named(message, signal) for message in database.messages for signal in message.signals]


def matching(database: Any, pattern: str) -> list[Named]:
    """Return the signals that match the pattern `Signal` or `Message.Signal`, sorted by the numbers in their names."""
    message, _, signal = pattern.rpartition(".")
    found = [
        x
        for x in signals(database)
        if fnmatchcase(x.signal.name, signal) and fnmatchcase(x.message.name, message or "*")
    ]
    if len({x.signal.name for x in found}) == len(found):
        return sorted(found, key=lambda x: x.numbers)
    return sorted(found, key=lambda x: ([*map(int, re.findall(r"\d+", x.message.name))], x.numbers))


def validity_flags(message: Any) -> dict[str, tuple[str, set[float]]]:
    """Map each signal that has a validity flag to the flag's name and the flag's values that mean invalid.

    A flag belongs to the signal whose name its own name begins with.
    """
    flags, names = {}, {signal.name for signal in message.signals}
    for flag in message.signals:
        if (found := re.fullmatch(r"(.+?)_?(is_?)?(in)?valid\w*", flag.name, re.IGNORECASE)) and found[1] in names:
            flags[found[1]] = flag.name, no_readings(flag) or {float(bool(found[3]))}
    return flags


def no_readings(signal: Any) -> set[float]:
    """Return the values that the signal's value table calls invalid or not available."""
    return {
        raw * signal.scale + signal.offset
        for raw, text in (signal.choices or {}).items()
        if re.search(r"(\b|_)(sna|n/?a|init)\b|invalid|not.?(available|valid)|unavailable|error", str(text), re.I)
    }
