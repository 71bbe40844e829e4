"""ZeroMQ sockets with the project's limits, encrypted where they leave the machine."""

import errno
import ipaddress
import socket as plain_socket
from pathlib import Path
from typing import Any

import psutil
import zmq

from bci_rt.errors import BadInput

_DISCONNECT_BYTES = 1 << 20  # ZeroMQ drops a peer that announces a larger frame, before reading it
_QUEUE = 100  # messages per peer
_INBOX = 1_000_000  # messages
# A machine that loses power closes no connection, and without these a client would wait on it for ever.
_KEEP_ALIVE = {"heartbeat_ivl": 1000, "heartbeat_timeout": 2000, "connect_timeout": 2000, "handshake_ivl": 3000}
Keys = str | Path | dict[str, bytes] | None  # a client's folder from `bci-rt keys`, or `client_options` of it


class AddressNotUp(BadInput, OSError):
    """This machine does not have the address. The network may still be starting, so a retry can work."""


def is_local(endpoint: str) -> bool:
    scheme, _, address = endpoint.partition("://")
    host = address.rpartition(":")[0].strip("[]")
    try:
        return scheme == "ipc" or host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _to_connect_to(endpoint: str) -> str:
    """A daemon can listen on a wildcard or on an interface's name, but a client needs an address."""
    if not endpoint.startswith("tcp://"):
        return endpoint
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    if host in ("*", "0.0.0.0"):
        return f"tcp://127.0.0.1:{port}"
    for address in psutil.net_if_addrs().get(host, []):
        if address.family == plain_socket.AF_INET:  # the first one, which is the one that ZeroMQ binds
            return f"tcp://{address.address}:{port}"
    return endpoint


def _is_listening(path: str) -> bool:
    with plain_socket.socket(plain_socket.AF_UNIX) as probe:
        return len(path) < 100 and probe.connect_ex(path) == 0


def free_endpoints(count: int) -> list[str]:
    """Return loopback addresses that nothing is bound to just now."""
    probes = [plain_socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    endpoints = [f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes]
    for probe in probes:
        probe.close()
    return endpoints


def connect(kind: int, endpoint: str, keys: Keys = None, **options: Any) -> zmq.Socket:
    """Return a client's socket."""
    if isinstance(keys, str | Path):
        from bci_rt.effector.keys import client_options

        keys = client_options(keys)
    if kind != zmq.REQ:  # a request has a timeout of its own
        options = _KEEP_ALIVE | options
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    for name, value in {"linger": 0, "ipv6": "[" in endpoint, **(keys or {}), **options}.items():
        setattr(socket, name, value)
    try:
        socket.connect(_to_connect_to(endpoint))
    except zmq.ZMQError:
        socket.close()
        raise BadInput(f"{endpoint} is not an address. Write one such as tcp://127.0.0.1:5552.") from None
    return socket


class Server:
    """Binds the daemon's sockets. With keys, every one of them admits authorised clients only."""

    def __init__(self, keys: str | None) -> None:
        self._options: dict[str, Any] = {"maxmsgsize": _DISCONNECT_BYTES, "rcvhwm": _QUEUE, "sndhwm": _QUEUE}
        self._context = zmq.Context()
        self._authenticator = None
        if keys is not None:
            from zmq.auth.thread import ThreadAuthenticator

            from bci_rt.effector.keys import Authorised, read_key

            public, secret = read_key(Path(keys) / "daemon.key_secret")
            authorised = Authorised(Path(keys))
            self._options |= {"curve_publickey": public, "curve_secretkey": secret, "curve_server": True}
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback("*", authorised)
            self._authenticator.start()

    def inbox(self, endpoint: str, setting: str) -> zmq.Socket:
        """Return a socket that receives what clients push. Its reader must drop a backlog, since the queue is long.

        libzmq aborts the process if a heartbeat waits behind a full queue and its connection is then reset.
        """
        return self.bind(zmq.PULL, endpoint, setting, rcvhwm=_INBOX)

    def bind(self, kind: int, endpoint: str, setting: str, **options: Any) -> zmq.Socket:
        if self._authenticator is None and not is_local(endpoint):
            raise BadInput(
                f"{setting} = {endpoint} is open to other machines, which needs encryption. "
                "Run `bci-rt keys`, and set effector.keys to the folder that it makes."
            )
        socket = self._context.socket(kind)
        for name, value in {"linger": 200, "ipv6": "[" in endpoint, **self._options, **options}.items():
            setattr(socket, name, value)
        try:
            if endpoint.startswith("ipc://") and _is_listening(endpoint.removeprefix("ipc://")):
                raise zmq.ZMQError(errno.EADDRINUSE)  # ZeroMQ would take the path from its owner
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            socket.close()
            raise _cannot_listen(endpoint, setting, error.errno or 0) from None
        return socket

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy()


def _cannot_listen(endpoint: str, setting: str, code: int) -> BadInput:
    start = f"Cannot listen on {endpoint}"
    if code in (errno.EADDRNOTAVAIL, errno.ENODEV):
        return AddressNotUp(
            f"{start}: this machine has no such address or interface now. "
            f"Bring the network up, or change {setting} to one of its IP addresses (not a host name)."
        )
    if code == errno.EADDRINUSE:
        remedy = f"Stop whatever uses it (another daemon?), or change {setting}."
    else:
        remedy = f"Change {setting} to an address such as tcp://127.0.0.1:5550."
    return BadInput(f"{start}: {zmq.strerror(code)}. {remedy}")
