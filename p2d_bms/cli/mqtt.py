"""`p2d-bms mqtt`"""

from __future__ import annotations

import logging
from argparse import Namespace

from p2d_bms.bridging.link import Link
from p2d_bms.cli import logs, options
from p2d_bms.daemon.protocol import read_id
from p2d_bms.errors import InputError
from p2d_bms.logs.libraries import library
from p2d_bms.mqtt import access
from p2d_bms.mqtt.discovery import node_id, safe_name
from p2d_bms.mqtt.topic_map import checked_topic, read_map

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    logs.limit_repeats()
    broker, topic_map, stream_id = _access(arguments), read_map(arguments.map), read_id({"id": arguments.id})
    out_topic = _topic("--out-topic", options.given(arguments.out_topic, f"p2d-bms/{safe_name(stream_id)}"))
    prefix = None if arguments.no_discovery else _topic("--discovery-prefix", arguments.discovery_prefix)
    if own := next((x for x in topic_map.topics() if x in (f"{out_topic}/state", f"{out_topic}/cells")), None):
        raise InputError(f"the bridge would read its own estimates from {own}; choose another --out-topic")

    library("paho.mqtt.enums", "MQTT", "paho-mqtt>=2.1")  # earlier releases lack this module
    from p2d_bms.mqtt.bridge import Bridge
    from p2d_bms.mqtt.connection import Connection
    from p2d_bms.mqtt.outgoing import Outgoing

    outgoing = Outgoing(out_topic, stream_id, prefix)
    # A queued message can only be timed by a stamp of its own. Without those, the broker is asked to queue nothing.
    connection = Connection(
        broker,
        access.checked_text("--client-id", arguments.client_id or "") or node_id(out_topic),
        topic_map.topics() + outgoing.topics,
        outgoing.will,
        keeps_session=topic_map.time_key is not None,
    )
    with options.client(arguments, 1.0) as client:
        Bridge(topic_map, connection, Link(client, stream_id), outgoing).run()


def _topic(option: str, text: str) -> str:
    if "+" in text or "#" in text:
        raise InputError(f"{option} must not hold the wildcards + or #")
    return checked_topic(option, text.rstrip("/"))


def _access(arguments: Namespace) -> access.Access:
    files = arguments.ca_file, arguments.cert_file, arguments.key_file
    host, port, uses_tls = access.address(arguments.broker, bool(arguments.tls or any(files)))
    access.checked_text("--username", arguments.username or "")
    password = access.password(arguments.username, arguments.password_file)
    if password and not uses_tls and host not in ("localhost", "127.0.0.1", "::1"):
        log.warning("the password goes to the broker unencrypted; --tls would protect it")
    return access.Access(host, port, arguments.username, password, access.tls_context(*files) if uses_tls else None)
