"""Wire protocol, version 1: msgpack maps with string keys. docs/reference/protocol.md is the reference."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgpack

from p2d_bms.errors import InputError, SampleRefused
from p2d_bms.live.records import (
    DEFAULT_ID,
    MAX_LABEL_LENGTH,
    SAMPLE_KEYS,
    VERSION,
    Sample,
    charge_positive,
    checked_sample,
    label,
)

STATUS_TOPIC = b"status/"
READINGS_TOPIC = b"readings/"  # nothing is sent on it; a subscription asks for the samples' readings in the estimates

MAX_MESSAGE_BYTES = 65536
MAX_NESTING = 16
_KEYS_AS_BYTES = frozenset(key.encode() for key in (*SAMPLE_KEYS, "id", "command"))

# A slash would make one id's topic the prefix of another's.
_ID = re.compile(rf"[^/\\\x00-\x1f\x7f-\x9f]{{1,{MAX_LABEL_LENGTH}}}")


@dataclass(frozen=True)
class Endpoints:
    samples: str = "tcp://127.0.0.1:5555"
    estimates: str = "tcp://127.0.0.1:5556"
    control: str = "tcp://127.0.0.1:5557"

    def __post_init__(self) -> None:
        """Check the ports, since ZeroMQ would take any port modulo 65536, and stop reading it at the first letter."""
        for name, endpoint in vars(self).items():
            port = endpoint.rpartition(":")[2]
            is_port = port == "*" or (re.fullmatch("[0-9]{1,5}", port) and int(port) <= 65535)
            if endpoint.startswith("tcp://") and not is_port:
                raise InputError(f"--{name} must be tcp://HOST:PORT with a port of at most 65535, not '{endpoint}'")


def topic(kind: str, stream_id: str | None) -> bytes:
    """Return the topic of one id's estimates or events. With None, return the prefix that all ids share."""
    return (f"{kind}/" if stream_id is None else f"{kind}/{stream_id}/").encode()


def encode(message: dict[str, Any]) -> bytes:
    return msgpack.packb(message)


def decode(frames: Sequence[bytes]) -> dict[Any, Any]:
    """Return the map in a received message, or refuse the message if it is malformed."""
    if len(frames) != 1:
        raise SampleRefused("malformed", f"a message has one frame, not {'several' if frames else 'none'}")
    if len(frames[0]) > MAX_MESSAGE_BYTES:
        raise SampleRefused(
            "malformed", f"a message of {len(frames[0])} bytes is over the limit of {MAX_MESSAGE_BYTES}"
        )
    try:
        message = msgpack.unpackb(frames[0], strict_map_key=False)
    except msgpack.StackError:
        raise SampleRefused("malformed", f"a message is nested over {MAX_NESTING} deep") from None
    except (ValueError, TypeError, OverflowError) as error:
        hint = "; it looks like JSON" if frames[0].lstrip().startswith(b'{"') else ""
        raise SampleRefused("malformed", f"a message is not msgpack ({type(error).__name__}){hint}") from None
    if not isinstance(message, dict):
        raise SampleRefused("malformed", f"a message must be a map, not {type(message).__name__}")
    if keys := _KEYS_AS_BYTES.intersection(message):
        raise SampleRefused(
            "malformed",
            f"the key {min(keys).decode()} is packed as bytes (msgpack's bin), and must be text (str). In Python, "
            "write its name without the b",
        )
    level: list[Any] = [message]
    for _ in range(MAX_NESTING):
        level = [x for box in level for x in (box.values() if type(box) is dict else box) if type(x) in (dict, list)]
        if not level:
            return message
    raise SampleRefused("malformed", f"a message is nested over {MAX_NESTING} deep")


def read_id(message: dict[Any, Any]) -> str:
    stream_id = message.get("id")
    if stream_id is None:
        return DEFAULT_ID
    if type(stream_id) is int:
        return str(stream_id)
    if not isinstance(stream_id, str) or not _ID.fullmatch(stream_id):
        shown = repr(stream_id[:MAX_LABEL_LENGTH]) if isinstance(stream_id, str) else type(stream_id).__name__
        raise SampleRefused(
            "bad_id",
            f"an id is text of 1 to {MAX_LABEL_LENGTH} characters without slashes or control codes, not {shown}",
        )
    return stream_id


def read_seq(message: dict[Any, Any]) -> int | float | str | None:
    seq = message.get("seq")
    return seq if seq is None or type(seq) is int else label("seq", seq)


def read_sample(message: dict[Any, Any], current_sign: str | None = None) -> Sample:
    if message.get("version", VERSION) != VERSION:
        raise SampleRefused("invalid", f"this daemon speaks version {VERSION} of the protocol only")
    for key in ("time_s", "current_a"):
        if message.get(key) is None:
            raise SampleRefused("invalid", f"{key} is missing")
    sample = checked_sample(*map(message.get, SAMPLE_KEYS))
    current_a = charge_positive(sample.current_a, current_sign)
    return sample if current_a == sample.current_a else sample._replace(current_a=current_a)


def write_sample(sample: Sample) -> dict[str, Any]:
    return {key: x for key in SAMPLE_KEYS if (x := getattr(sample, key)) is not None and x is not False}
