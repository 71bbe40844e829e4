from types import SimpleNamespace

import msgpack
import pytest
import zmq

from bci_rt import Effector

STILL = [0, 0]


@pytest.fixture
def rig():
    """A client with a clock of our own, and the daemon's end of its sockets. The two clocks are far apart."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as out, context.socket(zmq.PULL) as back:
        addresses = [f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}" for socket in (out, back)]
        rig = SimpleNamespace(now=0.0, out=out, back=back)

        def send(age=0.0, **changes):
            command = {"v": 1, "session": "s", "seq": 0, "t": 0, "ttl_ms": 300, "step_ms": 100, "status": "active"}
            command |= {"reason": "", "model": 1, "state": "hand", "probabilities": {}, "output": {}}
            out.send(msgpack.packb(command | {"delta": {"hand": [0.1, 0]}, "sent": 9e5 + rig.now - age} | changes))

        with Effector(*addresses, clock=lambda: rig.now) as rig.client:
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


def test_feedback_is_plain_msgpack(rig):
    while not rig.back.poll(20):
        rig.client.send_feedback("hand", (1, 2), (3, 4))
    assert msgpack.unpackb(rig.back.recv()) == {"v": 1, "state": "hand", "position": [1, 2], "target": [3, 4]}
