"""Ongoing ECoG, synthetic or from a recording, in segments that follow on from each other."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import lfilter

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers import read_recording
from bci_rt.recordings.recording import Recording, numbered
from bci_rt.settings import Settings
from bci_rt.simulation.realistic import realistic_segments
from bci_rt.sources.channels import choose_layout, find

BETA_HZ, GAMMA_HZ = (13, 30), (60, 150)
_SEGMENT_SECONDS = 2
_CORNERS_HZ = np.array([1, 4, 16, 64])  # equal relaxations at these corners add up to a 1/f spectrum
_LOCAL_UV, _COMMON_UV, _LINE_UV, _SENSOR_UV = 40, 30, 20, 2
_LINE_HZ = 50


def band(signal: Array, rate: float, limits: tuple[float, float]) -> Array:
    """Return the part of a signal (n, channels) that lies in a band, with no change of phase."""
    spectrum = np.fft.rfft(signal, axis=0)
    frequencies = np.fft.rfftfreq(len(signal), 1 / rate)
    spectrum[(frequencies < limits[0]) | (frequencies > limits[1])] = 0
    return np.fft.irfft(spectrum, len(signal), axis=0)


def _shares(channels: int, names: Sequence[str]) -> dict[str, slice]:
    if len(names) > channels // 2:
        raise BadInput(
            f"{channels} simulated channels are too few for {len(names)} streams. Name fewer in source.name."
        )
    edges = np.linspace(0, channels, max(1, len(names)) + 1).round().astype(int).tolist()
    return dict(zip(names or [""], map(slice, edges, edges[1:]), strict=True))


def _side_by_side(settings: Settings, random: np.random.Generator) -> tuple[Iterator[tuple[Array, Array]], list[str]]:
    """Return the segments and labels of implants that each have a background, and so a common mode, of their own."""
    implants = []
    for columns in _shares(settings.simulation.channels, settings.source.several).values():
        simulation = settings.simulation.model_copy(update={"channels": columns.stop - columns.start})
        implants.append(Background(Settings().model_copy(update={"simulation": simulation}), random.spawn(1)[0]))

    def segments() -> Iterator[tuple[Array, Array]]:
        while True:
            signals, local_parts = zip(*(next(each.segments) for each in implants), strict=True)
            yield np.hstack(signals), np.hstack(local_parts)

    return segments(), [label for each in implants for label in each.channels]


class Background:
    """`segments` yields the signal, and the part of it that is local to each electrode and can be tuned.

    If source.name lists several streams, each is an implant with an equal share of the channels.
    """

    def __init__(self, settings: Settings, random: np.random.Generator) -> None:
        simulation = settings.simulation
        self.rate, self.channels = simulation.rate, numbered(simulation.channels)
        self.segments = self._plain(random)
        names = settings.source.several
        if simulation.background:
            recording = read_recording(simulation.background)
            layout = choose_layout(recording.details, recording.rate, Settings())
            self.rate, self.channels = recording.rate, list(layout.channels)
            self.segments = self._recorded(recording, find(self.channels, recording.channels, "background"))
        elif names:
            self.segments, self.channels = _side_by_side(settings, random)
        elif simulation.realism:
            self.segments = self._blended(simulation.realism, random)
        self._segment_samples = round(_SEGMENT_SECONDS * self.rate)
        self.implants = _shares(len(self.channels), names)  # the channels of each
        for name, columns in self.implants.items():
            self.channels[columns] = [f"{name}/{label}" if name else label for label in self.channels[columns]]

    def _plain(self, random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        count, channels = self._segment_samples, len(self.channels)
        poles = np.exp(-2 * np.pi * _CORNERS_HZ / self.rate)
        states = np.zeros((len(poles), 1, channels + 1))  # the last column is the common mode
        sizes = random.lognormal(0, 0.2, channels)
        common_mode_gain, line_gain = random.uniform(0.7, 1.3, (2, channels))
        for start in itertools.count(0, count):
            pink = np.zeros((count, channels + 1))
            for index, pole in enumerate(poles):
                gain = np.sqrt((1 - pole**2) / len(poles))
                white = random.standard_normal(pink.shape, np.float32)
                relaxed, states[index] = lfilter([gain], [1, -pole], white, axis=0, zi=states[index])
                pink += relaxed
            phase = 2 * np.pi * _LINE_HZ * np.arange(start, start + count)[:, None] / self.rate
            line = _LINE_UV * (np.sin(phase) + 0.2 * np.sin(3 * phase))
            local = _LOCAL_UV * sizes * pink[:, :-1]
            sensor = random.normal(0, _SENSOR_UV, (count, channels))
            yield local + _COMMON_UV * pink[:, -1:] * common_mode_gain + line * line_gain + sensor, local

    def _blended(self, realism: float, random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Take this share of the realistic signal's power, and the rest of the plain one's."""
        plain = self._plain(random)
        for signal in realistic_segments(self.rate, len(self.channels), self._segment_samples, random.spawn(1)[0]):
            local = signal - signal.mean(axis=1, keepdims=True)  # as for a recording
            if realism == 1:
                yield signal, local
            else:
                plain_signal, plain_local = next(plain)
                gain, plain_gain = np.sqrt(realism), np.sqrt(1 - realism)
                yield gain * signal + plain_gain * plain_signal, gain * local + plain_gain * plain_local

    def _recorded(self, recording: Recording, columns: list[int]) -> Iterator[tuple[Array, Array]]:
        """Play forwards, then backwards, and so on: unlike a loop, that leaves no jump."""
        starts = range(0, recording.length, self._segment_samples)
        for direction in itertools.cycle((1, -1)):
            for start in starts[::direction]:
                stop = min(start + self._segment_samples, recording.length)
                segment = recording.read(start, stop)[::direction, columns]
                yield segment, np.nan_to_num(segment - segment.mean(axis=1, keepdims=True))
