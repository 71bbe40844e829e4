"""Nihon Kohden's .EEG, with the labels in its .21E file and the events in its .LOG file.

MNE's reader is not used: it finds a channel's gain by its label, which gives a repeated label that of a DC input, and
it ignores the extended block in which an EEG-1200 keeps its samples.
"""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.streams import Segment, Stream, choose_signal, recording_of
from bci_rt.recordings.readers.common import decoded, joined
from bci_rt.recordings.readers.locating import beside
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Recording
from bci_rt.sources.channels import Channel

_DC_CODES, _MARK_CODES = range(42, 74), (76, 77)
_ELECTRODE_STEP, _DC_STEP = 3200 / 32768, 12002.9e3 / 32768  # µV
_SCALP = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ E PG1 PG2 A1 A2 T1 T2"
_USUAL_LABELS = {
    **dict(enumerate(_SCALP.split())),
    **{25 + n: f"X{n}" for n in range(1, 12)},
    **{41 + n: f"DC{n:02}" for n in range(1, 33)},
    **dict(enumerate(["BN1", "BN2", "Mark1", "Mark2"], 74)),
}
_COUNT, _ADDRESSES, _EXTENSION = 0x91, 0x92, 0x3EE  # where a file gives its blocks
_DETAILS = 22  # a log block's fractions of a second are this many blocks further on
_EXPORT = "Export it as EDF+ from Nihon Kohden's software."


class _Block(NamedTuple):
    """Samples between two pauses."""

    rate: int
    codes: tuple[int, ...]  # of the electrodes. Each sample ends with one more word, of event bits
    offset: int
    length: int | None  # as claimed


def read(path: Path, options: Options) -> Recording:
    """The file's clock, which is also that of its log, stands still during a pause."""
    content = np.memmap(path, "u1", "r")
    blocks = _blocks(path, content)
    notes = []
    if not blocks:
        raise BadInput(f"{path} holds no samples. Check that it was written or copied to its end.")
    if len({(block.rate, block.codes) for block in blocks}) > 1:
        raise BadInput(f"The channels or the rate change within {path}. {_EXPORT}")
    rate, codes = blocks[0].rate, blocks[0].codes
    steps = np.array([_DC_STEP if code in (*_DC_CODES, *_MARK_CODES) else _ELECTRODE_STEP for code in codes])
    segments: list[Segment] = []
    pieces = []
    sample_bytes = 2 * len(codes) + 2
    for block in blocks:
        length = max(0, len(content) - block.offset) // sample_bytes
        if block.length is not None:
            if length < block.length:
                notes = ["The file is cut short. What comes before the break was read."]
            length = min(length, block.length)
        if length:
            segments.append(Segment(sum(each.length for each in segments) / rate, length))
            pieces.append(partial(_words, content[block.offset :], sample_bytes))
    words = joined(pieces, [segment.length for segment in segments])

    channels = _channels(path, codes, notes)
    streams = [
        Stream("signal", rate, channels, segments, lambda a, b: (words(a, b)[:, :-1] - 32768.0) * steps),
        Stream("Events", rate, [Channel("Events", "trigger")], segments, lambda a, b: words(a, b)[:, -1:]),
    ]
    annotations = []
    if log := beside(path, ".log"):
        try:
            annotations = _annotations(log)
        except ValueError:
            notes.append(f"{log.name} cannot be read, so there are no annotations.")
    else:
        notes.append(f"{path.stem}.LOG is missing, so there are no annotations.")
    chosen = choose_signal(path, streams, options.signal or "signal")
    recording = recording_of(path, "Nihon Kohden", chosen, streams, None, annotations, notes)
    return replace(recording, breaks=tuple(chosen.bounds[1:-1].tolist()))


def _words(block: Array, sample_bytes: int, start: int, stop: int) -> Array:
    return block[start * sample_bytes : stop * sample_bytes].reshape(-1, sample_bytes).view("<u2")


