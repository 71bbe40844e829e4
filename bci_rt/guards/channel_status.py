"""Which channels are in use, which are left out, and why."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import listing
from bci_rt.features.quality import GOOD, VERDICTS
from bci_rt.model.layout import Layout

_PROBATION_SECONDS = 3  # a channel that fails twice within this time stays out for as long
_FAILING, _RECOVERED, _BADNESS_SECONDS = 0.6, 0.15, 0.6  # shares of the ticks lately in which a channel was bad
_FORGOTTEN_SECONDS = 5
_ODD, _EXCLUDED = "unlike its calibration", "excluded"


class ChannelStatus:
    """Its masks are replaced and never changed. Most ticks have nothing to report, and cost it nothing."""

    def __init__(self, layout: Layout, settling_ticks: int) -> None:
        channels = len(layout.channels)
        self._names, self._step, self._settling = layout.channels, layout.step, settling_ticks
        self._probation = round(_PROBATION_SECONDS / layout.step)
        self._ticks, self._calm_from = 0, 0.0
        self._failed_at, self._back_at = np.full(channels, -math.inf), np.zeros(channels)
        self._badness = np.zeros(channels)
        self._verdicts = np.zeros(channels, np.int8)  # the last of each channel that was not good
        self.failed = self.suspect = np.zeros(channels, bool)  # bad most of the time; that, or odd just now
        self.watch(~self.failed, self.failed)

    def watch(self, watched: Array, excluded: Array) -> None:
        self.watched, self.excluded = watched, excluded
        self.sound = watched & (self._back_at <= self._ticks)  # its signal, for as long as the filters remember
        self.live = self.sound & ~self.suspect

    @property
    def calm(self) -> bool:
        """Whether every watched channel is live, and has been for some time."""
        return self._ticks >= self._calm_from

    def tick(self, faulty: Array | None, verdicts: Array) -> None:
        """Keep faulty channels out until the filters have forgotten their fault, or longer if it is a habit."""
        self._ticks += 1
        if faulty is not None:
            since = self._ticks - self._failed_at
            habit = (since > self._settling) & (since <= self._probation)
            back_at = self._ticks + 1 + np.where(habit, self._probation, self._settling)
            self._back_at[faulty] = np.maximum(self._back_at, back_at)[faulty]
            self._failed_at[faulty] = self._ticks
            self._verdicts = np.where(verdicts == GOOD, self._verdicts, verdicts)
            self._stir()
        if not self.calm:
            self.watch(self.watched, self.excluded)

    def pardon(self, channels: Array) -> None:
        """The filters start afresh, so these need not wait."""
        self._back_at[channels] = 0

    def judge(self, odd: Array, any_odd: bool) -> None:
        """Close a tick, given the channels whose frame is unlike the calibration's."""
        if any_odd:
            self._stir()
        if not self.calm:
            bad = odd | (self._failed_at == self._ticks)
            self._badness += (bad - self._badness) * min(1, self._step / _BADNESS_SECONDS)
            self.failed = self._badness > np.where(self.failed, _RECOVERED, _FAILING)
            self.suspect = odd | self.failed
            self.live = self.sound & ~self.suspect

    def left_out(self) -> dict[str, str]:
        """Return what is wrong with each channel that is not in use, but for those that the operator excluded."""
        out = np.flatnonzero(self.watched & (~self.live | (self._failed_at == self._ticks)))
        return {self._names[index]: self._verdict(index) for index in out.tolist()}

    def describe(self, channels: Array) -> str:
        by_verdict: dict[str, list[str]] = {}
        for index in np.flatnonzero(channels).tolist():
            by_verdict.setdefault(self._verdict(index), []).append(self._names[index])
        return "; ".join(f"{verdict}: {listing(names, 4)}" for verdict, names in by_verdict.items())

    def _stir(self) -> None:
        self._calm_from = self._ticks + 2 + self._settling + _FORGOTTEN_SECONDS / self._step

    def _verdict(self, index: int) -> str:
        if self.excluded[index]:
            return _EXCLUDED
        lately = self._ticks - self._failed_at[index] <= self._probation
        return VERDICTS[self._verdicts[index]] if lately else _ODD
