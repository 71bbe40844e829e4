"""The ways in which a stop could be lost between a client and the daemon."""

import asyncio
import socket
import struct
import subprocess
import sys
import time
from contextlib import closing

import aiohttp
import psutil
import pytest
import zmq

from bci_rt import Effector
from bci_rt.clock import uptime
from bci_rt.effector import wire
from bci_rt.effector.control import is_reachable
from bci_rt.effector.keys import add_client
from bci_rt.effector.sockets import Server, connect, free_endpoints
from bci_rt.effector.status import Status
from bci_rt.loop.orders import Orders
from bci_rt.service.control import Control
from bci_rt.service.shared import Shared
from bci_rt.settings import Settings
from tests.lab import Daemon, wait_for

LOOPBACK = next(name for name, found in psutil.net_if_addrs().items() if "127.0.0.1" in [a.address for a in found])
STALLED_READER = """
import sys
from bci_rt.effector.sockets import Server
inbox = Server(None).inbox(sys.argv[1], "")
print(flush=True)
sys.stdin.readline()
while inbox.poll(300):
    inbox.recv()
print("alive", flush=True)
"""


def test_a_heartbeat_behind_a_backlog_on_a_reset_connection_aborts_nothing():
    """The client speaks ZMTP 3.1 (RFC 37) by hand, so that the order of events is certain."""
    (endpoint,) = free_endpoints(1)
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"NULL".ljust(52, b"\0")
    ready = b"\x05READY\x0bSocket-Type" + struct.pack(">I", 4) + b"PUSH"
    ping, message = b"\x04\x07\x04PING\0\0", b"\x00\x01x"
    command = [sys.executable, "-c", STALLED_READER, endpoint]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as daemon:
        daemon.stdout.readline()
        with socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as client:
            client.sendall(greeting + bytes([4, len(ready)]) + ready)
            heard = b""
            while b"PULL" not in heard:
                heard += client.recv(1000)
            client.sendall(120 * message + ping + 1000 * message)
            time.sleep(0.2)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # closing resets it
        time.sleep(0.2)
        assert daemon.communicate("\n", timeout=60)[0] == "alive\n"


@pytest.mark.parametrize("host", [LOOPBACK, "localhost", "127.0.0.1"])
def test_a_client_reaches_the_daemon_by_the_address_that_it_listens_on(tmp_path, host):
    keys, endpoint = add_client(tmp_path, "exo"), free_endpoints(1)[0].replace("127.0.0.1", host)
    with closing(Server(str(tmp_path))) as server, server.bind(zmq.ROUTER, endpoint, ""):
        assert is_reachable(endpoint, keys)


def test_a_daemon_that_its_console_could_not_stop_does_not_start_and_the_remedy_works(tmp_path, cli):
    operator = add_client(tmp_path / "keys", "operator")
    (tmp_path / "keys" / "authorised" / "operator.key").unlink()
    options = {"source__kind": "simulated", "simulation__channels": 8, "effector__keys": str(tmp_path / "keys")}
    with Daemon(tmp_path, "--arm", **options) as daemon:
        assert daemon.process.wait(60) == 2
        assert "its STOP would be lost" in daemon.log.read_text()
        assert not (tmp_path / "sessions").exists()
    operator.rename(tmp_path / "deleted")
    cli("keys", tmp_path / "keys")
    with closing(Server(str(tmp_path / "keys"))) as server, server.bind(zmq.ROUTER, daemon.control, ""):
        assert is_reachable(daemon.control, operator)


def test_the_consoles_stop_needs_no_key_file(lsl, tmp_path):
    async def stop():
        async with aiohttp.ClientSession() as session, session.ws_connect(f"{daemon.console}/stop") as page:
            await page.send_str("stop")
            return await page.receive_json()

    operator, other = (add_client(tmp_path / "keys", name) for name in ("operator", "other"))
    with Daemon(tmp_path, "--arm", tap_keys=other, effector__keys=str(tmp_path / "keys")) as daemon:
        daemon.until(lambda status: status["console"])
        assert asyncio.run(stop()) == {"stopped": True}
        daemon.arm()
        operator.rename(tmp_path / "moved")
        assert asyncio.run(stop()) == {"stopped": True}
        assert daemon.ctl("status")["reason"] == "stopped by the operator"


@pytest.fixture
def control(tmp_path):
    (endpoint,) = free_endpoints(1)
    with closing(Server(None)) as server:
        router = server.bind(zmq.ROUTER, endpoint, "")
        yield endpoint, Control(router, Shared(Settings(), tmp_path, None), Orders(None, True, [], 0), Status)


@pytest.mark.parametrize("ops", [["arm", "stop"], ["stop", "arm"], ["status", "stop", "arm", "arm"]])
def test_of_requests_that_have_waited_together_the_stop_wins(control, ops):
    endpoint, daemon = control
    with connect(zmq.DEALER, endpoint) as client:
        for op in ops:
            client.send_multipart([b"", wire.encode({"op": op})])
        time.sleep(0.3)
        daemon.step(5)
    assert daemon.orders.stopped == "stopped by the operator"


def test_a_mistake_elsewhere_in_the_settings_does_not_keep_a_stop_from_being_sent(control, tmp_path):
    endpoint, daemon = control
    (tmp_path / "lab.toml").write_text(
        f'[model]\nblock_secnds = 5\n[safety]\ngain = -1\n[effector]\ncontrol = "{endpoint}"'
    )
    with subprocess.Popen([sys.executable, "-m", "bci_rt", "ctl", "stop", "--config", tmp_path / "lab.toml"]) as ctl:
        wait_for(lambda: daemon.step(0.01) or ctl.poll() is not None)
    assert (ctl.returncode, daemon.orders.stopped) == (0, "stopped by the operator")


def test_a_stop_that_fails_says_what_to_do(cli, tmp_path):
    (tmp_path / "lab.toml").write_text("[effector")
    assert "hardware stop" in cli("ctl", "stop", "--config", tmp_path / "lab.toml", code=2).err


@pytest.mark.skipif(sys.platform != "linux", reason="it fakes a clock of Linux")
def test_a_command_from_before_a_suspend_moves_nothing(monkeypatch):
    commands, feedback = free_endpoints(2)
    fields = {"session": "s", "seq": 0, "t": 0, "ttl_ms": 10_000, "step_ms": 100, "status": "active", "reason": ""}
    fields |= {"model": 1, "state": "hand", "probabilities": {}, "output": {}, "delta": {"hand": [0.1]}}
    with closing(Server(None)) as server, Effector(commands, feedback) as effector:
        daemon = server.bind(zmq.PUB, commands, "")
        wait_for(lambda: daemon.send(wire.encode(fields | {"sent": time.monotonic()})) or effector.receive(0.1))
        assert effector.velocity("hand", 1) == [1]
        daemon.send(wire.encode(fields | {"sent": time.monotonic()}))
        awake, read = uptime(), time.clock_gettime
        monkeypatch.setattr(time, "clock_gettime", lambda clock: read(clock) + 60 * (clock == time.CLOCK_BOOTTIME))
        assert uptime() - awake >= 60
        assert effector.delta("hand", 1) == effector.velocity("hand", 1) == [0]
