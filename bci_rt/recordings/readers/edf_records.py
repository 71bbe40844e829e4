"""The data records of an EDF or BDF file. edfio decodes them, a few at a time."""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.common import decoded
from bci_rt.recordings.recording import Annotation
from bci_rt.text import canonical

RECORDS_AT_ONCE = 64
_FIELD_BYTES_BEFORE_COUNTS = 216  # per signal: label, transducer, unit, four ranges and the filter
_ANNOTATION_LABELS = ("edf annotations", "bdf annotations")
_NO_START = datetime(1985, 1, 1)
_STAMP = re.compile(rb"([-+](?:\d+\.?\d*|\.\d+))(?:\x15(\d+\.?\d*|\.\d+)?)?")  # an onset, and perhaps a duration
_SURELY_STAMP = re.compile(rb"\x15|\.\d{3}")


class Records:
    """No more records are read than the file's size allows. A column is a signal that is not annotations."""

    def __init__(self, path: Path) -> None:
        size = path.stat().st_size
        with path.open("rb") as file:
            fixed = file.read(256).replace(b"\0", b" ")
            self.bdf = fixed[:1] == b"\xff"
            signals = int(fixed[252:256])
            if not 0 < 256 * signals <= size - 256:
                raise BadInput(f"{path} claims {signals} signals, and is too short for their header. Use another copy.")
            self._header = fixed + file.read(256 * signals).replace(b"\0", b" ")  # some writers pad with zeros
        self._path = path
        self._sample_bytes = 3 if self.bdf else 2
        counts = self._header[256 + _FIELD_BYTES_BEFORE_COUNTS * signals :]
        self._bounds = self._sample_bytes * np.cumsum([0, *(int(counts[8 * n : 8 * n + 8]) for n in range(signals))])
        self.count = (size - len(self._header)) // int(self._bounds[-1])
        self.claimed = int(fixed[236:244])
        if 0 < self.claimed < self.count:
            self.count = self.claimed
        if self.count <= 0 or (np.diff(self._bounds) <= 0).any():
            raise BadInput(f"{path} holds no whole data record of the size that it claims. Use another copy.")
        labels = [decoded(self._header[256 + 16 * n : 272 + 16 * n]).strip() for n in range(signals)]
        self._annotating = [n for n, label in enumerate(labels) if canonical(label) in _ANNOTATION_LABELS]
        self.places = [n for n in range(signals) if n not in self._annotating]  # of each column in the header
        self.labels = [labels[place] for place in self.places]
        try:
            self.seconds = float(fixed[244:252].replace(b",", b"."))  # that one record lasts
        except ValueError:
            self.seconds = math.nan

    def signals(self, first: int, stop: int) -> list[Any]:
        """Decode some records as a file of their own. Its signals have no labels, and its records last a second."""
        header = bytearray(self._header)
        header[236:252] = f"{stop - first:<8}{1:<8}".encode()
        label_bytes = 16 * (len(self._bounds) - 1)
        header[256 : 256 + label_bytes] = b" " * label_bytes  # so that edfio drops none as annotations
        content = bytes(header) + self._mapped()[first:stop].tobytes()
        signals = (edfio.read_bdf if self.bdf else edfio.read_edf)(content, header_encoding="latin-1").signals
        return [signals[place] for place in self.places]

    def integers(self, column: int) -> Iterator[Array]:
        """Yield all that one signal stores, in pieces, without reading the other signals."""
        for piece in self._pieces(self.places[column]):
            padded = np.zeros((piece.size // self._sample_bytes, 4), "u1")
            padded[:, -self._sample_bytes :] = piece.reshape(-1, self._sample_bytes)
            yield padded.view("<i4")[:, 0] >> 8 * (4 - self._sample_bytes)

    def began(self) -> datetime | None:
        """Return when the first record starts, by the recorder's clock, unless that was left out or made anonymous."""
        try:
            start = datetime.strptime(re.sub(r"\D", ".", self._header[168:184].decode()), "%d.%m.%y%H.%M.%S")
        except ValueError:
            return None
        marks = _annotations(next(self._pieces(self._annotating[0]))[0].tobytes()) if self._annotating else []
        fraction = marks[0].start if marks and not marks[0].text else 0.0
        return None if start == _NO_START else start + timedelta(seconds=fraction)

    def timeline(self, seconds: float) -> tuple[Array, list[Annotation]]:
        """Return when each record starts, which in EDF+D may be after a gap, and the annotations."""
        starts = seconds * np.arange(self.count)
        found = []
        discontinuous = b"+D" in self._header[192:197]
        for place in self._annotating:
            for number, record in enumerate(row for piece in self._pieces(place) for row in piece):
                marks = _annotations(record.tobytes())
                keeps_time = marks and place == self._annotating[0]
                if keeps_time and (discontinuous or (number == 0 and not marks[0].text)):
                    starts[number:] += marks[0].start - starts[number]
                found += [(number, mark) for mark in marks if mark.text]
        found.sort(key=lambda pair: pair[0])
        origin = starts[0]
        return starts - origin, [Annotation(start - origin, stop - origin, text) for _, (start, stop, text) in found]

    def _mapped(self) -> Array:
        return np.memmap(self._path, "u1", "r", len(self._header), (self.count, self._bounds[-1]))

    def _pieces(self, place: int) -> Iterator[Array]:
        """Yield one signal's bytes, with a row for each record."""
        records = self._mapped()
        for first in range(0, self.count, RECORDS_AT_ONCE):
            yield np.array(records[first : first + RECORDS_AT_ONCE, self._bounds[place] : self._bounds[place + 1]])


def _annotations(content: bytes) -> list[Annotation]:
    """Parse time-stamped lists of annotations. The one that gives a record's time has an empty text.

    A zero byte should end each list, but Nihon Kohden runs them on. A text may itself be a signed number, so such a
    field begins a new list only between texts, and only after a record's time or if it has the look of a time.
    """
    found = []
    for run in filter(None, content.split(b"\0")):
        first, *fields = run.removesuffix(b"\x14").split(b"\x14")
        if not (stamp := _STAMP.fullmatch(first.strip())):
            continue
        after_record_time = fields[:1] == [b""]
        texts = 0
        for number, field in enumerate(fields or [b""], 1):
            next_stamp = _STAMP.fullmatch(field)
            if next_stamp and texts and number < len(fields) and (after_record_time or _SURELY_STAMP.search(field)):
                stamp, texts = next_stamp, 0
            else:
                onset = float(stamp[1])
                found.append(Annotation(onset, onset + float(stamp[2] or 0), decoded(field).strip()))
                texts += 1
    return found
