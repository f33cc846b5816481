"""`p2d-bms can`"""

from __future__ import annotations

import json
import logging
from argparse import Namespace
from typing import Any

from p2d_bms.bridging.link import Link
from p2d_bms.can.bridge import Bridge
from p2d_bms.can.interface import Interface
from p2d_bms.can.outgoing import IdentifierClash, Outgoing
from p2d_bms.cli import logs, options
from p2d_bms.daemon.protocol import read_id
from p2d_bms.errors import InputError
from p2d_bms.logs.captures.mapping import read_mapping
from p2d_bms.logs.captures.sampler import Sampler
from p2d_bms.logs.libraries import library

CLASH_STATUS = 3  # the exit status after which service/p2d-bms-can.service does not start the bridge again


def run(arguments: Namespace) -> None:
    logs.limit_repeats()
    library("can", "CAN", "python-can")
    logging.getLogger("can").setLevel(logging.ERROR)
    mapping = read_mapping(arguments.dbc, arguments.map, arguments.current_sign)
    for note in mapping.notes:
        logging.getLogger(__name__).warning("%s", note)
    if arguments.out_dbc and not arguments.transmit:
        raise InputError("--out-dbc only applies with --transmit")
    outgoing = Outgoing(arguments.out_dbc, mapping.database) if arguments.transmit else None
    given = {name: x for name in ("interface", "channel", "bitrate") if (x := getattr(arguments, name)) is not None}
    given |= dict(map(_bus_option, arguments.bus_option or []))
    interface = Interface(given, sends_fd=bool(outgoing and outgoing.has_fd))
    try:
        with interface.reserved(outgoing.identifiers if outgoing else ()), options.client(arguments, 1.0) as client:
            link = Link(client, read_id({"id": arguments.id}))
            Bridge(interface.open, Sampler(mapping._replace(channel=None)), link, outgoing).run()
    except IdentifierClash as clash:
        logging.getLogger(__name__).error("%s", clash)
        raise SystemExit(CLASH_STATUS) from None


def _bus_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--bus-option takes NAME=VALUE, not '{text}'")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value
