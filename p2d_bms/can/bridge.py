"""The live bridge's one loop: frames in, samples to the daemon, and estimates out as frames."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from p2d_bms.bridging.clock import elapsed_s
from p2d_bms.bridging.faults import FaultLog
from p2d_bms.bridging.link import Link
from p2d_bms.bridging.service import Service
from p2d_bms.can.clock import BusClock
from p2d_bms.can.outgoing import Outgoing
from p2d_bms.errors import InputError
from p2d_bms.live.records import Sample
from p2d_bms.logs.captures.sampler import Sampler
from p2d_bms.logs.libraries import library

log = logging.getLogger(__name__)

_TURN_S = 0.02  # the time spent receiving frames in each turn of the loop
_TRANSMIT_S = 0.1  # the period at which estimates are transmitted
_STALE_S = 1.0  # readings and estimates are stale after this time, or after _STALE_INTERVALS if that is longer
_STALE_INTERVALS = 3  # the age at which they are stale, in sampling intervals
_REOPEN_S = 1.0  # the wait before a failed interface is opened again
_ALL_HEARD_S = 30.0  # a signal of the map that has not arrived within this time gets a warning


class Bridge:
    def __init__(self, open_bus: Callable[[], Any], sampler: Sampler, link: Link, outgoing: Outgoing | None) -> None:
        self._open_bus, self._sampler, self._link, self._outgoing = open_bus, sampler, link, outgoing
        self._errors = library("can", "CAN", "python-can").CanError, OSError
        self._bus, self._clock = open_bus(), BusClock()
        self._is_silent = False
        self._newest_s, self._sampled_at = -math.inf, elapsed_s()
        self._review_at, self._reopen_at = elapsed_s() + _ALL_HEARD_S, math.inf
        self._frames = self._samples = 0
        self._faults = FaultLog(sampler.faults)

    def run(self) -> None:
        """Run until SIGINT or SIGTERM."""
        service = Service()
        log.info("ready: %s %s", "transmitting on" if self._outgoing else "listening to", self._bus.channel_info)
        transmit_at = elapsed_s() + _STALE_S / 2
        try:
            for _ in service.turns():
                self._receive()
                now = elapsed_s()
                self._check_for_timeout(now)
                self._faults.report(now)
                self._link.exchange()
                if now >= transmit_at:
                    transmit_at = max(transmit_at + _TRANSMIT_S, now)
                    self._transmit(self._fresh_estimate())
            self._transmit(None)
            self._pass_on(self._sampler.finish())
            self._faults.report()
            self._link.drain()
        finally:
            self._close()
        log.info("stopped, after %d frames and %d samples", self._frames, self._samples)

    def _receive(self) -> None:
        if self._bus is None:
            self._reopen()
            return
        until = elapsed_s() + _TURN_S
        while (left_s := until - elapsed_s()) > 0:
            try:
                frame = self._bus.recv(left_s)
            except self._errors as error:
                log.warning("the interface has failed, and will be opened again: %s", error)
                self._close()
                return
            except (ValueError, IndexError):  # a serial adapter gave a garbled line
                log.warning("the interface gave a damaged frame")
                continue
            if frame is None:
                return
            self._frames += 1
            if self._outgoing:
                self._outgoing.check_is_free(frame)
            if samples := self._sampler.take(frame, self._clock.time_of(frame.timestamp)):
                self._pass_on(samples)
                self._sampled_at = elapsed_s()

    def _pass_on(self, samples: list[Sample]) -> None:
        for sample in samples:
            self._link.add(sample)
            self._newest_s, self._samples = sample.time_s, self._samples + 1

    def _stale_s(self) -> float:
        return max(_STALE_S, _STALE_INTERVALS * self._sampler.interval_s)

    def _check_for_timeout(self, now: float) -> None:
        was_silent, self._is_silent = self._is_silent, now - self._sampled_at > self._stale_s()
        if self._is_silent and not was_silent:
            log.warning("no current comes over the bus")
            self._pass_on(self._sampler.finish())
        elif was_silent and not self._is_silent:
            log.info("the current comes over the bus")
        if self._is_silent and self._review_at < math.inf:
            self._review_at = now + _ALL_HEARD_S
        elif now > self._review_at:
            self._review_at = math.inf
            for role, missing in self._sampler.unheard().items():
                log.warning("%d of the map's %s never came, the first %s", len(missing), role, missing[0].named)

    def _fresh_estimate(self) -> dict[str, Any] | None:
        estimate = self._link.estimate
        is_fresh = estimate and not self._is_silent and self._newest_s - estimate["time_s"] <= self._stale_s()
        return estimate if is_fresh else None

    def _transmit(self, estimate: dict[str, Any] | None) -> None:
        if self._outgoing and self._bus is not None:
            try:
                for frame in self._outgoing.frames(estimate):
                    self._bus.send(frame, _TURN_S)
            except self._errors as error:
                log.warning("cannot transmit: %s", error)

    def _close(self) -> None:
        bus, self._bus, self._reopen_at = self._bus, None, elapsed_s() + _REOPEN_S
        if bus is not None:
            with suppress(*self._errors):
                bus.shutdown()

    def _reopen(self) -> None:
        time.sleep(_TURN_S)
        if elapsed_s() >= self._reopen_at:
            try:
                self._bus = self._open_bus()
                log.info("the interface is open again")
            except InputError:
                self._reopen_at = elapsed_s() + _REOPEN_S
