"""The simulated user's cortex: raw ECoG that follows what the user is trying to do."""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bci_rt.arrays import Array
from bci_rt.model.values import Label
from bci_rt.settings import Settings
from bci_rt.simulation.background import BETA_HZ, GAMMA_HZ, Background, band
from bci_rt.simulation.faults import Faults
from bci_rt.task.trial import reach
from bci_rt.threads import one_ahead

REACTION_SECONDS = 0.2
_POOL, _PER_LIMB = 3 / 8, 3 / 16  # shares of the electrodes: all that are tuned, and those of one limb
_EFFORT_GAMMA, _EFFORT_BETA = 0.5, -0.8  # log gain of a limb's electrodes while it is in use, at tuning 1
_DRIFT_SECONDS = 300
_ARTEFACT_UV, _ARTEFACT_SECONDS = 3000, 0.3


class Brain:
    """Scales each tuned electrode's own high gamma by the intended direction, and its beta by effort.

    Limbs draw their electrodes from one pool, so their tuning overlaps.
    """

    def __init__(self, settings: Settings, live: bool = False) -> None:
        """A `live` one makes its background ahead of time. With many channels, making it would stall the stream."""
        self._settings = settings.simulation
        self._limbs = settings.task.limbs
        noise, self._random = np.random.default_rng([self._settings.seed, 0]).spawn(2)
        background = Background(settings, noise)
        self.rate, self.channels = background.rate, background.channels
        self.implants = background.implants
        self._segments = one_ahead(_with_bands(background)) if live else _with_bands(background)
        self._parts = np.zeros((3, 0, len(self.channels)))  # the signal, and its local gamma and beta
        self._seen: deque[tuple[int, Label | None]] = deque([(0, None)])  # labels, each with its first sample
        self._sample_count = 0
        self.tune()
        self._day, self._band_gains = 0, np.zeros((2, len(self.channels)))  # the logs, for gamma and beta
        while self._day < self._settings.day:
            self.next_day()
        tuned_first = dict.fromkeys([*np.concatenate(list(self.electrodes.values())), *range(len(self.channels))])
        self.ranking = np.array(list(tuned_first))
        self.faults = Faults(self._settings, self.rate, self.ranking, list(self.implants.values()))

    def next_day(self) -> None:
        """Give each electrode another band power, and turn and shift the preferred directions."""
        self._day += 1
        settings, random = self._settings, np.random.default_rng([self._settings.seed, 5, self._day])
        self._band_gains = random.normal(0, settings.band_power_spread, self._band_gains.shape)
        kept, angle = settings.tuning_correlation, np.radians(settings.turn_degrees)
        for limb, old in self._preferred.items():
            directions = kept * old + np.sqrt((1 - kept**2) / old.shape[1]) * random.normal(size=old.shape)
            if old.shape[1] > 1:  # in the plane of the first two axes
                turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
                directions[:, :2] = directions[:, :2] @ turn
            self._preferred[limb] = directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def observe(self, label: Label | None) -> None:
        """Show the user a new label. The signal follows it after the reaction time."""
        if label != self._seen[-1][1]:
            self._seen.append((self._sample_count + round(REACTION_SECONDS * self.rate), label))

    def samples(self, count: int) -> Array:
        """Return the next samples (count, channels), in µV, with NaN for those that the radio loses."""
        while self._parts.shape[1] < count:
            self._extend()
        signal, gamma, beta = self._parts[:, :count].copy()
        self._parts = self._parts[:, count:]
        starts = [max(0, first - self._sample_count) for first, _ in self._seen]
        for (_, label), (start, stop) in zip(self._seen, pairwise([*starts, count]), strict=True):
            if start < min(stop, count):
                gamma_gain, beta_gain = np.expm1(self._settings.tuning * self._log_gains(label) + self._band_gains)
                signal[start:stop] += gamma_gain * gamma[start:stop] + beta_gain * beta[start:stop]
        while len(self._seen) > 1 and self._seen[1][0] <= self._sample_count + count:
            self._seen.popleft()
        retune = self._settings.retune_seconds
        if retune and self._sample_count < retune * self.rate <= self._sample_count + count:
            self.tune()
        self._sample_count += count
        return self.faults(signal)

    def tune(self) -> None:
        """Choose each limb's electrodes, and their preferred directions."""
        channels, random = len(self.channels), self._random
        pool = random.permutation(channels)[: max(3, round(_POOL * channels))]
        self.electrodes = {
            limb: random.permutation(pool)[: max(3, round(_PER_LIMB * channels))] for limb in self._limbs
        }
        self._preferred, self._drift = {}, {}
        for limb, size in self._limbs.items():
            directions = random.normal(size=(len(self.electrodes[limb]), size))
            self._preferred[limb] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
            self._drift[limb] = np.zeros_like(directions)

    def _log_gains(self, label: Label | None) -> Array:
        gains = np.zeros((2, len(self.channels)))
        if label is not None and label.state in self._limbs:
            limb, to_target = label.state, np.array(label.target)
            intent = to_target / max(np.linalg.norm(to_target), reach(len(to_target)) / 2)  # weaker near the target
            gains[0, self.electrodes[limb]] = (
                self._preferred[limb] + self._drift[limb]
            ) @ intent + self._settings.effort * _EFFORT_GAMMA
            gains[1, self.electrodes[limb]] = self._settings.effort * _EFFORT_BETA
        return gains

    def _extend(self) -> None:
        parts, random = next(self._segments), self._random
        seconds = parts.shape[1] / self.rate
        if random.random() < self._settings.artefacts_per_minute * seconds / 60:
            start = random.integers(parts.shape[1])
            affected = random.random(len(self.channels)) < 0.25
            burst = parts[0, start : start + round(_ARTEFACT_SECONDS * self.rate)]
            burst += _ARTEFACT_UV * affected * random.normal(size=burst.shape)
        self._parts = np.concatenate([self._parts, parts], axis=1)
        kept = np.exp(-seconds / _DRIFT_SECONDS)
        for limb, drift in self._drift.items():
            wander = self._settings.drift * np.sqrt(1 - kept**2) * random.normal(size=drift.shape)
            self._drift[limb] = kept * drift + wander


def _with_bands(background: Background) -> Iterator[Array]:
    """Yield each segment's signal, and its local gamma and beta."""
    for signal, local in background.segments:
        yield np.array([signal, band(local, background.rate, GAMMA_HZ), band(local, background.rate, BETA_HZ)])
