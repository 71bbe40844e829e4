"""XDF, as LabRecorder writes it. All streams are brought onto the recorder's clock."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.recordings.merging import merged
from bci_rt.recordings.readers.common import Loaders, extended
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.readers.xdf_file import load_xdf
from bci_rt.recordings.readers.xdf_names import NamedStream, named_streams, numbered_name, numbered_streams
from bci_rt.recordings.readers.xdf_timing import series_until_jump, timed
from bci_rt.recordings.recording import Recording, Series, in_microvolts
from bci_rt.recordings.series import is_known
from bci_rt.sources.channels import by_place, coming_from, source_of
from bci_rt.sources.kinds import carries_codes, is_brain, may_be_source
from bci_rt.sources.streams import stream_names
from bci_rt.text import canonical

_MOSTLY = 0.75  # of a regular stream of markers is filler
_PULSE_SECONDS = 0.1  # a code that is held for longer is a state, and so is the 0 after it


def read(path: Path, options: Options) -> Recording:
    parsed, damage = load_xdf(path)
    streams = named_streams(parsed)
    asked = _asked_for(streams, options)
    chosen = [_signal(path, streams, name) for name in asked] or [_signal(path, streams, None)]
    if len({each.name for each in chosen}) < len(chosen):
        raise BadInput(f"{listing(asked)} name one stream of {path} twice. Name each once.")
    own_names = [each.source.name for each in chosen]
    series = _all_series([each for each in streams if all(each is not other for other in chosen)])
    others = [stream.stamps for stream in parsed if stream.fact("name") not in own_names]
    parts = [_recording(path, each, series, others, options) for each in chosen]
    recording = merged(dict(zip(stream_names(own_names, asked or own_names), parts, strict=True)))
    return replace(recording, streams=tuple(map(_described, streams)), notes=(*damage, *recording.notes))


def _asked_for(streams: Sequence[NamedStream], options: Options) -> Sequence[str]:
    """Commas part the names of several streams, unless one stream has them in its name."""
    if options.signal is None:
        return options.streams
    if any(each.answers_to(options.signal) for each in [*streams, *numbered_streams(streams)]):
        return [options.signal]
    return [name.strip() for name in options.signal.split(",")]


def _recording(path: Path, named: NamedStream, series: Loaders, others: list[Array], options: Options) -> Recording:
    """Return one stream as a recording. `others` are the stamps of the streams that are no signal."""
    signal = named.stream
    if not (rate := signal.rate or options.rate):
        raise BadInput(f"The stream {named.name} in {path} declares no rate. Give it in Hz with --rate.")
    details, samples = in_microvolts(coming_from(named.source, signal.channels), signal.read)
    recording = Recording(path, "XDF", rate, details, len(signal.stamps), samples, notes=tuple(_name_notes(named)))
    return timed(extended(recording, series), signal.stamps, options.rate or rate, others)


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """A recording with no timestamps is taken to begin with the file's first sample."""
    streams, damage = load_xdf(path)
    notes = [f"{path}: {note}" for note in damage]
    if recording.stamps is None:
        first = min((stream.stamps[0] for stream in streams if len(stream.stamps)), default=0)
        streams = [replace(stream, stamps=stream.stamps - first) for stream in streams]
        notes.append(f"It has no timestamps, so the first sample of {path} is taken to lie at its own first.")
    return extended(recording, _all_series(named_streams(streams)), notes=notes)


def _described(named: NamedStream) -> dict[str, Any]:
    stream, source = named.stream, named.source
    sizes = {"channels": len(stream.channels), "rate": stream.rate, "samples": len(stream.stamps)}
    return {
        "name": named.name,
        "type": stream.fact("type"),
        **sizes,
        "host": source.host,
        "source_id": source.source_id,
    }


def _name_notes(named: NamedStream) -> list[str]:
    if len(named.parts) > 1:
        return [f"The stream was restarted, so {listing(map(numbered_name, named.parts))} are read as one."]
    if named.name == numbered_name(named.stream):
        return [f"The number in {named.name} is the recorder's, and may mean another stream in another file."]
    return []


