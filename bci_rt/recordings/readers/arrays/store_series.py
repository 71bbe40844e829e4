"""The stores that are not the signal, as targets and states."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays.contents import Contents, Store
from bci_rt.recordings.readers.common import Loaders, retimed_series
from bci_rt.recordings.recording import Read, Recording, Series

_MILLISECONDS = 200  # times the signal's duration: no labels in seconds last so long
_SAME_SECONDS = 0.1


def beginning(recording: Recording) -> float:
    """Return the start of labels that give none: the signal's, or 0 if the signal was cut into FieldTrip's trials."""
    if recording.breaks and recording.format.endswith("(FieldTrip)"):
        return 0.0
    return recording.span[0]


def series_of(
    recording: Recording, path: Path, name: str, store: Store, shift: float, durations: Array | None = None
) -> Loaders:
    """Return a store as `name`, its channels as `name/label`, and its columns."""
    seconds = np.ptp(recording.span)

    def load(read: Read) -> Series:
        if store.stamps is None and not store.rate:
            raise BadInput(f"{path} has {store.why_no_rate}, so the rate of {name} is unknown. Correct that.")
        if store.rate and store.stamps is None and not store.breaks:
            _require_cut_alike(recording, f"{name} in {path}", store.length / store.rate)
        times = store.times(store.rate or 1.0) + shift
        values = read(0, store.length)
        if store.stamps is not None and (span := np.nanmax(times) - np.nanmin(times)) > _MILLISECONDS * seconds:
            raise BadInput(
                f"The times of {name} in {path} span {span:g}, and the signal {seconds:g} s. Save them as seconds."
            )
        if durations is not None:
            return Series.of_intervals(times, times + durations, values)
        if len(store.lengths) > 1:  # where trials overlap, a moment occurs twice
            _, once = np.unique(times.round(7), return_index=True)
            times, values = times[once], values[once]
        return Series.of(times, values)

    def scaled(columns: slice, start: int, stop: int) -> Array:
        values = store.read(start, stop)[:, columns]
        return values if values.dtype.kind in "US" else values * [c.scale for c in store.channels[columns]]

    reads: dict[str, Read] = {name: partial(scaled, slice(None))}
    if len(store.channels) > 1 and (store.toolbox or store.channels[0].label != "ch1"):
        for index, channel in enumerate(store.channels):
            reads[f"{name}/{channel.label}"] = partial(scaled, slice(index, index + 1))
    series: Loaders = {each: partial(load, read) for each, read in (reads | store.columns).items()}
    if len(store.channels) > 1:
        series[name] = lambda: replace(load(reads[name]), labels=tuple(channel.label for channel in store.channels))
    return series


def _require_cut_alike(recording: Recording, name: str, seconds: float) -> None:
    """If the signal is in pieces with no start times, only labels of the same total length can be aligned."""
    own = recording.length / recording.rate
    if recording.breaks and recording.stamps is None and abs(seconds - own) > _SAME_SECONDS:
        raise BadInput(
            f"{name} lasts {seconds:g} s, and the signal {own:g} s in pieces, of which nothing says when they began. "
            "Cut both alike."
        )


def toolbox_series(recording: Recording, path: Path, contents: Contents, shift: float, signal: str = "") -> Loaders:
    """Return what the toolboxes' structs hold beside `signal`. What is unusable says why when it is asked for."""
    series: Loaders = {}
    for name, store in contents.stores.items():
        if name == signal:
            continue
        if aligned := on_clock_of(recording, store, shift):
            series |= series_of(recording, path, name, aligned, 0.0)
        else:
            cut = f"{name} in {path} is cut into {len(store.lengths)} pieces that are not those of the signal"
            series[name] = partial(_refuse, BadInput(f"{cut}, and nothing says when they began. Cut both alike."))
    series |= {name: partial(_refuse, fault) for name, fault in contents.faults.items()}
    return series | retimed_series(contents.series, lambda time: time + shift)


def _refuse(fault: BadInput) -> Series:
    raise fault


def on_clock_of(recording: Recording, store: Store, shift: float) -> Store | None:
    """Move a store by `shift`. If its pieces have no place on a common clock, pair them with the signal's."""
    if not store.rate:
        return store
    if store.stamps is not None:
        return replace(store, stamps=store.stamps + shift)
    durations = np.array(store.lengths) / store.rate
    runs = np.array(recording.runs())
    starts = np.cumsum(durations) - durations if store.starts is None else np.array(store.starts)
    common_clock = store.starts is not None and (recording.stamps is not None or not recording.breaks)
    signals = np.diff(runs)[:, 0] / recording.rate
    slack = 2 / min(store.rate, recording.rate)
    if store.breaks and not common_clock:
        if len(durations) == len(signals) and np.allclose(durations, signals, rtol=0, atol=slack):
            return replace(store, starts=tuple(recording.times(runs[:, 0]).tolist()))
        if recording.breaks or abs(durations.sum() - signals.sum()) > slack:  # else the signal only hides the cuts
            return None
    return replace(store, starts=tuple((starts + shift).tolist()))
