"""What Blackrock's openNSx returns. `Data` is a matrix, or a cell of them if the recording was paused."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.contents import Store, inside
from bci_rt.recordings.recording import numbered
from bci_rt.sources.channels import Channel

NAME = "Blackrock"
SAMPLES = "Data"
EXPLAINED = ("Data", "ElectrodesInfo", "RawData")
_TICKS_PER_SECOND = 30_000  # of the timestamps, unless TimeRes gives another


def recognises(name: str, struct: mat.Struct) -> bool:
    return "Data" in struct and "SamplingFreq" in mat.struct_in(struct, "MetaTags")


def read_store(path: Path, name: str, struct: mat.Struct) -> Store:
    tags = mat.struct_in(struct, "MetaTags")
    ticks_per_second = mat.number(tags.get("TimeRes"))
    starts = mat.numbers(tags.get("Timestamp")) / (ticks_per_second if ticks_per_second > 0 else _TICKS_PER_SECOND)
    segments = mat.arrays_in(struct["Data"])
    # The longest segment shows the width: the first can have fewer samples than channels.
    longest = max((segment.shape for segment in segments if segment is not None), key=math.prod, default=(1,))
    store = mat.store_of(f"{inside(name, SAMPLES)} in {path}", segments, min((*longest, 1)[:2]), starts)
    store = mat.with_rate(store, tags["SamplingFreq"], inside(name, "MetaTags.SamplingFreq"))
    if store.starts and (np.diff(store.starts) <= 0).any():  # the clock can be reset at a pause
        store = replace(store, starts=None)
    return _with_channels(store, name, struct)


def _with_channels(store: Store, name: str, struct: mat.Struct) -> Store:
    """openNSx gives counts, or scales them if asked for 'uV'. Only from version 7.4 does `Resolution` tell which."""
    width = len(store.channels)
    info = mat.struct_in(struct, "ElectrodesInfo")
    labels, units = mat.texts(info.get("Label")), mat.texts(info.get("AnalogUnits"))
    listed = mat.numbers(info.get("ElectrodeID")).tolist()
    loaded = mat.numbers(mat.struct_in(struct, "MetaTags").get("ChannelID")).tolist()
    if len(labels) == width:
        places = list(range(width))
    elif len(loaded) == width and len(listed) == len(labels) and set(loaded) <= set(listed):
        places = [listed.index(electrode) for electrode in loaded]
    else:
        note = f"{inside(name, 'ElectrodesInfo')} does not describe the {width} channels, so they are read unscaled."
        return replace(store, notes=(note,))

    analog, digital, resolutions = (
        mat.numbers(info.get(field)) for field in ("MaxAnalogValue", "MaxDigiValue", "Resolution")
    )
    ranged = len(analog) == len(digital) == len(labels) and (digital > 0).all() and (analog > 0).all()
    last = store.read(max(store.length - 1000, 0), store.length)  # the first samples can be padding
    whole = (last == np.round(last)).all()
    channels = []
    for place, default in zip(places, numbered(width), strict=True):
        unit = units[place] if len(units) == len(labels) else ""
        resolution = resolutions[place] if len(resolutions) == len(labels) else math.nan
        if resolution == 1 or (math.isnan(resolution) and not whole):
            scale = 1.0
        elif ranged:
            scale = analog[place] / digital[place]
        elif resolution > 0:
            scale = resolution
        else:
            scale, unit = 1.0, ""
        channels.append(Channel(labels[place] or default, unit=unit, scale=float(scale)))
    return replace(store, channels=tuple(channels))
