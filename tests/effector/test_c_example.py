"""examples/effector.c, built with the command in its header, against a real daemon and a scripted one."""

import math
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from contextlib import contextmanager

import msgpack
import psutil
import pytest
import zmq

from tests.lab import ROOT, Amplifier, Daemon, wait_for

SILENCE, MALFORMED = "still: no fresh command", "still: malformed command, or not version 1"
STALE, MEASURING, BAD_DELTA = "still: stale command", "still: measuring the delay", "still: no valid delta for hand"
STEP = 0.02


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler; install gcc")
    for header, package in (("zmq.h", "libzmq3-dev"), ("msgpack.h", "libmsgpack-dev")):
        if subprocess.run(["cc", "-E", "-include", header, "-x", "c", "/dev/null"], capture_output=True).returncode:
            pytest.skip(f"{header} is absent; install {package}")
    folder = tmp_path_factory.mktemp("c")
    (folder / "examples").symlink_to(ROOT / "examples")
    command = re.search(r"cc -std.*\\\n.*", (ROOT / "examples" / "effector.c").read_text())[0].replace("\n *", "\n")
    assert "-Wall -Wextra -Werror" in command
    subprocess.run(command, shell=True, cwd=folder, check=True)
    return folder / "effector"


class Example:
    """The running program, and the lines that it has printed."""

    def __init__(self, *command):
        self.process, self.lines = subprocess.Popen(command, stdout=subprocess.PIPE, text=True), []
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def _read(self):
        for line in self.process.stdout:
            self.lines.append(line.rstrip("\n"))

    def find(self, prefix, start):
        """Wait for the first such line from `start` on, and return its index."""

        def found():
            return [index for index, line in enumerate(self.lines[start:], start) if line.startswith(prefix)]

        return wait_for(found, what=lambda: f"{prefix!r} after {self.lines[-5:]}")[0]

    def moves(self, start=0):
        return [[float(word) for word in line.split()[1:]] for line in self.lines[start:] if line.startswith("move")]

    @contextmanager
    def suspended(self):
        self.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED)
        yield
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.reader.join()
        self.process.stdout.close()


class Script:
    """Plays the daemon, on a clock that is far from the effector's."""

    def __init__(self, socket, example):
        self.socket, self.example, self.session, self.seq, self.clock = socket, example, "first", 0, 1e6

    def command(self, age=0, **changes):
        self.seq += 1
        command = {"v": 1, "session": self.session, "seq": self.seq, "sent": time.monotonic() + self.clock - age}
        command |= {"origin": "live", "status": "active", "reason": "", "ttl_ms": 1000, "step_ms": 1000 * STEP}
        return msgpack.packb(command | {"delta": {"hand": [0.001, 0, 0]}} | changes)

    def answer(self, frame):
        """Send one frame, and return the line that it causes."""
        start = len(self.example.lines)
        self.socket.send(frame)
        return wait_for(lambda: [line for line in self.example.lines[start:] if line != SILENCE])[0]

    def obeyed(self, **changes):
        """Repeat a command until it moves, since a busy machine can make any one of them late."""
        wait_for(lambda: self.answer(self.command(**changes)).startswith("move"), what=lambda: self.example.lines[-5:])
        return self.example.moves()[-1]


@contextmanager
def publisher(address="tcp://127.0.0.1:*"):
    """An XPUB is a PUB that tells when its subscriber is there."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.bind(address)
        yield socket


@pytest.fixture
def script(program):
    with publisher() as socket, Example(program, socket.last_endpoint) as example:
        assert socket.recv() == b"\1"
        yield Script(socket, example)


def test_it_teaches_and_obeys_a_real_daemon_and_is_still_when_that_stops_or_dies(program, lsl, tmp_path):
    with (
        Daemon(tmp_path, model__block_seconds=1, model__max_factors=8) as daemon,
        Amplifier(daemon, feedback=None),
        Example(program, daemon.commands, daemon.feedback) as example,
    ):
        daemon.tap.next(model=lambda version: version > 0, seconds=120)  # the example is its only teacher
        feedback = daemon.ctl("status")["feedback"]
        assert feedback["accepted"] > 0
        assert (feedback["malformed"], feedback["contested"]) == (0, 0)
        assert not example.moves()

        def moving():
            start = len(example.lines)
            wait_for(lambda: daemon.arm() and sum(map(any, example.moves(start))) >= 3, what=lambda: example.lines[-5:])

        moving()
        start = len(example.lines)
        seq = daemon.ctl("stop")["seq"]
        stopped = example.find("still: stopped", start)
        daemon.tap.next(seq=lambda later: later > seq + 3)
        assert not example.moves(stopped)
        sent = [command["delta"]["hand"] for command in daemon.tap.commands if command["status"] == "active"]
        for move in example.moves():  # the example's own limit may shorten a delta
            assert any(math.dist(move, scaled(delta, math.hypot(*move))) < 1e-5 for delta in sent)

        moving()
        start = len(example.lines)
        os.killpg(daemon.process.pid, signal.SIGKILL)
        wait_for(lambda: len(example.lines) > start + 2 and example.lines[-3:] == [SILENCE] * 3)
        assert example.process.poll() is None


def scaled(vector, length):
    return [value * length / (math.hypot(*vector) or 1) for value in vector]


def test_it_is_still_when_the_ttl_passes_in_silence(script):
    """A busy machine only adds to the wait, so the best of several tries shows the program's own."""
    script.obeyed()

    def expires_in_time():
        start, began = len(script.example.lines), time.monotonic()
        if not script.answer(script.command(ttl_ms=50)).startswith("move"):
            return False
        script.example.find(SILENCE, script.example.find("move", start))
        return time.monotonic() - began < 0.12

    assert wait_for(expires_in_time, 30)


