"""What the application process tells the supervisor and the log after each command."""

import math
import time
from collections import deque

import numpy as np
import structlog

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.decoding.values import Command
from bci_rt.features.quality import VERDICTS
from bci_rt.service.link import Link
from bci_rt.service.listener import Listener
from bci_rt.service.ring import Ring
from bci_rt.service.shared import Orders

_LASTING_SECONDS = 2.0  # a channel that has been bad for this long is named in the status
_QUIET_SECONDS = 1.0  # between log lines about a reason that keeps changing
_log = structlog.get_logger()


class Reporter:
    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self.earlier = ring.latest()  # the last report of the process that this one replaces
        self._tick_seconds: deque[float] = deque(maxlen=100)
        self._age = 0.0
        self._bad_since: dict[str, float] = {}
        self._lasting: dict[str, str] = {}
        self._logged, self._logged_at = ("", ""), -math.inf

    def next_seq(self, step: float) -> int:
        """Return the first `seq` for this process. After a restart, the gap shows the ticks that were missed."""
        if self.earlier is None:
            return 0
        return self.earlier["seq"] + 1 + math.ceil((time.monotonic() - self.earlier["clock"]) / step)

    def time_tick(self, seconds: float, age: float) -> None:
        self._tick_seconds.append(seconds)
        self._age = age

    def report(
        self, command: Command, pipeline: Pipeline, orders: Orders, link: Link, listener: Listener, now: float
    ) -> None:
        faulty = self._watch_channels(pipeline, now)
        state = command.status, command.reason
        if state != self._logged and (state[0] != self._logged[0] or now - self._logged_at > _QUIET_SECONDS):
            self._logged, self._logged_at = state, now
            _log.info(command.status, **({"reason": command.reason} if command.reason else {}))
        ticks, heard = sorted(self._tick_seconds), listener.age(now)
        self._ring.put(
            {
                "clock": now,
                "serial": orders.serial,
                "loaded": orders.loaded,
                "seq": command.seq,
                "status": command.status,
                "reason": command.reason,
                "model": command.model,
                "source": link.stream.name if link.stream else None,
                "faulty_now": faulty,
                "bad_channels": self._lasting,
                "tick_ms": {"median": 1000 * ticks[len(ticks) // 2], "max": 1000 * ticks[-1]} if ticks else None,
                "data_age_ms": 1000 * self._age if link.stream and math.isfinite(self._age) else None,
                "feedback": {
                    **listener.counts,
                    "age_ms": 1000 * heard if math.isfinite(heard) else None,
                    "problem": listener.problem(),
                    "newest": listener.newest.model_dump() if listener.newest else None,
                },
            }
        )

    def _watch_channels(self, pipeline: Pipeline, now: float) -> dict[str, str]:
        """Return what is wrong with which channel in this tick, and note what lasts."""
        verdicts, names = pipeline.inspector.verdicts, pipeline.layout.channels
        bad = {names[index]: VERDICTS[verdicts[index]] for index in np.flatnonzero(verdicts)}
        self._bad_since = {name: self._bad_since.get(name, now) for name in bad}
        lasting = {name: bad[name] for name, since in self._bad_since.items() if now - since >= _LASTING_SECONDS}
        if new := {name: verdict for name, verdict in lasting.items() if name not in self._lasting}:
            _log.warning("channels stay bad; `bci-rt ctl exclude` leaves them out", channels=new)
        self._lasting = lasting
        return bad
