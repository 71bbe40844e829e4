"""A lab for real daemons: processes, an LSL amplifier, and a tap on the commands. Scripts use it too."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

import msgpack
import psutil
import zmq

from bci_rt.effector.control import NoAnswer, request
from bci_rt.effector.sockets import connect, free_endpoints
from bci_rt.errors import BadInput
from bci_rt.lsl import LOOPBACK_CONFIG

ROOT = Path(__file__).resolve().parents[1]
CLI = [sys.executable, "-m", "bci_rt"]


def confine_lsl(folder):
    """Keep this process and its children on loopback. Call it before any LSL object exists."""
    (Path(folder) / "lsl_api.cfg").write_text(LOOPBACK_CONFIG)
    os.environ["LSLAPICFG"] = str(Path(folder) / "lsl_api.cfg")


def wait_for(condition, seconds=60, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what() if callable(what) else what}")
        time.sleep(0.02)
    return result


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Tap:
    """Keeps every message of a PUB socket, with its time of arrival. It knows only the wire format."""

    def __init__(self, endpoint, keys=None):
        self.commands, self._closed = [], threading.Event()
        self._socket = connect(zmq.SUB, endpoint, keys, subscribe=b"", reconnect_ivl=10)
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def _listen(self):
        with self._socket as socket:
            while not self._closed.is_set():
                if socket.poll(50):
                    self.commands.append({"arrived": time.monotonic(), **msgpack.unpackb(socket.recv())})

    def next(self, seconds=60, **wanted):
        """Return the first command from now on with these values. A function tests a value."""
        start = len(self.commands)

        def fits(command):
            return all(want(command[key]) if callable(want) else command[key] == want for key, want in wanted.items())

        return wait_for(
            lambda: next(filter(fits, self.commands[start:]), None),
            seconds,
            lambda: f"{wanted}; the last command was {self.commands[-1:]}",
        )

    def close(self):
        self._closed.set()
        self._thread.join()


class Daemon:
    """`bci-rt run` in a process group of its own, on free ports."""

    def __init__(self, folder, *arguments, tap_keys=None, code=ROOT, **settings):
        self.code = code or ROOT
        self.root, self.name, self.keys = Path(folder), f"amplifier-{uuid.uuid4().hex[:8]}", tap_keys
        self.commands, self.feedback, self.control, console = free_endpoints(4)
        values = {f"effector.{name}": getattr(self, name) for name in ("commands", "feedback", "control")}
        values |= {"source.name": self.name, "storage.directory": str(self.root / "sessions")}
        values |= {"console.port": int(console.rpartition(":")[2])}
        values |= {key.replace("__", "."): value for key, value in settings.items()}
        self.console = f"http://127.0.0.1:{values['console.port']}"
        self.settings = [f"--set={key}={json.dumps(value)}" for key, value in values.items()]
        self.tap = Tap(self.commands, tap_keys)
        self.start(*arguments)

    def start(self, *arguments):
        self.log = self.root / f"stderr-{uuid.uuid4().hex[:8]}.txt"
        with self.log.open("w") as log:
            command = [*CLI, "run", *map(str, arguments), *self.settings]
            path = os.pathsep.join(filter(None, [str(self.code), os.environ.get("PYTHONPATH")]))
            environment = os.environ | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
            self.process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True, env=environment)

    def ctl(self, op, **arguments):
        return request(op, self.control, self.keys, 30, **arguments)

    def arm(self):
        """Keep trying, since an arm is refused just after a stall."""

        def attempt():
            with suppress(BadInput):
                return self.ctl("arm")

        return wait_for(attempt)

    def until(self, condition, seconds=60):
        """Return the first status that meets a condition."""
        last = [None]

        def look():
            with suppress(NoAnswer, KeyError):
                last[0] = request("status", self.control, self.keys, 1)
                return condition(last[0]) and last[0]
            return None

        return wait_for(look, seconds, lambda: f"a status other than {last[0]}\n{self.log.read_text()}")

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.tap.close()


class Amplifier:
    """tests/amplifier.py in another process."""

    def __init__(self, daemon, **options):
        options = {"name": daemon.name, "feedback": daemon.feedback} | options
        command = [sys.executable, "-m", "tests.amplifier", json.dumps(options)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT)

    def set(self, **faults):
        self.process.stdin.write(json.dumps(faults) + "\n")
        self.process.stdin.flush()
        self.process.stdout.readline()

    def close(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()
        self.process.stdout.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
