"""`p2d-bms serve`"""

from __future__ import annotations

import logging
import os
import re
import signal
from argparse import Namespace
from typing import Any, NamedTuple

from p2d_bms.cells.cell import Cell
from p2d_bms.cli import logs, options
from p2d_bms.daemon import security
from p2d_bms.daemon.keeper import Keeper
from p2d_bms.daemon.protocol import Endpoints
from p2d_bms.daemon.sockets import Sockets
from p2d_bms.errors import InputError, number
from p2d_bms.estimation.pack.extremes import SIDES
from p2d_bms.live.records import CHARGE_POSITIVE, MAX_CELLS
from p2d_bms.live.settings import checked_settings
from p2d_bms.storage.checkpoints import StateFolder
from p2d_bms.storage.recordings import RecordingFolder

log = logging.getLogger(__name__)


class _Model(NamedTuple):
    """The model of one id, or the common one for all ids that have none of their own."""

    cell: Cell
    settings: dict[str, Any]
    string_sizes: list[int]

    def described(self) -> dict[str, Any]:
        return options.describe(self.cell, self.settings)

    def recorded(self) -> dict[str, Any]:
        settings = self.settings | {"mesh": str(self.settings["mesh"])}
        return {"cell": self.cell.name, "bpx": self.cell.document, "settings": settings}


def _model(arguments: Namespace, quietly: bool = False) -> _Model:
    cell, settings = options.cell(arguments, assumed_quietly=quietly), options.group_settings(arguments)
    checked_settings(cell, **{name: value for name, value in settings.items() if name != "mesh"})
    sizes = [int(number("--string-cells", cells, 1, MAX_CELLS)) for cells in arguments.string_cells or []]
    return _Model(cell, settings, sizes + [len(SIDES)] * (settings.get("series", 1) > 1))


def _model_of(stream_id: str, arguments: Namespace) -> _Model:
    try:
        return _model(arguments, quietly=True)
    except InputError as error:
        raise InputError(f"{arguments.config}, [ids.{stream_id}]: {error}") from None


def run(arguments: Namespace) -> None:
    # Python's SIGINT handler would wait for the compiler. Until the loop installs its own handler there is no state to
    # save, so the process may simply die.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logs.limit_repeats()
    endpoints, keys = (
        options.endpoints(arguments),
        security.server_keys(arguments.secret_key, arguments.allowed_clients or []),
    )
    metrics_at = options.address("--metrics", arguments.metrics) if arguments.metrics else None
    if not arguments.insecure:
        refuse_exposure(endpoints, keys is not None, metrics_at)
    checkpoint_period_s = number(
        "--checkpoint-period", options.given(arguments.checkpoint_period, options.CHECKPOINT_PERIOD_S), 0.01, 1e6
    )
    silence_s = number("--silence", options.given(arguments.silence, options.SILENCE_S), 0.1, 1e9)
    record_mb = number("--record-max-mb", options.given(arguments.record_max_mb, options.RECORD_MAX_MB), 0.1, 1e9)
    common = _model(arguments)
    own = {name: _model_of(name, table) for name, table in arguments.ids.items()}
    cell, state = common.cell, None
    if arguments.state:
        state = StateFolder(arguments.state, cell, {name: model.cell for name, model in own.items()}).lock()
    stored = state.resume() if state else {}
    recording = RecordingFolder(arguments.record, round(record_mb * 1e6)) if arguments.record else None

    log.info("preparing the model of %s", cell.name)
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    from p2d_bms.daemon.server import Server
    from p2d_bms.daemon.streams import Streams
    from p2d_bms.live.estimator import Estimator

    def make_estimator(stream_id: str) -> Estimator:
        model = own.get(stream_id, common)
        return Estimator(model.cell, **model.settings)

    backend, *_ = [
        make_estimator(name).prepare(cells).backend
        for name, model in {"": common, **own}.items()
        for cells in (1, *model.string_sizes)
    ]
    about = common.described() | {"current_sign": arguments.current_sign or CHARGE_POSITIVE, "backend": backend}
    about["models"] = {name: model.described() for name, model in own.items()}
    header = common.recorded() | {"ids": {name: model.recorded() for name, model in own.items()}}
    keeper = Keeper(state, recording, header)
    streams = Streams(make_estimator, about, keeper, lambda topic, message: sockets.publish(topic, message))
    streams.resume(stored)
    metrics = None
    if metrics_at:
        from p2d_bms.daemon.metrics import Metrics

        metrics = Metrics(*metrics_at, streams.status())
    sockets = Sockets(endpoints, keys)
    Server(sockets, streams, keeper, checkpoint_period_s, silence_s, metrics).run()
    if streams.backlog.is_compiling():  # a compilation cannot be interrupted, and Python would wait for it at exit
        os._exit(0)


def refuse_exposure(endpoints: Endpoints, has_keys: bool, metrics_at: tuple[str, int] | None) -> None:
    for name, endpoint in vars(endpoints).items():
        if not re.match("tcp://.+:|ipc://.", endpoint):
            raise InputError(f"--{name} must be tcp://HOST:PORT or ipc://PATH, not '{endpoint}'")
        if not has_keys and not security.is_local(endpoint):
            raise InputError(
                f"--{name} {endpoint} is not on loopback. Use CURVE (--secret-key and --allowed-clients; "
                "`p2d-bms keys` makes the files), or accept the risk with --insecure"
            )
    if metrics_at and not security.is_loopback(metrics_at[0]):
        raise InputError("--metrics has no authentication, so an address off loopback needs --insecure")
