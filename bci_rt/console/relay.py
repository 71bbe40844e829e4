"""Passes the pages' requests to the daemon, so that nothing delays a stop and no earlier arm undoes it."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from bci_rt.clock import uptime
from bci_rt.errors import BadInput

_ARM_SECONDS = 2.0  # after which a click on Arm has expired


class Relay:
    """`request(op, **arguments)` asks the daemon, and blocks until it answers."""

    def __init__(self, request: Callable[..., object], clock: Callable[[], float] = uptime) -> None:
        self._request = request
        self.clock = clock
        self._urgent_threads, self._other_threads = ThreadPoolExecutor(4), ThreadPoolExecutor(8)
        self._arming = asyncio.Lock()
        self._last_stop = -math.inf

    async def order(self, op: str, **arguments: Any) -> None:
        if op == "stop":
            await self._stop()
        elif op == "arm":
            await self._arm(arguments.get("clicked", self.clock()))
        else:
            await self._ask(op, **arguments)

    async def _stop(self) -> None:
        self._last_stop = self.clock()
        if self._arming.locked():  # that arm may reach the daemon after this stop, so another stop follows it
            await self._ask("stop")
            async with self._arming:
                pass
        await self._ask("stop")

    async def _arm(self, clicked: float) -> None:
        """`clicked` is the time, by `clock`, of the last frame that the page had when Arm was pressed."""
        async with self._arming:
            if clicked <= self._last_stop:
                raise BadInput("STOP was pressed after this click. Click Arm again if you still want to arm.")
            if not 0 <= self.clock() - clicked <= _ARM_SECONDS:
                raise BadInput("This click took too long to arrive, and has expired. Click Arm again.")
            await self._ask("arm")

    async def _ask(self, op: str, **arguments: Any) -> None:
        threads = self._urgent_threads if op in ("stop", "arm") else self._other_threads
        await asyncio.get_running_loop().run_in_executor(threads, partial(self._request, op, **arguments))
