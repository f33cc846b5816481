"""Whose frame it is. One message may come on several buses, from several J1939 addresses, or for several batteries."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

from p2d_bms import gaps
from p2d_bms.errors import InputError
from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.dbc import Key
from p2d_bms.logs.captures.mapping import Mapping
from p2d_bms.logs.captures.sources import Field

_NULL_ADDRESS = 0xFE  # a DBC file gives this source address to a message that any node may send
_TURNS = 3  # two senders are both on the bus once they have taken turns this often


class Sender(NamedTuple):
    channel: str | None
    address: int  # the identifier's lowest byte, which in J1939 is the source address
    instance: float | None


def pgn(identifier: int) -> int:
    """Return J1939's parameter group number. Below 0xF0 in its middle byte, the low byte is a destination instead."""
    group = identifier >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= 0xF0 else group & ~0xFF


class Router:
    """Finds the message and the sender of a frame. The map's `source_address` and `instance` are applied here."""

    def __init__(self, mapping: Mapping) -> None:
        self._address = mapping.source_address
        self._messages = {x.named.key: x.named.message for x in mapping.sources}
        self._known = {(x.frame_id, x.is_extended_frame) for x in mapping.database.messages}
        groups = Counter(pgn(identifier) for identifier, is_extended in self._known if is_extended)
        self._by_pgn = {
            pgn(key[0]): key
            for key, message in self._messages.items()
            if key[1] and groups[pgn(key[0])] == 1  # else the DBC file itself tells the senders apart
            if dbc.is_j1939(message) or key[0] & 0xFF == _NULL_ADDRESS or self._address is not None
        }
        self._currents_key = mapping.sources[0].named.key
        self._instances = {key: (Field(signal), wanted) for key, (signal, wanted) in mapping.instances.items()}
        self._key_of = lru_cache(maxsize=4096)(self._find_key)

    def route(self, frame: Any) -> tuple[Key, Sender] | None:
        key = self._key_of(frame.arbitration_id, frame.is_extended_id)
        if key is None or frame.is_error_frame or frame.is_remote_frame:
            return None
        instance = None
        if key in self._instances:
            field, wanted = self._instances[key]
            instance = field.raw(frame.data)
            if instance is None or wanted not in (None, instance):
                return None
        channel = None if frame.channel is None else str(frame.channel)
        return key, Sender(channel, frame.arbitration_id & 0xFF, instance)

    def _find_key(self, identifier: int, is_extended: bool) -> Key | None:
        key: Key | None = identifier, is_extended
        if is_extended and key not in self._known:
            key = self._by_pgn.get(pgn(identifier))
            # Many batteries number their messages in the destination's byte, so it counts unless it is left open.
            if key and (key[0] ^ identifier) & 0xFF00 and _NULL_ADDRESS not in (key[0] & 0xFF, key[0] >> 8 & 0xFF):
                return None
        if key is None or key not in self._messages:
            return None
        is_the_packs = is_extended and key[0] & 0xFF in (_NULL_ADDRESS, self._currents_key[0] & 0xFF)
        return None if is_the_packs and self._address not in (None, identifier & 0xFF) else key


def rank(key: Key, sender: Sender, currents: Sender | None) -> tuple[bool, ...]:
    """Rank the senders of a message: first by the DBC file's own identifier, then by being the current's sender."""
    is_exact = sender.address == key[0] & 0xFF
    if currents is None:
        return (is_exact,)
    is_same = sender.address == currents.address, sender.instance == currents.instance
    return is_exact, *is_same, sender.channel == currents.channel


def _difference(senders: Collection[Sender]) -> tuple[str, list[str], list[str]]:
    """Return the map's key that tells these senders apart, and for each of them its value and its description."""
    if len({x.channel for x in senders}) > 1:
        values = [str(x.channel) for x in senders]
        return "channel", [x if x.isdecimal() else f'"{x}"' for x in values], [f"on channel {x}" for x in values]
    if len({x.address for x in senders}) > 1:
        values = [f"0x{x.address:02X}" for x in senders]
        return "source_address", values, [f"from address {x}" for x in values]
    values = [f"{x.instance:g}" for x in senders]
    return "instance", values, [f"of instance {x}" for x in values]


def left_out(other: Sender, chosen: Sender) -> str:
    key, _, (theirs, ours) = _difference([other, chosen])
    return f"frame(s) {theirs} are left out for those {ours}; `{key}` chooses"


def question(name: str, senders: Collection[Sender]) -> InputError:
    key, values, descriptions = _difference(senders)
    listed, lines = (list(dict.fromkeys(x))[:8] for x in (descriptions, [f"{key} = {x}" for x in values]))
    return InputError(
        f"the message {name} has frames {' and '.join(listed)}, and any of them may be the pack's. "
        f"Choose in the map, with {' or '.join(lines)}"
    )


class LiveChoice:
    """Chooses each message's sender on a live bus, where later frames can't be looked at first."""

    def __init__(self, mapping: Mapping) -> None:
        self._names = {x.named.key: x.named.message.name for x in mapping.sources}
        self._currents_key = mapping.sources[0].named.key
        self._chosen: dict[Key, Sender] = {}
        self._heard_s: dict[Key, float] = {}
        self._turns: dict[Key, dict[Sender, set[float]]] = defaultdict(lambda: defaultdict(set))

    def __call__(self, key: Key, sender: Sender, time_s: float) -> Sender:
        """Return the sender to be read. Two batteries with the same claim raise `InputError`."""
        chosen = self._chosen.setdefault(key, sender)
        if sender != chosen:
            currents = None if key == self._currents_key else self._chosen.get(self._currents_key)
            theirs, ours = rank(key, sender, currents), rank(key, chosen, currents)
            if theirs > ours or (theirs == ours and time_s - self._heard_s[key] > gaps.NEVER_A_GAP_S):
                chosen = self._chosen[key] = sender
                self._turns.pop(key, None)
            elif theirs == ours and sender.channel == chosen.channel and (currents or key == self._currents_key):
                turns = self._turns[key][sender]
                turns.add(self._heard_s[key])
                if len(turns) > _TURNS:
                    raise question(self._names[key], [chosen, sender])
        if sender == chosen:
            self._heard_s[key] = time_s
        return chosen
