"""From raw samples to a referenced signal with the calibration's gains, and a verdict on each channel."""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import COMMON_MODE_GAIN, LEVEL, OWN_LEVEL, Baseline, upper_median
from bci_rt.features.decimation import DELAY, Decimator
from bci_rt.features.gains import Gains, GainsState, follow_gains
from bci_rt.features.gaps import Bridge
from bci_rt.features.guard_rules import CURRENT_RULES, GuardRules
from bci_rt.features.notch import Notch
from bci_rt.features.quality import FAINT, GOOD, NOISY, Inspector, InspectorState, inspect
from bci_rt.jit import Pinned, kernel, pin
from bci_rt.settings import FeatureSettings

_STRAY, _STRAY_SCATTERS = math.log(3), 6  # how far a level may stray from the others; the larger limit applies
_STRAY_UNCALIBRATED = math.log(4)
_FEWEST_TO_COMPARE = 5
_NO_SAMPLES = np.zeros((0, 0), np.float32)


class _Expected(NamedTuple):
    """What follows from a baseline, for each channel."""

    level: Array
    own_level: Array
    above: Array  # how far its level may stray from those of the other channels
    below: Array
    common_mode_gain: Array  # over the mean of those that may be in the reference; 0 for the others
    known: Array
    artefact: float  # the log of `safety.artefact_ratio`; infinite if there is no common mode


class _State(NamedTuple):
    inspector: InspectorState
    gains: GainsState
    expected: _Expected
    good: Array
    last: Array  # the newest sample of the conditioned signal


class Conditioner:
    """Works on the changes from sample to sample, and adds them up again at the end.

    So a gain can be corrected, or a channel can leave the reference, without a step that would ring in the filters.
    """

    def __init__(
        self,
        features: FeatureSettings,
        rate: float,
        channels: int,
        artefact_ratio: float,
        rules: GuardRules = CURRENT_RULES,
    ) -> None:
        self.bridge, self.gains = Bridge(rate, channels, features.factor), Gains(channels, rules)
        self._decimator = Decimator(features.factor, channels) if features.factor > 1 else None
        self.inspector = Inspector(rate, channels, artefact_ratio, rules)
        self._artefact = math.log(artefact_ratio)
        self._notch = Notch(features.notch_hz, rate / features.factor) if features.notch_hz else None
        self._average = features.reference == "average"
        self._signal = np.zeros(channels)  # its newest sample
        self.good = np.ones(channels, bool)  # which channels were fit to use in the last tick
        self.faults = 0  # how many of the watched ones were not
        self.settling = False  # whether all gains have just changed at once, and are being measured again
        self.memory = self._notch.memory if self._notch else 0  # samples, after any decimation
        self.memory += 2 * DELAY if self._decimator else 0
        self.channel_stats = np.zeros((3, channels))  # of the last tick, with the gains taken out

    def expect(self, baseline: Baseline) -> None:
        known, levels = baseline.known.copy(), baseline.mean[LEVEL].copy()
        self.gains.expect(baseline)
        self.inspector.expect(np.exp(levels) * known, baseline.wander[LEVEL])
        measured = np.maximum(_STRAY, _STRAY_SCATTERS * baseline.scatter[LEVEL])
        limits = np.where(known & baseline.complete, measured, _STRAY_UNCALIBRATED)
        # A channel that the calibration never saw stays out of the reference, since it would change all the others.
        in_reference = known | ~known.any()
        gains = baseline.mean[COMMON_MODE_GAIN].clip(0.01) if baseline.shares_a_signal else np.ones(len(known))
        expected = _Expected(
            level=np.where(known, levels, upper_median(levels, known)),
            own_level=baseline.mean[OWN_LEVEL].copy(),
            above=np.where(self._average, limits, np.inf),  # with no reference, a loud channel harms no other
            below=np.where(known, limits, np.inf),  # a channel that was always faint does no harm
            common_mode_gain=gains / gains[in_reference].mean() * (in_reference & self._average),
            known=known,
            artefact=self._artefact if baseline.shares_a_signal else math.inf,
        )
        self._state = pin(_State(self.inspector.state, self.gains.state, expected, self.good, self._signal))

    def begin_run(self) -> None:
        """The next sample does not follow on from the last, and may come with other gains."""
        self.gains.shorten_memory()
        if self._decimator:
            self._decimator.restart()

    def restart(self) -> None:
        """Forget the signal so far. The decimator runs on, or the guards would be blind while it fills."""
        self.bridge.restart()
        if self._notch:
            self._notch.restart()

    def condition(self, samples: Array, suspect: Array) -> Array:
        """Return a tick's signal (n, channels), decimated. The `suspect` channels stay out of the reference."""
        bridge, lost_before = self.bridge, self.bridge.lost
        lost = bridge.find_lost(samples, self.inspector.watched)
        arrived, measured = _arrived(samples, lost) if bridge.lost > lost_before else (samples, True)
        decimated = _NO_SAMPLES
        if self._decimator:
            samples, lost = self._decimator.apply(samples, lost)
            decimated, enough = _arrived(samples, lost)
            measured = measured and enough
        changes = bridge.cross(samples, lost)
        if self.faults:  # their first change starts from a bad sample
            changes[0] *= self.good
        if measured:
            self.faults = _judge(self._state, arrived, decimated)
        if self._notch:
            changes = self._notch.apply(changes * self.good)
        signal, self.channel_stats, all_noisy, settling = _correct(self._state, changes, suspect, measured)
        if all_noisy:
            self.faults = int(self.inspector.watched.sum())
        if self.faults:
            bridge.forget(~self.good)
        if measured:
            self.settling = settling
        return signal


