"""DBC files, and finding signals in one."""

from __future__ import annotations

import logging
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from p2d_bms.errors import InputError
from p2d_bms.logs.captures import dbc_repair
from p2d_bms.logs.columns.headings import unit_of
from p2d_bms.logs.libraries import library, reading
from p2d_bms.text_file import read_text

Key = tuple[int, bool]  # a message's identifier, and whether it has 29 bits

_INSTANCE = r"instance|({})_?(id|no|nr|num|number|idx|index|addr|address)$"
_BATTERIES = "batt?|battery|pack|string|bank|rack|bms|node|device|source"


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
    def key(self) -> Key:
        return self.message.frame_id, self.message.is_extended_frame

    @property
    def numbers(self) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", self.signal.name)]


def load(path: Path, notes: list[str] | None = None) -> Any:
    """Read a DBC file. If it had to be repaired, that is added to `notes`."""
    cantools = library("cantools", "CAN")
    logging.getLogger("cantools").setLevel(logging.ERROR)

    def parse(text: str) -> Any | None:
        with suppress(InputError), reading("DBC file"):
            return cantools.database.load_string(text, "dbc", strict=False)
        return None

    text = read_text(path, otherwise="cp1252")
    database = parse(text)
    if database is None or not database.messages:
        messages, lost = dbc_repair.repaired(text, parse)
        if not messages:
            raise InputError(f"{path} describes no CAN message. A DBC file has a line that begins with BO_ for each")
        database = cantools.database.Database(messages, strict=False)
        but = f", but for {len(lost)} damaged line(s), of which the first is line {lost[0]}" if lost else ""
        if notes is not None:
            notes.append(f"{path.name} breaks the rules of the DBC format; its messages and signals are read{but}")
        for message in messages if re.search(r'BA_DEF_DEF_\s+"VFrameFormat"\s+"J1939PG"', text) else ():
            message.protocol = "j1939"
    for message in database.messages if re.search(r'"ProtocolType"\s+"(SAE ?)?J1939', text) else ():
        message.protocol = "j1939"
    return database


def is_j1939(message: Any) -> bool:
    return bool(message.is_extended_frame and message.protocol == "j1939")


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


def instance_signal(message: Any, has_current: bool) -> Any | None:
    """Return the signal whose name shows that it says which battery a frame is about, if there is one.

    A module that reports a current is such a battery. Elsewhere it is more likely a part of the string.
    """
    pattern = _INSTANCE.format(_BATTERIES + "|module" * has_current)
    for signal in message.signals:
        is_place = re.search("min|max|high|low|cell|total|count|serial", signal.name, re.IGNORECASE)
        if re.search(pattern, signal.name, re.IGNORECASE) and not (is_place or signal.is_multiplexer):
            return signal
    return None
