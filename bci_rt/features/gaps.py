"""Bridging the samples that a radio link has lost."""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import Pinned, kernel, pin

LONGEST_GAP_SECONDS = 0.12
MOST_LOST = 0.2  # of the last `_RECENT_SECONDS`
_RECENT_SECONDS = 2.0
_ECHO_SECONDS = 0.1  # whole periods of both line frequencies, so that hum carries on in phase
_TOGETHER = 0.25  # a sample is lost if over this share of the channels is NaN; otherwise those channels are bad
_TOO_LONG = f"a gap in the signal (no number for over {1000 * LONGEST_GAP_SECONDS:.0f} ms)"
_TOO_MANY = f"too many samples are lost (over {MOST_LOST:.0%})"


class _Past(NamedTuple):
    last: Array  # sample
    echo: Array  # a ring of the latest changes


class Bridge:
    """Turns samples into *changes* from one to the next, in which an amplifier's offsets play no part.

    A lost stretch repeats the changes from just before it. That keeps the spectrum, and what the channels share.
    """

    def __init__(self, rate: float, channels: int, decimation: int = 1) -> None:
        self._rate, self._longest = rate, LONGEST_GAP_SECONDS * rate
        self._last = np.full(channels, np.nan)  # sample
        self._echo = np.zeros((max(1, round(_ECHO_SECONDS * rate / decimation)), channels), np.float32)
        self._past = pin(_Past(self._last, self._echo))
        self._oldest = 0  # the place in `_echo`
        self._in_gap = False
        self._run = 0  # samples in a row that many channels lacked
        self._recent = 0.0  # the share of samples lost
        self.fault: str | None = None  # why the last tick cannot be used
        self.seen = self.lost = 0  # samples, in all

    def restart(self) -> None:
        """The next sample does not follow on from the last."""
        self._last[:] = np.nan

    def forget(self, channels: Array) -> None:
        """Never repeat the latest changes of these channels (a mask), because they were bad."""
        self._echo[:, channels] = 0

    def find_lost(self, samples: Array, watched: Array) -> Array:
        """Count a tick's lost samples, at the source's rate, and return them as a mask."""
        lost, count, self._run, too_long = _find_lost(samples, watched, self._run, self._longest)
        self.seen, self.lost = self.seen + len(samples), self.lost + count
        self._recent += (count - len(samples) * self._recent) / (_RECENT_SECONDS * self._rate)
        self._recent = min(self._recent, 1.2 * MOST_LOST)  # so that it clears soon after an outage
        self.fault = _TOO_LONG if too_long else _TOO_MANY if self._recent > MOST_LOST else None
        return lost

    def cross(self, samples: Array, lost: Array) -> Array:
        """Return a tick's changes (n, channels), from its samples after any decimation."""
        changes, self._oldest, self._in_gap = _changes(self._past, samples, lost, self._oldest, self._in_gap)
        return changes


@kernel
def _find_lost(samples: Array, watched: Array, run: int, longest: float) -> tuple[Array, int, int, bool]:
    """Return which samples are lost, how many are, the `run` at the end, and whether a gap was too long."""
    lost = np.empty(len(samples), np.bool_)
    everything, count, too_long = watched.sum(), 0, False
    for n in range(len(samples)):
        sample, missing = samples[n], 0
        for c in range(len(watched)):
            missing += watched[c] & (sample[c] != sample[c])
        run = run + 1 if missing == everything > 0 or missing > max(1.0, _TOGETHER * everything) else 0
        lost[n] = run > 0 and (missing == everything or run <= longest)  # or else those channels have failed
        count += lost[n]
        too_long |= lost[n] and run > longest
    return lost, count, run, too_long


@kernel
def _changes(past: Pinned[_Past], samples: Array, lost: Array, place: int, after_gap: bool) -> tuple[Array, int, bool]:
    """Return the changes, the next `place` in the echo, and whether the tick ends in a gap."""
    (last, echo), changes = past.value, np.empty(samples.shape)
    for n in range(len(samples)):
        sample, row, earlier = samples[n], changes[n], echo[place]
        for c in range(len(last)):
            change = sample[c] - last[c]
            row[c] = change if abs(change) < math.inf else 0.0
            last[c] = sample[c]
        if lost[n] or after_gap:  # the first change after a gap is unknown too
            for c in range(len(last)):
                row[c] = earlier[c]
        for c in range(len(last)):
            earlier[c] = row[c]
        place = (place + 1) % len(echo)
        after_gap = lost[n]
    return changes, place, after_gap
