"""EEGLAB's dataset: the struct EEG, or its fields as a file's variables."""

import math
from bisect import bisect_right
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.stores import Store
from bci_rt.recordings.readers.arrays.variables import inside
from bci_rt.recordings.readers.header_rate import believable
from bci_rt.recordings.recording import Annotation, numbered
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical

SAMPLES = "data"
EXPLAINED = ("data", "event", "urevent", "epoch", "chanlocs", "urchanlocs", "chaninfo", "icawinv")
_BOUNDARY_CODE = "-99"  # where all types are numbers


def recognises(name: str, struct: mat.Struct) -> bool:
    if "data" not in struct or "srate" not in struct or mat.is_cell(struct["srate"]) or mat.is_cell(struct["data"]):
        return False
    return "labels" in mat.struct_in(struct, "chanlocs") or ("nbchan" in struct and "pnts" in struct)


def store(path: Path, name: str, struct: mat.Struct) -> Store:
    places = mat.struct_in(struct, "chanlocs")
    labels, kinds = mat.texts(places.get("labels")), mat.texts(places.get("type"))
    width, points, trials = (_count(struct, field) for field in ("nbchan", "pnts", "trials"))
    data, notes = struct["data"], list[str]()
    if isinstance(data, str):
        data, notes = _companion(path, data, width, points * max(trials, 1))
    pieces = [array for array in mat.arrays_in(data) if array is not None]
    if pieces and len(pieces[0].shape) == 3:
        pieces, trials, points = mat.planes(pieces[0], 2), pieces[0].shape[2], pieces[0].shape[1]
    elif pieces and width == 1 and trials > 1 and pieces[0].shape == (points, trials):
        pieces = [pieces[0][:, :].ravel("F")]
    lengths, width, read = mat.samples_of(f"{inside(name, SAMPLES)} in {path}", pieces, width or len(labels) or None)

    if len(labels) != width:
        if labels:
            notes.append(f"{inside(name, 'chanlocs')} has {len(labels)} entries for {width} channels, and is left out.")
        labels, kinds = [""] * width, []
    if len(kinds) != width:
        kinds = [""] * width
    channels = tuple(
        Channel(label or default, canonical(kind))
        for label, default, kind in zip(labels, numbered(width), kinds, strict=True)
    )

    length = sum(lengths)
    events, cuts = _events(mat.struct_in(struct, "event"))
    if trials > 1 and points:
        events = _within_trials(events, points)
        cuts += range(points, length, points)
        notes.append(f"{inside(name, SAMPLES)} has {trials} trials. They are joined, with a break between them.")
    edges = sorted({0, length, *(cut for cut in cuts if 0 < cut < length)})
    return Store(
        channels,
        tuple(stop - start for start, stop in pairwise(edges)),
        read,
        believable(mat.number(struct["srate"])),
        toolbox="EEGLAB",
        why_no_rate=f"no usable {inside(name, 'srate')}",
        events=tuple(events),
        notes=tuple(notes),
    )


def _count(struct: mat.Struct, field: str) -> int:
    count = mat.number(struct.get(field))
    return int(count) if 0 < count < math.inf else 0


def _companion(path: Path, named: str, width: int, length: int) -> tuple[Any, list[str]]:
    """Map the file of 32-bit floats. A .fdt goes sample by sample, and a .dat channel by channel."""
    file = path.parent / PureWindowsPath(named).name
    by_channel = file.suffix.lower() == ".dat"
    if not file.is_file():  # the pair was renamed
        file = path.with_suffix(".dat" if by_channel else ".fdt")
    if not file.is_file():
        raise BadInput(f"The samples of {path} are in {named}, which is missing. Put that file beside it.")
    if not width or not length:
        raise BadInput(f"{path} has no usable nbchan and pnts, which give the layout of {file.name}. Correct them.")
    stored, notes = file.stat().st_size // (4 * width), []
    if stored > length or not stored or (by_channel and stored < length):
        raise BadInput(
            f"{path} describes {length} samples of {width} channels, but {file.name} has room for {stored}. "
            "Use the pair of files that were saved together."
        )
    if stored < length:
        notes.append(f"{file.name} is cut short. Its first {stored} samples were read.")
    return np.memmap(file, "<f4", "r", shape=(width, stored), order="C" if by_channel else "F"), notes


def _events(table: mat.Struct) -> tuple[list[Annotation], list[int]]:
    """Return the events, and the samples that follow a boundary. Latencies count samples from 1."""
    kinds, latencies = mat.texts(table.get("type")), mat.numbers(table.get("latency"))
    durations = mat.numbers(table.get("duration"))
    if len(durations) != len(latencies):
        durations = np.zeros(len(latencies))
    events, cuts = [], []
    for kind, latency, duration in zip(kinds, latencies.tolist(), durations.tolist(), strict=False):
        if not kind or not math.isfinite(latency):
            continue
        if canonical(kind).startswith("boundary") or kind == _BOUNDARY_CODE:
            cuts.append(math.ceil(round(latency - 1, 3)))  # its duration is that of what was cut out
        else:
            lasting = duration if duration > 1.5 else 0.0  # a marker of one sample is an instant
            events.append(Annotation(latency - 1, latency - 1 + lasting, kind))
    return events, cuts


def _within_trials(events: list[Annotation], points: int) -> list[Annotation]:
    """End each event with its trial at the latest, so that it does not label the start of the next."""
    starts, ended = sorted(event.start for event in events), []
    for event in events:
        end = ((event.start + 0.5) // points + 1) * points
        later = bisect_right(starts, event.start)
        if event.stop > event.start:
            ended.append(event._replace(stop=min(event.stop, end)))
        elif later == len(starts) or starts[later] > end:
            ended.append(event._replace(stop=end))
        else:
            ended.append(event)
    return ended
