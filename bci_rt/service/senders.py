"""Telling the programs that send feedback apart."""

import math
import socket
from contextlib import suppress

import zmq

from bci_rt.errors import listing

_TOGETHER_SECONDS = 1.0


def sender_of(frame: zmq.Frame) -> str:
    """Name the connection that a message came by."""
    try:
        descriptor = int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return "an unknown program"
    with suppress(OSError, ValueError), socket.socket(fileno=socket.dup(descriptor)) as connection:
        host, port, *_ = connection.getpeername()
        return f"{host}:{port}"
    return f"connection {descriptor}"


class Senders:
    """Notices two that take turns. One that follows on from another has merely been restarted."""

    def __init__(self) -> None:
        self._heard: dict[str, float] = {}
        self._last, self._contested_at = "", -math.inf

    def hear(self, sender: str, now: float) -> None:
        self._heard = {name: when for name, when in self._heard.items() if now - when < _TOGETHER_SECONDS}
        if sender != self._last and sender in self._heard:
            self._contested_at = now
        self._heard[sender], self._last = now, sender

    def problem(self, now: float) -> str | None:
        if now - self._contested_at >= _TOGETHER_SECONDS or len(self._heard) < 2:
            return None
        return f"{len(self._heard)} programs send feedback ({listing(sorted(self._heard))}), so nothing is learned"
