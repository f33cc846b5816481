"""Where units of work run: in this process, in several, or on a user's Dask cluster. All yield results as they come."""

from __future__ import annotations

import logging
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from multiprocessing import connection
from typing import Any

from p2d_bms.errors import InputError
from p2d_bms.fleet.release import identity
from p2d_bms.logs.libraries import library

log = logging.getLogger(__name__)

Task = Callable[[], Any]
# Each result comes with its task's index. A task that kills its worker gives an `InputError`.
Results = Iterator[tuple[int, Any]]

WORKER_OPTIONS = "--nworkers=-1 --nthreads=1"  # a process for each core; with `auto`, Dask chooses the threads too
_WAITING = 3  # tasks submitted at a time for each worker, so that the client's memory does not grow with the fleet
_CONNECT_S = 10.0  # the longest wait for a connection to the scheduler
_POLL_S = 0.25  # how often the scheduler is asked for its workers
_KILLED = "each worker that took it died, perhaps for want of memory"


def on_this_machine(tasks: Iterable[Task], jobs: int) -> Results:
    """Run the tasks in `jobs` processes. One whose process dies is tried once more, in a new process."""
    numbered = enumerate(tasks)
    if jobs == 1:
        yield from ((place, task()) for place, task in numbered)
        return
    # The death of a process breaks its whole pool, so each has a pool of its own.
    pools = [_pool_of_one() for _ in range(jobs)]
    running: dict[Future, tuple[int, int, Task]] = {}
    retried: set[int] = set()

    def start(slot: int, place: int, task: Task) -> None:
        try:
            future = pools[slot].submit(task)
        except BrokenProcessPool:
            pools[slot].shutdown()
            pools[slot] = _pool_of_one()
            future = pools[slot].submit(task)
        running[future] = slot, place, task

    try:
        for slot, item in enumerate(islice(numbered, jobs)):
            start(slot, *item)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, place, task = running.pop(future)
                has_died = isinstance(future.exception(), BrokenProcessPool)
                if has_died and place not in retried:
                    retried.add(place)
                    start(slot, place, task)
                    continue
                for item in islice(numbered, 1):
                    start(slot, *item)
                yield place, InputError(_KILLED) if has_died else future.result()
    finally:
        for pool in pools:
            pool.shutdown()


def _pool_of_one() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_process)  # JAX's threads survive no fork


def _start_process() -> None:
    def leave_with_the_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        connection.wait([parent.sentinel])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=leave_with_the_parent, daemon=True).start()


def on_a_cluster(tasks: Iterable[Task], address: str, timeout_s: float) -> Results:
    """Run the tasks on a Dask cluster. TLS is set up by Dask's own configuration."""
    distributed, ours = library("distributed", "--scheduler", "dask[distributed]"), identity()

    for name in ("distributed", "distributed.client", "tornado", "asyncio"):  # their tracebacks would bury our message
        logging.getLogger(name).setLevel(logging.CRITICAL)

    # `mismatch` and `run` are pickled by value, so neither the scheduler nor a worker needs p2d-bms to load them.
    def mismatch() -> str | None:
        import socket

        try:
            from p2d_bms.fleet.release import identity as theirs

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
        try:
            threads = _workers(client, address, timeout_s)
            answers = client.run(mismatch, on_error="ignore")  # the scheduler deals with a worker that is lost now
            for worker, problem in answers.items():
                if problem:
                    raise InputError(f"{worker} runs another version: {problem}")
            if max(threads.values()) > 1:
                log.warning("a worker's threads take turns; start workers with %s", WORKER_OPTIONS)
            yield from _submitted(distributed, client, run, enumerate(tasks), address, timeout_s)
        except InputError:
            raise
        except Exception as error:  # what a closed client raises differs between releases of Dask
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            cause = (str(error) or type(error).__name__).splitlines()[0]
            raise InputError(f"the scheduler is gone ({cause}). Run again to carry on") from None


def _threads(client: Any) -> dict[str, int]:
    """Return each worker's number of threads, by its address."""
    if client.status != "running":
        raise ConnectionError("it has closed the connection")
    return client.nthreads()


def _workers(client: Any, address: str, timeout_s: float) -> dict[str, int]:
    """Return what `_threads` does, once there is a worker."""
    deadline, has_waited = time.monotonic() + timeout_s, False
    while not (threads := _threads(client)):
        if time.monotonic() > deadline:
            raise InputError(
                f"no worker has joined within {timeout_s:g} s. Start `dask worker {address} {WORKER_OPTIONS}` and run "
                "again, or wait longer with --timeout"
            )
        if not has_waited:
            log.info("waiting for a worker to join %s", address)
        has_waited = True
        time.sleep(_POLL_S)
    return threads


def _submitted(
    distributed: Any, client: Any, run: Any, numbered: Iterator[tuple[int, Task]], address: str, timeout_s: float
) -> Results:
    """Keep the workers busy, and yield the results.

    When workers die, Dask gives up every task that they held, even one that was only waiting its turn. So each of those
    runs once more at the end, alone on a worker, and fails only if that worker dies too.
    """
    running: dict[Any, tuple[int, Task, str | None]] = {}  # each with the worker that it has to itself, if any
    suspects: list[tuple[int, Task]] = []
    finished = threading.Event()

    def submit(place: int, task: Task, worker: str | None = None) -> None:
        future = client.submit(run, pickle.dumps(task), pure=False, workers=worker and [worker])
        future.add_done_callback(lambda _: finished.set())
        running[future] = place, task, worker

    upcoming = next(numbered, None)
    while upcoming or running or suspects:
        # If a task has killed the last worker while alone on it, it fails before any wait for another worker.
        is_any_alone = any(worker for _, _, worker in running.values())
        threads = _threads(client) if is_any_alone else _workers(client, address, timeout_s)
        while upcoming and len(running) < _WAITING * sum(threads.values()):
            submit(*upcoming)
            upcoming = next(numbered, None)
        reserved = {worker for _, _, worker in running.values()}
        if None not in reserved:
            for idle in list(threads.keys() - reserved)[: len(suspects)]:
                submit(*suspects.pop(), idle)
        finished.wait(_POLL_S)
        finished.clear()
        for future, (place, task, worker) in list(running.items()):
            has_died = worker is not None and worker not in threads
            if not (has_died or future.done()):
                continue
            try:
                problem, result = (None, b"") if has_died else future.result(max(timeout_s, _CONNECT_S))
            except distributed.KilledWorker:
                problem, has_died = None, True
            except TimeoutError:  # the worker died with the result, which is being made again
                continue
            if problem:
                raise InputError(f"a worker runs another version: {problem}")
            del running[future]
            future.release()
            if has_died and worker is None:
                suspects.append((place, task))
            else:
                yield place, InputError(_KILLED) if has_died else pickle.loads(result)
