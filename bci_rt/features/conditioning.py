"""From raw samples to a referenced signal that is like the calibration's, and which channels are fit to use."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import LEVEL, OWN, PICKUP, Baseline, middle
from bci_rt.features.gains import Gains
from bci_rt.features.gaps import Bridge
from bci_rt.features.notch import Notch
from bci_rt.features.quality import FAINT, GOOD, NOISY, Inspector
from bci_rt.jit import kernel
from bci_rt.settings import FeatureSettings

_APART, _APART_SCATTERS = math.log(3), 6  # how far a level may stray from the other channels': the larger counts
_APART_UNCALIBRATED = math.log(4)
_FEWEST_TO_COMPARE = 5


class Conditioner:
    """Works on the changes from sample to sample, and adds them up again at the end.

    So a gain can be corrected, or a channel can leave the reference, without a step that would ring in the filters.
    """

    def __init__(self, features: FeatureSettings, rate: float, channels: int, artefact_ratio: float) -> None:
        self.bridge, self.gains = Bridge(rate, channels), Gains(channels)
        self.inspector, self._artefact = Inspector(rate, channels, artefact_ratio), math.log(artefact_ratio)
        self._notch = Notch(features.notch_hz, rate) if features.notch_hz else None
        self._average = features.reference == "average"
        self._signal = np.zeros(channels)  # its newest sample
        self._sound = np.ones(channels, bool)
        self.memory = self._notch.memory if self._notch else 0  # samples
        self.signature = np.zeros((3, channels))  # of the last tick, with the gains taken out

    def expect(self, baseline: Baseline) -> None:
        self._baseline = baseline
        self.gains.expect(baseline)
        self.inspector.expect(np.exp(baseline.mean[LEVEL]) * baseline.known)
        # With no reference, a loud channel harms no other. And one that is always faint harms none either way.
        blind = _APART_UNCALIBRATED if self._average else np.inf
        measured = np.maximum(_APART, _APART_SCATTERS * baseline.scatter[LEVEL]) if baseline.complete else blind
        self._above, self._below = np.where(baseline.known, measured, blind), np.where(baseline.known, measured, np.inf)
        # A channel that the calibration never saw would bring the others something new.
        self._may_refer = baseline.known | ~baseline.known.any()
        self._pickups = baseline.mean[PICKUP].clip(0.01) if baseline.shares_a_signal else np.ones(len(self._signal))
        self._usual_pickup = float(self._pickups[self._may_refer].mean())

    def restart(self) -> None:
        self.bridge.restart()
        if self._notch:
            self._notch.restart()

    def condition(self, samples: Array, suspect: Array) -> tuple[Array, Array]:
        """Return a tick's signal (n, channels), and which channels are sound. The `suspect` refer to no other."""
        changes, arrived = self.bridge.cross(samples, self.inspector.watched)
        measured = 2 * len(arrived) > len(samples)
        was_sound, levels = self._sound, self.signature[LEVEL]
        if measured:
            self.inspector.inspect(arrived)
            levels = np.log(np.maximum(self.inspector.levels, 1e-30)) - self.gains.logs
            self._sound = self._compare(levels)
        changes[0] *= was_sound
        if self._notch:
            changes = self._notch.apply(changes * self._sound)
        members = self._sound & self._may_refer & ~suspect & self._average
        # With fewer members, the reference must still hold as much of the common signal.
        weight = self._usual_pickup / float(self._pickups @ members) if members.any() else 0.0
        scales = np.exp(-self.gains.logs) * self._sound
        signal = _referenced(changes, scales, members, weight, self._signal, self.signature)
        self.signature[LEVEL] = levels
        if self._baseline.shares_a_signal and self._all_noisy():
            self.inspector.verdicts[self._sound] = NOISY
            self._sound = np.zeros_like(self._sound)
        if not self._baseline.complete and self._baseline.known.any():
            self.gains.follow(self.signature[[LEVEL, LEVEL, PICKUP]], self._sound & measured)
        else:
            self.gains.follow(self.signature, self._sound & measured)
        return signal, self._sound

    def _all_noisy(self) -> bool:
        baseline = self._baseline
        return middle((self.signature[OWN] - baseline.mean[OWN])[self._sound & baseline.known]) > self._artefact

    def _compare(self, levels: Array) -> Array:
        """Add the verdicts that take the other channels to see, and return which channels are sound."""
        verdicts, baseline = self.inspector.verdicts, self._baseline
        if baseline.shares_a_signal:  # a burst in what all share is no fault, for the reference takes it out
            verdicts[(verdicts == NOISY) & (levels - baseline.mean[LEVEL] < 2 * self._artefact)] = GOOD
        sound = (verdicts == GOOD) & self.inspector.watched
        if np.count_nonzero(sound) < _FEWEST_TO_COMPARE:
            return sound
        usual = np.where(baseline.known, baseline.mean[LEVEL], middle(baseline.mean[LEVEL][baseline.known]))
        apart = levels + self.gains.logs - usual
        apart -= middle(apart[sound])
        verdicts[sound & (apart > self._above)] = NOISY
        verdicts[sound & (apart < -self._below)] = FAINT
        return sound & (verdicts == GOOD)


@kernel
def _referenced(changes: Array, scales: Array, members: Array, weight: float, last: Array, signature: Array) -> Array:
    """Scale the changes, take `weight` times the members' sum from each, and add them up from `last`, which moves on.

    Also set each channel's own level and pickup, from a regression on the members other than itself.
    """
    count, channels = changes.shape
    signal = np.empty((count, channels))
    squares, products, total_squares = np.zeros(channels), np.zeros(channels), 0.0
    for n in range(count):
        row, total = signal[n], 0.0
        for c in range(channels):
            row[c] = changes[n, c] * scales[c]
            total += row[c] * members[c]
        total_squares += total * total
        for c in range(channels):
            squares[c] += row[c] * row[c]
            products[c] += row[c] * total
            last[c] += row[c] - weight * total
            row[c] = last[c]
    size = members.sum()
    for c in range(channels):
        product = products[c] - members[c] * squares[c]
        others = total_squares - members[c] * (2 * products[c] - squares[c])
        slope = product / others if size > members[c] and others > 0 else 0.0
        signature[OWN, c] = 0.5 * math.log(max(squares[c] - slope * product, 1e-60) / count)
        signature[PICKUP, c] = slope * (size - members[c]) / (size * weight) if slope else 0.0
    return signal