def _number(content: Array, place: int, size: int) -> int:
    return int.from_bytes(content[place : place + size].tobytes(), "little")


def _blocks(path: Path, content: Array) -> list[_Block]:
    """The file lists control blocks, and each of those lists blocks of samples."""
    blocks = []
    for control in (_number(content, _ADDRESSES + 20 * n, 4) for n in range(_number(content, _COUNT, 1))):
        for start in (_number(content, control + 18 + 20 * n, 4) for n in range(_number(content, control + 17, 1))):
            if 0 < start < len(content) - 39:
                rate = _number(content, start + 26, 2) & 0x3FFF
                count = _number(content, start + 38, 1)
                codes = tuple(_number(content, start + 39 + 10 * n, 1) for n in range(count))
                tenths = _number(content, start + 28, 4)
                blocks.append(_Block(rate, codes, start + 39 + 10 * count, tenths * rate // 10))
    extension = _number(content, _EXTENSION, 4)
    if not (blocks and extension and content[:8].tobytes() == b"EEG-1200"):
        return blocks
    if len(blocks) > 1:
        raise BadInput(f"{path} is from an EEG-1200 and has pauses, whose layout is not published. {_EXPORT}")
    start = _number(content, _number(content, extension + 18, 4) + 20, 4)
    count = _number(content, start + 68, 2)
    codes = tuple(_number(content, start + 72 + 10 * n, 2) for n in range(count))
    return [_Block(blocks[0].rate, codes, start + 72 + 10 * count, None)]


def _channels(path: Path, codes: tuple[int, ...], notes: list[str]) -> list[Channel]:
    """The .21E file has a section for electrodes and one for references, with lines such as 0012=T3."""
    table = beside(path, ".21e")
    text = decoded(table.read_bytes()).replace("\r", "\n") if table else ""
    electrodes = _labels(text, "ELECTRODE")
    references = {code: label for code, label in _labels(text, "REFERENCE").items() if code not in electrodes}
    if not electrodes:
        fault = "names no electrodes" if table else "is missing"
        notes.append(f"{path.stem}.21E {fault}, so the channels have the names of their sockets.")
    labels = _USUAL_LABELS | electrodes | references
    return [_channel(code, labels.get(code, f"ch{code + 1}"), code in references) for code in codes]


def _channel(code: int, label: str, reference: bool) -> Channel:
    if reference or label == "E" or label.startswith("$"):
        return Channel(label, "ref", "µV")
    if code in _DC_CODES:
        return Channel(label, "analog", "µV")
    return Channel(label, "marker" if code in _MARK_CODES else "", "µV")


def _labels(text: str, heading: str) -> dict[int, str]:
    section = text.partition(f"[{heading}]")[2].partition("\n[")[0]
    return {int(code): label.strip() for code, label in re.findall(r"^(\d+)=(.*\S)", section, re.MULTILINE)}


def _annotations(path: Path) -> list[Annotation]:
    """An entry has 20 letters and the time as hhmmss. A second entry has 20 more letters, and the microseconds."""
    content = np.fromfile(path, "u1")
    annotations = []

    def entries(block: int) -> list[bytes]:
        start = _number(content, _ADDRESSES + 20 * block, 4)
        count = _number(content, start + 18, 1) if start else 0
        return [content[start + 20 + 45 * n :][:45].tobytes() for n in range(count)]

    count = _number(content, _COUNT, 1)
    for block in range(count):
        own = entries(block)
        details = entries(block + _DETAILS) if count < _DETAILS else []
        for number, entry in enumerate(own):
            time = 3600.0 * int(entry[20:22]) + 60 * int(entry[22:24]) + int(entry[24:26])
            text = entry[:20]
            if len(details) == len(own):
                time += float(b"0." + details[number][24:30].strip(b"\0"))
                text += details[number][:20]
            annotations.append(Annotation(time, time, decoded(text.partition(b"\0")[0]).strip()))
    return annotations
