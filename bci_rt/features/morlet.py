"""The causal Morlet filter bank: one tick of samples in, one frame (bands x channels) out."""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import Pinned, kernel, pin
from bci_rt.settings import FeatureSettings

_SIGMAS = 3  # at which a wavelet is cut
_TILE = 16  # channels that are filtered together. One sample of them is a cache line, and all fit the fastest cache
_GROUP = 4  # taps applied per pass over a tick
_UNROLLED = 4  # loops are padded to a multiple of so many samples, so that none ends in a slow scalar tail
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
        self._longest_tick = -(-math.ceil(per_tick) // _UNROLLED) * _UNROLLED
        self._sqrt, self._shortest_tick = settings.compression == "sqrt", math.floor(per_tick)
        self._bands, self._channels = np.arange(len(wavelets)), np.arange(channels)
        self.restart()

    def restart(self) -> None:
        """Forget the past."""
        self._begin(np.zeros((self._past, len(self._channels))), np.full(len(self._channels), np.nan))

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
            past = self._history[:, : self._past].transpose(1, 0, 2).reshape(self._past, -1)
            self._begin(past[:, np.flatnonzero(kept)], self._origin[kept])
        else:
            self.restart()
        return bool(joins)

    def frame(self, signal: Array) -> Array:
        """Return the frame of one tick (n, channels). Entries that are not selected are zero."""
        return _frame(self._state, signal)

    def _begin(self, past: Array, origin: Array) -> None:
        """Go on from these samples (n, selected channels)."""
        tiles = math.ceil(len(origin) / _TILE)
        padded = np.pad(past, [(0, self._longest_tick + _GROUP), (0, tiles * _TILE - len(origin))])
        self._history, self._origin = _aligned(padded.reshape(len(padded), tiles, _TILE).transpose(1, 0, 2)), origin
        real, imag = _aligned(np.zeros((2, self._longest_tick * _TILE)))
        filters = self._bands, self._taps, self._delays, self._sqrt
        self._state = pin(_State(*filters, self._channels, origin, self._history, self._past, real, imag))


def _aligned(values: Array) -> Array:
    """Return a float32 copy that starts on a cache line. Loads that straddle two slow the filter by a third."""
    room = np.empty(values.size + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    copy = room[start : start + values.size].reshape(values.shape)
    copy[:] = values
    return copy


class _State(NamedTuple):
    bands: Array  # those to compute
    taps: Array
    delays: Array
    sqrt: bool
    channels: Array  # those to compute
    origin: Array  # the first sample of each
    history: Array  # (tiles, samples, `_TILE`): the `past` samples, and room for a tick
    past: int
    real: Array  # room for one band of one tile
    imag: Array


@kernel
def _frame(state: Pinned[_State], signal: Array) -> Array:
    """Filter a tick's signal, and then shift it into the past."""
    bands, taps, delays, sqrt, all_channels, origin, history, past, real, imag = state.value
    count, frame = len(signal), np.zeros((len(delays), signal.shape[1]), np.float32)
    for tile in range(len(history)):
        channels, samples = all_channels[tile * _TILE : (tile + 1) * _TILE], history[tile].reshape(-1)
        _append(signal, channels, origin[tile * _TILE :], history[tile, past:])
        for band in bands:
            _convolve(samples, past * _TILE, taps[band], delays[band], real, imag)
            _add_up_magnitudes(real, imag, count)
            for column, channel in enumerate(channels):
                frame[band, channel] = math.sqrt(real[column] / count) if sqrt else real[column] / count
        later = samples[count * _TILE :]
        for i in range(past * _TILE):
            samples[i] = later[i]
    return frame


@kernel
def _append(signal: Array, channels: Array, origin: Array, room: Array) -> None:
    for column, channel in enumerate(channels):
        if math.isnan(origin[column]):
            origin[column] = signal[0, channel]
    for n in range(len(signal)):
        for column, channel in enumerate(channels):
            room[n, column] = signal[n, np.uint32(channel)] - origin[column]  # unsigned: no check for a negative index


@kernel
def _convolve(signal: Array, start: int, taps: Array, delay: int, real: Array, imag: Array) -> None:
    """Filter a tile's `signal[start:]` into real and imag, pairing each tap with its mirror image.

    A sample's channels lie side by side, so one long loop serves them all.
    """
    for i in range(len(real)):
        real[i] = imag[i] = 0
    for tap in range(0, delay + 1, _GROUP):
        new, old = signal[start - (tap + 3) * _TILE :], signal[start - (2 * delay - tap) * _TILE :]
        r0, r1, r2, r3 = taps[0, tap], taps[0, tap + 1], taps[0, tap + 2], taps[0, tap + 3]
        i0, i1, i2, i3 = taps[1, tap], taps[1, tap + 1], taps[1, tap + 2], taps[1, tap + 3]
        for i in range(len(real)):
            a0, b0 = new[i + 3 * _TILE], old[i]
            a1, b1 = new[i + 2 * _TILE], old[i + _TILE]
            a2, b2 = new[i + _TILE], old[i + 2 * _TILE]
            a3, b3 = new[i], old[i + 3 * _TILE]
            real[i] += r0 * (a0 + b0) + r1 * (a1 + b1) + r2 * (a2 + b2) + r3 * (a3 + b3)
            imag[i] += i0 * (a0 - b0) + i1 * (a1 - b1) + i2 * (a2 - b2) + i3 * (a3 - b3)


@kernel
def _add_up_magnitudes(real: Array, imag: Array, count: int) -> None:
    """Leave each channel's sum over `count` samples at the start of `real`."""
    for i in range(len(real)):
        real[i] = np.sqrt(real[i] * real[i] + imag[i] * imag[i])
    while count > 1:  # add the later half of the samples to the earlier, until one is left
        half = count // 2
        count -= half
        second = real[count * _TILE :]
        for i in range(half * _TILE):
            real[i] += second[i]
