"""Estimates as frames, by `service/p2d-bms.dbc` or a user's copy of it."""

from __future__ import annotations

import math
from collections import deque
from pathlib import Path
from typing import Any

from p2d_bms.can.serial_port import FD_LENGTHS
from p2d_bms.errors import InputError
from p2d_bms.flags import UNTRUSTED, Flag, names
from p2d_bms.logs.bundled import shipped
from p2d_bms.logs.captures import dbc
from p2d_bms.logs.libraries import library

_FLAGS = {name.title().replace("_", ""): name for name in names(int(~Flag(0)))}
_SCALED = {
    "Soc": ("soc", 100),
    "SocStd": ("soc_std", 100),
    "Soh": ("soh", 100),
    "ChargeLimit": ("charge_limit_a", 1),
    "DischargeLimit": ("discharge_limit_a", 1),
    "ChargePower": ("charge_limit_w", 1),
    "DischargePower": ("discharge_limit_w", 1),
    "Energy": ("energy_wh", 1),
    "AnodePotential": ("anode_potential_v", 1e3),
    "TemperatureMax": ("temperature_max_c", 1),
    "WeakestCell": ("weakest_cell", 1),
}
_ROUNDED_DOWN = ("ChargeLimit", "DischargeLimit", "ChargePower", "DischargePower")


class IdentifierClash(InputError):
    """Something else sends one of our identifiers. Starting again would only disturb the bus again."""

    def __init__(self, sender: str, identifier: int) -> None:
        super().__init__(
            f"{sender} sends the identifier 0x{identifier:X}, so nothing more is transmitted. "
            "Choose free identifiers with --out-dbc"
        )


class Outgoing:
    def __init__(self, path: Path | None, theirs: Any) -> None:
        """`theirs` is the DBC database of the user's bus, whose identifiers ours must not reuse."""
        path = path or shipped("service") / "p2d-bms.dbc"
        self._messages, self._can = dbc.load(path).messages, library("can", "CAN", "python-can")
        self._count = 0
        self._recent: deque[tuple[int, bytes]] = deque(maxlen=64 * len(self._messages))
        self.identifiers = {(x.frame_id, x.is_extended_frame) for x in self._messages}
        self.has_fd = any(map(_is_fd, self._messages))
        taken = {message.frame_id: message.name for message in theirs.messages}
        for message in self._messages:
            own = {signal.name for signal in message.signals}
            if unknown := own - {*_FLAGS, *_SCALED, "Counter", "Valid", "OutlierCount", "OutlierCell"}:
                raise InputError(f"{path}: no estimate has '{min(unknown)}'; keep the signals' names")
            if not own >= {"Counter", "Valid"}:
                raise InputError(f"{path}: {message.name} needs the signals Counter and Valid")
            if message.length > FD_LENGTHS[-1]:
                raise InputError(f"{path}: {message.name} has {message.length} bytes, and no frame has over 64")
            if message.frame_id in taken:
                raise InputError(
                    f"{message.name} has the identifier 0x{message.frame_id:X}, which your DBC file already uses for "
                    f"{taken[message.frame_id]}. Copy {path}, choose free identifiers in it, and give it as --out-dbc"
                )

    def frames(self, estimate: dict[str, Any] | None) -> list[Any]:
        """Encode an estimate as frames.

        Without an estimate, the frames are marked invalid and their values are zero.
        """
        self._count += 1
        values, frames = _values(estimate) if estimate else {}, []
        for message in self._messages:
            raw = {signal.name: _raw(signal, values.get(signal.name, 0)) for signal in message.signals}
            raw["Counter"] = self._count % 2 ** message.get_signal_by_name("Counter").length
            raw["Valid"] &= all(name in values for name in raw if name in _ROUNDED_DOWN)
            data = message.encode(raw, scaling=False, strict=False)
            data = data.ljust(next(x for x in FD_LENGTHS if x >= len(data)), b"\0")
            self._recent.append((message.frame_id, data))
            frames.append(
                self._can.Message(
                    arbitration_id=message.frame_id,
                    is_extended_id=message.is_extended_frame,
                    data=data,
                    is_fd=_is_fd(message),
                    bitrate_switch=_is_fd(message) and _switches_bit_rate(message),
                )
            )
        return frames

    def check_is_free(self, frame: Any) -> None:
        """Raise if a received frame shows that another node uses our identifier. Each of ours may come back once.

        `is_rx` is no guide, since SocketCAN clears it on the frames of every program on this host.
        """
        is_ours = (frame.arbitration_id, frame.is_extended_id) in self.identifiers
        if is_ours and not (frame.is_remote_frame or frame.is_error_frame):
            try:
                self._recent.remove((frame.arbitration_id, bytes(frame.data)))
            except ValueError:
                raise IdentifierClash("another node", frame.arbitration_id) from None


def _is_fd(message: Any) -> bool:
    """Many DBC files give an FD message no attribute, and only its length shows it."""
    return bool(message.is_fd or message.length > 8)


def _switches_bit_rate(message: Any) -> bool:
    """Whether the message's attribute CANFD_BRS, or else that attribute's default, is 1."""
    own, definition = (x.get("CANFD_BRS") for x in (message.dbc.attributes, message.dbc.attribute_definitions))
    return str(own.value if own else definition and definition.default_value) == "1"


def _values(estimate: dict[str, Any]) -> dict[str, float]:
    flags, outliers = set(estimate["flags"]), estimate.get("outlier_cells", [])
    values = {name: estimate[key] * scale for name, (key, scale) in _SCALED.items() if key in estimate}
    values |= {"OutlierCount": len(outliers), "OutlierCell": min(outliers, default=0)}
    return (
        values | {name: flag in flags for name, flag in _FLAGS.items()} | {"Valid": flags.isdisjoint(names(UNTRUSTED))}
    )


def _raw(signal: Any, value: float) -> int:
    """Return a value's raw integer, clipped to the signal's range. A limit is never rounded up."""
    value = min(max(value, signal.minimum or 0), math.inf if signal.maximum is None else signal.maximum)
    steps, most = (value - signal.offset) / signal.scale, 2 ** (signal.length - signal.is_signed) - 1
    return min(math.floor(steps) if signal.name in _ROUNDED_DOWN else round(steps), most)
