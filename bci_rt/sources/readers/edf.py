"""EDF, EDF+ and BDF. edfio decodes the header and the samples, a few data records at a time."""

import re
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.sources.channels import Channel, find, microvolts_per
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Annotation, Recording, Series, in_microvolts

_FIELD_BYTES_BEFORE_COUNTS = 216  # per signal: label, transducer, unit, four ranges and the filter
_TAL = re.compile(rb"([-+][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)")  # a time-stamped list of annotations
_RECORDS_AT_ONCE = 64


class _File:
    """The data records. Their number is taken from the file's size, never from its header."""

    def __init__(self, path: Path) -> None:
        self.path, size = path, path.stat().st_size
        with path.open("rb") as file:
            fixed = file.read(256)
            self.bdf, signals = fixed[:1] == b"\xff", int(fixed[252:256])
            if not 0 < 256 * signals <= size - 256:
                raise BadInput(f"{path} claims {signals} signals, and is too short for their header. Use another copy.")
            self.header = fixed + file.read(256 * signals)
        counts = self.header[256 + _FIELD_BYTES_BEFORE_COUNTS * signals :]
        self.bounds = np.cumsum([0, *(int(counts[8 * n : 8 * n + 8]) * (2 + self.bdf) for n in range(signals))])
        self.labels = [self.header[256 + 16 * n : 272 + 16 * n].strip() for n in range(signals)]
        self.records, self.claimed = (size - len(self.header)) // int(self.bounds[-1]), int(fixed[236:244])
        if 0 < self.claimed < self.records:
            self.records = self.claimed
        if self.records <= 0 or (np.diff(self.bounds) <= 0).any():
            raise BadInput(f"{path} holds no whole data record of the size that it claims. Use another copy.")

    def raw(self, first: int, stop: int) -> Array:
        size = int(self.bounds[-1])
        return np.fromfile(self.path, "u1", (stop - first) * size, offset=len(self.header) + first * size).reshape(
            -1, size
        )

    def signals(self, first: int, stop: int) -> Any:
        """Decode some records as a file of their own."""
        content = (
            self.header[:236] + f"{stop - first:<8}".encode() + self.header[244:] + self.raw(first, stop).tobytes()
        )
        return (edfio.read_bdf if self.bdf else edfio.read_edf)(content, header_encoding="latin-1").signals

    def samples(self, columns: list[int], per_record: int, start: int, stop: int) -> Array:
        first = start // per_record
        signals = self.signals(first, max(first + 1, -(-stop // per_record)))
        with warnings.catch_warnings(action="ignore"):  # about uncalibrated signals, which `read` has noted
            return np.transpose([signals[column].data for column in columns])[start - first * per_record :][
                : stop - start
            ]

    def timeline(self, duration: float) -> tuple[Array, list[Annotation]]:
        """Return when each record starts, which in EDF+D may be after a gap, and the annotations."""
        places = [n for n, label in enumerate(self.labels) if label in (b"EDF Annotations", b"BDF Annotations")]
        starts, found = duration * np.arange(self.records), []
        for first in range(0, self.records if places else 0, _RECORDS_AT_ONCE):
            for number, record in enumerate(self.raw(first, min(first + _RECORDS_AT_ONCE, self.records)), first):
                lists = [
                    tal for n in places for tal in _TAL.findall(record[self.bounds[n] : self.bounds[n + 1]].tobytes())
                ]
                if lists and (number == 0 or b"+D" in self.header[192:197]):
                    starts[number:] += float(lists[0][0]) - starts[number]
                for onset, lasting, texts in lists:
                    span = float(onset), float(onset) + float(lasting or 0)
                    found += [Annotation(*span, _text(text)) for text in texts.split(b"\x14") if text]
        origin = starts[0]
        return starts - origin, [Annotation(start - origin, stop - origin, text) for start, stop, text in found]


def read(path: Path, options: Options) -> Recording:
    """The signal is the largest group of channels with one rate, or the group of the channel `--signal`."""
    file = _File(path)
    signals, duration = file.signals(0, 1), float(file.header[244:252])
    if not signals or not duration > 0:
        raise BadInput(f"{path} holds annotations only, and no signal.")
    channels, counts = [_channel(signal) for signal in signals], [s.samples_per_data_record for s in signals]
    sizes = Counter(count for count, channel in zip(counts, channels, strict=True) if channel.neural) or Counter(counts)
    per_record = max(sizes, key=lambda count: (sizes[count], count))
    if options.signal:
        per_record = counts[find([options.signal], [channel.label for channel in channels], "--signal")[0]]
    starts, annotations = file.timeline(duration)
    jumps = 1 + np.flatnonzero(np.abs(np.diff(starts) - duration) > duration / per_record / 2)

    def times(count: int) -> Array:
        return np.add.outer(starts, np.arange(count) * duration / count).ravel()

    def series(column: int) -> Series:
        count, step = counts[column], counts[column] * _RECORDS_AT_ONCE
        _, part = in_microvolts([channels[column]], partial(file.samples, [column], count))
        total = count * file.records
        return Series(times(count), np.concatenate([part(n, min(n + step, total)) for n in range(0, total, step)]))

    own = [column for column, count in enumerate(counts) if count == per_record]
    others = {channels[column].label: partial(series, column) for column in range(len(counts)) if column not in own}
    notes = [f"At other rates, so only for --target or --signal: {listing(others)}."] * bool(others)
    if file.claimed > file.records:
        notes.append(f"The file is cut short: it holds {file.records} of its {file.claimed} data records.")
    if blind := [s.label for s in signals if s.digital_min == s.digital_max or s.physical_min == s.physical_max]:
        notes.append(f"With no calibration, so in the converter's own units: {listing(blind)}.")
    details, signal = in_microvolts([channels[column] for column in own], partial(file.samples, own, per_record))
    return Recording(
        path, "BDF" if file.bdf else "EDF", per_record / duration, details, per_record * file.records, signal,
        stamps=times(per_record) if len(jumps) else None, breaks=tuple((jumps * per_record).tolist()),
        series={**others}, annotations=tuple(annotations), notes=tuple(notes),
    )  # fmt: skip


def _channel(signal: Any) -> Channel:
    label, unit = (_text(field.encode("latin-1")) for field in (signal.label, signal.physical_dimension))
    return Channel(label, "misc" if unit and not microvolts_per(unit) else "", unit)


def _text(content: bytes) -> str:
    """EDF+ asks for UTF-8, and older writers use Latin-1."""
    try:
        return content.decode().strip()
    except UnicodeDecodeError:
        return content.decode("latin-1").strip()
