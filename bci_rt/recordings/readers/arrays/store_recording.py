"""A recording from a file of named arrays: one is the signal, and the others may label it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.recordings.event_names import bad_in_column
from bci_rt.recordings.readers.arrays.contents import Contents, Store, field_of
from bci_rt.recordings.readers.arrays.plain_store import PlainStores
from bci_rt.recordings.readers.arrays.signal_choice import choose_signal
from bci_rt.recordings.readers.arrays.store_series import beginning, series_of, toolbox_series
from bci_rt.recordings.readers.common import Loaders, extended, signal_timing
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Read, Recording, in_microvolts

_NOTABLE_SECONDS = 0.01


def recording_from(path: Path, form: str, contents: Contents, options: Options) -> Recording:
    name = choose_signal(path, contents, options.signal)
    plain = PlainStores(path, contents)
    store = contents.stores.get(name) or plain.signal(name, options, rows_usual=form == "NumPy")
    if options.time:
        store = replace(store, stamps=plain.asked_times(options.time, store.length))
    if options.names:
        store = plain.relabelled(name, store, plain.labels(options.names))

    declared = store.rate or options.rate or 0.0
    if not declared and store.stamps is None:
        raise BadInput(f"{path} has {store.why_no_rate}, so its rate is unknown. Give it in Hz with --rate.")
    load_stamps = None if store.stamps is None else partial(store.times, declared)
    rate, stamps, gaps, timing_notes = signal_timing(path, declared, load_stamps, options)
    breaks = tuple(sorted({*gaps, *store.breaks}))
    if stamps is None and store.starts and store.breaks:
        stamps = replace(store, stamps=None).times(rate)
    if store.rate and store.stamps is None:
        store = replace(store, rate=rate)
    origin = store.start if stamps is None else 0.0  # without timestamps, the clock starts at the first sample
    notes = (*store.notes, *timing_notes)
    if abs(origin) > _NOTABLE_SECONDS:
        notes += (f"{name} starts at {origin:g} s. Its own times count from there, as 0.",)
    if not options.signal and len(contents.stores) > 1:
        notes += (f"{name} is taken as the signal. --signal names another.",)
    details, read = in_microvolts(store.channels, store.read)
    form = f"{form} ({store.toolbox})" if store.toolbox else form
    recording = Recording(path, form, rate, details, store.length, read, stamps, breaks, origin=origin)

    columns, series = _plain_labels(recording, name, store, contents, plain)
    series |= toolbox_series(recording, path, contents, -origin, signal=name)
    streams = [
        {"name": each, "type": s.toolbox, "channels": len(s.channels), "rate": s.rate or 0, "samples": s.length}
        for each, s in contents.stores.items()
    ]
    recording = replace(recording, columns=store.columns | columns, streams=tuple(streams) if len(streams) > 1 else ())
    return extended(recording, series, [*store.annotations(rate), *_bad_events(contents, series)], notes)


def _bad_events(contents: Contents, series: Loaders) -> Iterator[Annotation]:
    """Events such as BAD_cough mark the signal, whether or not their variable is named as the states."""
    for name, variable in contents.variables.items():
        if variable.text and name in series:
            with suppress(BadInput):  # it is reported to the user who names it
                events = series[name]()
                bad = bad_in_column(name, events.values[:, 0])
                stops = np.append(events.times[1:], np.inf) - 1e-6
                for start, stop in zip(events.times[bad].tolist(), stops[bad].tolist(), strict=True):
                    yield Annotation(start, stop, f"bad: marked in {name}")


def _plain_labels(
    recording: Recording, signal: str, store: Store, contents: Contents, plain: PlainStores
) -> tuple[dict[str, Read], Loaders]:
    """Return the variables with a row per sample, and those with times or a rate of their own."""
    columns: dict[str, Read] = {}
    series: Loaders = {}
    for name, variable in contents.variables.items():
        if name == signal or name in plain.used or (store.toolbox and field_of(name) in ("time", "times")):
            continue
        own = plain.timed(name, apart_from=signal)
        if recording.length in variable.shape and not (own and own.rate and store.rate and own.rate != store.rate):
            columns[name] = partial(variable.part, variable.shape.index(recording.length))
        elif own:
            shift = -recording.origin if own.stamps is not None or own.start else beginning(recording)
            series |= series_of(recording, recording.path, name, own, shift, plain.durations(name, own.length))
    return columns, series
