"""What Blackrock's openNSx returns. `Data` is a matrix, or a cell of them if the recording was paused."""

import math
from pathlib import Path

import numpy as np

from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.stores import Store
from bci_rt.recordings.readers.arrays.variables import inside
from bci_rt.recordings.readers.header_rate import believable
from bci_rt.recordings.recording import Read, numbered
from bci_rt.sources.channels import Channel

SAMPLES = "Data"
EXPLAINED = ("Data", "ElectrodesInfo", "RawData")
_TICKS_PER_SECOND = 30_000  # of the timestamps, unless TimeRes gives another


def recognises(name: str, struct: mat.Struct) -> bool:
    return "Data" in struct and "SamplingFreq" in mat.struct_in(struct, "MetaTags")


def store(path: Path, name: str, struct: mat.Struct) -> Store:
    tags, segments = mat.struct_in(struct, "MetaTags"), mat.arrays_in(struct["Data"])
    kept = [index for index, segment in enumerate(segments) if segment is not None]
    # The longest segment shows the width: the first can have fewer samples than channels.
    longest = max((segments[index].shape for index in kept), key=math.prod, default=(1,))
    whole = f"{inside(name, SAMPLES)} in {path}"
    lengths, width, read = mat.samples_of(whole, [segments[index] for index in kept], min((*longest, 1)[:2]))

    ticks_per_second = mat.number(tags.get("TimeRes"))
    starts = mat.numbers(tags.get("Timestamp")) / (ticks_per_second if ticks_per_second > 0 else _TICKS_PER_SECOND)
    timed = len(starts) == len(segments) and (np.diff(starts[kept]) > 0).all()  # the clock can be reset at a pause
    channels, notes = _channels(name, struct, width, _whole_numbers(read, sum(lengths)))
    return Store(
        channels,
        lengths,
        read,
        believable(mat.number(tags["SamplingFreq"])),
        tuple(starts[kept].tolist()) if timed else None,
        toolbox="Blackrock",
        why_no_rate=f"no usable {inside(name, 'MetaTags.SamplingFreq')}",
        notes=notes,
    )


def _whole_numbers(read: Read, length: int) -> bool:
    last = read(max(length - 1000, 0), length)  # the first samples can be padding
    return bool((last == np.round(last)).all())


def _channels(name: str, struct: mat.Struct, width: int, whole: bool) -> tuple[tuple[Channel, ...], tuple[str, ...]]:
    """openNSx gives counts, or scales them if asked for 'uV'. Only from version 7.4 does `Resolution` tell which."""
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
        return tuple(map(Channel, numbered(width))), (note,)

    analog, digital, resolutions = (
        mat.numbers(info.get(field)) for field in ("MaxAnalogValue", "MaxDigiValue", "Resolution")
    )
    ranged = len(analog) == len(digital) == len(labels) and (digital > 0).all() and (analog > 0).all()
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
    return tuple(channels), ()
