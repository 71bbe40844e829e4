"""What TDTbin2mat returns: streams with a rate and a start each, and epocs and scalars with their times."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.contents import Store, field_of, inside, struct_of
from bci_rt.recordings.readers.common import Loaders
from bci_rt.recordings.recording import Series

NAME = "TDT"
SAMPLES = "data"
EXPLAINED = ("data",)
_MOST_VOLTS = 0.5  # the amplifiers' range


def recognises(name: str, struct: mat.Struct) -> bool:
    described = any(field in struct for field in ("name", "startTime", "start_time"))
    return _type_of(name, struct) == "streams" and described and "fs" in struct and "data" in struct


def read_store(path: Path, name: str, struct: mat.Struct) -> Store:
    """With several time ranges, `data` and `startTime` are cells."""
    starts = mat.numbers(struct.get("startTime", struct.get("start_time")))
    store = mat.store_of(f"{inside(name, SAMPLES)} in {path}", mat.arrays_in(struct["data"]), None, starts)
    store = mat.with_rate(store, struct["fs"], inside(name, "fs"))

    # The struct names no unit. Floats are volts, unless the store was given a scale when it was recorded.
    middle = store.length // 2
    excerpt = store.read(middle, min(middle + 1000, store.length))
    if excerpt.dtype.kind == "f" and np.median(np.abs(np.nan_to_num(excerpt))) <= _MOST_VOLTS:
        return replace(store, channels=tuple(replace(channel, unit="V") for channel in store.channels))
    return replace(store, notes=(f"{inside(name, SAMPLES)} is not in volts, and is read unscaled. Set source.unit.",))


def event_series(path: Path, name: str, struct: mat.Struct) -> Loaders | None:
    """Return the labels in a store of events, or None if the struct is no such store. Snippets give none."""
    kind = _type_of(name, struct)
    if kind == "snips" and "ts" in struct:
        return {}
    if kind == "epocs" and "onset" in struct and "data" in struct:
        load = partial(_epocs, f"{name} in {path}", struct)
    elif kind == "scalars" and "ts" in struct and "data" in struct:
        load = partial(_scalars, f"{name} in {path}", struct)
    else:
        return None
    return {name: load, inside(name, "data"): load}


def _type_of(name: str, struct: mat.Struct) -> str:
    return mat.text(struct.get("typeStr")) or field_of(struct_of(name))


def _epocs(name: str, struct: mat.Struct) -> Series:
    onsets, offsets, values = (mat.numbers(struct.get(field)) for field in ("onset", "offset", "data"))
    if len(values) != len(onsets):
        raise BadInput(f"{name} has {len(onsets)} onsets for {len(values)} values. Correct them.")
    if len(offsets) == len(onsets) - 1:  # the last was still on at the end
        offsets = np.append(offsets, math.inf)
    return Series.of_intervals(onsets, offsets if len(offsets) == len(onsets) else onsets, values)


def _scalars(name: str, struct: mat.Struct) -> Series:
    times, values = mat.numbers(struct["ts"]), mat.numbers(struct["data"])
    if not len(times) or len(values) % len(times):
        raise BadInput(f"{name} has {len(times)} times for {len(values)} values. Correct them.")
    return Series.of(times, values.reshape(-1, len(times)).T)
