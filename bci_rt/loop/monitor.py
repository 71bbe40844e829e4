"""Following the commands for the status and the log: holds, bad channels, levels and lost samples."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.effector.messages import BASELINE_TAKEN, HEALTH
from bci_rt.effector.status import BaselineStatus, DecodingStatus
from bci_rt.guards.band_scale import BandScale
from bci_rt.jit import kernel
from bci_rt.loop.logger import Logger
from bci_rt.model.values import FILLING, BaselineState, Command, cause_of

_LASTING_SECONDS = 2.0  # a channel that has been bad for this long is named in the status
_PAUSE_SECONDS = 1.0  # of good signal, which does not end that time
_QUIET_SECONDS = 1.0  # between log lines about a reason that keeps changing
_HEALTH_SECONDS = 30  # between log lines
_LEVEL_TICKS, _LOSS_TICKS = 100, 600


class _Fault(NamedTuple):
    since: float
    until: float
    verdict: str


class Monitor:
    def __init__(self, log: Logger) -> None:
        self._log = log
        self._command: Command | None = None
        self._hold: str | None = None
        self._faulty: dict[str, str] = {}  # in the last tick
        self._faults: dict[str, _Fault] = {}  # lately
        self._lasting: dict[str, str] = {}
        self._log_levels, self._level_counts = np.zeros(0), np.zeros(0)
        self._samples: deque[tuple[int, dict[str, int]]] = deque([(0, {})], maxlen=_LOSS_TICKS)  # seen, and lost
        self._ticks = 0
        self._held: Counter[str] = Counter()
        self._logged: tuple[str, str, str | None] = ("", "", None)
        self._logged_at = -math.inf
        self._receiving = False
        self._baseline: BaselineState = "none"
        self._next_health = 0.0  # when to log it

    def follow(self, command: Command, pipeline: Pipeline, now: float, receiving: bool = True) -> None:
        """Take in a command. Ticks count from the first time that it is `receiving` a source."""
        self._command, self._receiving = command, receiving
        self._hold = command.reason if command.status == "hold" else pipeline.held
        self._log_change(command, now)
        self._log_baseline(pipeline.band_scale)
        if receiving or self._ticks:
            self._ticks += 1
            if self._hold:
                self._held[cause_of(self._hold)] += 1
        if now >= self._next_health and (health := pipeline.health()).figure is not None:
            self._next_health = now + _HEALTH_SECONDS
            self._log.debug(HEALTH, **health.model_dump())
        self._faulty = pipeline.preprocessor.channel_status.left_out() if receiving else {}
        if self._faulty or self._faults:
            self._follow_faults(now)
        if receiving:
            self._follow_levels(pipeline.preprocessor.conditioner.levels)
        conditioner = pipeline.preprocessor.conditioner
        self._samples.append((conditioner.seen, conditioner.lost))

    def status(self, pipeline: Pipeline) -> DecodingStatus:
        """Return the status as of the last command."""
        (seen_before, lost_before), (seen, lost) = self._samples[0], self._samples[-1]
        shares = {name: (count - lost_before.get(name, 0)) / max(1, seen - seen_before) for name, count in lost.items()}
        baseline = pipeline.band_scale
        status = DecodingStatus(
            hold=self._hold,
            origin=pipeline.origin,
            faulty_now=self._faulty,
            bad_channels=self._lasting,
            levels=self._level_ratios(pipeline),
            lost_share=pipeline.preprocessor.conditioner.lost_share,
            recent_lost_share=max(shares.values(), default=0.0),
            recent_lost_by_stream=shares if pipeline.layout.streams else {},
            held={cause: count / self._ticks for cause, count in self._held.most_common(12)},
            engaged=[pipeline.free_use.engaged] if pipeline.in_use and pipeline.free_use.engaged else [],
            switches=pipeline.switches.values,
            baseline=BaselineStatus(
                state=baseline.state,
                seconds_left=round(baseline.seconds_left, 1),
                reason=baseline.reason,
                left_out=baseline.left_out,
            ),
            health=pipeline.health(),
        )
        if command := self._command:
            status.status, status.reason = command.status, command.reason
            status.seq, status.model = command.seq, command.model
        return status

    def _log_change(self, command: Command, now: float) -> None:
        hold = self._hold
        beneath = hold if command.status == "stopped" and hold and not hold.startswith(FILLING) else None
        state = command.status, command.reason, beneath
        if state != self._logged and (command.status != self._logged[0] or now - self._logged_at > _QUIET_SECONDS):
            self._logged, self._logged_at = state, now
            details = {"reason": command.reason, "hold": beneath}
            self._log.info(command.status, **{key: text for key, text in details.items() if text})

    def _log_baseline(self, baseline: BandScale) -> None:
        if self._baseline == "measuring" and baseline.state == "refused":
            self._log.warning("the baseline was refused", why=baseline.reason)
        elif self._baseline == "measuring" and baseline.state == "taken":
            self._log.info(BASELINE_TAKEN, left_out=baseline.left_out)
        self._baseline = baseline.state

    def _follow_faults(self, now: float) -> None:
        faults = {name: fault for name, fault in self._faults.items() if now - fault.until < _PAUSE_SECONDS}
        for name, verdict in self._faulty.items():
            faults[name] = _Fault(faults[name].since if name in faults else now, now, verdict)
        lasting = {name: each.verdict for name, each in faults.items() if each.until - each.since >= _LASTING_SECONDS}
        if new := {name: verdict for name, verdict in lasting.items() if name not in self._lasting}:
            self._log.warning("channels stay bad, and are left out for as long as they do", channels=new)
        self._faults, self._lasting = faults, lasting

    def _follow_levels(self, levels: Array) -> None:
        """Keep the mean of each channel's log level over the last ten seconds or so."""
        if len(levels) != len(self._log_levels):
            self._log_levels, self._level_counts = np.zeros(len(levels)), np.zeros(len(levels))
        _add_log_levels(levels, self._log_levels, self._level_counts)

    def _level_ratios(self, pipeline: Pipeline) -> dict[str, float]:
        """Return each channel's level over that in the calibration."""
        if not self._receiving:
            return {}
        usual = pipeline.model.levels
        shown = np.flatnonzero((pipeline.preprocessor.conditioner.levels > 0) & (usual > 0))
        ratios = (np.exp(self._log_levels[shown]) / usual[shown]).round(3)
        return {pipeline.layout.channels[index]: ratio for index, ratio in zip(shown, ratios.tolist(), strict=True)}


@kernel
def _add_log_levels(levels: Array, means: Array, counts: Array) -> None:
    for c, level in enumerate(levels):
        if level > 0:
            counts[c] = min(counts[c] + 1, _LEVEL_TICKS)
            means[c] += (math.log(level) - means[c]) / counts[c]
