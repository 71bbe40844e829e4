"""Following each channel's gain, with no labels.

Unequal gains let the common signal through the reference, and that signal also shows them: a channel's share of it
changes with its gain, and not with anything that the user does. So a long rest or reach is not taken for drift.
Only where there is no common signal does the channel's own level have to serve.
"""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import OWN, PICKUP, WANDER_TICKS, Baseline, middle

_MEMORY, _SHORT_MEMORY = 1200, 20  # ticks
_FIRST_LOOK, _FIRST_LOOK_UNAIDED = 10, 50  # ticks before anything is corrected, with a whole baseline and without
_EVERY = 5  # ticks between corrections
_SLOWNESS = 2  # how much more a long mean varies than its number of ticks suggests
_LASTING = 0.7  # of a level's scatter, which the user or the brain's state can keep up for any length of time
_LASTING_UNAIDED = 0.4
_STEADY = 4  # the channels whose variance is within this of the least tell the shared gain
_SURE = 3  # standard errors
_JUMP, _LEAST_JUMP = 3, 0.05  # of the shared level, in its usual swings and besides, that is no swing
_LARGEST = np.log(3), np.log(4)  # for one channel, and for all


class Gains:
    """Keeps running means of the gains that the ticks suggest, and applies what chance cannot explain."""

    def __init__(self, channels: int) -> None:
        self._means, self._counts = np.zeros(channels), np.zeros(channels)  # relative to the other channels
        self._variances = np.zeros(channels)  # about those means, for a baseline that does not know them
        self._shared = self._shared_count = self._lately = 0.0
        self._relative = np.zeros(channels)  # the log of what is applied, but for the shared part
        self._by_pickup, self._ticks, self._jumped_at = False, 0, -WANDER_TICKS
        self.logs = np.zeros(channels)  # of the gains in use

    @property
    def settling(self) -> bool:
        """Whether all gains have just changed at once, and are being measured anew."""
        return self._ticks - self._jumped_at < WANDER_TICKS

    def expect(self, baseline: Baseline) -> None:
        if baseline.shares_a_signal != self._by_pickup:
            self._means = self._relative.copy() if self._by_pickup else np.expm1(self._relative)
        self._baseline, self._by_pickup = baseline, baseline.shares_a_signal
        row = PICKUP if self._by_pickup else OWN
        self._unit = 1 / np.maximum(baseline.mean[PICKUP], 0.01) if self._by_pickup else np.ones(len(self.logs))
        self._passing = _SLOWNESS * WANDER_TICKS * (baseline.wander[row] * self._unit) ** 2
        self._lasting = 1e-12 + (_LASTING * baseline.scatter[OWN] * (not self._by_pickup)) ** 2

    def doubt(self, channels: Array | None = None) -> None:
        """Let the recent ticks count for more, for some channels (a mask) or for all."""
        if channels is None:
            self._shared_count = min(self._shared_count, _SHORT_MEMORY)
        np.minimum(self._counts, _SHORT_MEMORY, out=self._counts, where=True if channels is None else channels)

    def follow(self, signature: Array, sound: Array) -> None:
        """Take in the signature of a tick that `logs` have been taken out of, for its `sound` channels."""
        usable = sound & self._baseline.known
        if not usable.any():
            return
        levels = signature[OWN] - self._baseline.mean[OWN] + self.logs
        steadiest = self._lasting[usable].min()
        shared = middle((levels - self._relative)[usable & (self._lasting <= _STEADY * steadiest)])
        self._lately += (shared - self._lately) / WANDER_TICKS
        jump = _JUMP * self._baseline.swing + _LEAST_JUMP + steadiest**0.5
        if self._shared_count >= WANDER_TICKS and abs(self._lately - self._shared) > jump:
            self._shared_count, self._jumped_at = 0, self._ticks
        self._shared_count = min(self._shared_count + 1, _MEMORY)
        self._shared += (shared - self._shared) / self._shared_count
        if self._shared_count < WANDER_TICKS:
            self._lately = self._shared
        # A tick's pickup can be near zero or below, so its mean is taken before the log.
        seen = signature[PICKUP] * self._unit * np.exp(self._relative) - 1 if self._by_pickup else levels - shared
        self._counts = np.minimum(self._counts + usable, _MEMORY)
        errors, shares = np.where(usable, seen - self._means, 0), usable / np.maximum(self._counts, 1)
        self._means += shares * errors
        if not self._baseline.complete:
            self._variances += shares * ((1 - shares) * errors**2 - self._variances)
            self._lasting = 1e-12 + _LASTING_UNAIDED**2 * self._variances
        self._ticks += 1
        if (
            self._ticks >= (_FIRST_LOOK if self._baseline.complete else _FIRST_LOOK_UNAIDED)
            and self._ticks % _EVERY == 0
        ):
            self._correct(usable, float(steadiest))

    def _correct(self, usable: Array, steadiest: float) -> None:
        """Shrink each mean by how much of it is error, going by itself and by how far all channels have moved."""
        found = np.log(np.maximum(1 + self._means, 0.1)) if self._by_pickup else self._means
        errors = self._passing / np.maximum(self._counts, 1) + self._lasting
        true = max(0.0, 2 * middle(found[usable] ** 2) - _SURE**2 / 2 * middle(errors[usable]))
        if self._baseline.complete:  # or else one channel's level may be the user's doing
            true = np.maximum(true, found**2 - _SURE**2 * errors)
        self._relative = (found * true / (true + errors)).clip(-_LARGEST[0], _LARGEST[0])
        swing = float(self._baseline.swing)
        error = steadiest + swing**2 * (_LASTING**2 + _SLOWNESS * WANDER_TICKS / self._shared_count)
        true = max(0.0, self._shared**2 - _SURE * error)
        shared = np.clip(self._shared * true / (true + error), -_LARGEST[1], _LARGEST[1])
        self.logs = (self._relative + shared) * self._baseline.known
