"""What `--target` and `--states` name, aligned with a recording's ticks."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.model.layout import Source
from bci_rt.recordings.event_names import bad_among, bad_in_column, code_name, is_bad
from bci_rt.recordings.labelling import Columns
from bci_rt.recordings.pulses import changes, with_pulses_held
from bci_rt.recordings.recording import Read, Recording
from bci_rt.recordings.series import Series, as_rows
from bci_rt.sources.channels import Unlabelled, find, numbered, source_of
from bci_rt.sources.identity import column_order, require_same_stream
from bci_rt.text import canonical

ANNOTATIONS = "annotations"
ALL_LABELS = "labels"  # names all the numeric columns of a file of labels
_LONGEST_HOLD_SECONDS = 60  # before the signal starts, for the last of a series of events
SESSION_FORMAT = "bci-rt session"  # the format whose states are those that the daemon used, however brief
_INTERVALS = ("trials/", "epochs/")  # NWB's tables of events


def label_names(recording: Recording) -> list[str]:
    """Return the names that `--target` and `--states` can take."""
    annotated = any(not is_bad(annotation.text) for annotation in recording.annotations)
    return list(dict.fromkeys([*recording.columns, *recording.series, *[ANNOTATIONS] * annotated, *recording.channels]))


def bad_stretches(recording: Recording, starts: Array, stops: Array) -> Array:
    """Return which stretches of time touch an annotation, a marker or a trial that marks the signal as bad."""
    bad = np.zeros(len(starts), bool)
    for annotation in recording.annotations:
        if is_bad(annotation.text):
            bad |= (stops >= annotation.start) & (starts <= annotation.stop)
    for start, stop in _bad_markers(recording):
        bad |= (stops >= start) & (starts < stop)
    return bad


def _bad_markers(recording: Recording) -> Iterator[tuple[float, float]]:
    """Only the series that hold events are loaded, since others may be as large as the signal."""
    streams = [each["name"] for each in recording.streams if not each["rate"] or "marker" in canonical(each["type"])]
    for name, load in recording.series.items():
        if name in streams or name in recording.given or name.startswith(_INTERVALS):
            with suppress(BadInput):  # it is reported to the user who names it
                series = load()
                words, ends = series.values[:, 0], np.append(series.times[1:], np.inf)
                bad = bad_among(words) if name in streams else bad_in_column(name, words)
                yield from zip(series.times[bad], ends[bad], strict=True)


def read_columns(recording: Recording, ends: Array, targets: Sequence[str], states: str | None) -> Columns:
    """Return the values at the samples `ends`."""
    columns = _targets(recording, targets, ends)
    if not states:
        return columns
    state_name = _known_name(recording, states, "--states")
    series, times = _states(recording, state_name, ends)
    codes = series.at(times, interpolate=False)[:, 0]
    words = np.array([code_name(code) for code in codes], str) if codes.dtype.kind == "f" else np.char.strip(codes)
    says_bad = bad_among(words)
    bad = says_bad | bad_stretches(recording, recording.times(ends), recording.times(ends))
    notes = (*columns.notes, *(f"{state_name}: {note}" for note in series.notes))
    sources = columns.sources | ({states: series.source} if series.source else {})
    return replace(columns, states=np.where(says_bad, "", words), bad=bad, notes=notes, sources=sources)


def matched(columns: Columns, first: Columns, names: Sequence[str]) -> Columns:
    """Return the targets in the order of a calibration's `names`. `first` is of the first recording."""
    for name, source in columns.sources.items():
        require_same_stream(name, source, first.sources.get(name, source))
    if not names or not columns.names:
        return columns
    if (order := column_order(columns.names, names)) is None:
        note = f"The target's columns {listing(columns.names)} are taken, in this order, for {listing(names)}."
        return replace(columns, notes=(*columns.notes, note))
    return replace(columns, targets=columns.targets[:, order], names=tuple(names))


def _known_name(recording: Recording, name: str, option: str) -> str:
    names = label_names(recording)
    name = name if canonical(name) in map(canonical, names) else _without_host(recording, name)
    if canonical(name) not in map(canonical, names):
        remedy = "Give a file of targets with --labels." if Path(name).is_file() else suggestion(name, names)
        causes = "".join(f" {note}" for note in recording.notes if "events.tsv" in note)
        raise BadInput(f"{option}: {recording.path} has nothing called {name}. {remedy}{causes}")
    return names[find([name], names, option)[0]]


def _without_host(recording: Recording, name: str) -> str:
    """A stream with no twin in this file is listed by its plain name, and still answers to name@host."""
    asked, slash, column = name.partition("/")
    for stream in recording.streams:
        if any(canonical(asked) == canonical(f"{stream['name']}@{stream.get(key)}") for key in ("host", "source_id")):
            return stream["name"] + slash + column
    return name


def _is_channel(recording: Recording, name: str) -> bool:
    return name in recording.channels and name not in recording.given


