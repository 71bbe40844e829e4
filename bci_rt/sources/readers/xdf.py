"""XDF, as LabRecorder writes it. All streams are brought onto the recorder's clock."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.sources.kinds import is_brain, may_be_source
from bci_rt.sources.readers.options import Options
from bci_rt.sources.readers.xdf_file import XdfStream, load_xdf
from bci_rt.sources.recording import Recording, Series, in_microvolts
from bci_rt.sources.timing import Continuity
from bci_rt.text import canonical

_JITTER_SECONDS = 0.1
_RATE_TOLERANCE = 0.02


def read(path: Path, options: Options) -> Recording:
    file = load_xdf(path, synchronise=True)
    repeats = Counter(stream.fact("name") for stream in file.streams)
    streams = {
        stream.fact("name") + (f"#{stream.info['stream_id']}" if repeats[stream.fact("name")] > 1 else ""): stream
        for stream in file.streams
    }
    name = _signal_name(path, streams, options.signal)
    signal, notes = streams[name], list(file.notes)
    if not (rate := signal.rate or options.rate):
        raise BadInput(f"The stream {name} in {path} declares no rate. Give it in Hz with --rate.")
    breaks = Continuity(rate, _JITTER_SECONDS).breaks(signal.stamps)
    steps = np.delete(np.diff(signal.stamps), breaks - 1)
    if len(steps) > rate and abs(steps.mean() * rate - 1) > _RATE_TOLERANCE:
        notes.append(f"The stream {name} declares {rate:g} Hz, but its timestamps show {1 / steps.mean():.1f} Hz.")
    series: dict[str, Callable[[], Series]] = {}
    for other, stream in streams.items():
        if stream is not signal and len(stream.stamps):
            series[other] = partial(_series, stream, slice(None))
            for index, channel in enumerate(stream.channels if len(stream.channels) > 1 else ()):
                series[f"{other}/{channel.label}"] = partial(_series, stream, slice(index, index + 1))
    listed = tuple(
        {"name": each, "type": s.fact("type"), "channels": len(s.channels), "rate": s.rate, "samples": len(s.stamps)}
        for each, s in streams.items()
    )
    details, samples = in_microvolts(signal.channels, signal.read)
    return Recording(
        path, "XDF", rate, details, len(signal.stamps), samples, signal.stamps, tuple(breaks.tolist()),
        series=series, streams=listed, notes=tuple(notes),
    )  # fmt: skip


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
    values = stream.read(0, len(stream.stamps))[:, columns]
    return Series.of(stream.stamps, values, held=not stream.rate and values.dtype.kind != "f")
