"""EEGLAB's dataset: the struct EEG, or its fields as a file's variables."""

import math
from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.contents import Store, inside
from bci_rt.recordings.recording import Annotation
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical

NAME = "EEGLAB"
SAMPLES = "data"
EXPLAINED = ("data", "event", "urevent", "epoch", "chanlocs", "urchanlocs", "chaninfo", "icawinv")
_BOUNDARY_CODE = "-99"  # where all types are numbers


def recognises(name: str, struct: mat.Struct) -> bool:
    if "data" not in struct or "srate" not in struct or mat.is_cell(struct["srate"]) or mat.is_cell(struct["data"]):
        return False
    return "labels" in mat.struct_in(struct, "chanlocs") or ("nbchan" in struct and "pnts" in struct)


def read_store(path: Path, name: str, struct: mat.Struct) -> Store:
    places = mat.struct_in(struct, "chanlocs")
    labels, kinds = mat.texts(places.get("labels")), mat.texts(places.get("type"))
    width, points, trials = (_count(struct, field) for field in ("nbchan", "pnts", "trials"))
    data = struct["data"]
    notes: list[str] = []
    if isinstance(data, str):
        data, notes = _companion(path, data, width, points * max(trials, 1))
    pieces = [array for array in mat.arrays_in(data) if array is not None]
    if pieces and len(pieces[0].shape) == 3:
        _, points, trials = pieces[0].shape
        pieces = mat.planes(pieces[0], 2)
    elif pieces and width == 1 and trials > 1 and pieces[0].shape == (points, trials):
        pieces = [pieces[0][:, :].ravel("F")]
    store = mat.store_of(f"{inside(name, SAMPLES)} in {path}", pieces, width or len(labels) or None)
    store = mat.with_rate(store, struct["srate"], inside(name, "srate"))

    width = len(store.channels)
    if len(labels) == width:
        described = zip(labels, store.channels, kinds if len(kinds) == width else [""] * width, strict=True)
        channels = tuple(Channel(label or numbered.label, canonical(kind)) for label, numbered, kind in described)
        store = replace(store, channels=channels)
    elif labels:
        notes.append(f"{inside(name, 'chanlocs')} has {len(labels)} entries for {width} channels, and is left out.")

    events, cuts = _events(mat.struct_in(struct, "event"))
    if trials > 1 and points:
        events = _within_trials(events, points)
        cuts += range(points, store.length, points)
        notes.append(f"{inside(name, SAMPLES)} has {trials} trials. They are joined, with a break between them.")
    edges = sorted({0, store.length, *(cut for cut in cuts if 0 < cut < store.length)})
    lengths = tuple(stop - start for start, stop in pairwise(edges))
    return replace(store, lengths=lengths, events=tuple(events), notes=tuple(notes))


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
    stored = file.stat().st_size // (4 * width)
    notes = []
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
    kinds = mat.texts(table.get("type"))
    latencies = mat.numbers(table.get("latency"))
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
    starts = sorted(event.start for event in events)
    ended = []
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
