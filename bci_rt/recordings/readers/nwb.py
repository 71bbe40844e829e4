"""Neurodata Without Borders, version 2, through h5py.

PyNWB builds every object in a file, and so refuses the whole of it if one unrelated table follows an older
schema. The few fields that a time series needs have not changed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.recordings.readers import nwb_tables
from bci_rt.recordings.readers.hdf5 import attribute, require_stored
from bci_rt.recordings.readers.header_rate import usable_rate
from bci_rt.recordings.readers.nwb_contents import Contents, contents_of
from bci_rt.recordings.readers.nwb_series import TimeSeries
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Recording, Series, in_microvolts, numbered, timing_of
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical


class _Timing(NamedTuple):
    rate: float
    notes: list[str]
    origin: float = 0.0  # the file's time at which the recording's is 0
    stamps: Array | None = None
    breaks: tuple[int, ...] = ()


def read(path: Path, options: Options) -> Recording:
    if options.time_axis not in (None, 0, 1):
        raise BadInput(f"--time-axis is {options.time_axis}. Give 0 if each row is a sample, or 1 if each column is.")
    file = h5py.File(path)
    contents = contents_of(file)
    place = _signal_place(path, contents, options.signal)
    node = contents.series[place]
    signal = TimeSeries(node, options.time_axis)
    if signal.data.ndim > 2 or signal.data.dtype.kind not in "iufb":
        raise BadInput(f"{place} in {path} is not numbers by sample and channel. Name another series with --signal.")
    require_stored(signal.data)
    timing = _timing(path, signal, options)
    channels, notes = _channels(node, signal)
    if signal.axis == 1 and options.time_axis is None:
        shape = f"{signal.width} x {signal.length}"
        notes.append(f"{place} is {shape}, and is read as {signal.width} channels. --time-axis overrules that.")
    if contents.broken:
        notes.append(_broken_links(contents))

    series, annotations = _labels(file, contents, place, timing.origin)
    details, samples = in_microvolts(channels, signal.read)
    return Recording(
        path,
        "NWB",
        timing.rate,
        details,
        signal.length,
        samples,
        timing.stamps,
        timing.breaks,
        series=series,
        annotations=tuple(annotations),
        notes=(*notes, *timing.notes),
        origin=timing.origin,
    )


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """It needs no signal. Its times are on the clock of the recording's own file."""
    file = h5py.File(path)
    series, annotations = _labels(file, contents_of(file), "", recording.origin)
    return replace(recording, series=recording.series | series, annotations=(*recording.annotations, *annotations))


def _labels(
    file: h5py.File, contents: Contents, signal: str, origin: float
) -> tuple[dict[str, Callable[[], Series]], list[Annotation]]:
    series: dict[str, Callable[[], Series]] = {
        name: partial(_series, other, origin) for name, other in _by_name(contents, signal).items()
    }
    annotations = []
    for title, table in _interval_tables(file).items():
        starts, stops = (table[name][:] - origin for name in ("start_time", "stop_time"))
        if title == "invalid_times":
            annotations += [Annotation(a, b, "bad: invalid time") for a, b in zip(starts, stops, strict=True)]
            continue
        bad = nwb_tables.bad_intervals(table)
        annotations += [Annotation(a, b, f"bad: in {title}") for a, b in zip(starts[bad], stops[bad], strict=True)]
        for name, column in nwb_tables.columns(table).items():
            if name not in ("id", "start_time", "stop_time"):
                series[f"{title}/{name}"] = partial(_intervals, starts, stops, column)
    return series, annotations


