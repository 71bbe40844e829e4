"""Holding each frame against the calibration's profile, with no idea of what may be wrong."""

import math
from functools import lru_cache, partial

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.profile import YOUNG, Profile
from bci_rt.features.baseline import middle
from bci_rt.jit import kernel

_SMOOTHING = 0.2  # per tick
_ODD, _ODD_AMONG_OTHERS = 1.3, 3  # a channel's surprise, and that over the median channel's: it must pass both
_ONE_ALONE = 0.5  # what a single entry counts for: the largest of many is larger by chance
_STRANGE = 0.8  # the median channel's surprise
_CLEARS = 0.7  # of each limit
_LARGEST_SHARE, _LARGEST_RESIDUAL = 5, 12  # deviations


class Lookout:
    """The patterns explain what the channels do together, the user's doing included. The rest is *surprise*.

    A channel's surprise is what stays unexplained for half a second, in deviations of its noise: in all its bands
    together, in one band, or in its pickup. The same patterns tell what a channel that is left out would have shown.
    """

    def __init__(self, bands: int, channels: int) -> None:
        self._lasting = np.zeros((bands + 1, channels), np.float32)
        self.odd = np.zeros(channels, bool)  # which channels are unlike their calibration
        self.strange = False  # whether most are

    @staticmethod
    def warm_up() -> None:
        """Compile now what the first profile will need."""
        zeros = np.zeros((2, 2), np.float32)
        _surprise(zeros, zeros, zeros > 0, np.ones(2, int))

    def expect(self, profile: Profile, computed: Array) -> None:
        """`computed` (bands, channels) is where frames have values."""
        computed = np.vstack([computed, computed.any(axis=0) & profile.baseline.shares_a_signal])
        self._profile, self._entries = profile, computed & profile.baseline.known
        self._patterns = (profile.patterns / profile.noise * self._entries).reshape(-1, computed.size)
        self._bands = np.maximum(self._entries[:-1].sum(axis=0), 1)
        self._judged = self._entries.any(axis=0)
        self._to_shares = lru_cache(4)(partial(_to_shares, self._patterns))
        self._lenience = 1 + YOUNG / float(profile.frames)

    def restart(self) -> None:
        self._lasting[:] = 0
        self.odd, self.strange = np.zeros_like(self.odd), False

    def judge(self, looks: Array, sound: Array) -> None:
        """Set `odd` and `strange`, going by the `sound` channels of one more tick."""
        standard, sound = (looks - self._profile.mean) / self._profile.noise, sound & self._judged
        residual = standard - self._explained(standard, sound & ~self.odd)
        surprise = _surprise(self._lasting, residual, self._entries & sound, self._bands)
        usual = middle(surprise[sound])
        limit = max(_ODD * self._lenience, _ODD_AMONG_OTHERS * usual)
        self.odd = surprise > np.where(self.odd, _CLEARS * limit, limit)
        self.strange = usual > _STRANGE * self._lenience * (_CLEARS if self.strange else 1)

    def mended(self, frame: Array, looks: Array, live: Array) -> Array:
        """Return a frame in which the channels that are not `live` have what the others suggest."""
        mean, noise = self._profile.mean, self._profile.noise
        guess = np.exp(mean + noise * self._explained((looks - mean) / noise, live & self._judged) + noise**2 / 2)
        return np.where(live, frame, (guess * self._entries)[:-1])

    def _explained(self, standard: Array, trusted: Array) -> Array:
        """Return the likeliest mix of the patterns, given the trusted channels."""
        shares = (self._to_shares(trusted.tobytes()) @ standard.ravel()).clip(-_LARGEST_SHARE, _LARGEST_SHARE)
        return (shares @ self._patterns).reshape(standard.shape)


def _to_shares(patterns: Array, trusted: bytes) -> Array:
    """Return the map from standardised looks to each pattern's share, for a mask of channels."""
    seen = (patterns.reshape(-1, len(trusted)) * np.frombuffer(trusted, bool)).reshape(patterns.shape)
    return np.linalg.inv(seen @ seen.T + np.eye(len(seen))).astype(np.float32) @ seen


@kernel
def _surprise(lasting: Array, residual: Array, counted: Array, bands: Array) -> Array:
    """Smooth one more residual into `lasting`, and return each channel's surprise."""
    rows, channels = lasting.shape
    squares, largest = np.zeros(channels), np.zeros(channels)
    for row in range(rows):
        for c in range(channels):
            value = min(_LARGEST_RESIDUAL, max(-_LARGEST_RESIDUAL, residual[row, c])) if counted[row, c] else 0.0
            lasting[row, c] += _SMOOTHING * (value - lasting[row, c])
            largest[c] = max(largest[c], abs(lasting[row, c]))
            squares[c] += lasting[row, c] ** 2 if row < rows - 1 else 0.0
    for c in range(channels):
        largest[c] = max(largest[c] * _ONE_ALONE, math.sqrt(squares[c] / bands[c]))
    return largest
