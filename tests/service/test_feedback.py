"""Feedback over LSL, from a task that sends nothing while it rests."""

import math
import time
import uuid
from contextlib import closing

from bci_rt.effector.sockets import Server, free_endpoints
from bci_rt.service.listener import Listener
from bci_rt.settings import load_settings
from tests.lab import wait_for


def test_the_first_sample_after_a_long_rest_is_heard(lsl, monkeypatch):
    name = uuid.uuid4().hex
    outlet = lsl.StreamOutlet(lsl.StreamInfo(name, "Feedback", 7, 0, "float32", name))
    settings = load_settings(None, [f"effector.lsl_feedback='{name}'", f"effector.feedback={free_endpoints(1)[0]}"])
    with closing(Server(None)) as server:
        listener = Listener(server, settings, math.inf)
        wait_for(lambda: outlet.push_sample([0] * 7) or listener.listen(0))
        assert lsl.resolve_byprop("name", name, 2, 1.0)  # a second in which the listener finds it too
        clock = time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 600)
        wait_for(lambda: not listener.listen(0) and not listener.listen(0))
        outlet.push_sample([1, 0, 0, 0, 1, 2, 3])
        assert wait_for(lambda: listener.listen(0), 10).target == {"hand": [1, 2, 3]}