def _signal_place(path: Path, contents: Contents, asked: str | None) -> str:
    found = contents.series
    links = f" {_broken_links(contents)}" if contents.broken else ""
    if asked is None:
        electrical = [place for place, node in found.items() if attribute(node, "neurodata_type") == "ElectricalSeries"]
        electrical = electrical or [place for place, node in found.items() if _extends_electrical(node)]
        fitting = [place for place in electrical if place.startswith("acquisition/")] or electrical
    else:
        wanted = canonical(asked).strip("/")
        fitting = (
            [place for place in found if canonical(place) == wanted]
            or [place for place in found if canonical(place).endswith(f"/{wanted}")]
            or [place for place in found if f"/{wanted}/" in f"/{canonical(place)}"]  # a container, such as LFP
        )
        if not fitting:
            raise BadInput(f"--signal: {path} has no series {asked}.{links or ' ' + suggestion(asked, found)}")
    fitting = [place for place in fitting if place not in contents.linked] or fitting
    if len({found[place] for place in fitting}) == 1:
        return fitting[0]
    if not found:
        raise BadInput(f"{path} has no electrical series.{links or ' It is not a recording.'}")
    what = f"series called {asked}" if asked else "electrical series"
    raise BadInput(
        f"{path} has {len(fitting) or 'no'} {what}.{links} Choose from {listing(fitting or found)} with --signal."
    )


def _extends_electrical(node: h5py.Group) -> bool:
    spikes = attribute(node, "neurodata_type") == "SpikeEventSeries"
    return "electrodes" in node and node["data"].ndim <= 2 and not spikes


def _broken_links(contents: Contents) -> str:
    links = listing(f"{place} (to {missing})" for place, missing in contents.broken.items())
    return f"Left out, as their links lead nowhere: {links}. Keep linked files where they were written, or beside it."


def _by_name(contents: Contents, signal: str) -> dict[str, h5py.Group]:
    """Name the other series by the last part of their place, if that is unique. One that is not a link comes first."""
    places = [place for place in contents.series if place != signal]
    named = {}
    for place in places:
        name = place.rpartition("/")[2]
        rivals = [other for other in places if other.rpartition("/")[2] == name]
        rivals = [other for other in rivals if other not in contents.linked] or rivals
        unique = place == rivals[0] and len({contents.series[other] for other in rivals}) == 1
        named[name if unique else place] = contents.series[place]
    return named


def _timing(path: Path, signal: TimeSeries, options: Options) -> _Timing:
    origin = signal.start if math.isfinite(signal.start) else 0.0
    if not signal.stamped:
        return _Timing(*usable_rate(path, signal.rate, options), origin)
    try:
        stamps = signal.times()
        rate, breaks = timing_of(stamps, path)
    except BadInput:
        if not options.rate:
            raise
        note = f"Its timestamps cannot be used. It is read at {options.rate:g} Hz, as --rate says."
        return _Timing(options.rate, [note], origin)
    return _Timing(*usable_rate(path, rate, options), stamps=stamps, breaks=breaks)


def _channels(node: h5py.Group, signal: TimeSeries) -> tuple[list[Channel], list[str]]:
    """Return them, and a note if the electrodes do not describe them."""
    unit, notes = attribute(signal.data, "unit"), []
    if not unit and attribute(node, "neurodata_type") == "ElectricalSeries":
        unit = "volts"  # the schema fixes it
    if signal.electrodes is not None:
        if signal.electrodes.size == signal.width:
            return nwb_tables.electrodes(signal.electrodes, unit), []
        notes.append(
            f"It lists {signal.electrodes.size} electrodes for {signal.width} channels, so their labels and bad "
            "channels are not known."
        )
    return [Channel(label, unit=unit) for label in numbered(signal.width)], notes


def _interval_tables(file: h5py.File) -> dict[str, h5py.Group]:
    tables = {title: table for title, table in file.get("intervals", {}).items() if isinstance(table, h5py.Group)}
    return {title: t for title, t in tables.items() if {"start_time", "stop_time"} <= nwb_tables.columns(t).keys()}


def _series(node: h5py.Group, origin: float) -> Series:
    return TimeSeries(node).series(origin)


def _intervals(starts: Array, stops: Array, column: h5py.Dataset) -> Series:
    return Series.of_intervals(starts, stops, nwb_tables.values(column))
