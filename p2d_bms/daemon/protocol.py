"""Wire protocol, version 1: msgpack maps with string keys. docs/protocol.md is the reference."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgpack

from p2d_bms.errors import InputError, SampleRefused, number
from p2d_bms.records import Sample, charge_positive

VERSION = 1
DEFAULT_ID = "cell"
STATUS_TOPIC = b"status/"

MAX_MESSAGE_BYTES = 65536
MAX_NESTING = 16
MAX_ID_LENGTH = 64

# A slash would make one id's topic the prefix of another's.
_ID = re.compile(rf"[^/\\\x00-\x1f\x7f-\x9f]{{1,{MAX_ID_LENGTH}}}")


@dataclass(frozen=True)
class Endpoints:
    samples: str = "tcp://127.0.0.1:5555"
    estimates: str = "tcp://127.0.0.1:5556"
    control: str = "tcp://127.0.0.1:5557"


def topic(kind: str, stream_id: str | None) -> bytes:
    """The topic of one id's estimates or events; with None, the prefix of all."""
    return (f"{kind}/" if stream_id is None else f"{kind}/{stream_id}/").encode()


def encode(message: dict[str, Any]) -> bytes:
    return msgpack.packb(message)


def decode(frames: Sequence[bytes]) -> dict[Any, Any]:
    """The map that a message from outside holds."""
    if len(frames) != 1:
        raise SampleRefused("malformed", f"a message has one frame, not {len(frames)}")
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
        shown = repr(stream_id[:MAX_ID_LENGTH]) if isinstance(stream_id, str) else type(stream_id).__name__
        raise SampleRefused(
            "bad_id", f"an id is text of 1 to {MAX_ID_LENGTH} characters without slashes or control codes, not {shown}"
        )
    return stream_id


def read_label(message: dict[Any, Any], key: str) -> int | float | str | None:
    """`seq` or `epoch`: a number or a short text."""
    value = message.get(key)
    if value is None or type(value) is int or (type(value) is float and math.isfinite(value)):
        return value
    if type(value) is str and len(value) <= MAX_ID_LENGTH:
        return value
    raise SampleRefused("invalid", f"{key} must be a finite number, or text of at most {MAX_ID_LENGTH} characters")


def read_sample(message: dict[Any, Any], current_sign: str | None = None) -> Sample:
    try:
        if message.get("version", VERSION) != VERSION:
            raise InputError(f"this daemon speaks version {VERSION} of the protocol only")
        for key in ("time_s", "current_a"):
            if key not in message:
                raise InputError(f"{key} is missing")
        return Sample(
            time_s=number("time_s", message["time_s"]),
            current_a=charge_positive(number("current_a", message["current_a"]), current_sign),
            voltage_v=_reading(message, "voltage_v"),
            temperature_c=_reading(message, "temperature_c"),
            ambient_c=_reading(message, "ambient_c"),
            epoch=read_label(message, "epoch"),
            inside=message.get("inside") is True,
        )
    except InputError as error:
        raise SampleRefused("invalid", str(error)) from None


def write_sample(sample: Sample) -> dict[str, Any]:
    return {key: value for key, value in sample._asdict().items() if value is not None and value is not False}


def _reading(message: dict[Any, Any], key: str) -> float | None:
    value = message.get(key)
    if value is None or type(value) is float:
        return value if value == value else None
    return number(key, value)
