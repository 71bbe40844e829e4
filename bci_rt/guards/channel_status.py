"""Which channels are in use, which are left out, and why."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import listing
from bci_rt.features.quality import GOOD, VERDICTS
from bci_rt.model.layout import Layout

_PROBATION_SECONDS = 3  # a channel that fails twice within this time stays out for as long
_FAILED, _RECOVERED = 0.6, 0.15  # shares of bad ticks, above which a channel has failed and below which it is back
_BAD_SHARE_SECONDS = 0.6  # the time constant of that share
_FORGOTTEN_SECONDS = 5


class ChannelStatus:
    """Keeps masks of the channels, which are replaced and never changed in place. While all is well, it does no work.

    A `watched` channel is `clean` if the filters hold none of its faults, and `live` if it is also not `suspect`.
    """

    def __init__(self, layout: Layout, settling_ticks: int) -> None:
        channels = len(layout.channels)
        self._names, self._step, self._settling = layout.channels, layout.step, settling_ticks
        self._probation = round(_PROBATION_SECONDS / layout.step)
        self._ticks, self._all_well_from = 0, 0.0
        self.all_well = True  # whether every watched channel is live, and has been for some time
        self._fault_at, self._back_at = np.full(channels, -math.inf), np.zeros(channels)  # ticks
        self._bad_share = np.zeros(channels)
        self._verdicts = np.zeros(channels, np.int8)  # each channel's last verdict that was not GOOD
        self.failed = np.zeros(channels, bool)  # bad most of the time
        self.suspect = np.zeros(channels, bool)  # failed, or an outlier in the newest frame
        self.watch(np.ones(channels, bool), np.zeros(channels, bool))

    def watch(self, watched: Array, excluded: Array) -> None:
        self.watched, self.excluded = watched, excluded
        self.clean = watched & (self._back_at <= self._ticks)
        self.live = self.clean & ~self.suspect

    def begin_tick(self) -> None:
        self._ticks += 1
        self.all_well = self._ticks >= self._all_well_from
        if not self.all_well:
            self.watch(self.watched, self.excluded)

    def leave_out(self, faulty: Array, verdicts: Array) -> None:
        """Leave faulty channels out until the filters have forgotten their fault, or longer if it is repeated."""
        since = self._ticks - self._fault_at
        repeated = (since > self._settling) & (since <= self._probation)
        back_at = self._ticks + 1 + np.where(repeated, self._probation, self._settling)
        self._back_at[faulty] = np.maximum(self._back_at, back_at)[faulty]
        self._fault_at[faulty] = self._ticks
        self._verdicts = np.where(verdicts == GOOD, self._verdicts, verdicts)
        self._note_trouble()
        self.watch(self.watched, self.excluded)

    def readmit(self, channels: Array) -> None:
        """End the wait of these channels, because the filters are about to restart."""
        self._back_at[channels] = 0

    def end_tick(self, outliers: Array, any_outlier: bool) -> None:
        """Update the masks, given the channels whose frame is unlike the calibration's."""
        if any_outlier:
            self._note_trouble()
        if not self.all_well:
            bad = outliers | (self._fault_at == self._ticks)
            self._bad_share += (bad - self._bad_share) * min(1, self._step / _BAD_SHARE_SECONDS)
            self.failed = self._bad_share > np.where(self.failed, _RECOVERED, _FAILED)
            self.suspect = outliers | self.failed
            self.live = self.clean & ~self.suspect

    def left_out(self) -> dict[str, str]:
        """Return what is wrong with each channel that is not in use, except those that the operator excluded."""
        if self.all_well:
            return {}
        out = np.flatnonzero(self.watched & (~self.live | (self._fault_at == self._ticks)))
        return {self._names[index]: self._verdict(index) for index in out.tolist()}

    def describe(self, channels: Array) -> str:
        by_verdict: dict[str, list[str]] = {}
        for index in np.flatnonzero(channels).tolist():
            by_verdict.setdefault(self._verdict(index), []).append(self._names[index])
        return "; ".join(f"{verdict}: {listing(names, 4)}" for verdict, names in by_verdict.items())

    def _note_trouble(self) -> None:
        self._all_well_from = self._ticks + 2 + self._settling + _FORGOTTEN_SECONDS / self._step
        self.all_well = False

    def _verdict(self, index: int) -> str:
        if self.excluded[index]:
            return "excluded"
        recent_fault = self._ticks - self._fault_at[index] <= self._probation
        return VERDICTS[self._verdicts[index]] if recent_fault else "unlike its calibration"
