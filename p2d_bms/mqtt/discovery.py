"""The messages by which Home Assistant discovers the estimates as the sensors of one device."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection
from importlib.metadata import version
from typing import Any, NamedTuple


class _Sensor(NamedTuple):
    key: str  # of the estimate
    name: str
    unit: str
    device_class: str | None
    digits: int
    factor: float = 1
    needs_trust: bool = False  # it follows from SOC, and is unknown under a flag of distrust
    is_diagnostic: bool = False


_SENSORS = (
    _Sensor("soc", "State of charge", "%", "battery", 1, 100, needs_trust=True),
    _Sensor("soc_std", "State of charge uncertainty", "%", None, 1, 100, needs_trust=True),
    _Sensor("energy_wh", "Energy left", "Wh", "energy_storage", 0, needs_trust=True),
    _Sensor("time_to_empty_s", "Time to empty", "min", "duration", 0, 1 / 60, needs_trust=True),
    _Sensor("time_to_full_s", "Time to full", "min", "duration", 0, 1 / 60, needs_trust=True),
    _Sensor("soh", "State of health", "%", None, 1, 100),
    _Sensor("soh_std", "State of health uncertainty", "%", None, 1, 100, is_diagnostic=True),
    _Sensor("capacity_ah", "Capacity", "Ah", None, 2),
    _Sensor("cycles", "Equivalent full cycles", "cycles", None, 1, is_diagnostic=True),
    _Sensor("temperature_max_c", "Hottest point", "°C", "temperature", 1),
    _Sensor("anode_potential_v", "Anode potential", "mV", "voltage", 0, 1000, needs_trust=True, is_diagnostic=True),
)
_OPTIONAL_SENSORS = (  # each is announced once an estimate has had it
    _Sensor("charge_limit_a", "Charge current limit", "A", "current", 1),
    _Sensor("discharge_limit_a", "Discharge current limit", "A", "current", 1),
    _Sensor("charge_limit_w", "Charge power limit", "W", "power", 0),
    _Sensor("discharge_limit_w", "Discharge power limit", "W", "power", 0),
    _Sensor("imbalance", "Imbalance", "%", None, 1, 100, needs_trust=True),
)
OPTIONAL_KEYS = frozenset(sensor.key for sensor in _OPTIONAL_SENSORS)
_MAX_STATE_LENGTH = 255  # Home Assistant's limit


def safe_name(text: str) -> str:
    """Return a name of the characters that a discovery topic allows. Different texts keep different names."""
    name = re.sub(r"[^a-zA-Z0-9_-]", "_", text)
    return name if name == text else f"{name}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def node_id(out_topic: str) -> str:
    """Return the name of the bridge that publishes under a topic, for its device and its connection."""
    return safe_name(out_topic.replace("/", "_"))


def configurations(
    prefix: str, out_topic: str, stream_id: str, optional_keys: Collection[str], expiry_s: int
) -> dict[str, dict[str, Any]]:
    """Return each entity's configuration, by its discovery topic."""
    sensors = [*_SENSORS, *(x for x in _OPTIONAL_SENSORS if x.key in optional_keys)]
    entities = {("sensor", x.key): _numeric(x) for x in sensors}
    entities["sensor", "flags"] = {
        "name": "Flags",
        "value_template": "{{ (value_json.flags | join(', ') or 'no flags')[:" + str(_MAX_STATE_LENGTH) + "] }}",
        "entity_category": "diagnostic",
    }
    entities["binary_sensor", "distrusted"] = {
        "name": "Estimate distrusted",
        "device_class": "problem",
        "value_template": "{{ 'OFF' if value_json.trusted else 'ON' }}",
    }
    node, release = node_id(out_topic), version("p2d-bms")
    common = {
        "state_topic": f"{out_topic}/state",
        "availability_topic": f"{out_topic}/availability",
        "expire_after": expiry_s,
        "device": {"identifiers": [node], "name": f"p2d-bms {stream_id}", "model": "p2d-bms", "sw_version": release},
        "origin": {"name": "p2d-bms", "sw_version": release},
    }
    return {
        f"{prefix}/{component}/{node}/{key}/config": own | common | {"unique_id": f"{node}_{key}"}
        for (component, key), own in entities.items()
    }


def _numeric(sensor: _Sensor) -> dict[str, Any]:
    value = f"value_json.{sensor.key}" + f" * {sensor.factor:.9g}" * (sensor.factor != 1)
    if sensor.device_class == "battery":  # an estimate's SOC is not clipped
        value = f"[0, [{value}, 100] | min] | max"
    is_known = f"value_json.get('{sensor.key}') is number" + " and value_json.trusted" * sensor.needs_trust
    configuration = {
        "name": sensor.name,
        # Home Assistant shows a sensor as unknown if its template gives None.
        "value_template": f"{{{{ ({value}) | round({sensor.digits + 1}) if {is_known} else None }}}}",
        "unit_of_measurement": sensor.unit,
        "device_class": sensor.device_class,
        "state_class": "measurement",
        "suggested_display_precision": sensor.digits,
        "entity_category": "diagnostic" if sensor.is_diagnostic else None,
    }
    return {key: x for key, x in configuration.items() if x is not None}
