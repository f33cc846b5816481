"""`p2d-bms status`"""

from __future__ import annotations

from argparse import Namespace
from datetime import timedelta

from p2d_bms.cli import display, options
from p2d_bms.report.digits import duration, significant


def run(arguments: Namespace) -> None:
    with options.client(arguments, arguments.timeout) as client:
        status = client.request("status")
    facts = [
        ("Cell", f"{status['cell']}, mesh {status['mesh']}, {'open' if status['open_loop'] else 'closed'} loop"),
        ("Back end", status.get("backend", "xla")),
        ("Uptime", str(timedelta(seconds=round(status["uptime_s"])))),
        ("Samples", f"{status['accepted']} accepted, {status['refused']} refused"),
    ]
    if status["refused"]:
        facts.append(("Refused", display.counted(status["refused_by_kind"])))
    if times := status["step_time_s"]:
        facts.append(
            ("Step time", ", ".join(f"{name} {significant(seconds * 1e3)} ms" for name, seconds in times.items()))
        )
    facts += [("Storage", error) for error in status["storage_errors"]]
    for stream_id, count in status.get("waiting", {}).items():
        facts.append((f"id {stream_id}", f"{count} sample(s) wait while its string's kernel is built"))
    for stream_id, stream in sorted(status["ids"].items()):
        age = duration(round(stream["age_s"], 1))
        state = f"SOC {stream['soc']:.3f} at {stream['time_s']:.10g} s, last heard {age} ago"
        facts.append((f"id {stream_id}", ", ".join([state, *stream["flags"]])))
    display.print_result(arguments.json, status, facts)
