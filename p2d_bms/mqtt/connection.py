"""The connection to the broker, which is made again whenever it fails.

Each attempt has a new paho client, so nothing that was meant for an earlier connection is sent late. MQTT 5 is tried
first, since it lets the bridge say how many messages it can hold unacknowledged. A broker that lacks it may say so,
hang up, or misread the packet and wait for more. MQTT 3.1.1 is then tried, and kept to if it works.
"""

from __future__ import annotations

import logging
import math
import ssl
import threading
import time
from collections.abc import Sequence
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from p2d_bms.bridging.clock import elapsed_s
from p2d_bms.bridging.link import KEPT_SAMPLES
from p2d_bms.errors import InputError
from p2d_bms.mqtt.access import PASSWORD_VARIABLE, Access
from p2d_bms.mqtt.payloads import Message, Receipt

log = logging.getLogger(__name__)

_KEEPALIVE_S = 10  # the broker publishes the last will after one and a half times this without a packet
_RETRY_S = 1.0  # the wait before the next attempt to connect
# The longest wait for the broker to accept a connection. It is under _KEEPALIVE_S, after which paho itself hangs up.
_ANSWER_S = {paho.MQTTv5: 1.0, paho.MQTTv311: 8.0}
_SESSION_S = 7 * 86400  # how long the broker is asked to queue messages for a bridge that is away
# The broker holds back what follows so many unacknowledged messages, so a long backlog cannot overflow the link. The
# rest of the link's room is for answered samples, which a daemon that crashes may need again.
_UNACKNOWLEDGED = KEPT_SAMPLES - 2000
_MAX_PACKET_BYTES = 2**24  # the broker is asked to drop larger messages, which bounds the bridge's memory
_BACKLOG_S = 0.5  # messages count as queued for this long after the subscription, or after a stall
_STALL_S = 3.0  # a pause between two reads of the socket that is longer than this is a stall
_SHORT_LIVED_S = 5.0  # a connection that ends sooner than this gets a hint about client ids
_CLOSE_S = 1.0  # the longest wait for the last messages to be sent
_LOGIN_REFUSED = "Bad user name or password", "Not authorized"