def test_it_refuses_what_is_stale_not_live_not_active_or_malformed(script):
    script.obeyed()
    start = len(script.example.lines)
    for changes, line in [
        ({"age": 100}, STALE),
        ({"age": 100, "ttl_ms": 1e9}, STALE),
        *(({"origin": origin}, "still: the signal is not live") for origin in ("simulated", "replay", "lively", None)),
        ({"status": "hold", "reason": "two\nlines"}, "still: hold (two lines)"),
        ({"status": "new", "reason": None}, "still: new ()"),
        *(({"delta": delta}, BAD_DELTA) for delta in (None, [0, 0, 0], {"foot": [0, 0, 0]}, {"hand": "abc"})),
        *(({"delta": {"hand": [0] * size}}, BAD_DELTA) for size in (2, 4)),
        *(({"delta": {"hand": [0, 0, value]}}, BAD_DELTA) for value in (math.nan, math.inf, "1", True)),
        *(({key: None}, MALFORMED) for key in ("v", "session", "seq", "sent", "ttl_ms", "step_ms", "status")),
        *((changes, MALFORMED) for changes in ({"v": 2}, {"seq": -1}, {"ttl_ms": math.inf}, {"session": "s" * 999})),
    ]:
        assert script.answer(script.command(**changes)) == line, changes
    good = script.command()
    for frame in (b"", b"\xc1", b"\x01", good[:-1], good + b"\0", b"\x91" * 1000, b"\xdd\xff\xff\xff\xff"):
        assert script.answer(frame) == MALFORMED, frame
    assert not script.example.moves(start)
    assert script.obeyed(unknown={"keys": [1, b"2"]}) == [0.001, 0, 0]


def test_it_applies_a_delta_once_and_within_its_own_speed_limit(script):
    script.obeyed()
    for seq in (script.seq, script.seq - 1):
        assert script.answer(script.command(seq=seq)) == "still: repeated command"
    time.sleep(STEP)
    assert script.obeyed(delta={"hand": [3, -4, 0]}) == pytest.approx(scaled([3, -4, 0], 0.5 * STEP))


@pytest.mark.parametrize("has_moved", [True, False])
def test_it_plays_no_backlog_after_it_was_suspended(script, has_moved):
    if has_moved:
        script.obeyed()
    with script.example.suspended():
        start = len(script.example.lines)
        for left in range(10, 0, -1):  # seconds apart for a first backlog, so that no delay here can hide it
            script.socket.send(script.command(0 if has_moved else left, ttl_ms=50, delta={"hand": [0, 0.001, 0]}))
            time.sleep(STEP)
        time.sleep(0.3)
    script.example.find(STALE if has_moved else MEASURING, start)
    wait_for(lambda: script.example.lines[-1] == SILENCE)
    assert script.obeyed() == [0.001, 0, 0]
    assert not any(y for _, y, _ in script.example.moves())


def test_it_follows_a_restarted_daemon_with_another_clock(script):
    script.seq = 1000
    script.obeyed()
    address = script.socket.last_endpoint
    script.socket.context.destroy()
    with publisher(address) as script.socket:
        assert script.socket.recv() == b"\1"
        script.session, script.seq, script.clock = "second", 0, -1e6
        assert script.answer(script.command()) == MEASURING
        assert script.obeyed() == [0.001, 0, 0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_still(script, number):
    script.obeyed()
    script.example.process.send_signal(number)
    assert script.example.process.wait(60) == 0
    script.example.reader.join()
    assert script.example.lines[-1] == "still: shutting down"


def test_only_an_attempt_or_a_release_moves_its_gripper(script):
    on, off = {"switches": {"grasp": True}}, {"switches": {"grasp": False}}

    def grips():
        script.answer(script.command(status="hold"))  # by then, it has dealt with all before
        return [line for line in script.example.lines if line.startswith("grip")]

    script.obeyed(**off)
    script.answer(script.command(**on, status="stopped"))
    assert grips() == []
    script.obeyed(**on)
    for doubt in ({"status": "hold"}, {"age": 100}, {"origin": "replay"}):
        script.answer(script.command(**off, released=[] if "status" in doubt else ["grasp"], **doubt))
    script.session = "second"
    script.obeyed(**off)
    assert grips() == ["grip: close"]
    wait_for(lambda: script.answer(script.command(**off, status="stopped", released=["grasp"])) and len(grips()) == 2)
    script.obeyed(**on)
    script.obeyed(**off)
    wait_for(lambda: grips() == ["grip: close", "grip: open"] * 2)
