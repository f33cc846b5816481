"""The command line. Each command's module imports JAX only if it runs the model."""

from __future__ import annotations

import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from p2d_bms import cache
from p2d_bms.cli.parser import build_parser
from p2d_bms.errors import InputError


class _StderrHandler(logging.Handler):
    """Looks `sys.stderr` up for each record, because a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        print(prefix + self.format(record), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    logger = logging.getLogger("p2d_bms")
    logger.handlers = [_StderrHandler()]
    logger.setLevel(logging.INFO)
    cache.use_default_folder()
    try:
        import_module(f"p2d_bms.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except InputError as error:
        logger.error("%s", error)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
