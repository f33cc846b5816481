"""The daemon's one loop: samples, commands and what is due each second."""

from __future__ import annotations

import logging
import signal
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from types import FrameType
from typing import TYPE_CHECKING, Any

import zmq

from p2d_bms.daemon import protocol, systemd
from p2d_bms.daemon.keeper import Keeper
from p2d_bms.daemon.sockets import Sockets, receive
from p2d_bms.daemon.streams import Streams
from p2d_bms.errors import InputError
from p2d_bms.live.records import DEFAULT_ID

if TYPE_CHECKING:
    from p2d_bms.daemon.metrics import Metrics

log = logging.getLogger(__name__)

_TURN_S = 0.01  # the longest time spent stepping before commands and signals are checked
_IDLE_S = 0.2  # the longest wait for a message, and so the longest before a signal is seen
_THREAD_S = 0.005  # the longest wait for a message while another thread's result is expected
_DRAIN_S = 2.0  # the longest time that a stopping daemon spends on the samples that have arrived
_IN_TRANSIT_S = 0.1  # the time allowed for ZeroMQ's own thread to hand over what the operating system has received
_MAX_WAITING = 100  # the most `checkpoint` commands that may wait for the disk


class _Timer:
    def __init__(self, period_s: float, first_s: float = 0.0) -> None:
        self._period_s, self.next_s = period_s, time.monotonic() + first_s

    def due(self, now: float) -> bool:
        if now < self.next_s:
            return False
        self.next_s = max(self.next_s + self._period_s, now)
        return True


