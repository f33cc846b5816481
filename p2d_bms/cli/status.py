"""`p2d-bms status`"""

from __future__ import annotations

from argparse import Namespace
from datetime import timedelta

from p2d_bms.cli import display, options
from p2d_bms.daemon.client import Client


def run(arguments: Namespace) -> None:
    with Client(options.endpoints(arguments), options.timeout_s(arguments)) as client:
        status = client.request("status")
    facts = [
        ("Cell", f"{status['cell']}, mesh {status['mesh']}, {'open' if status['open_loop'] else 'closed'} loop"),
        ("Uptime", str(timedelta(seconds=round(status["uptime_s"])))),
        ("Samples", f"{status['accepted']} accepted, {status['refused']} refused"),
    ]
    for stream_id, stream in sorted(status["ids"].items()):
        state = f"SOC {stream['soc']:.3f} at {stream['time_s']:.10g} s, last heard {stream['age_s']:.1f} s ago"
        facts.append((f"id {stream_id}", ", ".join([state, *stream["flags"]])))
    display.print_result(arguments.json, status, facts)
