"""The causal Morlet filter bank: one tick of samples in, one frame (bands x channels) out."""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import kernel
from bci_rt.settings import FeatureSettings

_SIGMAS = 3  # at which a wavelet is cut
_LANES = 32  # loops are padded to a multiple of this, so that none ends in a slow scalar tail
_GROUP = 4  # taps applied per pass over a tick
_MOST_TAPS_PER_SECOND = 4e9  # about half of one core


def wavelet(frequency: float, rate: float, cycles: float) -> Array:
    """Return a complex Morlet wavelet, cut at three sigma, with zero mean and gain 1 for a sine."""
    sigma = _sigma(frequency, cycles)
    half = int(_SIGMAS * sigma * rate)
    time = np.arange(-half, half + 1) / rate
    envelope, carrier = np.exp(-0.5 * (time / sigma) ** 2), np.exp(2j * math.pi * frequency * time)
    taps = envelope * (carrier - np.average(carrier.real, weights=envelope))
    return taps * 2 / abs(np.vdot(carrier, taps))


def overload(settings: FeatureSettings, rate: float, channels: int) -> str | None:
    """Return a notice if a model's filters are too much work to run live."""
    rate /= settings.factor
    taps = sum(2 * _SIGMAS * _sigma(band, settings.cycles) * rate for band in settings.bands_hz or ())
    if taps * channels * rate <= _MOST_TAPS_PER_SECOND:
        return None
    return (
        f"the model filters {channels} channels at {rate:g} Hz, which may be too slow to run live: "
        "calibrate a new one with features.decimation unset, and if need be with fewer channels or bands"
    )


def _sigma(frequency: float, cycles: float) -> float:
    return cycles / (2 * math.pi * frequency)


