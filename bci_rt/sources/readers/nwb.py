"""Neurodata Without Borders, version 2, through h5py.

PyNWB builds every object in a file, and so refuses the whole of it if one unrelated table follows an older
schema. The few fields that a time series needs have not changed.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.sources.channels import Channel
from bci_rt.sources.readers.hdf5 import attribute, require_stored
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Annotation, Recording, Series, in_microvolts, numbered, timing_of
from bci_rt.text import canonical


def read(path: Path, options: Options) -> Recording:
    file = h5py.File(path)
    places: list[str] = []
    file.visit(places.append)
    found = {place: file[place] for place in places if _is_series(file[place])}
    signal = found.pop(_signal_place(path, found, options.signal))
    if signal["data"].ndim > 2:
        raise BadInput(f"{signal.name} in {path} has {signal['data'].ndim} axes, not samples and channels.")
    require_stored(signal["data"])
    if "timestamps" in signal:
        stamps, origin = _times(signal), 0.0
        rate, breaks = timing_of(stamps, path)
    else:
        stamps, origin, breaks = None, float(signal["starting_time"][()]), ()
        rate = float(signal["starting_time"].attrs["rate"])
    names = [_name(place) for place in found]
    series: dict[str, Callable[[], Series]] = {
        _name(place) if names.count(_name(place)) == 1 else place: partial(_series, node, origin)
        for place, node in found.items()
    }
    tables, invalid = dict(file.get("intervals", {})), []
    if (table := tables.pop("invalid_times", None)) is not None:
        spans = zip(table["start_time"][:] - origin, table["stop_time"][:] - origin, strict=True)
        invalid = [Annotation(start, stop, "bad: invalid time") for start, stop in spans]
    for title, table in tables.items():
        for column in sorted(set(table) - {"id", "start_time", "stop_time"}):
            if not column.endswith("_index") and f"{column}_index" not in table:  # those hold a list per row
                series[f"{title}/{column}"] = partial(_intervals, table, column, origin)
    details, samples = in_microvolts(_channels(signal), partial(_values, signal))
    return Recording(
        path, "NWB", rate, details, len(signal["data"]), samples, stamps, breaks,
        series=series, annotations=tuple(invalid),
    )  # fmt: skip


def _is_series(node: Any) -> bool:
    timed = isinstance(node, h5py.Group) and ("timestamps" in node or "starting_time" in node)
    return timed and isinstance(node.get("data"), h5py.Dataset) and node["data"].ndim > 0 and len(node["data"]) > 0


def _name(place: str) -> str:
    return place.rpartition("/")[2]


def _signal_place(path: Path, found: dict[str, h5py.Group], asked: str | None) -> str:
    if asked is not None:
        fitting = [place for place in found if canonical(asked) in (canonical(place), canonical(_name(place)))]
        if not fitting:
            raise BadInput(f"--signal: {path} has no series {asked}. {suggestion(asked, found)}")
    else:
        electrical = [p for p, node in found.items() if attribute(node, "neurodata_type") == "ElectricalSeries"]
        fitting = [place for place in electrical if place.startswith("acquisition/")] or electrical
    if len(fitting) != 1:
        remedy = f"Choose from {listing(fitting or found)} with --signal." if found else "It is not a recording."
        raise BadInput(f"{path} has {len(fitting) or 'no'} electrical series. {remedy}")
    return fitting[0]


def _channels(signal: h5py.Group) -> list[Channel]:
    width = signal["data"].shape[1] if signal["data"].ndim > 1 else 1
    labels, bad = numbered(width), [False] * width
    if "electrodes" in signal and len(rows := signal["electrodes"][:]) == width:
        table = signal.file[signal["electrodes"].attrs["table"]]
        for column in (name for name in ("name", "channel_name", "label") if name in table):
            labels = _column(table[column])[rows].astype(str).tolist()
        if "bad" in table:
            bad = table["bad"][:][rows].astype(bool).tolist()
    unit = attribute(signal["data"], "unit")
    return [Channel(label, unit=unit, bad=flag) for label, flag in zip(labels, bad, strict=True)]


def _column(dataset: h5py.Dataset, rows: slice = slice(None)) -> Array:
    return dataset.asstr()[rows].astype(str) if h5py.check_string_dtype(dataset.dtype) else dataset[rows]


def _values(node: h5py.Group, start: int, stop: int) -> Array:
    values, facts = _column(node["data"], slice(start, stop)).reshape(stop - start, -1), node["data"].attrs
    if values.dtype.kind == "U":
        return values
    per_channel = node["channel_conversion"][:] if "channel_conversion" in node else 1
    return values.astype(float) * float(facts.get("conversion", 1)) * per_channel + float(facts.get("offset", 0))


def _times(node: h5py.Group) -> Array:
    require_stored(node["data"])
    if "timestamps" not in node:
        return node["starting_time"][()] + np.arange(len(node["data"])) / float(node["starting_time"].attrs["rate"])
    if len(node["timestamps"]) != len(node["data"]):
        raise BadInput(f"{node.name} in {node.file.filename} has not one timestamp per sample. Use another copy.")
    return node["timestamps"][:].astype(float)


def _series(node: h5py.Group, origin: float) -> Series:
    return Series.of(_times(node) - origin, _values(node, 0, len(node["data"])))


def _intervals(table: h5py.Group, column: str, origin: float) -> Series:
    starts, stops = (table[name][:] - origin for name in ("start_time", "stop_time"))
    return Series.of_intervals(starts, stops, _column(table[column]))
