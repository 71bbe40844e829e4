"""The chunks of an XDF 1.0 file, as bytes."""

import struct
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from bci_rt.arrays import Array
from bci_rt.sources.readers.session_file import sample_type
from bci_rt.sources.readers.xdf_chunks import CLOCK_OFFSET, FILE_HEADER, MAGIC, SAMPLES, STREAM_HEADER


def file_header() -> bytes:
    return MAGIC + _chunk(FILE_HEADER, b'<?xml version="1.0"?><info><version>1.0</version></info>')


def stream_header(stream: int, name: str, kind: str, rate: float = 0, channels: Sequence[str] = ()) -> bytes:
    """Describe a float32 signal in µV or, without channels, a stream of strings."""
    info = ElementTree.Element("info")
    facts = {"name": name, "type": kind, "channel_count": len(channels) or 1, "nominal_srate": rate}
    for tag, value in (facts | {"channel_format": "float32" if channels else "string"}).items():
        ElementTree.SubElement(info, tag).text = str(value)
    listed = ElementTree.SubElement(ElementTree.SubElement(info, "desc"), "channels")
    for label in channels:
        channel = ElementTree.SubElement(listed, "channel")
        printable = "".join(letter if letter.isprintable() else "?" for letter in label)
        for tag, text in {"label": printable, "unit": "microvolts", "type": kind}.items():
            ElementTree.SubElement(channel, tag).text = text
    return _chunk(STREAM_HEADER, struct.pack("<I", stream) + ElementTree.tostring(info, "utf-8"))


def numbers(stream: int, stamps: Array, samples: Array) -> bytes:
    rows = np.empty(len(stamps), sample_type(samples.shape[1]))
    rows["size"], rows["stamp"], rows["values"] = 8, stamps, samples
    return _chunk(SAMPLES, struct.pack("<I", stream) + _count(len(rows)) + rows.tobytes())


def strings(stream: int, samples: Sequence[tuple[float, str]]) -> bytes:
    encoded = [(stamp, text.encode()) for stamp, text in samples]
    rows = b"".join(struct.pack("<Bd", 8, stamp) + _count(len(text)) + text for stamp, text in encoded)
    return _chunk(SAMPLES, struct.pack("<I", stream) + _count(len(samples)) + rows)


def clock_offset(stream: int, time: float, offset: float) -> bytes:
    """Say that `offset` brings a stream's stamps, around its own `time`, onto the common clock."""
    return _chunk(CLOCK_OFFSET, struct.pack("<Idd", stream, time, offset))


def _chunk(tag: int, content: bytes) -> bytes:
    return _count(len(content) + 2) + struct.pack("<H", tag) + content


def _count(value: int) -> bytes:
    return struct.pack("<BI", 4, value)
