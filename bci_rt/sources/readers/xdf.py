"""XDF, as LabRecorder writes it. All streams are brought onto the recorder's clock."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.sources.kinds import carries_codes, is_brain, may_be_source
from bci_rt.sources.readers.options import Options
from bci_rt.sources.readers.xdf_file import XdfFile, XdfStream, load_xdf
from bci_rt.sources.recording import Recording, Series, in_microvolts
from bci_rt.sources.timing import Continuity
from bci_rt.text import canonical

_JITTER_SECONDS = 0.1
_RATE_TOLERANCE = 0.02
_MOSTLY, _PULSE_SECONDS = 0.75, 0.1  # a code that is held for longer is a state, and so is the 0 after it


def read(path: Path, options: Options) -> Recording:
    file = load_xdf(path)
    streams = _by_name(file)
    name = _signal_name(path, streams, options.signal)
    signal, notes = streams[name], list(file.notes)
    if not (rate := signal.rate or options.rate):
        raise BadInput(f"The stream {name} in {path} declares no rate. Give it in Hz with --rate.")
    breaks = Continuity(options.rate or rate, _JITTER_SECONDS).breaks(signal.stamps)
    steps = np.delete(np.diff(signal.stamps), breaks - 1)
    if len(steps) > rate and abs(steps.mean() * rate - 1) > _RATE_TOLERANCE:
        notes.append(f"The stream {name} declares {rate:g} Hz, but its timestamps show {1 / steps.mean():.1f} Hz.")
    series = _all_series({other: stream for other, stream in streams.items() if stream is not signal})
    listed = tuple(
        {"name": each, "type": s.fact("type"), "channels": len(s.channels), "rate": s.rate, "samples": len(s.stamps)}
        for each, s in streams.items()
    )
    details, samples = in_microvolts(signal.channels, signal.read)
    return Recording(
        path,
        "XDF",
        rate,
        details,
        len(signal.stamps),
        samples,
        signal.stamps,
        tuple(breaks.tolist()),
        series=series,
        streams=listed,
        notes=tuple(notes),
    )


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """A recording with no timestamps is taken to begin with the file's first sample."""
    file = load_xdf(path)
    notes = [f"{path}: {note}" for note in file.notes]
    if recording.stamps is None:
        first = min((stream.stamps[0] for stream in file.streams if len(stream.stamps)), default=0)
        file.streams = [replace(stream, stamps=stream.stamps - first) for stream in file.streams]
        notes.append(f"It has no timestamps, so the first sample of {path} is taken to lie at its own first.")
    return replace(recording, series=recording.series | _all_series(_by_name(file)), notes=(*recording.notes, *notes))


def _by_name(file: XdfFile) -> dict[str, XdfStream]:
    repeats = Counter(stream.fact("name") for stream in file.streams)
    return {
        stream.fact("name") + (f"#{stream.info['stream_id']}" if repeats[stream.fact("name")] > 1 else ""): stream
        for stream in file.streams
    }


def _all_series(streams: dict[str, XdfStream]) -> dict[str, Callable[[], Series]]:
    series: dict[str, Callable[[], Series]] = {}
    for name, stream in streams.items():
        if len(stream.stamps):
            series[name] = partial(_series, stream, slice(None))
            for index, channel in enumerate(stream.channels if len(stream.channels) > 1 else ()):
                series[f"{name}/{channel.label}"] = partial(_series, stream, slice(index, index + 1))
    return series


def _signal_name(path: Path, streams: dict[str, XdfStream], asked: str | None) -> str:
    usable = {name: stream for name, stream in streams.items() if stream.numeric and len(stream.stamps)}
    if not usable:
        raise BadInput(f"{path} has no stream with numbers in it; it has {listing(streams) or 'no streams'}.")
    if asked is not None:
        fitting = [
            name for name, s in usable.items() if canonical(asked) in (canonical(name), canonical(s.fact("name")))
        ]
        if not fitting:
            raise BadInput(f"--signal: {path} has no stream {asked} with numbers in it. {suggestion(asked, usable)}")
    else:
        possible = [name for name, stream in usable.items() if may_be_source(name, stream.fact("type"))]
        regular = [name for name in possible if usable[name].rate > 0] or possible
        fitting = [name for name in regular if is_brain(usable[name].fact("type"))] or regular
        if not fitting:
            typed = listing(f"{name} ({stream.fact('type')})" for name, stream in usable.items())
            raise BadInput(
                f"No stream of {path} is typed as brain signal: {typed}. To take one, name it with --signal."
            )
    if len(fitting) > 1:
        described = (f"{name} ({len(usable[name].channels)} channels at {usable[name].rate:g} Hz)" for name in fitting)
        raise BadInput(f"{path} has {len(fitting)} signal streams: {listing(described)}. Choose one with --signal.")
    return fitting[0]


def _series(stream: XdfStream, columns: slice) -> Series:
    values, stamps = stream.read(0, len(stream.stamps))[:, columns], stream.stamps
    if stream.numeric:
        values = values * [channel.scale for channel in stream.channels[columns]]
    markers = not stream.numeric or carries_codes(stream.fact("type"))
    if markers and stream.rate:
        events = ~_filler(values, stream.rate)
        values, stamps = values[events], stamps[events]
    whole_numbers = stream.fact("channel_format").startswith("int")
    return Series.of(stamps, values, held=markers or (whole_numbers and not stream.rate))


def _filler(values: Array, rate: float) -> Array:
    """Return which samples of a regular stream of markers only say that nothing has happened."""
    if values.dtype.kind != "f":
        return (values == "").all(axis=1)
    for nothing in (-1, 0):
        idle = (values == nothing).all(axis=1)
        edges = np.flatnonzero(np.diff(np.concatenate([[True], idle, [True]])))
        if idle.mean() > _MOSTLY and np.diff(edges)[::2].max(initial=0) <= max(1, _PULSE_SECONDS * rate):
            return idle
    return np.zeros(len(values), bool)
