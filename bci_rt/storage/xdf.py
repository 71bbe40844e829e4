"""The chunks of an XDF 1.0 file, as bytes."""

import struct
from collections.abc import Sequence
from itertools import zip_longest
from xml.etree import ElementTree

import numpy as np

from bci_rt.arrays import Array
from bci_rt.model.layout import Layout
from bci_rt.recordings.readers.session_file import sample_type
from bci_rt.recordings.readers.xdf_chunks import (
    BOUNDARY,
    BOUNDARY_MARK,
    CLOCK_OFFSET,
    FILE_HEADER,
    MAGIC,
    SAMPLES,
    STREAM_FOOTER,
    STREAM_HEADER,
)


def file_header() -> bytes:
    return MAGIC + _chunk(FILE_HEADER, b'<?xml version="1.0"?><info><version>1.0</version></info>')


def stream_header(stream: int, name: str, kind: str, layout: Layout | None = None, gaps: bool = False) -> bytes:
    """Describe a float32 signal in µV or, without a layout, a stream of strings. Stamps with `gaps` are to be kept."""
    rate, channels, streams = (layout.rate, layout.channels, layout.streams) if layout else (0, (), None)
    info = ElementTree.Element("info")
    facts = {"name": _printable(name), "type": kind, "channel_count": len(channels) or 1, "nominal_srate": rate}
    for tag, value in (facts | {"channel_format": "float32" if channels else "string"}).items():
        ElementTree.SubElement(info, tag).text = str(value)
    desc = ElementTree.SubElement(info, "desc")
    listed = ElementTree.SubElement(desc, "channels")
    if gaps:
        ElementTree.SubElement(ElementTree.SubElement(desc, "synchronization"), "can_drop_samples").text = "true"
    for label, own_stream in zip_longest(channels, streams or ()):
        channel = ElementTree.SubElement(listed, "channel")
        for tag, text in {"label": label, "unit": "microvolts", "type": kind, "stream": own_stream}.items():
            if text is not None:
                ElementTree.SubElement(channel, tag).text = _printable(text)
    return _chunk(STREAM_HEADER, struct.pack("<I", stream) + ElementTree.tostring(info, "utf-8"))


def numbers(stream: int, stamps: Array, samples: Array) -> bytes:
    rows = np.empty(len(stamps), sample_type(samples.shape[1]))
    rows["size"], rows["stamp"], rows["values"] = 8, stamps, samples
    return _chunk(SAMPLES, struct.pack("<I", stream) + _count(len(rows)) + rows.tobytes())


def strings(stream: int, samples: Sequence[tuple[float, str]]) -> bytes:
    encoded = [(stamp, text.encode()) for stamp, text in samples]
    rows = b"".join(struct.pack("<Bd", 8, stamp) + _count(len(text)) + text for stamp, text in encoded)
    return _chunk(SAMPLES, struct.pack("<I", stream) + _count(len(samples)) + rows)


def boundary() -> bytes:
    return _chunk(BOUNDARY, BOUNDARY_MARK)


class Tally:
    """What a stream's footer says of it."""

    def __init__(self) -> None:
        self._first, self._last, self._samples = 0.0, 0.0, 0
        self.offsets: list[tuple[float, float]] = []

    def count(self, first: float, last: float, samples: int) -> None:
        self._first = self._first if self._samples else float(first)
        self._last, self._samples = float(last), self._samples + samples

    def offset(self, stream: int, time: float, offset: float) -> bytes:
        """Say that `offset` brings the stream's stamps, around its own `time`, onto the common clock."""
        self.offsets.append((float(time), float(offset)))
        return _chunk(CLOCK_OFFSET, struct.pack("<Idd", stream, time, offset))

    def footer(self, stream: int) -> bytes:
        offsets = "".join(f"<offset><time>{time}</time><value>{value}</value></offset>" for time, value in self.offsets)
        text = (
            f'<?xml version="1.0"?><info><first_timestamp>{self._first}</first_timestamp>'
            f"<last_timestamp>{self._last}</last_timestamp><sample_count>{self._samples}</sample_count>"
            f"<clock_offsets>{offsets}</clock_offsets></info>"
        )
        return _chunk(STREAM_FOOTER, struct.pack("<I", stream) + text.encode())


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _chunk(tag: int, content: bytes) -> bytes:
    return _count(len(content) + 2) + struct.pack("<H", tag) + content


def _count(value: int) -> bytes:
    return struct.pack("<BI", 4, value)
