"""The XDF file that the daemon writes. Its layout is known, so any part of it is read where it lies."""

import json
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pydantic import ValidationError

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.model.archive import peek
from bci_rt.model.layout import Source
from bci_rt.recordings.readers.xdf_chunks import BOUNDARY, MAGIC, SAMPLES, STREAM_HEADER, next_boundary

PREFIX = "bci-rt "  # of its streams' names
# In the order of writing: a file that is cut short has the inputs and signal behind each of its commands.
STREAMS = {"inputs": 1, "signal": 2, "feedback": 3, "commands": 4, "events": 5}
SEAL = "seal"  # the input before each boundary chunk: its stretch's first sample, and the checksum of its bytes
SHIFT = "shift"  # the input that says what has been added to the source's stamps from its sample on
Entry = dict[str, Any]
_CHUNK = struct.Struct("<BIH")  # the size of its length, its length and its tag
_SAMPLES = struct.Struct("<IBI")  # its stream, the size of its count and its count
_TEXT = struct.Struct("<BdBI")  # the size of its stamp, its stamp, the size of its length and its length


def sample_type(channels: int) -> np.dtype:
    return np.dtype([("size", "u1"), ("stamp", "<f8"), ("values", "<f4", (channels,))])


class _Chunk(NamedTuple):
    tag: int
    stream: int
    samples: int
    content: int  # where they begin. Samples that were lost have no place
    stop: int


class Signal:
    """In µV. What damage has cost reads as NaN, so that all after it keeps its place."""

    def __init__(self, path: Path, rate: float, channels: list[str], streams: list[str], chunks: list[_Chunk]) -> None:
        self.rate, self.channels = rate, channels
        self.streams = streams or [""] * len(channels)  # that of each channel
        self._path, self._chunks, self._type = path, chunks, sample_type(len(channels))
        self._starts = np.cumsum([0, *(chunk.samples for chunk in chunks)])
        self.length = int(self._starts[-1])

    def rows(self, start: int, stop: int) -> Array:
        """Return some samples' `stamp` and `values`."""
        first, last = np.searchsorted(self._starts, [start + 1, stop]).tolist()
        parts = []
        with self._path.open("rb") as file:
            for chunk in self._chunks[first - 1 : last]:
                file.seek(chunk.content)
                size = chunk.samples * self._type.itemsize
                parts.append(file.read(size) if chunk.content else b"\xff" * size)  # all bits set is NaN
        skipped = start - self._starts[first - 1]
        return np.frombuffer(b"".join(parts), self._type)[skipped : skipped + stop - start]


