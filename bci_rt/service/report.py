"""What the application process tells the supervisor and the log after each command."""

import math
import time
from collections import Counter, deque

import numpy as np
import structlog

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.effector.status import DecodingStatus
from bci_rt.loop.orders import Orders
from bci_rt.model.values import FILLING, Command, cause_of
from bci_rt.service.link import Link
from bci_rt.service.listener import Listener
from bci_rt.service.ring import Ring

_LASTING_SECONDS = 2.0  # a channel that has been bad for this long is named in the status
_PAUSE_SECONDS = 1.0  # of good signal, which does not end that time
_QUIET_SECONDS = 1.0  # between log lines about a reason that keeps changing
_LEVEL_TICKS, _LOSS_TICKS = 100, 600
_log = structlog.get_logger()


class Report(DecodingStatus):
    clock: float = 0.0
    serial: int = 0  # of the orders that it shows
    loaded: int = 0
    connected: bool = False  # ever


def latest_report(ring: Ring) -> Report:
    return Report.model_validate(ring.latest() or {})


class Reporter:
    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self.earlier = latest_report(ring)  # of the process that this one replaces, if any
        self._tick_seconds: deque[float] = deque(maxlen=100)
        self._age, self._connected = 0.0, self.earlier.connected
        self._bad: dict[str, tuple[float, float, str]] = {}  # since when, until when, and how
        self._lasting: dict[str, str] = {}
        self._levels, self._level_counts = np.zeros(0), np.zeros(0)
        self._samples: deque[tuple[int, int]] = deque([(0, 0)], maxlen=_LOSS_TICKS)  # seen and lost so far
        self._ticks = 0
        self._held: Counter[str] = Counter()
        self._logged: tuple[str, str, str | None] = ("", "", None)
        self._logged_at = -math.inf

    def next_seq(self, step: float) -> int:
        """Return the first `seq` for this process. After a restart, the gap shows the ticks that were missed."""
        if not self.earlier.clock:
            return 0
        return self.earlier.seq + 1 + math.ceil((time.monotonic() - self.earlier.clock) / step)

    def time_tick(self, seconds: float, age: float) -> None:
        self._tick_seconds.append(seconds)
        self._age = age

    def report(
        self, command: Command, pipeline: Pipeline, orders: Orders, link: Link, listener: Listener, now: float
    ) -> None:
        hold = command.reason if command.status == "hold" else pipeline.held
        self._log_change(command, hold, now)
        self._connected |= link.stream is not None
        self._ticks += self._connected
        if hold and self._connected:
            self._held[cause_of(hold)] += 1
        faulty = pipeline.preprocessor.channel_status.left_out() if link.stream else {}
        self._watch_channels(faulty, now)
        bridge, ticks = pipeline.preprocessor.conditioner.bridge, sorted(self._tick_seconds)
        self._samples.append((bridge.seen, bridge.lost))
        seen_before, lost_before = self._samples[0]
        report = Report(
            clock=now,
            serial=orders.serial,
            loaded=orders.loaded,
            connected=self._connected,
            status=command.status,
            reason=command.reason,
            hold=hold,
            origin=pipeline.origin,
            seq=command.seq,
            model=command.model,
            source=link.stream.name if link.stream else None,
            faulty_now=faulty,
            bad_channels=self._lasting,
            levels=self._follow_levels(pipeline) if link.stream else {},
            lost_share=bridge.lost_share,
            recent_lost_share=(bridge.lost - lost_before) / max(1, bridge.seen - seen_before),
            held={cause: count / self._ticks for cause, count in self._held.most_common(12)},
            tick_ms={"median": 1000 * ticks[len(ticks) // 2], "max": 1000 * ticks[-1]} if ticks else None,
            data_age_ms=1000 * self._age if link.stream and math.isfinite(self._age) else None,
            feedback=listener.status(now),
        )
        self._ring.put(report.model_dump())

    def _log_change(self, command: Command, hold: str | None, now: float) -> None:
        beneath = hold if command.status == "stopped" and hold and not hold.startswith(FILLING) else None
        state = command.status, command.reason, beneath
        if state != self._logged and (state[0] != self._logged[0] or now - self._logged_at > _QUIET_SECONDS):
            self._logged, self._logged_at = state, now
            details = {"reason": command.reason, "hold": beneath}
            _log.info(command.status, **{key: text for key, text in details.items() if text})

    def _watch_channels(self, faulty: dict[str, str], now: float) -> None:
        recent = {name: spell for name, spell in self._bad.items() if now - spell[1] < _PAUSE_SECONDS}
        self._bad = recent | {name: (recent.get(name, (now,))[0], now, how) for name, how in faulty.items()}
        lasting = {name: how for name, (since, until, how) in self._bad.items() if until - since >= _LASTING_SECONDS}
        if new := {name: how for name, how in lasting.items() if name not in self._lasting}:
            _log.warning("channels stay bad, and are left out for as long as they do", channels=new)
        self._lasting = lasting

    def _follow_levels(self, pipeline: Pipeline) -> dict[str, float]:
        """Return each channel's level over that in the calibration, as the mean of the last ten seconds or so."""
        levels, usual = pipeline.preprocessor.conditioner.inspector.levels, pipeline.model.levels
        if len(levels) != len(self._levels):
            self._levels, self._level_counts = np.zeros(len(levels)), np.zeros(len(levels))
        measured = levels > 0
        self._level_counts = np.minimum(self._level_counts + measured, _LEVEL_TICKS)
        self._levels[measured] += (np.log(levels[measured]) - self._levels[measured]) / self._level_counts[measured]
        shown = np.flatnonzero(measured & (usual > 0))
        ratios = (np.exp(self._levels[shown]) / usual[shown]).round(3)
        return {pipeline.layout.channels[index]: ratio for index, ratio in zip(shown, ratios.tolist(), strict=True)}
