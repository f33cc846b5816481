"""Where units of work run: in this process, in several, or on a user's Dask cluster. All yield results as they come."""

from __future__ import annotations

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from importlib.metadata import version
from itertools import islice
from multiprocessing import connection
from typing import Any

from p2d_bms.backends.cache import source_digest
from p2d_bms.errors import InputError
from p2d_bms.logs.libraries import library

log = logging.getLogger(__name__)

Task = Callable[[], Any]
# Each result comes with its task's index. A task whose worker was lost gives an `InputError`.
Results = Iterator[tuple[int, Any]]

_WAITING = 3  # tasks submitted at a time for each worker, so that the client's memory does not grow with the fleet
_CONNECT_S = 10.0  # the longest wait for a connection to the scheduler


def on_this_machine(tasks: Iterable[Task], jobs: int) -> Results:
    numbered = enumerate(tasks)
    if jobs == 1:
        yield from ((place, task()) for place, task in numbered)
        return
    # JAX's threads don't survive a fork.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_process) as pool:
        places: dict[Any, int] = {}
        try:
            while True:
                places |= {pool.submit(task): place for place, task in islice(numbered, _WAITING * jobs - len(places))}
                if not places:
                    return
                for future in wait(places, return_when=FIRST_COMPLETED).done:
                    yield places.pop(future), future.result()
        except BrokenProcessPool:
            raise InputError("a process was killed, perhaps for want of memory. Run again to carry on") from None


def _start_process() -> None:
    def leave_with_the_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        connection.wait([parent.sentinel])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=leave_with_the_parent, daemon=True).start()


def identity() -> str:
    return f"{version('p2d-bms')} (source {source_digest().hex()[:8]})"


def on_a_cluster(tasks: Iterable[Task], address: str, timeout_s: float) -> Results:
    """Run the tasks on a Dask cluster. TLS is set up by Dask's own configuration."""
    distributed, ours = library("distributed", "--scheduler", "dask[distributed]"), identity()

    for name in ("distributed", "distributed.client", "tornado", "asyncio"):  # their tracebacks would bury our message
        logging.getLogger(name).setLevel(logging.CRITICAL)

    # `mismatch` and `run` are pickled by value, so neither the scheduler nor a worker needs p2d-bms to load them.
    def mismatch() -> str | None:
        import socket

        try:
            from p2d_bms.fleet.pools import identity as theirs

            found = theirs()
        except ImportError:
            found = "not installed, or too old"
        if found == ours:
            return None
        return (
            f"on a worker at {socket.gethostname()}, p2d-bms is {found}; here it is {ours}. Install this version there"
        )

    def run(task: bytes) -> tuple[str | None, bytes]:
        import pickle

        return (problem, b"") if (problem := mismatch()) else (None, pickle.dumps(pickle.loads(task)()))

    try:
        if address.startswith("tls://") and not distributed.Security().get_connection_args("client")["ssl_context"]:
            raise ValueError("Dask has no CA file and certificate for its client")
        client = distributed.Client(address, timeout=min(timeout_s, _CONNECT_S), set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {error}. Start `dask scheduler`, or check the address and "
            "Dask's TLS settings"
        ) from None
    with client:
        if not client.nthreads():
            log.info("waiting for a worker to join %s", address)
            try:
                client.wait_for_workers(1, timeout_s)
            except (TimeoutError, distributed.exceptions.WorkerStartTimeoutError):
                raise InputError(
                    f"no worker has joined within {timeout_s:g} s. Start `dask worker {address}`"
                ) from None
        answers = client.run(mismatch, on_error="ignore")  # the scheduler deals with a worker that is lost now
        for worker, problem in answers.items():
            if problem:
                raise InputError(f"{worker} runs another version: {problem}")
        if max(client.nthreads().values(), default=1) > 1:
            log.warning("a worker's threads take turns; start workers with --nthreads 1 and --nworkers auto")
        yield from _submitted(distributed, client, run, enumerate(tasks))


def _submitted(distributed: Any, client: Any, run: Any, numbered: Iterator[tuple[int, Task]]) -> Results:
    places: dict[str, int] = {}
    finished = distributed.as_completed(loop=client.loop)

    def fill() -> None:
        room = _WAITING * max(sum(client.nthreads().values()), 1) - len(places)
        for place, task in islice(numbered, max(room, 0)):
            future = client.submit(run, pickle.dumps(task), pure=False)
            places[future.key] = place
            finished.add(future)

    try:
        fill()
        for future in finished:
            try:
                problem, result = future.result()
            except distributed.KilledWorker:
                problem, result = (
                    None,
                    pickle.dumps(InputError("each worker that took it died, perhaps for want of memory")),
                )
            if problem:
                raise InputError(f"a worker runs another version: {problem}")
            place = places.pop(future.key)
            future.release()
            fill()
            yield place, pickle.loads(result)
    except (OSError, distributed.client.FutureCancelledError, distributed.client.ClosedClientError) as error:
        raise InputError(f"the scheduler is gone ({str(error).splitlines()[0]}). Run again to carry on") from None
