"""The two ways to get a log's samples answered. Both yield blocks of samples with their answers."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from p2d_bms.daemon.client import Client
from p2d_bms.limits.bounds import UNSEEN_IMBALANCE
from p2d_bms.live.blocks import ADDED, Answers, Estimates, Samples, as_block, batches, form, one_by_one
from p2d_bms.live.records import Event, Sample
from p2d_bms.logs.reader import Log

if TYPE_CHECKING:
    from p2d_bms.live.estimator import Estimator

log = logging.getLogger(__name__)

_INSIDES = 300  # the number of snapshots of the cell's internal state in a report
_GATHER_S = 0.05  # a daemon's answers are gathered for so long, and then scored and shown


def settings_for(settings: dict[str, Any], source: Log) -> dict[str, Any]:
    """Return the estimator's settings for this log.

    A sum without extremes is scaled to one cell as it is read, so the estimator can't tell that it is a string's.
    """
    return ({"imbalance": UNSEEN_IMBALANCE} if source.series else {}) | settings


def with_insides(blocks: Iterable[Samples], rows: int) -> Iterator[Samples]:
    stride, seen = -(-rows // _INSIDES), 0
    for block in blocks:
        is_own = ~block[ADDED]
        row = seen + np.cumsum(is_own) - 1
        yield block | {"inside": block.get("inside", False) | (is_own & ((row % stride == 0) | (row == rows - 1)))}
        seen = row[-1] + 1


def in_process(estimator: Estimator, blocks: Iterable[Samples]) -> Iterator[Answers]:
    return chain.from_iterable(map(estimator.take_block, blocks))


def through_daemon(
    client: Client, status: dict[str, Any], blocks: Iterable[Samples], stream_id: str, speed: float
) -> Iterator[Answers]:
    """Have a running daemon answer the samples. `status` must have come over the client's subscription."""
    known = status["ids"].get(stream_id)

    def on_the_daemons_clock() -> Iterator[Sample]:
        epoch = None
        for row, sample in enumerate(chain.from_iterable(map(one_by_one, blocks))):
            if row == 0 and known and sample.time_s < known["time_s"]:
                epoch = uuid.uuid4().hex
                log.warning(
                    "id '%s' carries on from its present state (SOC %.3f), on a new clock. "
                    "To start afresh, give --reset or another --id",
                    stream_id,
                    known["soc"],
                )
            yield sample._replace(epoch=epoch) if epoch else sample

    pairs = client.feed(on_the_daemons_clock(), stream_id, speed)
    return map(_as_answers, batches(pairs, lambda x: (form(x[0]), x[1].keys() - {"inside"}), _GATHER_S))


def _as_answers(pairs: list[tuple[Sample, dict[str, Any]]]) -> Answers:
    """Make a block of samples and their messages, which are all estimates with the same keys, or all refusals."""
    samples, messages = as_block([sample for sample, _ in pairs]), [message for _, message in pairs]
    if messages[0].get("refused"):
        reasons: dict[int, tuple[Event, ...]] = {
            row: (Event(x["kind"], x["message"]),) for row, x in enumerate(messages)
        }
        return Answers(samples, np.zeros(len(pairs), bool), Estimates({}), reasons)
    events = {row: tuple(map(Event._make, x["events"])) for row, x in enumerate(messages) if x["events"]}
    return Answers(samples, np.ones(len(pairs), bool), Estimates.of(messages), events)
