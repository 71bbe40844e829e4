"""The client side of the control socket. It imports nothing heavy, because `stop` must be quick."""

from contextlib import closing
from typing import Any

import zmq

from bci_rt.effector import wire
from bci_rt.effector.sockets import Keys, connect
from bci_rt.errors import BadInput

REWIND_SECONDS = 600  # the daemon cancels a rewind that takes longer


def timeout_for(op: str) -> float:
    """Return how many seconds to wait for the reply."""
    return {"save": 15, "load": 15, "rewind": REWIND_SECONDS + 10}.get(op, 3)


class NoAnswer(ConnectionError):
    """The daemon did not reply."""


def is_reachable(endpoint: str, keys: Keys, timeout: float = 5.0) -> bool:
    """Return whether a client with these keys is admitted. No request is sent."""
    with connect(zmq.DEALER, endpoint, keys, immediate=True) as probe:
        return bool(probe.poll(round(1000 * timeout), zmq.POLLOUT))


class Connection:
    """For many requests. One that gets no answer is withdrawn, so a later daemon can never act on it."""

    def __init__(self, endpoint: str = wire.CONTROL, keys: Keys = None) -> None:
        self._endpoint = endpoint
        self._keys = keys
        self._socket = connect(zmq.REQ, endpoint, keys)

    def request(self, op: str, timeout: float = 3.0, **arguments: Any) -> dict[str, Any]:
        """Return the reply, which is usually the status after the request. A refusal raises `BadInput`."""
        self._socket.send(wire.encode({"op": op, **arguments}))
        if not self._socket.poll(round(1000 * timeout)):
            self._socket.close()
            self._socket = connect(zmq.REQ, self._endpoint, self._keys)
            raise NoAnswer(
                f"No daemon answered at {self._endpoint} within {timeout:g} s. "
                "Check that `bci-rt run` is running, and the address (--endpoint) and keys (--keys)."
            )
        reply = wire.decode(self._socket.recv_multipart(), max_bytes=1 << 24)
        if not reply.get("ok"):
            raise BadInput(reply.get("error", "The daemon refused the request."))
        return reply

    def close(self) -> None:
        self._socket.close()


def request(
    op: str, endpoint: str = wire.CONTROL, keys: Keys = None, timeout: float = 3.0, **arguments: Any
) -> dict[str, Any]:
    """Send one request on a connection of its own."""
    with closing(Connection(endpoint, keys)) as connection:
        return connection.request(op, timeout, **arguments)