def _all_series(streams: Sequence[NamedStream]) -> Loaders:
    series: Loaders = {}
    for named in [*streams, *numbered_streams(streams)]:
        if len(named.stream.stamps):
            series[named.name] = partial(_series, named, slice(None))
            labels = [channel.label for channel in named.stream.channels]
            columns = [*enumerate(labels), *enumerate(by_place(labels))] if len(labels) > 1 else []
            for index, label in columns:
                series[f"{named.name}/{label}"] = partial(_series, named, slice(index, index + 1))
    return series


def _signal(path: Path, streams: Sequence[NamedStream], asked: str | None) -> NamedStream:
    def with_numbers(streams: Sequence[NamedStream]) -> list[NamedStream]:
        return [each for each in streams if each.stream.numeric and len(each.stream.stamps)]

    if not (usable := with_numbers(streams)):
        names = listing(each.name for each in streams)
        raise BadInput(f"{path} has no stream with numbers in it; it has {names or 'no streams'}.")
    if asked is not None:
        fitting = [each for each in usable if each.answers_to(asked)]
        fitting = fitting or [each for each in with_numbers(numbered_streams(usable)) if each.answers_to(asked)]
        if not fitting:
            remedy = f"Choose from: {listing(each.name for each in usable)}."  # the most similar name is its twin's
            remedy = remedy if "@" in asked else suggestion(asked, [each.name for each in usable])
            raise BadInput(f"--signal: {path} has no stream {asked} with numbers in it. {remedy}")
    else:
        possible = [each for each in usable if may_be_source(each.source.name, each.stream.fact("type"))]
        regular = [each for each in possible if each.stream.rate > 0] or possible
        fitting = [each for each in regular if is_brain(each.stream.fact("type"))] or regular
        if not fitting:
            typed = listing(f"{each.name} ({each.stream.fact('type')})" for each in usable)
            raise BadInput(
                f"No stream of {path} is typed as brain signal: {typed}. To take one, name it with --signal."
            )
    if len(fitting) > 1:
        described = ("{name} ({channels} channels at {rate:g} Hz)".format(**_described(each)) for each in fitting)
        raise BadInput(
            f"{path} has {len(fitting)} signal streams: {listing(described)}. "
            "Choose one with --signal, or several with commas between them."
        )
    return fitting[0]


def _series(named: NamedStream, columns: slice) -> Series:
    stream = named.stream
    channels = coming_from(named.source, stream.channels)
    labels = tuple(channel.label for channel in channels[columns])
    values, stamps = stream.read(0, len(stream.stamps))[:, columns], stream.stamps
    if stream.numeric:
        values = values * [channel.scale for channel in channels[columns]]
    markers = not stream.numeric or carries_codes(stream.fact("type"))
    if markers and stream.rate:
        events = ~_filler(values, stream.rate)
        values, stamps = values[events], stamps[events]
    whole_numbers = stream.fact("channel_format").startswith("int")
    series = series_until_jump(stamps, values, held=markers or (whole_numbers and not stream.rate))
    series = replace(series, labels=labels, source=source_of(channels, labels))
    if canonical(stream.fact("type")) == "annotations" and not stream.rate and columns == slice(None):
        series = _annotations(series)
    for part in named.parts[1:]:
        series = _with_outage(series, part.stamps[0]) if len(part.stamps) else series
    return replace(series, notes=(*series.notes, *_name_notes(named)))


def _annotations(series: Series) -> Series:
    """MNE-LSL's player gives each name a channel. The value is the duration, or -1 for an instant."""
    if (words := series.one_hot()) is None:
        return series
    events = Series.of_intervals(series.times, series.times + np.nansum(series.values, axis=1), words)
    return replace(events, source=series.source)


def _with_outage(series: Series, restart: float) -> Series:
    """The last value before a restart lasts no longer than the longest before it, since the task was down."""
    row = int(np.searchsorted(series.times, restart))
    if not series.held or row < 2:
        return series
    known = is_known(series.values[: row - 1]).any(axis=1)
    end = series.times[row - 1] + np.diff(series.times[:row])[known].max(initial=0)
    return series.interrupted(end) if end < restart else series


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
