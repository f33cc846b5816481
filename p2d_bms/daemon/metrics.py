"""Prometheus metrics, made from the latest status message so that a scrape never touches the stepping loop."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from p2d_bms.errors import InputError

_PER_ID = {
    "soc": ("soc", "State of charge"),
    "soc_std": ("soc_std", "Its standard deviation"),
    "soh": ("soh", "Capacity over the new cell's"),
    "voltage_v": ("voltage_volts", "Predicted voltage"),
    "temperature_c": ("temperature_celsius", "Mean temperature"),
    "age_s": ("sample_age_seconds", "Time since the last accepted sample"),
}


class Metrics(Collector):
    def __init__(self, host: str, port: int, status: dict[str, Any]) -> None:
        self.status = status
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        try:
            start_http_server(port, host.strip("[]"), registry)
        except OSError as error:
            raise InputError(f"cannot serve metrics on {host}:{port}: {error.strerror}. Check --metrics") from None

    def collect(self) -> Iterator[Metric]:
        status = self.status
        yield GaugeMetricFamily("p2d_bms_uptime_seconds", "Time since the daemon was ready", status["uptime_s"])
        yield CounterMetricFamily("p2d_bms_samples_accepted", "Samples answered with an estimate", status["accepted"])
        yield CounterMetricFamily("p2d_bms_samples_refused", "Messages refused", status["refused"])
        yield GaugeMetricFamily(
            "p2d_bms_storage_failing", "1 while writing to disk fails", bool(status["storage_errors"])
        )
        steps = GaugeMetricFamily("p2d_bms_step_seconds", "Time to answer a recent sample", labels=["percentile"])
        for name, seconds in status["step_time_s"].items():
            steps.add_metric([name], seconds)
        yield steps
        for key, (name, text) in _PER_ID.items():
            gauge = GaugeMetricFamily(f"p2d_bms_{name}", text, labels=["id"])
            for stream_id, stream in status["ids"].items():
                gauge.add_metric([stream_id], stream[key])
            yield gauge
        raised = GaugeMetricFamily("p2d_bms_flag", "1 for each flag that is up", labels=["id", "flag"])
        for stream_id, stream in status["ids"].items():
            for flag in stream["flags"]:
                raised.add_metric([stream_id, flag], 1)
        yield raised