def _arrived(samples: Array, lost: Array) -> tuple[Array, bool]:
    """Return the samples that are not lost, and whether they are enough to judge the channels by."""
    arrived = samples[~lost] if np.count_nonzero(lost) else samples
    return arrived, 2 * len(arrived) > len(samples)


@kernel
def _judge(state: Pinned[_State], samples: Array, decimated: Array) -> int:
    """Judge each channel by itself, and then against the others. Return the count of faults."""
    inspector, _, expected, good, _ = state.value
    inspect(inspector, samples, decimated)
    return _compare(inspector.levels, inspector.watched, expected, inspector.verdicts, good)


@kernel
def _correct(state: Pinned[_State], changes: Array, suspect: Array, measured: bool) -> tuple[Array, Array, bool, bool]:
    """Return the signal, its channel stats, whether all channels are noisy, and whether the gains are settling."""
    inspector, gains, expected, good, last = state.value
    stats = np.empty((3, len(good)))
    signal = _referenced(changes, gains.log_gains, good, suspect, expected.common_mode_gain, last, stats)
    all_noisy = _all_noisy(stats, inspector.levels, gains.log_gains, good, expected)
    for c in range(len(good)):
        if all_noisy and good[c]:
            inspector.verdicts[c], good[c] = NOISY, False
    return signal, stats, all_noisy, measured and follow_gains(gains, stats, good)


@kernel
def _compare(levels: Array, watched: Array, expected: _Expected, verdicts: Array, good: Array) -> int:
    """Compare each channel's level with the others. Update `verdicts` and `good`, and return the count of faults."""
    changed, faults = np.empty(len(levels)), 0
    for c in range(len(levels)):
        changed[c] = math.log(max(levels[c], 1e-30)) - expected.level[c]
        if verdicts[c] == NOISY and changed[c] < 2 * expected.artefact < math.inf:
            verdicts[c] = GOOD  # a burst in the common mode is no fault, since the reference removes it
        good[c] = watched[c] and verdicts[c] == GOOD
    usual, enough = upper_median(changed, good), good.sum() >= _FEWEST_TO_COMPARE
    for c in range(len(levels)):
        if good[c] and enough and changed[c] - usual > expected.above[c]:
            verdicts[c], good[c] = NOISY, False
        if good[c] and enough and max(changed[c] - usual, 2 * changed[c]) < -expected.below[c]:
            verdicts[c], good[c] = FAINT, False  # it must have fallen itself, not only relative to loud channels
        faults += watched[c] and not good[c]
    return faults


@kernel
def _all_noisy(stats: Array, levels: Array, log_gains: Array, good: Array, expected: _Expected) -> bool:
    """Fill in the levels of `stats`. Return whether most channels have an artefact that the reference leaves in."""
    risen, judged = np.empty(len(levels)), np.empty_like(good)
    for c in range(len(levels)):
        stats[LEVEL, c] = math.log(max(levels[c], 1e-30)) - log_gains[c]
        risen[c] = stats[OWN_LEVEL, c] - expected.own_level[c]
        judged[c] = good[c] and expected.known[c]
    return upper_median(risen, judged) > expected.artefact


@kernel
def _referenced(
    changes: Array, log_gains: Array, good: Array, suspect: Array, common_mode_gains: Array, last: Array, stats: Array
) -> Array:
    """Take the gains and the reference out of the changes, and add them up from `last`, which is updated.

    Also set each channel's own level and common-mode gain in `stats`, by regression on the reference's other members.
    """
    count, channels = changes.shape
    scales, members, size, shared = np.empty(channels), np.empty(channels), 0.0, 0.0
    for c in range(channels):
        scales[c] = math.exp(-log_gains[c]) * good[c]
        members[c] = good[c] and not suspect[c] and common_mode_gains[c] > 0
        size += members[c]
        shared += members[c] * common_mode_gains[c]
    weight = 1 / shared if size else 0.0  # with fewer members, the reference still has all of the common mode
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
    for c in range(channels):
        product = products[c] - members[c] * squares[c]
        others = total_squares - members[c] * (2 * products[c] - squares[c])
        slope = product / others if size > members[c] and others > 0 else 0.0
        stats[OWN_LEVEL, c] = 0.5 * math.log(max(squares[c] - slope * product, 1e-60) / count)
        stats[COMMON_MODE_GAIN, c] = slope * (size - members[c]) / (size * weight) if slope else 0.0
    return signal
