"""`p2d-bms replay`"""

from __future__ import annotations

from argparse import Namespace

from p2d_bms.cli import options
from p2d_bms.cli.replay_many import replay_many
from p2d_bms.cli.replay_one import print_summary, replay_one
from p2d_bms.errors import InputError, number
from p2d_bms.fleet.units import is_many


def run(arguments: Namespace) -> None:
    remote = options.typed(arguments, "speed", "reset", "samples", "estimates", "control")
    if remote and not arguments.connect:
        raise InputError(f"{remote} only applies with --connect")
    number("--jobs", arguments.jobs, 1)
    if arguments.scheduler and arguments.jobs > 1:
        raise InputError("--jobs is for this machine; with --scheduler, the cluster's workers do the work")
    if len(arguments.logs) > 1 or arguments.by_folder or arguments.scheduler or is_many(arguments.logs[0]):
        replay_many(arguments)
    else:
        print_summary(
            replay_one(arguments.logs[0], arguments, suffix=arguments.format and f".{arguments.format}"), arguments
        )
