"""Simulated faults of the electrodes, the amplifier and the radio link."""

from collections.abc import Sequence

import numpy as np

from bci_rt.arrays import Array
from bci_rt.settings import SimulationSettings

PACKET_SECONDS = 0.02
_FLOOR_UV, _HUM_UV, _PULSE_UV, _SPIKE_UV = 2, 100, 500, 3000
_LINE_HZ, _STIMULATION_HZ = 50, 130
_FADE_SECONDS = 15  # to 1 / e
_NOISIER = 5  # times the usual level


class Faults:
    """Adds faults to a signal that is passed through it in order. Samples that are lost become NaN."""

    def __init__(
        self, settings: SimulationSettings, rate: float, ranking: Array, implants: Sequence[slice] = (slice(None),)
    ) -> None:
        """`ranking` has every channel, in the order in which they fail. Each of the `implants` has its own radio."""
        self._settings = settings
        self._rate = rate
        self._failing = ranking[: settings.failing_electrodes]
        self._random, *radios = np.random.default_rng([settings.seed, 3]).spawn(1 + len(implants))
        self._radios = [_Radio(columns, random) for columns, random in zip(implants, radios, strict=True)]
        self._gains = settings.gain * (1 + settings.gain_spread * self._random.normal(size=len(ranking))).clip(0.1)
        self._hum = settings.hum_uv * self._random.uniform(0.5, 1.5, len(ranking))
        self._any_fault = (self._gains != 1).any() or self._hum.any() or len(self._failing) or settings.packet_loss
        self._level = np.zeros(len(ranking))  # recent RMS of the good signal's change from sample to sample
        self._sample_count = 0

    def __call__(self, signal: Array) -> Array:
        if not self._any_fault or not len(signal):
            return signal
        index = self._sample_count + np.arange(len(signal))
        self._sample_count += len(signal)
        since = index / self._rate - self._settings.faults_seconds  # since the faults began
        if len(signal) > 1:
            level = np.sqrt(np.mean(np.diff(signal, axis=0) ** 2, axis=0))
            self._level += (level - self._level) * min(1, len(signal) / min(self._sample_count, 10 * self._rate))
        if since[-1] < 0:
            return signal
        faulty = signal * self._gains + np.outer(np.sin(2 * np.pi * _LINE_HZ * since), self._hum)
        faulty[:, self._failing] = self._failed(faulty[:, self._failing], since[:, None])
        if self._settings.packet_loss:
            packets = index // round(PACKET_SECONDS * self._rate)
            for radio in self._radios:
                faulty[radio.lost(packets, self._settings.packet_loss), radio.channels] = np.nan
        return np.where(since[:, None] < 0, signal, faulty)

    def _failed(self, signal: Array, since: Array) -> Array:
        noise = self._random.normal(size=signal.shape)

        def pulses(hertz: float) -> Array:
            return since * hertz % 1 < hertz / self._rate

        match self._settings.failure:
            case "floor":
                return _FLOOR_UV * noise
            case "fading":
                return signal * np.exp(-since.clip(0) / _FADE_SECONDS) + _FLOOR_UV * noise
            case "halved":
                return signal / 2
            case "noisy":
                return signal + np.sqrt((_NOISIER**2 - 1) / 2) * self._level[self._failing] * noise
            case "hum":
                return signal + _HUM_UV * np.sin(2 * np.pi * _LINE_HZ * since)
            case "stimulation":
                return signal + _PULSE_UV * pulses(_STIMULATION_HZ)
            case "spikes":
                return signal + _SPIKE_UV * pulses(1)


class _Radio:
    def __init__(self, channels: slice, random: np.random.Generator) -> None:
        self.channels, self._random = channels, random
        self._packet, self._packet_lost = -1, False

    def lost(self, packets: Array, share: float) -> Array:
        """Return which samples are lost, given the packet of each."""
        lost = np.zeros(len(packets), bool)
        for packet in np.unique(packets).tolist():
            if packet != self._packet:
                self._packet, self._packet_lost = packet, self._random.random() < share
            lost[packets == packet] = self._packet_lost
        return lost