def _targets(recording: Recording, targets: Sequence[str], ends: Array) -> Columns:
    """Return the named targets at the samples `ends`. All channels are read in one pass over the file."""
    names = [(given, _known_name(recording, given, "--target")) for given in targets]
    channels = [name for _, name in names if _is_channel(recording, name)]
    places = find(channels, recording.channels, "--target")
    rows = _rows_at(recording, lambda start, stop: recording.read(start, stop)[:, places], ends) if places else None
    values = [np.zeros((len(ends), 0))]
    notes, column_names, sources = [], [], {}
    for given, name in names:
        labels: Sequence[str] = ()
        if rows is not None and name in channels:
            values.append(rows[:, [channels.index(name)]])
            sources[given] = Source(channels=source_of(recording.details, [name]).channels)
        elif name in recording.columns:
            values.append(_rows_at(recording, recording.columns[name], ends))
        else:
            series = _series(recording, name, recording.times(ends))
            values.append(series.at(recording.times(ends), interpolate=True))
            notes += [f"{name}: {note}" for note in series.notes]
            sources |= {given: series.source} if series.source else {}
            labels = series.labels
        if values[-1].dtype.kind != "f":
            words = [word for word in np.unique(values[-1]).tolist() if word.strip("0123456789+-.e")]
            example = f", such as {words[0][:30]!r}" if words else ""
            raise BadInput(f"--target: {name} in {recording.path} holds text{example}. Use it with --states.")
        column_names += _column_names(name, labels, values[-1].shape[1], sources.get(given))
    named = () if recording.format == SESSION_FORMAT else tuple(column_names)  # a session's columns are its task's
    return Columns(np.hstack(values), None, notes=tuple(notes), names=named, sources=sources)


def _column_names(name: str, labels: Sequence[str], width: int, source: Source | None) -> list[str]:
    """A column with no label is named with the count of its neighbours, so that it matches none after a change."""
    count = (source and source.channels) or width
    if width == 1 and (not labels or name.endswith(f"/{labels[0]}")):
        return [f"{name} of {count}" if count > 1 else name]
    labels = labels or numbered(width)
    return [f"{name}/{label} of {count}" if isinstance(label, Unlabelled) else f"{name}/{label}" for label in labels]


def _rows_at(recording: Recording, read: Read, samples: Array) -> Array:
    parts = []
    for start, block in recording.blocks(read):
        inside = slice(*np.searchsorted(samples, [start, start + len(block)]))
        parts.append(block.reshape(len(block), -1)[samples[inside] - start])
    return as_rows(np.concatenate(parts))


def _states(recording: Recording, name: str, ends: Array) -> tuple[Series, Array]:
    """Return the states, and the times of the ticks on their time base. All samples are read, to find pulses."""
    if not _is_channel(recording, name) and name not in recording.columns:
        series = _series(recording, name, recording.times(ends))
        if series.values.shape[1] > 1 and (words := series.one_hot()) is not None:
            series = replace(series, values=words[:, None], labels=())
        _require_one_column(series.values, name)
        if recording.format != SESSION_FORMAT:
            series = replace(with_pulses_held(series), source=series.source)
        return series, recording.times(ends)
    place = find([name], recording.channels, "--states") if _is_channel(recording, name) else None
    samples, values = [], []
    for start, block in recording.blocks(None if place else recording.columns[name]):
        rows = block[:, place] if place else block.reshape(len(block), -1)
        _require_one_column(rows, name)
        kept = np.append(changes(as_rows(rows)[:, 0]), len(rows) - 1)
        samples.append(start + kept)
        values.append(rows[kept])
    series = Series(np.concatenate(samples) / recording.rate, as_rows(np.concatenate(values)), held=True)
    return with_pulses_held(series), ends / recording.rate


def _require_one_column(rows: Array, name: str) -> None:
    if rows.shape[1] != 1:
        raise BadInput(f"--states: {name} has {rows.shape[1]} columns. Name one that holds a state per row.")


def _series(recording: Recording, name: str, times: Array) -> Series:
    series = recording.series[name]() if name in recording.series else _annotation_series(recording)
    if not len(series.times):
        raise BadInput(f"{name} in {recording.path} is empty. Choose another; `bci-rt inspect` lists them.")
    early = times.min(initial=np.inf) - series.times[-1]
    if len(times) and (series.times[0] > times.max() or early > (_LONGEST_HOLD_SECONDS if series.held else 0)):
        raise BadInput(
            f"{name} runs from {series.times[0]:.1f} to {series.times[-1]:.1f} s, but the signal of "
            f"{recording.path} from {times.min():.1f} to {times.max():.1f} s. They are on different clocks "
            "(Unix time and LSL time?) or in different units. Stamp both with one clock, in seconds."
        )
    return series


def _annotation_series(recording: Recording) -> Series:
    marks = [annotation for annotation in recording.annotations if not is_bad(annotation.text)]
    return Series.of_intervals(*map(np.array, zip(*marks, strict=True)))
