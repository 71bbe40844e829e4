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
    counts: Array  # the oldest one's place; samples in a row that many channels lacked; whether the last was lost


class Bridge:
    """Turns samples into *changes* from one to the next, in which an amplifier's offsets play no part.

    A lost stretch repeats the changes from just before it. That keeps the spectrum, and what the channels share.
    """

    def __init__(self, rate: float, channels: int) -> None:
        self._rate, self._longest = rate, LONGEST_GAP_SECONDS * rate
        echo = np.zeros((max(1, round(_ECHO_SECONDS * rate)), channels), np.float32)
        self._history = _History(np.full(channels, np.nan), echo, np.zeros(3, np.int64))
        self._recent = 0.0
        self._too_long = False
        self.seen = self.lost = 0  # samples, in all

    def restart(self) -> None:
        """The next sample does not follow on from the last."""
        self._history.last[:] = np.nan

    def forget(self, channels: Array) -> None:
        """Never repeat the latest changes of these channels (a mask), for they were bad."""
        self._history.echo[:, channels] = 0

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
        count, self._too_long = _changes(samples, watched, self._history, self._longest, changes, lost)
        self.seen, self.lost = self.seen + len(samples), self.lost + count
        self._recent += (count - len(samples) * self._recent) / (_RECENT_SECONDS * self._rate)
        self._recent = min(self._recent, 1.2 * MOST_LOST)  # so that it clears soon after an outage
        return changes, samples[~lost] if count else samples


@kernel
def _changes(
    samples: Array, watched: Array, history: _History, longest: float, changes: Array, lost: Array
) -> tuple[int, bool]:
    """Fill in `changes` and `lost`. Return how many samples were lost, and whether a gap was too long."""
    last, echo, counts = history
    place, run, after_gap = counts
    everything, count, too_long = watched.sum(), 0, False
    for n in range(len(samples)):
        sample, row, earlier, missing = samples[n], changes[n], echo[place], 0
        for c in range(len(last)):
            change = sample[c] - last[c]
            row[c] = change if abs(change) < math.inf else 0.0
            missing += watched[c] & (sample[c] != sample[c])
            last[c] = sample[c]
        run = run + 1 if missing == everything > 0 or missing > max(1.0, _TOGETHER * everything) else 0
        lost[n] = run > 0 and (missing == everything or run <= longest)  # or else those channels have failed
        if lost[n] or after_gap:  # the first change after a gap is unknown too
            for c in range(len(last)):
                row[c] = earlier[c]
        for c in range(len(last)):
            earlier[c] = row[c]
        place, after_gap, count = (place + 1) % len(echo), int(lost[n]), count + lost[n]
        too_long |= lost[n] and run > longest
    counts[0], counts[1], counts[2] = place, run, after_gap
    return count, too_long
