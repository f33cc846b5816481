"""The two ways to get a log's samples answered. Both yield each sample with its estimate or its refusal."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from p2d_bms.daemon.client import Client
from p2d_bms.errors import SampleRefused
from p2d_bms.limits.bounds import UNSEEN_IMBALANCE
from p2d_bms.live.records import Sample
from p2d_bms.logs.reader import Bridge, Log

if TYPE_CHECKING:
    from p2d_bms.live.estimator import Estimator

log = logging.getLogger(__name__)

Answers = Iterator[tuple[Sample, dict[str, Any]]]

_INSIDES = 300  # the number of snapshots of the cell's internal state in a report
_REFRESHES = 40_000  # the target number of refreshes of the limits in a long log, summed over its cells


def settings_for(settings: dict[str, Any], source: Log) -> dict[str, Any]:
    """Return the estimator's settings for this log.

    A sum without extremes is scaled to one cell as it is read, so the estimator can't tell that it is a string's.
    """
    unseen = {"imbalance": UNSEEN_IMBALANCE} if source.series else {}
    return _with_affordable_limits(unseen | settings, source)


def _with_affordable_limits(settings: dict[str, Any], source: Log) -> dict[str, Any]:
    """Return the settings, with the limits refreshed less often if the log is long.

    A refresh costs as much as ten steps, which on a long log of a large string would be most of the run time.
    """
    rows_apart = source.rows * source.cells // _REFRESHES
    if rows_apart < 10 or "limit_period_s" in settings:
        return settings
    period_s = float(f"{min(min(rows_apart, 120) * source.typical_interval_s(), 600):.2g}")
    if period_s <= 1:
        return settings
    log.info("%s is long, so its limits are refreshed every %g s; --limit-period says otherwise", source.name, period_s)
    return settings | {"limit_period_s": period_s}


def with_insides(samples: Iterable[Sample], rows: int) -> Iterator[Sample]:
    stride = -(-rows // _INSIDES)
    row = 0
    for sample in samples:
        if isinstance(sample, Bridge):
            yield sample
            continue
        yield sample._replace(inside=True) if row % stride == 0 or row == rows - 1 else sample
        row += 1


def in_process(estimator: Estimator, samples: Iterable[Sample]) -> Answers:
    for sample in samples:
        try:
            estimate = estimator.take(sample)
        except SampleRefused as refusal:
            yield sample, {"refused": True, "kind": refusal.kind, "message": str(refusal)}
        else:
            yield sample, estimate.as_dict() | {"events": estimate.events}


def through_daemon(
    client: Client, status: dict[str, Any], samples: Iterator[Sample], stream_id: str, speed: float
) -> Answers:
    """Have a running daemon answer the samples. `status` must have come over the client's subscription."""
    known = status["ids"].get(stream_id)

    def on_the_daemons_clock() -> Iterator[Sample]:
        epoch = None
        for row, sample in enumerate(samples):
            if row == 0 and known and sample.time_s < known["time_s"]:
                epoch = uuid.uuid4().hex
                log.warning(
                    "id '%s' carries on from its present state (SOC %.3f), on a new clock. "
                    "To start afresh, give --reset or another --id",
                    stream_id,
                    known["soc"],
                )
            yield sample._replace(epoch=epoch) if epoch else sample

    return client.feed(on_the_daemons_clock(), stream_id, speed)
