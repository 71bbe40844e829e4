"""An XDF file's streams. pyxdf parses it; the chunks are checked first, and the samples go to a spool."""

import io
import logging
from collections.abc import Callable
from dataclasses import dataclass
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
        count = int(self.fact("channel_count"))
        listed = _child(_child(self.info, "desc"), "channels").get("channel", [])
        nodes = (listed + [None] * count)[:count]
        return tuple(Channel.described(number, partial(_text, node or {})) for number, node in enumerate(nodes, 1))


def load_xdf(path: Path) -> tuple[list[XdfStream], list[str]]:
    """Return the streams, with all stamps on the recorder's clock, and notes on any damage."""
    notes: list[str] = []
    complaints = _Complaints()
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
            view = _Chunks(file, [(0, len(MAGIC)), *whole_chunks(file, path, notes)])
            streams, _ = pyxdf.load_xdf(io.BufferedReader(view), on_chunk=spool, dejitter_timestamps=False)
    finally:
        logger.removeHandler(complaints)
    if complaints.count:
        raise BadInput(f"{path} has damaged samples inside a whole chunk. Use another copy.")
    return [_stream(parsed, spools.get(parsed["info"]["stream_id"])) for parsed in streams], notes


def _stream(parsed: dict[str, Any], spool: Spool | None) -> XdfStream:
    """Numbers are in the spool, and text is in what pyxdf has parsed."""
    if spool:
        return XdfStream(parsed["info"], parsed["time_stamps"], spool.read)
    texts = np.array(parsed["time_series"], object).reshape(-1, int(parsed["info"]["channel_count"][0]))
    return XdfStream(parsed["info"], parsed["time_stamps"], lambda start, stop: texts[start:stop])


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
