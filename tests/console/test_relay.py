"""The order in which the pages' requests reach the daemon."""

import asyncio
import math
import threading

import pytest

from bci_rt.console.relay import Relay
from bci_rt.errors import BadInput


class SlowDaemon:
    """Takes a stop at once, and any other request only after `release` is set."""

    def __init__(self):
        self.taken, self.release, self.now = [], threading.Event(), 100.0
        self.relay = Relay(self._request, lambda: self.now)

    def _request(self, op, **_):
        assert op == "stop" or self.release.wait(10)
        self.taken.append(op)


def test_a_stop_waits_for_no_busy_thread():
    async def run():
        others = [asyncio.create_task(daemon.relay.order("save")) for _ in range(50)]
        await asyncio.sleep(0)
        await daemon.relay.order("stop")
        assert daemon.taken == ["stop"]
        daemon.release.set()
        await asyncio.gather(*others)

    daemon = SlowDaemon()
    asyncio.run(run())


def test_an_arm_that_is_under_way_neither_delays_a_stop_nor_undoes_it():
    async def run():
        orders = asyncio.gather(*map(daemon.relay.order, ("arm", "arm", "stop")), return_exceptions=True)
        while not daemon.taken:
            await asyncio.sleep(0)
        daemon.release.set()
        return await orders

    daemon = SlowDaemon()
    _, second_arm, _ = asyncio.run(run())
    assert daemon.taken == ["stop", "arm", "stop"]
    assert isinstance(second_arm, BadInput)


@pytest.mark.parametrize(
    ("clicked", "cause"), [(99.9, "STOP was pressed"), (101, "expired"), (200, "expired"), (math.nan, "expired")]
)
def test_only_a_fresh_click_arms(clicked, cause):
    async def run():
        await daemon.relay.order("stop")
        daemon.now = 104
        with pytest.raises(BadInput, match=cause):
            await daemon.relay.order("arm", clicked=clicked)
        assert daemon.taken == ["stop"]
        await daemon.relay.order("arm", clicked=103.9)

    daemon = SlowDaemon()
    daemon.release.set()
    asyncio.run(run())
    assert daemon.taken == ["stop", "arm"]
