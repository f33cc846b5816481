"""`p2d-bms reset`"""

from __future__ import annotations

from argparse import Namespace

from p2d_bms.cli import display, options
from p2d_bms.daemon.protocol import read_id
from p2d_bms.errors import InputError


def run(arguments: Namespace) -> None:
    stream_id = read_id({"id": arguments.id})
    with options.client(arguments, arguments.timeout) as client:
        if stream_id not in (known := sorted(client.request("status")["ids"])):
            listed = ", ".join(known[:12]) + " and more" * (len(known) > 12)
            raise InputError(f"the daemon has no id '{stream_id}'; it has {listed or 'none'}")
        client.request("reset", stream_id)
    done = f"the state of '{stream_id}' is dropped, and its next sample starts afresh"
    display.print_result(arguments.json, {"id": stream_id}, [("Reset", done)])