@dataclass
class Server:
    sockets: Sockets
    streams: Streams
    keeper: Keeper
    checkpoint_period_s: float
    silence_s: float
    metrics: Metrics | None = None

    def __post_init__(self) -> None:
        self._stopping = False
        # The `checkpoint` commands that wait for the disk, each with its sender's envelope.
        self._waiting: list[tuple[list[bytes], Future[str | None]]] = []
        self._storage_errors: dict[str, str] = {}

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM. Then answer what has already arrived, and save the state."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        poller = zmq.Poller()
        poller.register(self.sockets.control, zmq.POLLIN)
        feed_s, backlog = systemd.watchdog_period_s(), self.streams.backlog
        # The first status waits for subscribers that were there before us to reconnect.
        jobs: list[tuple[_Timer, Callable[[], None]]] = [
            (_Timer(1.0, first_s=0.15), self._each_second),
            (_Timer(self.checkpoint_period_s, self.checkpoint_period_s), self._checkpoint_if_changed),
            (_Timer(feed_s, feed_s), lambda: systemd.notify("WATCHDOG=1")),
        ]
        log.info("ready: %s", self.sockets.describe())
        systemd.notify("READY=1")
        try:
            while not self._stopping:
                poller.register(self.sockets.samples, 0 if backlog.is_full else zmq.POLLIN)
                ready = dict(poller.poll(round(1000 * self._idle_s(min(timer.next_s for timer, _ in jobs)))))
                self.streams.adds_readings = self.sockets.wants_readings()
                self._step_for(_TURN_S)
                if self.sockets.control in ready:
                    self._answer_command()
                self._answer_waiting()
                now = time.monotonic()
                for timer, job in jobs:
                    if timer.due(now):
                        job()
            systemd.notify("STOPPING=1")
            self._drain()
            for stream_id, count in backlog.counts().items():
                log.warning("%s: %d sample(s) were still waiting, and are not answered", stream_id, count)
        finally:
            if self.keeper.state:
                self.keeper.checkpoint(self.streams.snapshot)
            self.keeper.close()
            self._answer_waiting()
            self._report_storage()
            self.sockets.close()
        log.info("stopped")

    def _idle_s(self, next_job_s: float) -> float:
        """Return how long to wait for a message."""
        if self.streams.backlog.has_ready():
            return 0.0
        has_threads = self._waiting or self.streams.backlog.is_compiling()
        return min(max(next_job_s - time.monotonic(), 0.0) + 1e-3, _THREAD_S if has_threads else _IDLE_S)

    def _stop(self, number: int, frame: FrameType | None) -> None:
        self._stopping = True

    def _step_for(self, seconds: float) -> None:
        deadline, samples = time.monotonic() + seconds, self.sockets.samples
        while time.monotonic() < deadline:
            has_new = not self.streams.backlog.is_full and samples.getsockopt(zmq.EVENTS)
            if has_new:
                self.streams.take(receive(samples))
            if not self.streams.take_from_backlog() and not has_new:
                break
        self.streams.flush()

    def _drain(self) -> None:
        """Answer the samples that have arrived, including those whose kernel becomes ready before the deadline."""
        deadline, backlog = time.monotonic() + _DRAIN_S, self.streams.backlog
        while (left_s := deadline - time.monotonic()) > 0:
            self._step_for(left_s)
            if backlog.counts():
                time.sleep(_THREAD_S)
            elif not self.sockets.samples.poll(round(1000 * _IN_TRANSIT_S)):
                return
        if self.sockets.samples.poll(0):
            log.warning(
                "samples were still arriving %g s after the signal to stop; resend those after `latest`", _DRAIN_S
            )

    def _each_second(self) -> None:
        self.keeper.flush()
        self._report_storage()
        self.streams.notice_silence(self.silence_s)
        status = self.streams.status()
        self.sockets.publish(protocol.STATUS_TOPIC, status)
        if self.metrics:
            self.metrics.status = status

    def _report_storage(self) -> None:
        errors = self.keeper.errors
        for job in errors.keys() - self._storage_errors.keys():
            self.streams.event(DEFAULT_ID, f"{job}_failed", errors[job])
        self._storage_errors = errors

    def _checkpoint_if_changed(self) -> None:
        if self.keeper.state and not self.keeper.busy and (self.streams.changed or "checkpoint" in self.keeper.errors):
            self.streams.changed = False
            self.keeper.checkpoint(self.streams.snapshot)

    def _answer_command(self) -> None:
        frames = receive(self.sockets.control)
        body = frames.index(b"") + 1 if b"" in frames else 1  # a REQ client's envelope ends with an empty frame
        try:
            request = protocol.decode(frames[body:])
            command, stream_id = request.get("command"), protocol.read_id(request)
            if command == "checkpoint":
                self._waiting.append((frames[:body], self._checkpoint_now()))
            else:
                self._reply(frames[:body], None, **self._obey(request, stream_id))
        except InputError as error:
            self._reply(frames[:body], str(error))

    def _obey(self, request: dict[Any, Any], stream_id: str) -> dict[str, Any]:
        match request.get("command"):
            case "status":
                return self.streams.status()
            case "latest":
                return {"estimate": self.streams.latest(stream_id)}
            case "inside":
                return self.streams.inside(stream_id, request.get("cell"))
            case "reset":
                self.streams.reset(stream_id)
                return {}
        raise InputError("command must be status, latest, inside, reset or checkpoint")

    def _checkpoint_now(self) -> Future[str | None]:
        if not self.keeper.state:
            raise InputError("this daemon keeps no state on disk; start it with --state")
        if len(self._waiting) >= _MAX_WAITING:
            raise InputError("too many checkpoints are waiting for the disk")
        return self.keeper.checkpoint(self.streams.snapshot)

    def _answer_waiting(self) -> None:
        while self._waiting and self._waiting[0][1].done():
            envelope, written = self._waiting.pop(0)
            self._reply(envelope, written.result())

    def _reply(self, envelope: list[bytes], error: str | None, /, **content: Any) -> None:
        reply = {"ok": True, **content} if error is None else {"ok": False, "error": error}
        self.sockets.control.send_multipart([*envelope, protocol.encode(reply)])
