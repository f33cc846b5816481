"""Opening a CAN interface through python-can."""

from __future__ import annotations

import errno
import hashlib
import os
import socket
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from p2d_bms.can.outgoing import IdentifierClash
from p2d_bms.can.serial_port import buffered
from p2d_bms.errors import InputError
from p2d_bms.logs.libraries import library


class Interface:
    def __init__(self, given: dict[str, Any], sends_fd: bool) -> None:
        """`given` are arguments of `can.Bus`. What they leave out comes from python-can's own configuration."""
        self._can, self._sends_fd = library("can", "CAN", "python-can"), sends_fd
        with _explained():
            found = self._can.util.load_config(config=dict(given))
        self._name, self._channel = found["interface"], str(found["channel"])
        # A socket that takes FD frames takes classic ones too, on any controller. Elsewhere `fd` changes the timing.
        self._given = {"fd": True} | given if self._name == "socketcan" and "fd" not in found else given

    def open(self) -> Any:
        with _explained():
            bus = buffered(self._can.Bus(**self._given))
        if bus.channel_info == "unknown":  # python-can's default, which some interfaces keep
            bus.channel_info = f"{self._name} channel {self._channel}"
        # slcan reports the classic protocol even in the versions of python-can that have its FD frames.
        has_fd = bus.protocol != self._can.CanProtocol.CAN_20 or hasattr(bus, "_DATA_BITRATES")
        if self._sends_fd and not has_fd:
            bus.shutdown()
            raise InputError(
                "--out-dbc has CAN FD messages, but the interface is open for classic frames only. "
                "Give --bus-option fd=true; slcan needs python-can 4.6 instead"
            )
        return bus

    @contextmanager
    def reserved(self, identifiers: Iterable[tuple[int, bool]]) -> Iterator[None]:
        """Keep other bridges on this host from sending these identifiers on this channel.

        Most adapters would not show one program the frames of another. Each identifier is held by the name of a
        socket in Linux's abstract namespace, which needs no file and is freed when the process ends in any way.
        """
        channel = os.path.realpath(self._channel.partition("@")[0]) if self._channel[:1] == "/" else self._channel
        with ExitStack() as held:
            for identifier in sorted(identifiers) if sys.platform == "linux" else ():
                name = hashlib.sha256(repr((self._name, channel, identifier)).encode()).hexdigest()
                try:
                    held.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0p2d-bms-can-{name}")
                except OSError as error:
                    if error.errno == errno.EADDRINUSE:  # after any other error, the check of received frames remains
                        raise IdentifierClash("another bridge on this host", identifier[0]) from None
            yield


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # noqa: BLE001 - each interface's driver has exceptions of its own
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        raise InputError(f"cannot open the CAN bus: {error}{cause}. Check --interface and --channel") from None
