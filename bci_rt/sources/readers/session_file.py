"""The XDF file that the daemon writes. Its layout is known, so any part of it is read where it lies."""

import json
import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.sources.readers.xdf_chunks import SAMPLES, STREAM_HEADER, Chunk, read_count, whole_chunks

PREFIX = "bci-rt "  # of its streams' names
Entry = dict[str, Any]


def sample_type(channels: int) -> np.dtype:
    return np.dtype([("size", "u1"), ("stamp", "<f8"), ("values", "<f4", (channels,))])


class Signal:
    """In µV, with the source's own stamps."""

    def __init__(self, path: Path, header: ElementTree.Element, chunks: list[Chunk]) -> None:
        self.rate = float(header.findtext("nominal_srate", ""))
        self.channels = [label.text or "" for label in header.iter("label")]
        self._path, self._chunks, self._type = path, chunks, sample_type(len(self.channels))
        self._starts = np.cumsum([0, *(chunk.samples for chunk in chunks)])
        self.length = int(self._starts[-1])

    def rows(self, start: int, stop: int) -> Array:
        """Return some samples' `stamp` and `values`."""
        first, last = np.searchsorted(self._starts, [start + 1, stop]).tolist()
        parts = []
        with self._path.open("rb") as file:
            for chunk in self._chunks[first - 1 : last]:
                file.seek(chunk.content)
                parts.append(file.read(chunk.stop - chunk.content))
        skipped = start - self._starts[first - 1]
        return np.frombuffer(b"".join(parts), self._type)[skipped : skipped + stop - start]


class SessionFile:
    """The signal, if a source was ever connected, and the JSON streams beside it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.notes: list[str] = []
        headers, chunks = {}, defaultdict(list)
        try:
            with path.open("rb") as file:
                for chunk in whole_chunks(file, path, self.notes):
                    if chunk.tag == STREAM_HEADER:
                        file.seek(chunk.content)
                        headers[chunk.stream] = ElementTree.fromstring(file.read(chunk.stop - chunk.content))
                    elif chunk.tag == SAMPLES:
                        chunks[chunk.stream].append(chunk)
        except (OSError, ElementTree.ParseError) as error:
            raise BadInput(f"Cannot read {path} ({error}). Use another copy of the session.") from None
        numbers = {header.findtext("name", "").removeprefix(PREFIX): number for number, header in headers.items()}
        self._chunks = {name: chunks[number] for name, number in numbers.items()}
        self.signal = None
        if self._chunks.get("signal"):
            self.signal = Signal(path, headers[numbers["signal"]], self._chunks["signal"])
        self.length = self.signal.length if self.signal else 0

    def timed(self, name: str) -> Iterator[tuple[float, Entry]]:
        """Yield a stream's entries, each with the daemon's clock."""
        with self._path.open("rb") as file:
            for chunk in self._chunks.get(name, ()):
                file.seek(chunk.content)
                for _ in range(chunk.samples):
                    _, clock = struct.unpack("<Bd", file.read(9))
                    yield clock, json.loads(file.read(read_count(file)))

    def entries(self, name: str) -> list[Entry]:
        return [entry for _, entry in self.timed(name)]

    def seconds_at(self, clocks: Any) -> Array:
        """Return how far the signal had come at some times of the daemon's clock."""
        return np.interp(clocks, *self._progress.T) / self.signal.rate if self.signal else np.zeros(np.shape(clocks))

    @cached_property
    def command_clocks(self) -> Array:
        """Rows of `seq` and the daemon's clock."""
        return np.array([(entry["seq"], clock) for clock, entry in self.timed("commands")]).reshape(-1, 2)

    @cached_property
    def _progress(self) -> Array:
        """Rows of clock and sample. Every input has both, and there are inputs wherever the signal pauses."""
        rows = [(clock, entry["sample"]) for clock, entry in self.timed("inputs") if entry["op"] != "lost"]
        last = max([*self.command_clocks[-1:, 1], *(clock for clock, _ in rows[-1:])], default=0.0)
        return np.array([*rows, (last, self.length)])
