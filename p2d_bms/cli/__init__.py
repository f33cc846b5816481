"""The command line. Each command's module imports JAX only if it runs the model."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from p2d_bms.backends import cache
from p2d_bms.cli import logs
from p2d_bms.cli.parser import parse
from p2d_bms.cli.paths import refuse_urls
from p2d_bms.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    logs.tolerate_any_encoding()
    logger = logs.start()
    cache.use_default_folder()
    try:
        arguments = parse(argv)
        refuse_urls(arguments)
        if backend := getattr(arguments, "backend", None):
            os.environ["P2D_BMS_BACKEND"] = backend  # for worker processes too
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
