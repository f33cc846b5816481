"""`p2d-bms serve`"""

from __future__ import annotations

import logging
import signal
from argparse import Namespace

from p2d_bms.cli import options
from p2d_bms.records import CHARGE_POSITIVE

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    # Python's handler would wait for the compiler. Until the loop installs its own there is nothing to lose.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    from p2d_bms.daemon.server import Server
    from p2d_bms.estimation.estimator import Estimator

    cell, settings = options.cell(arguments), options.estimator_settings(arguments)
    log.info("preparing the model of %s", cell.name)
    Estimator(cell, **settings)
    about = options.describe(cell, settings) | {"current_sign": arguments.current_sign or CHARGE_POSITIVE}
    Server(options.endpoints(arguments), lambda: Estimator(cell, **settings), about).run()
