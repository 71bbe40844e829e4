"""Finding the chunks of an XDF file, and the way on after damage."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree import ElementTree

from bci_rt.errors import BadInput

MAGIC = b"XDF:"
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)
BOUNDARY_MARK = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}
_SIZES = {1: "<B", 4: "<I", 8: "<Q"}


class _Stream(NamedTuple):
    channels: int
    value_bytes: int  # 0 for text


def whole_chunks(file: IO[bytes], path: Path, notes: list[str]) -> Iterator[tuple[int, int]]:
    """Yield where each whole and consistent chunk starts and stops, and note what lies between them.

    pyxdf would allocate whatever a chunk claims, and would make up samples for one that is cut short.
    """
    size, streams = path.stat().st_size, dict[bytes, _Stream]()
    if file.read(4) != MAGIC:
        raise BadInput(f"{path} does not begin like an XDF file. Check that it is one.")
    while (start := file.tell()) < size:
        try:
            length = _count(file)
            if length < 2 or (stop := file.tell() + length) > size:
                raise ValueError
            chunk = file.read(length)
            tag = int.from_bytes(chunk[:2], "little")
            if tag == FILE_HEADER and start != len(MAGIC):
                raise ValueError
            _check(tag, chunk, streams, path)
        except BadInput:
            raise
        except (ValueError, KeyError, struct.error, ElementTree.ParseError):
            stop = next_boundary(file, start)
            where = "is cut short: its last" if stop == size else f"is damaged at byte {start}:"
            notes.append(f"The file {where} {stop - start} bytes hold no whole chunk, and were left out.")
        else:
            if not FILE_HEADER <= tag <= STREAM_FOOTER:
                notes.append(f"A chunk of an unknown kind at byte {start} was passed over. It may be damaged samples.")
            yield start, stop
        file.seek(stop)


def _check(tag: int, chunk: bytes, streams: dict[bytes, _Stream], path: Path) -> None:
    stream = chunk[2:6]
    if tag == STREAM_HEADER:
        header = ElementTree.fromstring(chunk[6:].decode(errors="replace"))
        channels, kind = int(header.findtext("channel_count", "")), header.findtext("channel_format", "")
        if not 0 < channels <= 100_000:
            raise BadInput(f"{path} claims a stream of {channels} channels. Use another copy.")
        streams[stream] = _Stream(channels, 0 if kind == "string" else _VALUE_BYTES[kind])
    elif tag == SAMPLES:
        _check_samples(chunk, streams[stream])
    elif tag in (CLOCK_OFFSET, STREAM_FOOTER) and stream not in streams:
        raise ValueError
    elif len(chunk) != {CLOCK_OFFSET: 22, BOUNDARY: 18}.get(tag, len(chunk)) or BOUNDARY_MARK in chunk[3:]:
        raise ValueError  # a wrong length has swallowed its neighbours


def _check_samples(chunk: bytes, stream: _Stream) -> None:
    """Each sample begins with the size of its stamp, 0 or 8, and they must fill the chunk exactly."""
    content = io.BytesIO(chunk)
    content.seek(6)
    count, size = _count(content), stream.channels * stream.value_bytes
    place = content.tell()
    if size and count * (9 + size) == len(chunk) - place and chunk[place :: 9 + size].count(8) == count:
        return
    for _ in range(count):
        if place >= len(chunk) or chunk[place] not in (0, 8):
            raise ValueError
        place += 1 + chunk[place] + size
        for _ in range(0 if size else stream.channels):
            content.seek(place)
            place = min(_count(content) + content.tell(), len(chunk) + 1)
    if place != len(chunk):
        raise ValueError


def _count(file: IO[bytes]) -> int:
    (size,) = struct.unpack("<B", file.read(1))
    return struct.unpack(_SIZES[size], file.read(size))[0]


def next_boundary(file: IO[bytes], start: int) -> int:
    """Return where the chunks resume after damage: past the next boundary mark, or at the end."""
    while True:
        file.seek(start)
        block = file.read(1 << 20)
        if (found := block.find(BOUNDARY_MARK)) >= 0:
            return start + found + len(BOUNDARY_MARK)
        if len(block) < 1 << 20:
            return start + len(block)
        start += len(block) - len(BOUNDARY_MARK)
