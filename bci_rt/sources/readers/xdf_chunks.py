"""Finding the chunks of an XDF file, and the way on after damage."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from bci_rt.errors import BadInput

MAGIC = b"XDF:"
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)
BOUNDARY_MARK = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
_SIZES = {1: "<B", 4: "<I", 8: "<Q"}


class Chunk(NamedTuple):
    tag: int
    stream: int  # of a header or of samples
    samples: int
    start: int
    content: int  # where the header's text, or the first sample, begins
    stop: int


def whole_chunks(file: IO[bytes], path: Path, notes: list[str]) -> Iterator[Chunk]:
    """Yield the chunks that are whole and of a believable size, and note what lies between them.

    pyxdf would allocate whatever a chunk claims, and would make up samples for one that is cut short.
    """
    size, widths = path.stat().st_size, {}
    if file.read(4) != MAGIC:
        raise BadInput(f"{path} does not begin like an XDF file. Check that it is one.")
    while (start := file.tell()) < size:
        try:
            length = read_count(file)
            stop = file.tell() + length
            if length < 2 or stop > size:
                raise ValueError
            (tag,) = struct.unpack("<H", file.read(2))
            (stream,) = struct.unpack("<I", file.read(4)) if tag in (STREAM_HEADER, SAMPLES) else (0,)
            samples = read_count(file) if tag == SAMPLES else 0
            content = file.tell()
            if tag == STREAM_HEADER:
                text = file.read(stop - content)
                widths[stream] = int(text.partition(b"<channel_count>")[2].partition(b"<")[0])
                if not 0 < widths[stream] <= 100_000:
                    raise BadInput(f"{path} claims a stream of {widths[stream]} channels. Use another copy.")
            elif tag == SAMPLES and (widths[stream] + 1) * samples > length:
                raise ValueError
        except BadInput:
            raise
        except (ValueError, KeyError, struct.error):
            stop = _next_boundary(file, start)
            where = "is cut short: its last" if stop == size else f"is damaged at byte {start}:"
            notes.append(f"The file {where} {stop - start} bytes hold no whole chunk, and were left out.")
        else:
            yield Chunk(tag, stream, samples, start, content, stop)
        file.seek(stop)


def read_count(file: IO[bytes]) -> int:
    (size,) = struct.unpack("<B", file.read(1))
    return struct.unpack(_SIZES[size], file.read(size))[0]


def _next_boundary(file: IO[bytes], start: int) -> int:
    """Return where the chunks resume after damage: past the next boundary mark, or at the end."""
    while True:
        file.seek(start)
        block = file.read(1 << 20)
        if (found := block.find(BOUNDARY_MARK)) >= 0:
            return start + found + len(BOUNDARY_MARK)
        if len(block) < 1 << 20:
            return start + len(block)
        start += len(block) - len(BOUNDARY_MARK)
