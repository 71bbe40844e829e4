"""FieldTrip's raw data, as ft_datatype_raw describes it, and time-locked data that has kept its trials."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.contents import Store, inside
from bci_rt.recordings.readers.header_rate import believable
from bci_rt.recordings.recording import Read, timing_of
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical

NAME = "FieldTrip"
SAMPLES = "trial"
EXPLAINED = ("trial", "sampleinfo", "trialinfo", "cfg")
_SAME_RATE = 0.01


def recognises(name: str, struct: mat.Struct) -> bool:
    if "trial" not in struct or "label" not in struct or not ("time" in struct or "fsample" in struct):
        return False
    if isinstance(struct["trial"], Mapping):
        return False
    labels = mat.entries(struct["label"])
    return bool(labels) and isinstance(labels[0], str) and not _is_event_list(struct)


def read_store(path: Path, name: str, struct: mat.Struct) -> Store:
    channels = _channels(struct)
    trials = mat.arrays_in(struct["trial"])
    if len(trials) == 1 and trials[0] is not None and len(trials[0].shape) == 3:  # trials x channels x time
        trials = mat.planes(trials[0], 0)
    kept = [index for index, trial in enumerate(trials) if trial is not None]
    store = mat.store_of(f"{inside(name, SAMPLES)} in {path}", trials, len(channels))

    time_axes = mat.entries(struct.get("time"))
    times = mat.numbers(time_axes[min(kept[0], len(time_axes) - 1)]) if time_axes else np.zeros(0)
    store = _timed(replace(store, channels=channels), path, name, struct, times)

    notes = []
    columns = _trial_columns(inside(name, "trialinfo"), struct, len(trials), kept, store.lengths)
    if store.breaks:
        notes.append(f"{inside(name, SAMPLES)} has {len(kept)} trials. They are joined, with a break between them.")
        firsts = _first_samples(struct, len(trials), kept, store.lengths)
        if firsts is not None and store.rate:
            store = replace(store, starts=tuple((firsts / store.rate).tolist()))
        if firsts is not None and (np.diff(firsts) < store.lengths[:-1]).any():
            notes.append("Its trials overlap, so some samples occur twice, and may be both learned and scored.")
        if "trialinfo" in struct and not columns:
            notes.append(f"{inside(name, 'trialinfo')} is left out: it is not a matrix with a row per trial.")
    return replace(store, columns=columns, notes=tuple(notes))


def _timed(store: Store, path: Path, name: str, struct: mat.Struct, times: Array) -> Store:
    """Take the rate from `fsample` or from the first trial's times. A single trial also starts where those do."""
    declared = believable(mat.number(struct.get("fsample")))
    shown = math.nan
    with suppress(BadInput):
        shown, _ = timing_of(times, path)
    rate = declared or believable(shown)
    in_seconds = rate is not None and abs(shown / rate - 1) <= _SAME_RATE
    if declared and not in_seconds and not _other_unit(shown, declared):
        return replace(store, why_no_rate=f"{declared:g} Hz in {inside(name, 'fsample')} and {shown:g} Hz in its time")
    store = replace(store, rate=rate, why_no_rate=f"no usable {inside(name, 'fsample')} or time")
    if store.breaks or not in_seconds:
        return store
    if not declared and len(times) == store.length:
        return replace(store, stamps=times)
    return replace(store, starts=(float(times[0]),))


def _is_event_list(struct: mat.Struct) -> bool:
    """A lab's list of events can have the same fields, with a number for each trial."""
    trials = mat.entries(struct["trial"])
    return bool(trials) and not math.isnan(mat.number(trials[0]))


def _other_unit(shown: float, declared: float) -> bool:
    """Whether a time axis is absent, or counts milliseconds or samples."""
    return math.isnan(shown) or shown == 1 or abs(1000 * shown / declared - 1) <= _SAME_RATE


def _channels(struct: mat.Struct) -> tuple[Channel, ...]:
    """The header describes the file that was first read, which may have had more channels, in another order."""
    labels = mat.texts(struct["label"])

    def by_label(field: str) -> dict[str, str]:
        source = struct if field in struct else mat.struct_in(struct, "hdr")
        described = mat.texts(source.get("label")) or labels
        facts = mat.texts(source.get(field))
        if len(described) != len(facts):
            return {}
        return {label: fact for label, fact in zip(described, facts, strict=True) if fact != "unknown"}

    kinds, units = by_label("chantype"), by_label("chanunit")
    return tuple(Channel(label, canonical(kinds.get(label, "")), units.get(label, "")) for label in labels)


def _per_trial(struct: mat.Struct, field: str, count: int) -> Array | None:
    """Return a field as a matrix with a row for each trial, if it is one."""
    value = struct.get(field)
    if mat.is_cell(value) and len(mat.entries(value)) == count:
        words = any(isinstance(entry, str) for entry in mat.entries(value))
        return (np.array(mat.texts(value)) if words else mat.numbers(value))[:, None]
    array = mat.array_in(value)
    if array is None or not (array.shape[0] == count or math.prod(array.shape) == count or count == 1):
        return None
    return mat.numbers(array).reshape(count, -1)


def _first_samples(struct: mat.Struct, count: int, kept: list[int], lengths: tuple[int, ...]) -> Array | None:
    """Return where the trials began in the original recording, unless they were resampled or appended since."""
    spans = _per_trial(struct, "sampleinfo", count)
    if spans is None or spans.shape[1] != 2:
        return None
    firsts, lasts = spans[kept].T
    return firsts - 1 if (lasts - firsts + 1 == lengths).all() and (np.diff(firsts) > 0).all() else None


def _trial_columns(
    name: str, struct: mat.Struct, count: int, kept: list[int], lengths: tuple[int, ...]
) -> dict[str, Read]:
    table = _per_trial(struct, "trialinfo", count)
    ends = np.cumsum(lengths)
    if table is None:
        return {}

    def read(rows: Array, start: int, stop: int) -> Array:
        return rows[np.searchsorted(ends, np.arange(start, stop), "right")]

    columns: dict[str, Read] = {name: partial(read, table[kept])}
    if table.shape[1] > 1:
        columns |= {f"{name}/{index + 1}": partial(read, table[kept, index]) for index in range(table.shape[1])}
    return columns
