import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import msgpack
import pytest
import zmq

from bci_rt import Effector
from bci_rt.effector.sockets import free_endpoints
from tests.lab import ROOT

STILL = [0, 0]


@pytest.fixture
def rig(request):
    """A client with a clock of our own, and the daemon's end of its sockets. The two clocks are far apart."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as out, context.socket(zmq.PULL) as back:
        addresses = [f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}" for socket in (out, back)]
        rig = SimpleNamespace(now=0.0, out=out, back=back, addresses=addresses)

        def send(age=0.0, **changes):
            command = {"v": 1, "session": "s", "seq": 0, "t": 0, "ttl_ms": 300, "step_ms": 100, "status": "active"}
            command |= {"reason": "", "model": 1, "state": "hand", "probabilities": {}, "output": {}}
            out.send(msgpack.packb(command | {"delta": {"hand": [0.1, 0]}, "sent": 9e5 + rig.now - age} | changes))

        with Effector(*addresses, clock=lambda: rig.now, live_only=getattr(request, "param", False)) as rig.client:
            out.recv()  # the subscription
            rig.send = send
            send()
            assert rig.client.receive(0.2) is None  # a session's first command only sets the clocks
            yield rig


def test_the_effector_stops_when_the_time_to_live_passes(rig):
    rig.send()
    assert rig.client.delta("hand", 2, timeout=5) == [0.1, 0]
    rig.now += 0.29
    assert rig.client.velocity("hand", 2) == [1, 0]
    assert rig.client.delta("hand", 2, timeout=0) == STILL  # an increment is given once
    rig.now += 0.02
    assert rig.client.velocity("hand", 2) == STILL


def test_a_stalled_effector_plays_no_old_commands(rig):
    for _ in range(500):
        rig.send()
    rig.now += 60
    assert rig.client.delta("hand", 2, timeout=0.2) == rig.client.velocity("hand", 2) == STILL
    rig.send(seq=501)
    assert rig.client.receive(5).seq == 501


@pytest.mark.parametrize(
    "changes",
    [{"age": 0.4}, {"status": "hold"}, {"delta": {"hand": [float("nan"), 0]}}, {"delta": 7}, {"v": 2}, {"sent": "x"}],
)
def test_a_doubtful_command_moves_nothing(rig, changes):
    rig.send(**changes)
    assert rig.client.delta("hand", 2, timeout=0.2) == rig.client.velocity("hand", 2) == STILL


@pytest.mark.parametrize("changes", [{"session": "restarted"}, {"v": 2}, {"model": None}])
def test_a_stop_that_cannot_be_obeyed_as_a_command_still_ends_the_movement(rig, changes):
    rig.send(ttl_ms=10_000)
    assert rig.client.delta("hand", 2, timeout=5) == [0.1, 0]
    rig.send(status="stopped", **changes)
    assert rig.client.receive(0.2) is None
    assert rig.client.velocity("hand", 2) == STILL
    assert rig.client.reason


def test_each_limb_gets_its_part_of_every_command_once(rig):
    for step in (1, 2, 3):
        rig.send(delta={"hand": [step, 0], "wrist": [-step]})
        assert (rig.client.delta("hand", 2, timeout=5), rig.client.delta("wrist", 1, timeout=0)) == ([step, 0], [-step])
    assert rig.client.delta("wrist", 1, timeout=0) == [0]
    rig.send(delta={"hand": [1, 0], "wrist": [1]})
    rig.client.delta("hand", 2, timeout=5)
    rig.now += 1
    assert rig.client.delta("wrist", 1, timeout=0) == [0]


@pytest.mark.parametrize(("limb", "size", "message"), [("hand", 3, "has 2 dimensions"), ("hnad", 2, "mean hand")])
def test_a_wrong_limb_or_size_is_an_error(rig, limb, size, message):
    rig.send()
    with pytest.raises(ValueError, match=message):
        rig.client.delta(limb, size, timeout=5)


def test_it_says_why_it_is_still_and_recovers_from_a_pause_of_the_daemons_clock(rig):
    moved = []
    for _ in range(25):
        rig.now += 0.1
        rig.send(age=5)
        moved.append(rig.client.delta("hand", 2, timeout=0.05) != STILL)
        assert rig.client.reason == ("" if moved[-1] else "commands come too late")
    assert not any(moved[:19])
    assert moved[-1]
    rig.now += 1
    assert "silent" in rig.client.reason


@pytest.mark.parametrize("rig", [True], indirect=True)
@pytest.mark.parametrize("origin", ["live", "simulated", "replay", None])
def test_an_effector_with_motors_obeys_live_commands_only(rig, origin):
    rig.send(**({"origin": origin} if origin else {}))
    assert rig.client.delta("hand", 2, timeout=5) == ([0.1, 0] if origin == "live" else STILL)
    assert ("not live" in rig.client.reason) == (origin != "live")


def test_it_connects_anew_when_the_daemons_machine_falls_silent():
    """A process that is frozen keeps its connection open and never answers, like a machine without power."""
    (address, feedback), code = free_endpoints(2), "import sys, time, zmq; s = zmq.Context().socket(zmq.XPUB); "
    code += "s.bind(sys.argv[1]); s.recv(); print(flush=True); time.sleep(60)"
    with (
        subprocess.Popen([sys.executable, "-c", code, address], stdout=subprocess.PIPE) as daemon,
        Effector(address, feedback) as client,
        client._commands.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events,
    ):
        try:
            daemon.stdout.readline()
            daemon.send_signal(signal.SIGSTOP)
            assert events.poll(20_000)
        finally:
            daemon.kill()


def test_feedback_is_plain_msgpack(rig):
    while not rig.back.poll(20):
        rig.client.send_feedback("hand", (1, 2), (3, 4))
    assert msgpack.unpackb(rig.back.recv()) == {"v": 1, "state": "hand", "position": [1, 2], "target": [3, 4]}


def grasp_after(rig, on, present, **changes):
    rig.send(**{"switches": {"grasp": on}, "origin": "live"} | changes)
    rig.client.receive(0.2)
    return rig.client.switch("grasp", present)


@pytest.mark.parametrize("rig", [True], indirect=True)
def test_a_switch_changes_only_by_a_fresh_live_attempt_or_release(rig):
    assert rig.client.switch("grasp", True)
    assert not grasp_after(rig, True, False, status="stopped")
    assert not grasp_after(rig, True, False, origin="simulated")
    assert grasp_after(rig, True, False)
    for doubt in ({"status": "hold"}, {"age": 0.4}, {"v": 2}, {"origin": "replay", "released": ["grasp"]}):
        assert grasp_after(rig, False, True, **doubt)
    assert not grasp_after(rig, False, True)
    assert not grasp_after(rig, False, True, status="stopped", released=["grasp"])
    with pytest.raises(KeyError, match="Did you mean grasp"):
        rig.client.switch("grap", False)


@pytest.mark.parametrize("then", [{"on": True}, {"on": False, "released": ["grasp"]}])
def test_a_new_session_does_not_drop_the_cup(rig, then):
    assert grasp_after(rig, True, False)
    assert all(grasp_after(rig, False, True, session="new") for _ in range(3))
    rig.send(switches={"grasp": False}, session="new")
    assert rig.client.receive(5).switches == {"grasp": True}
    assert grasp_after(rig, present=True, session="new", **then) == then["on"]
    assert not grasp_after(rig, present=True, session="new", **then | {"on": False})


def test_the_example_for_motors_grips_on_an_attempt_and_lets_go_only_on_a_release(rig):
    command = [sys.executable, "-u", ROOT / "examples" / "motors.py", *rig.addresses]
    rig.out.setsockopt(zmq.XPUB_VERBOSE, True)  # it is the second to subscribe

    def grips_after(mark, on, **changes):
        """Send a command until the example shows it twice, and return what it did with its gripper meanwhile."""
        lines, fields = [], {"delta": {"hand": [mark, 0, 0]}, "switches": {"grasp": on}, "origin": "live"} | changes
        while sum(str(mark) in line for line in lines) < 2:
            rig.now = time.monotonic()
            rig.send(reason=str(mark) if "status" in changes else "", **fields)
            lines.append(motors.stdout.readline())
            assert lines[-1]
        return [line.split()[0] for line in lines if "gripper" in line]

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as motors:
        try:
            assert rig.out.poll(30_000)
            assert grips_after(0.11, False) == []
            assert grips_after(0.12, True) == ["close"]
            assert grips_after(0.13, False, status="hold") == []
            assert grips_after(0.14, False, session="new") == []
            assert grips_after(0.15, False, session="new", status="stopped", released=["grasp"]) == ["open"]
        finally:
            motors.kill()
