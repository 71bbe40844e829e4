"""An XDF file's streams. pyxdf parses it; the chunks are checked first, and the samples go to a spool."""

import io
import logging
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyxdf

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.sources.channels import Channel
from bci_rt.sources.spool import Spool
from bci_rt.text import canonical

_HEADER, _SAMPLES = 2, 3
_BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
_SIZES = {1: "<B", 4: "<I", 8: "<Q"}


@dataclass
class XdfStream:
    info: dict[str, Any]
    stamps: Array
    read: Callable[[int, int], Array]  # numbers or text: (n, channels)

    def fact(self, key: str) -> str:
        return _text(self.info, key)

    @property
    def rate(self) -> float:
        return float(self.fact("nominal_srate") or 0)

    @property
    def numeric(self) -> bool:
        return self.fact("channel_format") != "string"

    @property
    def channels(self) -> tuple[Channel, ...]:
        listed = _child(_child(self.info, "desc"), "channels").get("channel", [])
        nodes = [node or {} for node in listed] + [{}] * (int(self.fact("channel_count")) - len(listed))
        return tuple(
            Channel(_text(node, "label") or f"ch{number}", canonical(_text(node, "type")), _text(node, "unit"))
            for number, node in enumerate(nodes[: int(self.fact("channel_count"))], 1)
        )


@dataclass
class XdfFile:
    streams: list[XdfStream] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def load_xdf(path: Path, synchronise: bool) -> XdfFile:
    """Read every whole chunk. With `synchronise`, bring all stamps onto the recorder's clock."""
    result, complaints = XdfFile(), _Complaints()
    spools: dict[int, Spool] = {}

    def spool(values: Any, stamps: Array, header: Any, stream: int) -> tuple[Any, Array, Any]:
        if isinstance(values, np.ndarray):
            if stream not in spools:
                spools[stream] = Spool(values.shape[1], values.dtype)
            spools[stream].append(values)
            values = np.empty((len(values), 0))
        return values, stamps, header

    logger = logging.getLogger("pyxdf")
    logger.addHandler(complaints)
    try:
        with path.open("rb") as file:
            view = _Chunks(file, _whole_chunks(file, path, result.notes))
            options = {"synchronize_clocks": synchronise, "dejitter_timestamps": False}
            streams, _ = pyxdf.load_xdf(io.BufferedReader(view), on_chunk=spool, **options)
    finally:
        logger.removeHandler(complaints)
    if complaints.count:
        raise BadInput(f"{path} has damaged samples inside a whole chunk. Use another copy.")
    for stream in streams:
        own, count = spools.get(stream["info"]["stream_id"]), int(stream["info"]["channel_count"][0])
        texts = np.zeros((0, count)) if own else np.array(stream["time_series"], object).reshape(-1, count)
        read = own.read if own else lambda start, stop, texts=texts: texts[start:stop]
        result.streams.append(XdfStream(stream["info"], stream["time_stamps"], read))
    return result


def _whole_chunks(file: IO[bytes], path: Path, notes: list[str]) -> list[tuple[int, int]]:
    """Return the byte ranges that hold whole chunks of a believable size.

    pyxdf would allocate whatever a chunk claims, and would make up samples for one that is cut short.
    """
    size, ranges, widths = path.stat().st_size, [(0, 4)], {}
    if file.read(4) != b"XDF:":
        raise BadInput(f"{path} does not begin like an XDF file. Check that it is one.")
    while (start := file.tell()) < size:
        try:
            length = _count(file)
            stop = file.tell() + length
            if length < 2 or stop > size:
                raise ValueError
            (tag,) = struct.unpack("<H", file.read(2))
            if tag == _HEADER:
                stream, text = file.read(4), file.read(length - 6)
                widths[stream] = int(text.partition(b"<channel_count>")[2].partition(b"<")[0])
                if not 0 < widths[stream] <= 100_000:
                    raise BadInput(f"{path} claims a stream of {widths[stream]} channels. Use another copy.")
            elif tag == _SAMPLES and (widths[file.read(4)] + 1) * _count(file) > length:
                raise ValueError
        except BadInput:
            raise
        except (ValueError, KeyError, struct.error):
            stop = _next_boundary(file, start)
            where = "is cut short: its last" if stop == size else f"is damaged at byte {start}:"
            notes.append(f"The file {where} {stop - start} bytes hold no whole chunk, and were left out.")
        else:
            ranges.append((ranges.pop()[0] if ranges[-1][1] == start else start, stop))
        file.seek(stop)
    return ranges


def _count(file: IO[bytes]) -> int:
    (size,) = struct.unpack("<B", file.read(1))
    return struct.unpack(_SIZES[size], file.read(size))[0]


def _next_boundary(file: IO[bytes], start: int) -> int:
    """Return where the chunks resume after damage: past the next boundary mark, or at the end."""
    while True:
        file.seek(start)
        block = file.read(1 << 20)
        if (found := block.find(_BOUNDARY)) >= 0:
            return start + found + len(_BOUNDARY)
        if len(block) < 1 << 20:
            return start + len(block)
        start += len(block) - len(_BOUNDARY)


class _Chunks(io.RawIOBase):
    """Some byte ranges of a file, read as one."""

    def __init__(self, file: IO[bytes], ranges: list[tuple[int, int]]) -> None:
        self._file, self._ranges, self._position = file, ranges[::-1], 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        if not self._ranges:
            return 0
        start, stop = self._ranges.pop()
        self._file.seek(start)
        content = self._file.read(min(len(buffer), stop - start))
        if content and start + len(content) < stop:
            self._ranges.append((start + len(content), stop))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


class _Complaints(logging.Handler):
    """Keeps pyxdf's log off the terminal, and counts the chunks of samples that it gave up on."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += "scanning forward" in record.getMessage()


def _child(node: dict[str, Any], key: str) -> dict[str, Any]:
    child = (node.get(key) or [None])[0]
    return child if isinstance(child, dict) else {}


def _text(node: dict[str, Any], key: str) -> str:
    return str((node.get(key) or [None])[0] or "").strip()
