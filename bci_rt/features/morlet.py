"""The causal Morlet filter bank: one tick of samples in, one frame (bands x channels) out."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.notch import Notch
from bci_rt.jit import kernel
from bci_rt.settings import FeatureSettings

_LANES = 16  # a tick is padded to a multiple of this many samples, so that no loop has a scalar tail
_GROUP = 4  # taps applied per pass over a tick


def wavelet(frequency: float, rate: float, cycles: float) -> Array:
    """Return a complex Morlet wavelet, cut at three sigma, with zero mean and gain 1 for a sine."""
    sigma = cycles / (2 * math.pi * frequency)
    half = int(3 * sigma * rate)
    time = np.arange(-half, half + 1) / rate
    envelope, carrier = np.exp(-0.5 * (time / sigma) ** 2), np.exp(2j * math.pi * frequency * time)
    taps = envelope * (carrier - np.average(carrier.real, weights=envelope))
    return taps * 2 / abs(np.vdot(carrier, taps))


class FilterBank:
    """Reference, filter, take the magnitude, average over the tick, compress.

    `wanted` (bands x channels) says which entries of a frame to compute; the others are zero. `live` says
    which channels enter the average reference. Samples in either must be finite.
    """

    def __init__(self, settings: FeatureSettings, rate: float, channels: int) -> None:
        settings = settings.resolved(rate, channels)
        wavelets = [wavelet(band, rate, settings.cycles) for band in settings.bands_hz or ()]
        # The real part is even and the imaginary part odd, so the first half of each says it all.
        self._delays = np.array([len(taps) // 2 for taps in wavelets])
        self._taps = np.zeros((len(wavelets), 2, self._delays.max() + _GROUP))
        for table, taps, delay in zip(self._taps, wavelets, self._delays, strict=True):
            table[:, : delay + 1] = taps[: delay + 1].real, taps[: delay + 1].imag
            table[:, delay] /= 2
        self._past = 2 * int(self._delays.max()) + _GROUP
        per_tick = rate * settings.step_ms / 1000
        self._history = np.zeros((channels, self._past + math.ceil(per_tick) + _LANES + _GROUP))
        self._average, self._sqrt = settings.reference == "average", settings.compression == "sqrt"
        self._notch = Notch(settings.notch_hz, rate) if settings.notch_hz else None
        memory = 2 * int(self._delays.max()) + (self._notch.memory if self._notch else 0)
        self.settling_ticks = math.ceil(memory / math.floor(per_tick))
        self.live = np.ones(channels, bool)
        self.wanted = np.ones((len(wavelets), channels), bool)

    def restart(self) -> None:
        """Forget the past. The next `settling_ticks` frames show the filters filling, not the signal."""
        self._history[:] = 0
        if self._notch:
            self._notch.restart()

    def frame(self, samples: Array) -> Array:
        """Return the frame of one tick's samples (n, channels; float64)."""
        if self._notch:
            samples = self._notch.apply(samples)
        return _frame(
            samples, self._history, self._past, self._taps, self._delays,
            self.live, self.wanted, self._average, self._sqrt,
        )  # fmt: skip


@kernel
def _frame(
    samples: Array,
    history: Array,
    past: int,
    taps: Array,
    delays: Array,
    live: Array,
    wanted: Array,
    average: bool,
    sqrt: bool,
) -> Array:
    count, channels = samples.shape
    reference = np.zeros(count)
    if average:
        members = max(1, live.sum())
        for n in range(count):
            total = 0.0
            for channel in range(channels):
                total += samples[n, channel] if live[channel] else 0.0
            reference[n] = total / members
    frame = np.zeros(wanted.shape, np.float32)
    real, imag = np.empty(-(-count // _LANES) * _LANES), np.empty(-(-count // _LANES) * _LANES)
    for channel in range(channels):
        if not wanted[:, channel].any():
            continue
        signal = history[channel]
        for n in range(count):
            signal[past + n] = samples[n, channel] - reference[n]
        for band in range(len(delays)):
            if wanted[band, channel]:
                _convolve(signal, past, taps[band], delays[band], real, imag)
                total = 0.0
                for n in range(count):
                    total += math.sqrt(real[n] * real[n] + imag[n] * imag[n])
                frame[band, channel] = math.sqrt(total / count) if sqrt else total / count
        for n in range(past):
            signal[n] = signal[n + count]
    return frame


@kernel
def _convolve(signal: Array, start: int, taps: Array, delay: int, real: Array, imag: Array) -> None:
    """Filter `signal[start:]` into real and imag, pairing each tap with its mirror image."""
    real[:], imag[:] = 0.0, 0.0
    for tap in range(0, delay + 1, _GROUP):
        new, old = signal[start - tap - 3 :], signal[start - 2 * delay + tap :]
        r0, r1, r2, r3 = taps[0, tap], taps[0, tap + 1], taps[0, tap + 2], taps[0, tap + 3]
        i0, i1, i2, i3 = taps[1, tap], taps[1, tap + 1], taps[1, tap + 2], taps[1, tap + 3]
        for n in range(len(real)):
            a0, a1, a2, a3 = new[n + 3], new[n + 2], new[n + 1], new[n]
            b0, b1, b2, b3 = old[n], old[n + 1], old[n + 2], old[n + 3]
            real[n] += r0 * (a0 + b0) + r1 * (a1 + b1) + r2 * (a2 + b2) + r3 * (a3 + b3)
            imag[n] += i0 * (a0 - b0) + i1 * (a1 - b1) + i2 * (a2 - b2) + i3 * (a3 - b3)
