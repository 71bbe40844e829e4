"""Neurodata Without Borders, version 2, through h5py.

PyNWB builds every object in a file, and so refuses the whole of it if one unrelated table follows an older
schema. The few fields that a time series needs have not changed.
"""

import math
from functools import partial
from pathlib import Path

import h5py

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.recordings.readers import nwb_tables
from bci_rt.recordings.readers.common import Loaders, extended, signal_timing
from bci_rt.recordings.readers.hdf5 import attribute, require_stored
from bci_rt.recordings.readers.nwb_contents import Contents, contents_of
from bci_rt.recordings.readers.nwb_series import TimeSeries
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Recording, Series, in_microvolts, numbered
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical


def read(path: Path, options: Options) -> Recording:
    file = h5py.File(path)
    contents = contents_of(file)
    place = _signal_place(path, contents, options.signal)
    node = contents.series[place]
    signal = TimeSeries(node, options.time_axis)
    if signal.data.ndim > 2 or signal.data.dtype.kind not in "iufb":
        raise BadInput(f"{place} in {path} is not numbers by sample and channel. Name another series with --signal.")
    require_stored(signal.data)
    channels, notes = _channels(node, signal)
    if signal.axis == 1 and options.time_axis is None:
        shape = f"{signal.width} x {signal.length}"
        notes.append(f"{place} is {shape}, and is read as {signal.width} channels. --time-axis overrules that.")
    if contents.broken:
        notes.append(_broken_links(contents))

    load_stamps = None if signal.stamps is None else signal.times
    rate, stamps, breaks, timing_notes = signal_timing(path, signal.rate, load_stamps, options)
    origin = signal.start if stamps is None and math.isfinite(signal.start) else 0.0
    details, samples = in_microvolts(channels, signal.read)
    recording = Recording(path, "NWB", rate, details, signal.length, samples, stamps, breaks, origin=origin)
    return _with_labels(extended(recording, notes=notes + timing_notes), file, _by_name(contents, place))


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """The file needs no signal. Its times are on the clock of the recording's own file."""
    file = h5py.File(path)
    return _with_labels(recording, file, _by_name(contents_of(file), signal=""))


def _with_labels(recording: Recording, file: h5py.File, nodes: dict[str, h5py.Group]) -> Recording:
    """Add some time series, and the file's tables of intervals."""
    series: Loaders = {name: partial(_series, node, recording.origin) for name, node in nodes.items()}
    annotations = []
    for title, table in file.get("intervals", {}).items():
        columns = nwb_tables.columns(table) if isinstance(table, h5py.Group) else {}
        if "start_time" not in columns or "stop_time" not in columns:
            continue
        starts, stops = (columns.pop(name)[:] - recording.origin for name in ("start_time", "stop_time"))
        if title == "invalid_times":
            annotations += [Annotation(a, b, "bad: invalid time") for a, b in zip(starts, stops, strict=True)]
            continue
        bad = nwb_tables.bad_intervals(columns, len(starts))
        annotations += [Annotation(a, b, f"bad: in {title}") for a, b in zip(starts[bad], stops[bad], strict=True)]
        for name, column in columns.items():
            if name != "id":
                series[f"{title}/{name}"] = partial(_intervals, starts, stops, column)
    return extended(recording, series, annotations)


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
        namesakes = [other for other in places if other.rpartition("/")[2] == name]
        namesakes = [other for other in namesakes if other not in contents.linked] or namesakes
        unique = place == namesakes[0] and len({contents.series[other] for other in namesakes}) == 1
        named[name if unique else place] = contents.series[place]
    return named


def _channels(node: h5py.Group, signal: TimeSeries) -> tuple[list[Channel], list[str]]:
    """Return them, and a note if the electrodes do not describe them."""
    unit = attribute(signal.data, "unit")
    if not unit and attribute(node, "neurodata_type") == "ElectricalSeries":
        unit = "volts"  # the schema fixes it
    if signal.electrodes is not None and signal.electrodes.size == signal.width:
        return nwb_tables.electrodes(signal.electrodes, unit), []
    channels = [Channel(label, unit=unit) for label in numbered(signal.width)]
    if signal.electrodes is None:
        return channels, []
    mismatch = f"It lists {signal.electrodes.size} electrodes for {signal.width} channels"
    return channels, [f"{mismatch}, so their labels and bad channels are not known."]


def _series(node: h5py.Group, origin: float) -> Series:
    stored = TimeSeries(node)
    return Series.of(stored.times() - origin, stored.read(0, stored.length))


def _intervals(starts: Array, stops: Array, column: h5py.Dataset) -> Series:
    return Series.of_intervals(starts, stops, nwb_tables.values(column))