class Connection:
    def __init__(
        self, access: Access, client_id: str, topics: Sequence[str], will: tuple[str, str], keeps_session: bool
    ) -> None:
        """With `keeps_session`, the broker queues messages while the bridge is away, until they are acknowledged."""
        self._access, self._client_id, self._topics = access, client_id, topics
        self._will, self._keeps_session = will, keeps_session
        self._protocol = self._first_protocol = paho.MQTTv5
        self._client: paho.Client | None = None
        self._opener: threading.Thread | None = None  # looking up a name and connecting can block for many seconds
        self._failure: str | None = None  # why the present attempt has failed
        self._is_refused = False  # whether that is a failure that trying again will not cure
        self._has_reached = False  # whether the present attempt has come as far as MQTT itself
        self._told: str | None = None
        self._retry_at, self._opened_at, self._read_at, self._queued_until = 0.0, 0.0, 0.0, -math.inf
        self._messages: list[Message] = []
        self.is_up = False
        self.count = 0  # of the connections that the broker has accepted

    def receive(self, timeout_s: float) -> list[Message]:
        """Return the messages that come within the timeout. A refusal of the first connection is an `InputError`."""
        until = elapsed_s() + timeout_s
        if self._client is None and elapsed_s() >= self._retry_at:
            self._open()
        while (now := elapsed_s()) < until:
            if self._client is None or (self._opener and self._opener.is_alive()):
                time.sleep(until - now)
            elif self._failure or not self._exchange(self._client, until - now):
                self._drop()
            elif not self.is_up and now - self._opened_at > _ANSWER_S[self._protocol]:
                self._failure = "it does not answer. Is that an MQTT broker's port?"
            self._notice_stall()
        messages, self._messages = self._messages, []
        return messages

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> None:
        """Publish now or never. What is retained goes with QoS 1, so that a refusal is heard of."""
        if self._client and self.is_up:
            self._client.publish(topic, payload, qos=int(retain), retain=retain)

    def acknowledge(self, receipt: Receipt) -> None:
        if self._client and self.is_up and receipt[0] == self.count:
            self._client.ack(receipt[1], 1)

    def close(self) -> None:
        """Publish the last will, which the broker does not do after an orderly end, and disconnect."""
        if self._client and self.is_up:
            sent, until = self._client.publish(*self._will, qos=1, retain=True), elapsed_s() + _CLOSE_S
            while sent.rc == paho.MQTT_ERR_SUCCESS and elapsed_s() < until:
                if sent.is_published():
                    self._client.disconnect()
                    return
                if not self._exchange(self._client, 0.05):
                    return

    def _exchange(self, client: paho.Client, timeout_s: float) -> bool:
        """Read and write what the socket allows, and return whether the connection still stands."""
        try:
            return client.loop(timeout_s) == paho.MQTT_ERR_SUCCESS
        except Exception:  # noqa: BLE001  paho raises errors of many kinds for a packet that it cannot parse
            self._failure = "its answer is not MQTT. Is that an MQTT broker's port?"
            return False

    def _notice_stall(self) -> None:
        """After this process was stopped, or its host suspended, what waits in the socket is of unknown age."""
        now = elapsed_s()
        if self.is_up and now - self._read_at > _STALL_S:
            self._queued_until = max(self._queued_until, now + _BACKLOG_S)
        self._read_at = now

    def _open(self) -> None:
        access, is_v5 = self._access, self._protocol == paho.MQTTv5
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if is_v5 else not self._keeps_session,
            protocol=self._protocol,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.will_set(*self._will, qos=1, retain=True)
        if access.username:
            client.username_pw_set(access.username, access.password)
        if access.tls:
            client.tls_set_context(access.tls)
        client.on_connect, client.on_subscribe, client.on_log = self._on_connect, self._on_subscribe, self._on_log
        client.on_message, client.on_publish = self._on_message, self._on_publish
        options: dict[str, Any] = {}
        if is_v5:
            asked = Properties(PacketTypes.CONNECT)
            asked.SessionExpiryInterval = _SESSION_S * self._keeps_session
            asked.ReceiveMaximum, asked.MaximumPacketSize = _UNACKNOWLEDGED, _MAX_PACKET_BYTES
            options = {"clean_start": not self._keeps_session, "properties": asked}
        self._client, self._failure, self._is_refused, self._has_reached = client, None, False, False
        self._opener = threading.Thread(target=self._connect, args=(client, options), daemon=True)
        self._opener.start()

    def _connect(self, client: paho.Client, options: dict[str, Any]) -> None:
        try:
            client.connect(self._access.host, self._access.port, _KEEPALIVE_S, **options)
            self._has_reached = True
        except ssl.SSLCertVerificationError as error:
            self._refused(
                f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Give the certificate of the "
                "authority that signed it as --ca-file, and in --broker the name that it was made for"
            )
        except (ssl.SSLError, ConnectionResetError) as error:
            self._failure = f"TLS failed ({getattr(error, 'reason', None) or 'it hung up'}). Does that port use TLS?"
            self._on_log(client, None, paho.MQTT_LOG_ERR, str(error))
        except OSError as error:
            self._failure = error.strerror or str(error)
        self._opened_at = elapsed_s()

    def _refused(self, cause: str) -> None:
        self._failure, self._is_refused = cause, True

    def _drop(self) -> None:
        if self._client and (socket := self._client.socket()):
            socket.close()
        was_up, self.is_up, self._client, self._retry_at = self.is_up, False, None, elapsed_s() + _RETRY_S
        if was_up:
            hint = f". If this keeps happening, another client has the id {self._client_id}; give --client-id"
            is_short_lived = elapsed_s() - self._opened_at < _SHORT_LIVED_S
            log.warning("the connection to the broker is lost%s", hint * is_short_lived)
            self._first_protocol, self._told = self._protocol, None
            return
        if self._has_reached and not self._is_refused and self._protocol == paho.MQTTv5:
            self._protocol, self._retry_at = paho.MQTTv311, 0.0
            return
        wanted = "a client certificate; see --cert-file" if self._access.tls else "TLS; see --tls and --ca-file"
        cause = self._failure or f"it hangs up. It may require {wanted}. Or that is no MQTT broker's port"
        self._protocol = self._first_protocol
        if self._is_refused and not self.count:
            raise InputError(f"cannot connect to the broker at {self._access}: {cause}")
        if cause != self._told:
            log.warning("cannot connect to the broker at %s, and will keep trying: %s", self._access, cause)
        self._told = cause

    def _on_log(self, _client: paho.Client, _data: None, level: int, text: str) -> None:
        """With TLS 1.3, a broker refuses a client's certificate after the handshake, and paho only logs that."""
        if level == paho.MQTT_LOG_ERR and "alert" in text and ("certificate" in text or "unknown ca" in text):
            self._refused("it requires a client certificate that it trusts. Give that as --cert-file and --key-file")

    def _on_connect(self, client: paho.Client, _data: None, flags: paho.ConnectFlags, reason: Any, _: Any) -> None:
        if str(reason) in _LOGIN_REFUSED:
            user = self._access.username
            self._refused(
                (f"it refuses the user '{user}'" if user else "it requires a login")
                + (" with this password" if self._access.password else "")
                + f". Check --username, and the password in --password-file or {PASSWORD_VARIABLE}"
            )
        elif not reason.is_failure:
            version = "5" if self._protocol == paho.MQTTv5 else "3.1.1"
            log.info("connected to the broker at %s, by MQTT %s", self._access, version)
            self.is_up, self.count, client.on_log = True, self.count + 1, None
            self._queued_until = math.inf if flags.session_present else -math.inf
            client.subscribe([(topic, int(self._keeps_session)) for topic in self._topics])
        else:
            self._failure = f"it answers '{reason}'"

    def _on_subscribe(self, _client: paho.Client, _data: None, _number: int, reasons: list[Any], _: Any) -> None:
        self._queued_until = min(self._queued_until, elapsed_s() + _BACKLOG_S)
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                log.warning("the broker refuses a subscription to %s (%s); check its access rules", topic, reason)

    def _on_publish(self, _client: paho.Client, _data: None, _number: int, reason: Any, _: Any) -> None:
        if reason.is_failure:
            log.warning("the broker refuses what the bridge publishes (%s); check its access rules", reason)

    def _on_message(self, _client: paho.Client, _data: None, message: paho.MQTTMessage) -> None:
        self._notice_stall()
        at, receipt = elapsed_s(), (self.count, message.mid) if message.qos else None
        is_queued = at < self._queued_until or bool(message.dup)
        is_from_session = bool(receipt) and self._queued_until == math.inf
        self._messages.append(
            Message(message.topic, bytes(message.payload), at, message.retain, is_queued, is_from_session, receipt)
        )
