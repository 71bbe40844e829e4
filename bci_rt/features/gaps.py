"""Bridging the samples that a radio link has lost."""

import math

import numpy as np

from bci_rt.arrays import Array

LONGEST_GAP_SECONDS = 0.12
MOST_LOST = 0.2  # of the last `_RECENT_SECONDS`
_RECENT_SECONDS = 2.0
_ECHO_SECONDS = 0.1  # whole periods of both line frequencies, so that hum carries on in phase
_TOGETHER = 0.25  # a sample is lost if more of the channels are not a number; fewer have a fault of their own


class Bridge:
    """Turns samples into *changes* from one to the next, in which an amplifier's offsets play no part.

    A lost stretch repeats the changes from just before it. That keeps the spectrum, and what the channels share.
    """

    def __init__(self, rate: float, channels: int) -> None:
        self._rate, self._longest = rate, LONGEST_GAP_SECONDS * rate
        self._echo = np.zeros((max(1, round(_ECHO_SECONDS * rate)), channels))
        self._last = np.full(channels, np.nan)
        self._gap = 0  # its length so far
        self._recent = 0.0
        self._too_long = False
        self.seen = self.lost = 0  # samples, in all

    def restart(self) -> None:
        """The next sample does not follow on from the last."""
        self._last[:] = np.nan

    @property
    def lost_share(self) -> float:
        return self.lost / max(1, self.seen)

    @property
    def fault(self) -> str | None:
        """Why the last tick cannot be used."""
        if self._too_long:
            return f"a gap in the signal (no number for over {1000 * LONGEST_GAP_SECONDS:.0f} ms)"
        return f"too many samples are lost (over {MOST_LOST:.0%})" if self._recent > MOST_LOST else None

    def cross(self, samples: Array, watched: Array) -> tuple[Array, Array]:
        """Return a tick's changes (n, channels), and the samples that arrived."""
        changes = np.empty(samples.shape)
        with np.errstate(invalid="ignore"):
            np.subtract(samples[1:], samples[:-1], out=changes[1:], dtype=float)
            changes[0] = samples[0] - self._last
            whole = math.isfinite(changes.sum())
        self._last[:], self._too_long, arrived = samples[-1], False, samples
        if whole:
            self._gap = 0
        else:
            lost = np.isnan(samples[:, watched]).sum(axis=1) > max(1, _TOGETHER * watched.sum())
            self._fill(changes, lost)
            arrived = samples[~lost]
        self._echo = np.concatenate([self._echo[len(changes) :], changes[-len(self._echo) :]])
        lost_now = len(samples) - len(arrived)
        self.seen, self.lost = self.seen + len(samples), self.lost + lost_now
        self._recent += (lost_now - len(samples) * self._recent) / (_RECENT_SECONDS * self._rate)
        self._recent = min(self._recent, 1.2 * MOST_LOST)  # so that it clears soon after an outage
        return changes, arrived

    def _fill(self, changes: Array, lost: Array) -> None:
        span = len(self._echo)
        for row, missing in enumerate(lost.tolist()):
            if missing or self._gap:  # the first change after a gap is unknown too
                changes[row] = self._echo[row] if row < span else changes[row - span]
            self._gap = self._gap + 1 if missing else 0
            self._too_long |= self._gap > self._longest
        changes[~np.isfinite(changes)] = 0