class SessionFile:
    """The signal, if a source was ever connected, and the JSON streams beside it."""

    def __init__(self, path: Path, as_it_is: bool = False) -> None:
        """A stretch whose checksum is wrong is left out, unless the file is wanted `as_it_is`."""
        self._path, self._as_it_is = path, as_it_is
        self.notes: list[str] = []
        self.damaged, self.length = False, 0
        self._chunks: dict[int, list[_Chunk]] = defaultdict(list)
        self._header: bytes | None = None  # of the signal
        try:
            with path.open("rb") as file:
                start, size = 0, path.stat().st_size
                while start < size:
                    start = self._read_stretch(file, start, size)
        except OSError as error:
            raise BadInput(f"Cannot read {path}: {error.strerror}. Use another copy of the session.") from None
        self.signal = Signal(path, *self._layout(), self._chunks[STREAMS["signal"]]) if self.length else None

    def timed(self, name: str) -> Iterator[tuple[float, Entry]]:
        """Yield a stream's entries, each with the daemon's clock."""
        with self._path.open("rb") as file:
            for chunk in self._chunks[STREAMS[name]]:
                yield from _entries(file, chunk)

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
    def first_model(self) -> Entry:
        """The header of the session's first model. It has the layout, in case the file's beginning is damaged."""
        for path in sorted(self._path.parent.glob("models/*.npz"))[:1]:
            return peek(path)
        raise BadInput(f"The beginning of {self._path} is damaged, and no model lies beside it. Use another copy.")

    @cached_property
    def sources(self) -> dict[str, Source]:
        """Where each stream came from, if a model beside the recording says so. A single one has the name ""."""
        with suppress(BadInput, KeyError, ValidationError):
            layout = self.first_model["layout"]
            stated = layout.get("sources") or {"": layout["source"]}
            return {name: Source.model_validate(source) for name, source in stated.items()}
        return {}

    @cached_property
    def _progress(self) -> Array:
        """Rows of clock and sample. Every input has both, and there are inputs wherever the signal pauses."""
        rows = [(clock, entry["sample"]) for clock, entry in self.timed("inputs") if entry["op"] != "lost"]
        last = max([*self.command_clocks[-1:, 1], *(clock for clock, _ in rows[-1:])], default=0.0)
        return np.array([*rows, (last, self.length)])

    def _layout(self) -> tuple[float, list[str], list[str]]:
        with suppress(ElementTree.ParseError, ValueError):
            header = ElementTree.fromstring(self._header or b"")
            labels, streams = ([node.text or "" for node in header.iter(tag)] for tag in ("label", "stream"))
            return float(header.findtext("nominal_srate", "")), labels, streams
        layout = self.first_model["layout"]
        return layout["rate"], layout["channels"], layout.get("streams", [])

    def _read_stretch(self, file: IO[bytes], start: int, size: int) -> int:
        """Take in the chunks up to the next boundary, and return where it ends. The last stretch has no seal."""
        stop = next_boundary(file, start)
        chunks = list(_walk(file, start or len(MAGIC), stop))
        whole = (chunks[-1].stop if chunks else start) == stop
        sealed = bool(whole and chunks and chunks[-1].tag == BOUNDARY)
        if stop == size and not sealed:
            if not whole:
                rest = stop - (chunks[-1].stop if chunks else start)
                self.notes.append(
                    f"The file is cut short: its last {rest} bytes hold no whole chunk, and were left out."
                )
        elif seal := sealed and _seal(file, start, chunks):
            if seal["first"] > self.length:
                self._chunks[STREAMS["signal"]].append(_Chunk(SAMPLES, 0, seal["first"] - self.length, 0, 0))
                self.length = seal["first"]
        else:
            self.damaged = True
            self.notes.append(f"The file is damaged between its bytes {start} and {stop}: a few seconds are left out.")
            chunks = chunks if self._as_it_is else []
        for chunk in chunks:
            if chunk.tag == SAMPLES:
                self._chunks[chunk.stream].append(chunk)
                self.length += chunk.samples * (chunk.stream == STREAMS["signal"])
            elif chunk.tag == STREAM_HEADER and chunk.stream == STREAMS["signal"]:
                file.seek(chunk.content)
                self._header = file.read(chunk.stop - chunk.content)
        return stop


def _walk(file: IO[bytes], start: int, end: int) -> Iterator[_Chunk]:
    """Yield the chunks for as long as they are whole."""
    while start + _CHUNK.size + _SAMPLES.size <= end:
        file.seek(start)
        head = file.read(_CHUNK.size + _SAMPLES.size)
        (four, length, tag), (stream, _, samples) = _CHUNK.unpack_from(head), _SAMPLES.unpack_from(head, _CHUNK.size)
        stop = start + 5 + length
        if four != 4 or length < 2 or stop > end or (tag == SAMPLES and _TEXT.size * samples > length + samples):
            return
        yield _Chunk(tag, stream, samples, start + _CHUNK.size + (_SAMPLES.size if tag == SAMPLES else 4), stop)
        start = stop


def _entries(file: IO[bytes], chunk: _Chunk) -> Iterator[tuple[float, Entry]]:
    file.seek(chunk.content)
    with suppress(ValueError, struct.error):  # only where no seal vouches for it
        for _ in range(chunk.samples):
            _, clock, _, length = _TEXT.unpack(file.read(_TEXT.size))
            yield clock, json.loads(file.read(min(length, chunk.stop - chunk.content)))


def _seal(file: IO[bytes], start: int, chunks: list[_Chunk]) -> Entry | None:
    """Return a stretch's seal, if its checksum is right."""
    if len(chunks) < 2 or (chunks[-2].tag, chunks[-2].stream, chunks[-2].samples) != (SAMPLES, STREAMS["inputs"], 1):
        return None
    file.seek(start)
    checksum = zlib.crc32(file.read(chunks[-2].content - _CHUNK.size - _SAMPLES.size - start))
    for _, seal in _entries(file, chunks[-2]):
        with suppress(KeyError, TypeError):
            if seal["op"] == SEAL and seal["crc32"] == checksum and seal["sample"] - seal["first"] == _count(chunks):
                return seal
    return None


def _count(chunks: list[_Chunk]) -> int:
    return sum(chunk.samples for chunk in chunks if (chunk.tag, chunk.stream) == (SAMPLES, STREAMS["signal"]))
