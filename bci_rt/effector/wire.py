"""Version 1 of the wire format: one msgpack map per single-frame message."""

from typing import Any

import msgpack

VERSION = 1
MAX_BYTES = 16_384  # of a message to the daemon
COMMANDS, FEEDBACK, CONTROL = (f"tcp://127.0.0.1:{port}" for port in (5550, 5551, 5552))


class Malformed(ValueError):
    """A message that breaks the protocol."""


def encode(fields: dict[str, Any]) -> bytes:
    return msgpack.packb({"v": VERSION, **fields})


def decode(frames: list[bytes], max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    if len(frames) != 1:
        raise Malformed(f"the message has {len(frames)} frames, not one")
    if len(frames[0]) > max_bytes:
        raise Malformed(f"the message has {len(frames[0])} bytes, and the limit is {max_bytes}")
    try:
        fields = msgpack.unpackb(frames[0])
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Malformed("the message is not msgpack") from None
    if not isinstance(fields, dict):
        raise Malformed("the message is not a map")
    if type(fields.get("v")) is not int or fields["v"] != VERSION:
        raise Malformed(f"the message must have v = {VERSION}")
    return fields
