"""The systemd unit, and the container's health check."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import zmq

from bci_rt.effector.sockets import free_endpoints
from tests.lab import ROOT

UNIT = (ROOT / "config" / "bci-rt.service").read_text()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / "bci-rt.service"
    unit.write_text(UNIT.replace("/opt/bci-rt/bin/bci-rt", sys.executable))  # it must exist
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "bci-rt" not in done.stdout + done.stderr  # an unknown key is only a warning


@pytest.mark.parametrize(
    ("error", "restarted", "words"),
    [
        (errno.EADDRNOTAVAIL, True, "Bring the network up, or change effector.control"),
        (errno.ENODEV, True, "no such address or interface"),
        (errno.EADDRINUSE, False, "another daemon"),
        (errno.EINVAL, False, "Change effector.control to an address such as"),
    ],
)
def test_the_unit_tries_again_only_for_an_address_that_is_not_up(cli, tmp_path, monkeypatch, error, restarted, words):
    def bind(socket, endpoint):
        raise zmq.ZMQError(error)

    monkeypatch.setattr(zmq.Socket, "bind", bind)
    monkeypatch.chdir(tmp_path)
    final = int(re.search(r"^RestartPreventExitStatus=(\d+)$", UNIT, re.MULTILINE)[1])
    (message,) = cli("run", "--set=source.kind=simulated", code=1 if restarted else final).err.splitlines()
    assert words in message
    assert not list(tmp_path.iterdir())  # the tries leave no sessions behind


@pytest.mark.parametrize(("status", "code"), [(200, 0), (503, 1)])
def test_the_health_check_asks_the_console_and_no_proxy(status, code):
    class Console(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status if self.path == "/healthz" else 404)
            self.end_headers()

    check = re.search(r"HEALTHCHECK.*?CMD (\[[^\n]*)", (ROOT / "Dockerfile").read_text(), re.DOTALL)[1]
    proxy = free_endpoints(1)[0].replace("tcp", "http")
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with HTTPServer(("127.0.0.1", 0), Console) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        arguments = json.loads(check.replace(":8550", f":{server.server_port}"))[1:]
        done = subprocess.run([sys.executable, *arguments], env=environment | {"http_proxy": proxy})
    assert done.returncode == code
