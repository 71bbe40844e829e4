"""From the daemon's journal to the bytes of its recording."""

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.model.layout import Layout
from bci_rt.recordings.readers.session_file import PREFIX, SEAL, SHIFT, STREAMS
from bci_rt.storage import xdf
from bci_rt.storage.session import END
from bci_rt.storage.source_clock import SourceClock

_SEAL_SECONDS = 4  # a damaged byte costs one such stretch, or two if it lies in the boundary between them
_LOOK_AHEAD = 2000  # pieces


class Transcript:
    """Every few seconds it seals what it has written with a checksum and a boundary chunk."""

    def __init__(self, now: float) -> None:
        self.layout: Layout | None = None
        self.samples = 0
        self._clock, self._waiting = SourceClock(), list[Any]()
        self._texts: dict[str, list[tuple[float, str]]] = defaultdict(list)
        self._pieces: list[tuple[Array, Array]] = []
        self._as_sent: dict[str, list[tuple[bytes, bytes, float]]] = defaultdict(list)  # of each of several streams
        self._tallies = {number: xdf.Tally() for name, number in STREAMS.items() if name != "signal"}
        self._output, self._checksum = bytearray(), 0
        self._sealed_at, self._sealed_samples = now, 0
        self._emit(xdf.file_header())
        for name, number in STREAMS.items():
            if tally := self._tallies.get(number):
                self._emit(xdf.stream_header(number, PREFIX + name, "JSON") + tally.offset(number, now, 0))

    def take(self, entries: Iterable[Any], now: float) -> bytes:
        """Return the bytes for some entries. Those from a doubtful timestamp on may wait a second for the next."""
        entries = [*self._waiting, *entries]
        arrivals = [(clock, clock - np.frombuffer(rest[1])[-1]) for kind, clock, *rest in entries if kind == "samples"]
        self._waiting, pieces = [], 0
        for index, (kind, clock, *content) in enumerate(entries):
            if kind == "stream":
                name, values, stamps, clock_offset = content
                self._as_sent[name].append((values, stamps, clock_offset))
            elif kind != "samples":
                self._add_text(kind, clock, content[0])
            elif self._add_samples(arrivals[pieces : pieces + _LOOK_AHEAD], now, *content):
                pieces += 1
            else:
                self._waiting = entries[index:]
                break
            signal_seconds = (self.samples - self._sealed_samples) / self.layout.rate if self.layout else 0
            if kind != "events" and max(clock - self._sealed_at, signal_seconds) >= _SEAL_SECONDS:
                self._seal(clock)
        self._write_chunks()
        output, self._output = bytes(self._output), bytearray()
        return output

    def end(self, now: float) -> bytes:
        """Return the rest, the mark of a whole recording, and the footers."""
        rest = self.take([["inputs", now, {"op": END}]], math.inf)
        self._seal(now)
        return rest + self._output + b"".join(tally.footer(number) for number, tally in self._tallies.items())

    def _add_text(self, stream: str, clock: float, entry: dict[str, Any]) -> None:
        self._texts[stream].append(
            (clock, json.dumps(entry | {"sample": self.samples} if stream == "inputs" else entry))
        )

    def _add_samples(self, arrivals: list[tuple[float, float]], now: float, values: bytes, times: bytes) -> bool:
        assert self.layout is not None
        stamps, shift = np.frombuffer(times), self._clock.shift
        if not self._clock.follow(arrivals, len(stamps) / self.layout.rate, now):
            return False
        if self._clock.shift != shift:
            self._add_text("inputs", arrivals[0][0], {"op": SHIFT, "seconds": self._clock.shift})
        self._pieces.append((stamps + self._clock.shift, np.frombuffer(values, np.float32).reshape(len(stamps), -1)))
        self.samples += len(stamps)
        return True

    def _write_chunks(self) -> None:
        for name, number in STREAMS.items():
            if name == "signal" and self._pieces:
                self._write_signal(*map(np.concatenate, zip(*self._pieces, strict=True)))
            elif texts := self._texts.pop(name, None):
                self._tallies[number].count(texts[0][0], texts[-1][0], len(texts))
                self._emit(xdf.strings(number, texts))
        while self._as_sent:
            self._write_as_sent(*self._as_sent.popitem())

    def _write_signal(self, stamps: Array, samples: Array) -> None:
        assert self.layout is not None
        self._pieces = []
        self._write_numbers(STREAMS["signal"], "signal", self.layout, stamps, samples, self._clock.offset)

    def _write_as_sent(self, name: str, chunks: list[tuple[bytes, bytes, float]]) -> None:
        assert self.layout is not None
        values, times, offsets = zip(*chunks, strict=True)
        stamps = np.frombuffer(b"".join(times))
        samples = np.frombuffer(b"".join(values), np.float32).reshape(len(stamps), -1)
        number = max(STREAMS.values()) + 1 + list(self.layout.groups).index(name)
        self._write_numbers(number, f"stream {name}", self.layout.part(name), stamps, samples, offsets[-1])

    def _write_numbers(
        self, number: int, name: str, layout: Layout, stamps: Array, samples: Array, clock_offset: float
    ) -> None:
        if number not in self._tallies:
            # Readers even out stamps along one line, across short breaks too. Only stamps in bunches need that.
            even = bool(np.median(np.diff(stamps, prepend=-np.inf)) > 0.5 / layout.rate)
            self._tallies[number] = xdf.Tally()
            self._emit(xdf.stream_header(number, PREFIX + name, "ECoG", layout, even))
        tally = self._tallies[number]
        tally.count(stamps[0], stamps[-1], len(stamps))
        self._emit(xdf.numbers(number, stamps, samples))
        due = not tally.offsets or stamps[-1] - tally.offsets[-1][0] >= _SEAL_SECONDS
        if due and math.isfinite(clock_offset + stamps[-1]):
            self._emit(tally.offset(number, stamps[-1], clock_offset))

    def _seal(self, clock: float) -> None:
        self._write_chunks()
        self._add_text("inputs", clock, {"op": SEAL, "first": self._sealed_samples, "crc32": self._checksum})
        self._write_chunks()
        self._emit(xdf.boundary())
        self._checksum, self._sealed_at, self._sealed_samples = 0, clock, self.samples

    def _emit(self, content: bytes) -> None:
        self._output += content
        self._checksum = zlib.crc32(content, self._checksum)
