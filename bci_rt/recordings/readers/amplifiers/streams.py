"""An amplifier's streams, each at its own rate, as one recording: one is the signal, and the others can label it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array, require_memory
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.recordings.readers.common import Loaders, retimed_annotations, retimed_series
from bci_rt.recordings.recording import Annotation, Read, Recording, Series, in_microvolts
from bci_rt.sources.channels import Channel
from bci_rt.sources.kinds import is_brain
from bci_rt.text import canonical

_SERIES_RATE = 2000  # Hz. A faster stream is thinned to about this as a target, since that is held in memory
_BLOCK_VALUES = 1 << 20  # read at a time


class Segment(NamedTuple):
    """Samples without a pause."""

    start: float  # seconds, on the clock that all streams and events share
    length: int
    period: float | None = None  # between samples by that clock, if it is not the one that drives the converter


@dataclass(frozen=True)
class Stream:
    name: str
    rate: float
    channels: Sequence[Channel]
    segments: Sequence[Segment]
    read: Read  # in the channels' units, with the segments end to end

    @cached_property
    def bounds(self) -> Array:
        return np.cumsum([0, *(segment.length for segment in self.segments)])

    @property
    def length(self) -> int:
        return int(self.bounds[-1])

    @property
    def neural(self) -> bool:
        return any(channel.neural for channel in self.channels)

    @property
    def timing(self) -> tuple[float, list[tuple[float, int]]]:
        return self.rate, [(segment.start, segment.length) for segment in self.segments]

    @property
    def breaks(self) -> tuple[int, ...]:
        """The first samples of the segments that do not follow on from the one before."""
        firsts = self.bounds[1:-1]
        steps = self.times(firsts) - self.times(firsts - 1)
        return tuple(firsts[np.abs(steps * self.rate - 1) > 0.5].tolist())

    def times(self, samples: Array) -> Array:
        places = np.searchsorted(self.bounds[1:-1], samples, "right")
        starts = np.array([segment.start for segment in self.segments])
        periods = np.array([segment.period or 1 / self.rate for segment in self.segments])
        return starts[places] + (samples - self.bounds[places]) * periods[places]


def choose_signal(path: Path, streams: Sequence[Stream], asked: str | None) -> Stream:
    """Return the stream that is asked for, or else the only one that can be brain signal."""
    named = {stream.name: stream for stream in streams if stream.length}
    if not named:
        raise BadInput(f"{path} holds no samples. Check that it was written or copied to its end.")
    if asked is not None:
        fitting = [name for name in named if name == asked]
        fitting = fitting or [name for name in named if canonical(name) == canonical(asked)]
        if not fitting:
            raise BadInput(f"--signal: {path} has no stream {asked}. {suggestion(asked, named)}")
    else:
        possible = [name for name, stream in named.items() if stream.neural]
        fitting = [name for name in possible if is_brain(name)] or possible or list(named)
    if len(fitting) > 1:
        described = (f"{name} ({len(named[name].channels)} channels at {named[name].rate:g} Hz)" for name in fitting)
        raise BadInput(f"{path} has {len(fitting)} streams: {listing(described, 20)}. Choose one with --signal.")
    return named[fitting[0]]


def recording_of(
    path: Path,
    format: str,
    signal: Stream,
    streams: Sequence[Stream],
    events: Loaders | None = None,
    annotations: Sequence[Annotation] = (),
    notes: Sequence[str] = (),
) -> Recording:
    """Time starts at the signal's first sample. The other streams and their channels become labels, by their names."""
    breaks = signal.breaks
    origin, last = signal.times(np.array([0, signal.length - 1]))
    # Without pauses, a sample's time is its index over the rate. The shared clock may drift, so it is scaled to fit.
    pace = 1.0 if breaks or last <= origin else (signal.length - 1) / signal.rate / (last - origin)

    def clock(times: Array | float) -> Array:
        return (np.asarray(times) - origin) * pace

    others = [stream for stream in streams if stream.name != signal.name and stream.length]
    taken = Counter(channel.label for stream in (signal, *others) for channel in stream.channels)
    columns: dict[str, Read] = {}
    series = retimed_series(events or {}, clock)
    for stream in others:
        parts = {stream.name: slice(None)}
        for index, channel in enumerate(stream.channels):
            name = channel.label if taken[channel.label] == 1 else f"{stream.name}/{channel.label}"
            parts[name] = slice(index, index + 1)
        if stream.timing == signal.timing:
            columns |= {name: partial(_columns, stream, part) for name, part in parts.items()}
        else:
            series |= {name: partial(_series, stream, part, clock) for name, part in parts.items()}
    if candidates := [stream.name for stream in others if stream.neural]:
        notes = [*notes, f"The signal is {signal.name}. --signal can name another stream: {listing(candidates)}."]
    details, read = in_microvolts(signal.channels, signal.read)
    return Recording(
        path,
        format,
        signal.rate,
        details,
        signal.length,
        read,
        stamps=_stamps(signal, origin) if breaks else None,
        breaks=breaks,
        columns=columns,
        series=series,
        annotations=retimed_annotations(annotations, clock),
        streams=tuple(_described(stream) for stream in (signal, *others)) if others else (),
        notes=tuple(notes),
    )


def _stamps(stream: Stream, origin: float) -> Array:
    require_memory(8 * stream.length, f"The times of {stream.name}", "Choose a slower stream with --signal.")
    stamps = np.empty(stream.length)
    for start in range(0, stream.length, _BLOCK_VALUES):
        stop = min(start + _BLOCK_VALUES, stream.length)
        stamps[start:stop] = stream.times(np.arange(start, stop)) - origin
    return stamps


def _columns(stream: Stream, part: slice, start: int, stop: int) -> Array:
    _, read = in_microvolts(stream.channels, stream.read)
    return read(start, stop)[:, part]


def _series(stream: Stream, part: slice, clock: Callable[[Array], Array]) -> Series:
    stride = max(1, int(stream.rate // _SERIES_RATE))
    size = stride * max(1, _BLOCK_VALUES // (stride * len(stream.channels)))
    values = stream.length // stride * len(stream.channels[part])
    require_memory(16 * values, f"The stream {stream.name}", "Name only the channels that you need.")
    blocks = [
        _columns(stream, part, start, min(start + size, stream.length))[::stride].copy()
        for start in range(0, stream.length, size)
    ]
    labels = tuple(channel.label for channel in stream.channels[part]) if blocks[0].shape[1] > 1 else ()
    return Series(clock(stream.times(np.arange(0, stream.length, stride))), np.concatenate(blocks), labels=labels)


def _described(stream: Stream) -> dict[str, str | float]:
    kind = "signal" if stream.neural else "auxiliary"
    width = len(stream.channels)
    return {"name": stream.name, "type": kind, "channels": width, "rate": stream.rate, "samples": stream.length}
