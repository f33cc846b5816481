"""Reading a DBC file that cantools refuses, from the statements that decoding needs.

Such files are common, since many are written by hand or by tools that are looser than the format's grammar.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_MESSAGE = re.compile(r"BO_ (\d{1,10}) ([^:]+): ?(\d{1,4})\b")
_SIGNAL = re.compile(
    r"SG_\s+([^\s:]+)\s*(?:\s(M|m\d+M?)\s*)?:\s*(\d{1,5})\s*\|\s*(\d{1,3})\s*@\s*([01])\s*([-+])\s*"
    rf'\({_NUMBER},{_NUMBER}\)\s*(?:\[{_NUMBER}\|{_NUMBER}\])?\s*("[^"]*")?'
)
_ABOUT_A_SIGNAL = re.compile(r"(VAL_|SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d{1,10})\s+([^\s:]+)(.*)")
# Vector's tools cut a name to 32 characters, and keep the whole of it in an attribute.
_LONG_NAME = re.compile(r'BA_ "System\w+LongSymbol" (?:BO_|SG_) (\d{1,10})(?: (\S+))? "([^"]+)"')
_EXTENDED = 1 << 31  # this bit of a message's number marks an identifier of 29 bits
_UNATTACHED = "VECTOR__INDEPENDENT_SIG_MSG"  # the message that holds signals which are in no frame
_LONGEST_LINE = 20_000


def repaired(text: str, parse: Callable[[str], Any | None]) -> tuple[list[Any], list[int]]:
    """Return the messages that can be read, and the numbers of the lines about them that can't.

    `parse` returns the database of a DBC text, or None if it is refused.
    """
    aliases: dict[str, str] = {}

    def legal(name: str) -> str:
        return name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else aliases.setdefault(name, f"_{len(aliases)}__")

    blocks: dict[int, list[tuple[int, str]]] = {}  # each message's statements, with their line numbers
    block: list[tuple[int, str]] = []
    lost, long_names = [], {}
    for number, whole in enumerate(text.splitlines(), 1):
        line = " ".join(whole[:_LONGEST_LINE].split())
        if found := _MESSAGE.match(line):
            block = [(number, f"BO_ {_marked(found[1])} {legal(found[2].strip())}: {found[3]} Vector__XXX")]
            if found[2].strip() != _UNATTACHED:
                blocks[_marked(found[1])] = block
        elif found := _SIGNAL.match(line):
            name, mux, start, bits, order, sign, *numbers, unit = found.groups("")
            scale, offset, low, high = (float(x or 0) for x in numbers)
            layout = f"{start}|{bits}@{order}{sign} ({scale},{offset}) [{low}|{high}]"
            block.append((number, f" SG_ {legal(name)} {mux} : {layout} {unit or chr(34) * 2} Vector__XXX"))
        elif (found := _ABOUT_A_SIGNAL.match(line)) and _marked(found[2]) in blocks:
            statement = f"{found[1]} {_marked(found[2])} {legal(found[3])}{found[4].rstrip('; ')} ;"
            blocks[_marked(found[2])].append((number, statement))
        elif found := _LONG_NAME.match(line):
            long_names[_marked(found[1]) & ~_EXTENDED, found[2]] = found[3]
        elif line.startswith(("BO_ ", "SG_ ")):
            lost.append(number)
            block = [] if line.startswith("BO_") else block  # its signals must not join the message before it
    messages = [message for block in blocks.values() for message in _messages(block, parse, lost)]
    for message in messages:
        names = {alias: name for name, alias in aliases.items()}
        names |= {short or message.name: x for (number, short), x in long_names.items() if number == message.frame_id}
        message.name = names.get(message.name, message.name)
        for signal in message.signals:
            signal.name = names.get(signal.name, signal.name)
            signal.multiplexer_signal = names.get(signal.multiplexer_signal, signal.multiplexer_signal)
        message.refresh()
    return messages, sorted(lost)


def _marked(digits: str) -> int:
    return int(digits) | _EXTENDED * (int(digits) > 0x7FF)


def _messages(block: list[tuple[int, str]], parse: Callable[[str], Any | None], lost: list[int]) -> list[Any]:
    """Parse one message. If it is refused, find the statements at fault by bisection, and leave them out."""
    kept: list[tuple[int, str]] = []
    pending, messages = [block], []
    while pending:
        part = pending.pop()
        if (database := parse("\n".join(['VERSION ""', *(statement for _, statement in kept + part), ""]))) is not None:
            kept, messages = kept + part, database.messages
        elif len(part) > 1:
            pending += [part[len(part) // 2 :], part[: len(part) // 2]]
        else:
            lost.append(part[0][0])
    return messages
