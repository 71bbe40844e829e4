"""An XDF file's streams. pyxdf parses it; the chunks are checked first, and the samples go to a spool."""

import io
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyxdf

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.xdf_chunks import MAGIC, whole_chunks
from bci_rt.recordings.spool import Spool
from bci_rt.sources.channels import Channel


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
            Channel.described(number, partial(_text, node))
            for number, node in enumerate(nodes[: int(self.fact("channel_count"))], 1)
        )


@dataclass
class XdfFile:
    streams: list[XdfStream] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def load_xdf(path: Path) -> XdfFile:
    """Read every whole chunk, and bring all stamps onto the recorder's clock."""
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
            view = _Chunks(file, [(0, len(MAGIC)), *whole_chunks(file, path, result.notes)])
            streams, _ = pyxdf.load_xdf(io.BufferedReader(view), on_chunk=spool, dejitter_timestamps=False)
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
