"""Targets and states from a second file of named arrays, which need not hold a signal."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.errors import BadInput, listing
from bci_rt.recordings.labels import ALL_LABELS
from bci_rt.recordings.readers.arrays.contents import Contents, Store
from bci_rt.recordings.readers.arrays.plain_store import PlainStores, is_timing
from bci_rt.recordings.readers.arrays.store_series import beginning, on_clock_of, series_of, toolbox_series
from bci_rt.recordings.readers.common import Loaders, extended
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Read, Recording, Series, numbered

_SAME_RATE = 1e-4


def with_labels_from(recording: Recording, path: Path, contents: Contents, options: Options) -> Recording:
    first = beginning(recording)
    columns, series, numeric = _plain_labels(recording, path, contents, options, first)
    if not (columns or series or contents.stores or contents.series):
        for fault in contents.faults.values():
            raise fault
        found = listing(f"{name} {variable.shape}" for name, variable in contents.variables.items())
        raise BadInput(
            f"Nothing in {path} has a row for each of the {recording.length} samples of {recording.path}; it has "
            f"{found or 'no arrays'}. Save the labels with their rate as `rate`, or their seconds as `time`."
        )

    # Unless both files have timestamps, their first samples are taken to coincide.
    stores = contents.stores.values()
    stamped = recording.stamps is not None and any(s.stamps is not None or (s.starts and s.breaks) for s in stores)
    shift = 0.0 if stamped or not stores else first - min(store.start for store in stores)
    series |= toolbox_series(recording, path, contents, shift)
    annotations: list[Annotation] = []
    notes = []
    for name, store in contents.stores.items():
        aligned = on_clock_of(recording, store, shift)
        if aligned and aligned.rate:
            annotations += aligned.annotations(aligned.rate)
        elif store.events:
            notes += [f"The events of {name} in {path} are left out: it has no rate, or is not cut as the signal is."]

    numeric += contents.stores
    if len(numeric) == 1:  # its channels need no prefix
        prefix = f"{numeric[0]}/"
        short = {name.removeprefix(prefix): load for name, load in series.items() if name.startswith(prefix)}
        series = {name: load for name, load in short.items() if name not in recording.channels} | series
    if numeric and ALL_LABELS not in series:
        series[ALL_LABELS] = partial(_together, recording, path, numeric, columns, dict(series))
    return extended(replace(recording, columns=recording.columns | columns), series, annotations, notes)


def _plain_labels(
    recording: Recording, path: Path, contents: Contents, options: Options, first: float
) -> tuple[dict[str, Read], Loaders, list[str]]:
    """Return the variables with a row per sample, those with times or a rate of their own, and the numeric ones."""
    plain = PlainStores(path, contents)
    columns: dict[str, Read] = {}
    series: Loaders = {}
    times = options.time if options.time in contents.variables else None
    for name, variable in contents.variables.items():
        own = plain.timed(name, times=times)
        if recording.length in variable.shape and (options.rate or _keeps_pace(own, recording)):
            if name != times and not is_timing(name):
                columns[name] = partial(variable.part, variable.shape.index(recording.length))
            if own:  # for its channels by name
                aligned = replace(own, stamps=recording.times(np.arange(recording.length)))
                by_channel = series_of(recording, path, name, aligned, 0.0)
                series |= {each: load for each, load in by_channel.items() if each != name}
        elif own:
            shift = 0.0 if own.stamps is not None else first
            series |= series_of(recording, path, name, own, shift, plain.durations(name, own.length))
    numeric = [name for name, v in contents.variables.items() if not v.text and (name in columns or name in series)]
    return columns, series, numeric


def _keeps_pace(own: Store | None, recording: Recording) -> bool:
    return own is None or not own.rate or abs(own.rate / recording.rate - 1) <= _SAME_RATE


def _together(recording: Recording, path: Path, names: list[str], columns: dict[str, Read], series: Loaders) -> Series:
    """Return all the numbers side by side."""
    times = recording.times(np.arange(recording.length))
    parts = [Series.of(times, columns[name](0, len(times))) if name in columns else series[name]() for name in names]
    if not all(np.array_equal(part.times, parts[0].times) for part in parts):
        raise BadInput(f"{path} has {listing(names)}, at different times. Name what you want with --target.")
    if len(parts) == 1:
        return parts[0]
    labels = [
        f"{name}/{label}" if part.values.shape[1] > 1 else name
        for name, part in zip(names, parts, strict=True)
        for label in part.labels or numbered(part.values.shape[1])
    ]
    return replace(parts[0], values=np.hstack([part.values for part in parts]), labels=tuple(labels))
