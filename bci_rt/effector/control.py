"""The client side of the control socket. It imports nothing heavy, because `stop` must be quick."""

from pathlib import Path
from typing import Any

import zmq

from bci_rt.effector import wire
from bci_rt.effector.sockets import connect
from bci_rt.errors import BadInput


class NoAnswer(ConnectionError):
    """The daemon did not reply."""


def request(
    op: str,
    endpoint: str = wire.CONTROL,
    keys: str | Path | None = None,
    timeout: float = 3.0,
    **arguments: Any,
) -> dict[str, Any]:
    """Send one request and return the daemon's status after it. A refusal raises `BadInput`."""
    with connect(zmq.REQ, endpoint, keys) as socket:
        socket.send(wire.encode({"op": op, **arguments}))
        if not socket.poll(round(1000 * timeout)):
            raise NoAnswer(
                f"No daemon answered at {endpoint} within {timeout:g} s. "
                "Check that `bci-rt run` is running, and the address (--endpoint) and keys (--keys)."
            )
        reply = wire.decode(socket.recv_multipart(), max_bytes=1 << 24)
    if not reply.get("ok"):
        raise BadInput(reply.get("error", "The daemon refused the request."))
    return reply
