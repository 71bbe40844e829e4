"""EDF, EDF+ and BDF."""

import math
import re
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.recordings.readers.common import Loaders, decoded
from bci_rt.recordings.readers.edf_codes import Coding, coding_of, is_uncalibrated
from bci_rt.recordings.readers.edf_records import RECORDS_AT_ONCE, Records
from bci_rt.recordings.readers.header_rate import believable, usable_rate
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.readers.second_file import annotated_by, labelled_by
from bci_rt.recordings.recording import Recording, Series, in_microvolts, numbered
from bci_rt.sources.channels import Channel, find, microvolts_per, unfit

# The first word of a standard label, "Type Specification"
_TYPES = ("eeg", "ecg", "eog", "erg", "emg", "meg", "mcg", "ep", "temp", "resp", "sao2", "light", "sound", "event")
_GARBLED_MICROVOLTS = re.compile(r"([^\x00-\x7f]|\?)+[vV]")  # µ in another code page, or lost on the way


def read(path: Path, options: Options) -> Recording:
    """The signal is the largest group of channels with one rate, or the group of the channel `--signal`."""
    records = Records(path)
    if not records.places:
        raise BadInput(f"{path} holds annotations only, and no signal. Give it as --labels, with the signal's file.")
    signals = records.signals(0, 1)
    labels = records.labels if any(records.labels) else numbered(len(signals))
    channels = list(map(_channel, labels, signals))
    codings: dict[int, Coding] = {}
    for column, signal in enumerate(signals):
        if coding := coding_of(labels[column], signal, records.integers(column), records.bdf):
            codings[column] = coding
            channels[column] = replace(channels[column], unit="")

    names = _distinct(labels)
    counts = [signal.samples_per_data_record for signal in signals]
    per_record = counts[find([options.signal], names, "--signal")[0]] if options.signal else _usual(counts, channels)
    declared = per_record / records.seconds if records.seconds else math.nan
    # Here --rate only replaces a rate that is unusable. Otherwise `read_recording` applies it, to the events too.
    rate, notes = (declared, []) if believable(declared) else usable_rate(path, declared, options)
    seconds = records.seconds if rate == declared else per_record / rate
    starts, annotations = records.timeline(seconds)
    jumps = 1 + np.flatnonzero(np.abs(np.diff(starts) - seconds) > 0.5 / rate)

    def times(count: int) -> Array:
        return np.add.outer(starts, np.arange(count) * seconds / count).ravel()

    def samples(columns: list[int], start: int, stop: int) -> Array:
        count = counts[columns[0]]
        first = start // count
        part = records.signals(first, max(first + 1, math.ceil(stop / count)))
        with warnings.catch_warnings(action="ignore"):  # about uncalibrated signals, which get a note
            values = [codings[n].codes(part[n].digital) if n in codings else part[n].data for n in columns]
        return np.transpose(values)[start - first * count : stop - first * count]

    def series(column: int) -> Series:
        _, part = in_microvolts([channels[column]], partial(samples, [column]))
        step, total = counts[column] * RECORDS_AT_ONCE, counts[column] * records.count
        values = np.concatenate([part(start, min(start + step, total)) for start in range(0, total, step)])
        return Series(times(counts[column]), values, held=column in codings)

    own = [column for column, count in enumerate(counts) if count == per_record]
    others: Loaders = {name: partial(series, column) for column, name in enumerate(names) if column not in own}
    if others:
        notes.append(f"At other rates, so only for --target or --signal: {listing(others)}.")
    if records.claimed > records.count:
        notes.append(f"The file is cut short: it holds {records.count} of its {records.claimed} data records.")
    if uncalibrated := [labels[n] for n, each in enumerate(signals) if n not in codings and is_uncalibrated(each)]:
        notes.append(f"With no calibration, so in the converter's own units: {listing(uncalibrated)}.")
    notes += [coding.note for coding in codings.values() if coding.note]
    details, read_signal = in_microvolts([channels[column] for column in own], partial(samples, own))
    return Recording(
        path,
        "BDF" if records.bdf else "EDF",
        rate,
        details,
        per_record * records.count,
        read_signal,
        stamps=times(per_record) if len(jumps) else None,
        breaks=tuple((jumps * per_record).tolist()),
        series=others,
        annotations=tuple(annotations),
        notes=tuple(notes),
    )


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """Two files of this format are placed by the start times in their headers."""
    records = Records(path)
    delay = None
    if recording.format in ("EDF", "BDF"):
        first, second = Records(recording.path).began(), records.began()
        delay = (second - first).total_seconds() if first and second else None
    if records.places:
        return labelled_by(recording, read(path, Options()), delay)
    return annotated_by(recording, records.timeline(0.0)[1], path, delay)


def _channel(label: str, signal: Any) -> Channel:
    unit = decoded(signal.physical_dimension.encode("latin-1")).strip()
    if _GARBLED_MICROVOLTS.fullmatch(unit):
        unit = "µV"
    kind = label.partition(" ")[0].lower()
    temporal_lobe = kind == "temp" and microvolts_per(unit)
    return Channel(label, kind if kind in _TYPES and not temporal_lobe else "", unit)


def _usual(counts: list[int], channels: list[Channel]) -> int:
    """Return the samples per record that most inputs have."""
    sizes = Counter(count for count, why in zip(counts, unfit(channels), strict=True) if why is None) or Counter(counts)
    return max(sizes, key=lambda count: (sizes[count], count))


def _distinct(labels: list[str]) -> list[str]:
    """Number the labels that repeat: DC#1, DC#2."""
    return [
        label if labels.count(label) == 1 else f"{label}#{labels[: place + 1].count(label)}"
        for place, label in enumerate(labels)
    ]
