"""A recording from a file of named arrays: one is the signal, and the others may label it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.event_names import bad_in_column
from bci_rt.recordings.readers.arrays.plain_store import PlainStores
from bci_rt.recordings.readers.arrays.signal_choice import choose_signal
from bci_rt.recordings.readers.arrays.store_series import Load, beginning, refused, series_beside, series_of, shifted
from bci_rt.recordings.readers.arrays.stores import Contents, Store
from bci_rt.recordings.readers.arrays.variables import field_of
from bci_rt.recordings.readers.header_rate import believable, usable_rate
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Read, Recording, in_microvolts, timing_of

_NOTABLE_SECONDS = 0.01


def recording_from(path: Path, form: str, contents: Contents, options: Options) -> Recording:
    name, plain = choose_signal(path, contents, options.signal), PlainStores(path, contents)
    store = contents.stores.get(name) or plain.signal(name, options, rows_usual=form == "NumPy")
    store = _as_told(path, name, store, plain, options)
    if store.rate and store.stamps is None:
        rate, overruled = usable_rate(path, store.rate, options)
        store = replace(store, rate=rate, notes=(*store.notes, *overruled))
    rate, stamps, breaks = _timing(path, store, options)
    # Without timestamps, the recording's clock starts at the first sample.
    origin, notes = (store.start if stamps is None else 0.0), store.notes
    if abs(origin) > _NOTABLE_SECONDS:
        notes += (f"{name} starts at {origin:g} s. Its own times count from there, as 0.",)
    if not options.signal and len(contents.stores) > 1:
        notes += (f"{name} is taken as the signal. --signal names another.",)
    details, read = in_microvolts(store.channels, store.read)
    recording = Recording(
        path,
        f"{form} ({store.toolbox})" if store.toolbox else form,
        rate,
        details,
        store.length,
        read,
        stamps,
        breaks,
        annotations=store.annotations(rate),
        notes=notes,
        origin=origin,
    )

    columns, series = _plain_labels(recording, name, store, contents, plain, origin)
    for other, beside in contents.stores.items():
        if other != name:
            series |= series_beside(recording, path, other, beside, -origin)
    series |= {other: refused(fault) for other, fault in contents.faults.items()}
    series |= shifted(contents.series, -origin)
    streams = [
        {"name": each, "type": s.toolbox, "channels": len(s.channels), "rate": s.rate or 0, "samples": s.length}
        for each, s in contents.stores.items()
    ]
    return replace(
        recording,
        columns=store.columns | columns,
        series=series,
        annotations=(*recording.annotations, *_bad_events(contents, series)),
        streams=tuple(streams) if len(streams) > 1 else (),
    )


def _bad_events(contents: Contents, series: dict[str, Load]) -> Iterator[Annotation]:
    """Events such as BAD_cough mark the signal, whether or not their variable is named as the states."""
    for name, variable in contents.variables.items():
        if variable.text and name in series:
            with suppress(BadInput):  # it is reported to the user who names it
                events = series[name]()
                bad, stops = bad_in_column(name, events.values[:, 0]), np.append(events.times[1:], np.inf) - 1e-6
                for start, stop in zip(events.times[bad].tolist(), stops[bad].tolist(), strict=True):
                    yield Annotation(start, stop, f"bad: marked in {name}")


def _as_told(path: Path, name: str, store: Store, plain: PlainStores, options: Options) -> Store:
    if options.time:
        stamps = plain.times(options.time)
        if len(stamps) != store.length:
            raise BadInput(
                f"--time: {options.time} in {path} has {len(stamps)} values, and does not fit the "
                f"{store.length} samples of {name}."
            )
        store = replace(store, stamps=stamps)
    if options.names:
        labels = plain.labels(options.names)
        if len(labels) != len(store.channels):
            raise BadInput(
                f"--names: {options.names} in {path} has {len(labels)} labels, and does not fit the "
                f"{len(store.channels)} channels of {name}."
            )
        channels = (replace(channel, label=label) for channel, label in zip(store.channels, labels, strict=True))
        store = replace(store, channels=tuple(channels))
    return store


def _timing(path: Path, store: Store, options: Options) -> tuple[float, Array | None, tuple[int, ...]]:
    """Return the rate, the timestamps and the breaks. The user's rate stands in for one that the file lacks."""
    if store.stamps is not None:
        try:
            shown, breaks = timing_of(store.stamps, path)
            if options.rate and not believable(shown):
                return options.rate, None, store.breaks
            return shown, store.stamps, tuple(sorted({*breaks, *store.breaks}))
        except BadInput:
            if not options.rate:
                raise
        store = replace(store, stamps=None)
    rate = store.rate or options.rate
    if not rate:
        raise BadInput(f"{path} has {store.why_no_rate}, so its rate is unknown. Give it in Hz with --rate.")
    return rate, store.times(rate) if store.starts and store.breaks else None, store.breaks


def _plain_labels(
    recording: Recording, signal: str, store: Store, contents: Contents, plain: PlainStores, origin: float
) -> tuple[dict[str, Read], dict[str, Load]]:
    """Return the variables with a row per sample, and those with times or a rate of their own."""
    columns: dict[str, Read] = {}
    series: dict[str, Load] = {}
    for name, variable in contents.variables.items():
        if name == signal or name in plain.used or (store.toolbox and field_of(name) in ("time", "times")):
            continue
        own = plain.timed(name, apart_from=signal)
        if recording.length in variable.shape and not (own and own.rate and store.rate and own.rate != store.rate):
            columns[name] = partial(variable.part, variable.shape.index(recording.length))
        elif own:
            shift = -origin if own.stamps is not None or own.start else beginning(recording)
            series |= series_of(recording, recording.path, name, own, shift, plain.durations(name, own.length))
    return columns, series