class FilterBank:
    """Filter, take the magnitude, average over the tick, compress.

    The filters run in float32, on the signal less its first sample. The wavelets ignore a constant, and
    without it an amplifier's offset costs no precision.
    """

    def __init__(self, settings: FeatureSettings, rate: float, channels: int) -> None:
        settings = settings.resolved(rate, channels)
        rate /= settings.factor
        wavelets = [wavelet(band, rate, settings.cycles) for band in settings.bands_hz or ()]
        # The real part is even and the imaginary part odd, so only the first half of each is kept.
        self._delays = np.array([len(taps) // 2 for taps in wavelets])
        self._taps = np.zeros((len(wavelets), 2, self._delays.max() + _GROUP), np.float32)
        for table, taps, delay in zip(self._taps, wavelets, self._delays, strict=True):
            table[:, : delay + 1] = taps[: delay + 1].real, taps[: delay + 1].imag
            table[:, delay] /= 2
        per_tick = rate * settings.step_ms / 1000
        self._past = 2 * int(self._delays.max()) + _GROUP
        self._length = self._past + math.ceil(per_tick) + _GROUP + _LANES  # of the history, in samples
        self._sqrt, self._shortest_tick = settings.compression == "sqrt", math.floor(per_tick)
        self._bands, self._channels = np.arange(len(wavelets)), np.arange(channels)
        self.restart()

    def restart(self) -> None:
        """Forget the past."""
        self._history = _aligned(np.zeros((self._length, len(self._channels))))
        self._origin = np.full(len(self._channels), np.nan)

    def settling_ticks(self, memory: int = 0) -> int:
        """Return how many frames show the filters filling, behind another filter that remembers `memory` samples."""
        return math.ceil((2 * int(self._delays.max()) + memory) / self._shortest_tick)

    def select(self, wanted: Array) -> bool:
        """Compute only the bands and channels in `wanted`, a mask of both.

        Return whether the frames from here on can join those so far, which they can if work is only dropped.
        """
        new_bands, new_channels = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
        kept = np.isin(self._channels, new_channels)
        joins = kept.sum() == len(new_channels) and np.isin(new_bands, self._bands).all()
        self._bands, self._channels = new_bands, new_channels
        if joins:
            self._history, self._origin = _aligned(self._history[:, kept]), self._origin[kept]
        else:
            self.restart()
        return bool(joins)

    def frame(self, signal: Array) -> Array:
        """Return the frame of one tick (n, channels). Entries that are not selected are zero."""
        _append(signal, self._channels, self._origin, self._history[self._past :])
        frame = np.zeros((len(self._delays), signal.shape[1]), np.float32)
        filters = _Filters(self._bands, self._taps, self._delays, self._sqrt)
        _fill(frame, filters, self._channels, self._history, self._past, len(signal))
        return frame


def _aligned(values: Array) -> Array:
    """Return a float32 copy that starts on a cache line. Loads that straddle two slow the filter by a third."""
    room = np.empty(values.size + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    copy = room[start : start + values.size].reshape(values.shape)
    copy[:] = values
    return copy


class _Filters(NamedTuple):
    bands: Array  # those to compute
    taps: Array
    delays: Array
    sqrt: bool


@kernel
def _append(signal: Array, channels: Array, origin: Array, room: Array) -> None:
    for n in range(len(signal)):
        for column in range(len(channels)):
            value = signal[n, channels[column]]
            if math.isnan(origin[column]):
                origin[column] = value
            room[n, column] = value - origin[column]


@kernel
def _fill(frame: Array, filters: _Filters, channels: Array, history: Array, past: int, count: int) -> None:
    """Filter the `count` samples that follow the `past` ones in `history`, and then shift them into the past."""
    bands, taps, delays, sqrt = filters
    signal, width = history.reshape(-1), len(channels)
    padded = -(-count * width // _LANES) * _LANES
    both = np.empty((2, padded), np.float32)
    real, imag = both[0], both[1]
    for band in bands:
        _convolve(signal, past * width, width, taps[band], delays[band], real, imag)
        for i in range(len(real)):
            real[i] = np.sqrt(real[i] * real[i] + imag[i] * imag[i])
        rows = count
        while rows > 1:  # add the later half of the samples to the earlier, until one row is left
            half = rows // 2
            rows -= half
            second = real[rows * width :]
            for i in range(half * width):
                real[i] += second[i]
        for column in range(width):
            frame[band, channels[column]] = math.sqrt(real[column] / count) if sqrt else real[column] / count
    later = signal[count * width :]
    for i in range(past * width):
        signal[i] = later[i]


@kernel
def _convolve(signal: Array, start: int, width: int, taps: Array, delay: int, real: Array, imag: Array) -> None:
    """Filter `signal[start:]` into real and imag, pairing each tap with its mirror image.

    A sample's `width` channels lie side by side, so one long loop serves them all, however few they are.
    """
    for i in range(len(real)):
        real[i] = imag[i] = 0
    for tap in range(0, delay + 1, _GROUP):
        new, old = start - tap * width, start - (2 * delay - tap) * width
        a0, a1, a2, a3 = (signal[new:], signal[new - width :], signal[new - 2 * width :], signal[new - 3 * width :])
        b0, b1, b2, b3 = (signal[old:], signal[old + width :], signal[old + 2 * width :], signal[old + 3 * width :])
        r0, r1, r2, r3 = taps[0, tap], taps[0, tap + 1], taps[0, tap + 2], taps[0, tap + 3]
        i0, i1, i2, i3 = taps[1, tap], taps[1, tap + 1], taps[1, tap + 2], taps[1, tap + 3]
        for i in range(len(real)):
            real[i] += r0 * (a0[i] + b0[i]) + r1 * (a1[i] + b1[i]) + r2 * (a2[i] + b2[i]) + r3 * (a3[i] + b3[i])
            imag[i] += i0 * (a0[i] - b0[i]) + i1 * (a1[i] - b1[i]) + i2 * (a2[i] - b2[i]) + i3 * (a3[i] - b3[i])
