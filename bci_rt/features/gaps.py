"""Bridging the samples that a radio link has lost."""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import kernel

LONGEST_GAP_SECONDS = 0.12
MOST_LOST = 0.2  # of the last `_RECENT_SECONDS`
_RECENT_SECONDS = 2.0
_ECHO_SECONDS = 0.1  # whole periods of both line frequencies, so that hum carries on in phase
_TOGETHER = 0.25  # a sample is lost if more of the channels are not a number; fewer have a fault of their own


class _History(NamedTuple):
    last: Array  # sample
    echo: Array  # the latest changes, in a ring
    place: Array  # (1,): of the oldest


class Bridge:
    """Turns samples into *changes* from one to the next, in which an amplifier's offsets play no part.

    A lost stretch repeats the changes from just before it. That keeps the spectrum, and what the channels share.
    """

    def __init__(self, rate: float, channels: int) -> None:
        self._rate, self._longest = rate, LONGEST_GAP_SECONDS * rate
        echo = np.zeros((max(1, round(_ECHO_SECONDS * rate)), channels), np.float32)
        self._history = _History(np.full(channels, np.nan), echo, np.zeros(1, np.int64))
        self._gap = 0  # its length so far
        self._recent = 0.0
        self._too_long = False
        self.seen = self.lost = 0  # samples, in all

    def restart(self) -> None:
        """The next sample does not follow on from the last."""
        self._history.last[:] = np.nan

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
        changes, lost = np.empty(samples.shape), np.zeros(len(samples), bool)
        self._gap, longest, count = _changes(samples, watched, self._history, self._gap, changes, lost)
        self.seen, self.lost, self._too_long = self.seen + len(samples), self.lost + count, longest > self._longest
        self._recent += (count - len(samples) * self._recent) / (_RECENT_SECONDS * self._rate)
        self._recent = min(self._recent, 1.2 * MOST_LOST)  # so that it clears soon after an outage
        return changes, samples[~lost] if count else samples


@kernel
def _changes(
    samples: Array, watched: Array, history: _History, gap: int, changes: Array, lost: Array
) -> tuple[int, int, int]:
    """Fill in `changes` and `lost`. Return the length of the gap at the end, of the longest, and of all together."""
    last, echo, place = history
    most, longest, count = max(1.0, _TOGETHER * watched.sum()), 0, 0
    for n in range(len(samples)):
        sample, row, earlier, missing = samples[n], changes[n], echo[place[0]], 0
        for c in range(len(last)):
            change = sample[c] - last[c]
            row[c] = change if abs(change) < math.inf else 0.0
            missing += watched[c] & (sample[c] != sample[c])
            last[c] = sample[c]
        lost[n] = missing > most
        if lost[n] or gap:  # the first change after a gap is unknown too
            for c in range(len(last)):
                row[c] = earlier[c]
        for c in range(len(last)):
            earlier[c] = row[c]
        gap, place[0] = gap + 1 if lost[n] else 0, (place[0] + 1) % len(echo)
        longest, count = max(longest, gap), count + lost[n]
    return gap, longest, count
