"""Intan's .rhd and .rhs: one file, or info.rhd with a .dat file for each type of signal or each channel.

Neo decodes the header. Its reader of samples fails on a temperature sensor, a file that is cut short or a type of
signal that was not saved, and gives the auxiliary inputs of a folder a quarter of their rate.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.neo_raw import neo_module
from bci_rt.recordings.readers.amplifiers.streams import Segment, Stream, choose_signal, recording_of
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Recording
from bci_rt.sources.channels import Channel


class _Type(NamedTuple):
    name: str  # of the stream, and of its .dat file
    kind: str
    prefix: str  # of each channel's own .dat file
    word: str = ""  # Neo's name for the word that holds all its lines, if it is digital


_AMPLIFIER = _Type("amplifier", "", "amp")
_DC = _Type("dcamplifier", "auxiliary", "dc")
_STIMULATION = _Type("stim", "stim", "stim")
_ANALOG_IN = _Type("analogin", "analog", "board")
_DIGITAL_IN = _Type("digitalin", "digital", "board", "USB board digital input channel")
_DIGITAL_OUT = _Type("digitalout", "digital", "board", "USB board digital output channel")
_RHD_TYPES = {
    0: _AMPLIFIER,
    1: _Type("auxiliary", "auxiliary", "aux"),
    2: _Type("supply", "auxiliary", "vdd"),
    3: _ANALOG_IN,
    4: _DIGITAL_IN,
    5: _DIGITAL_OUT,
}
_RHS_TYPES = {
    0: _AMPLIFIER,
    3: _ANALOG_IN,
    4: _Type("analogout", "analog", "board"),
    5: _DIGITAL_IN,
    6: _DIGITAL_OUT,
    10: _DC,
    11: _STIMULATION,
}
_RHD, _RHS = bytes.fromhex("022791c6"), bytes.fromhex("ac2791d6")  # how the files begin
_ROWS_AT_ONCE = 1 << 13


class _Line(NamedTuple):
    """One channel."""

    channel: Channel
    counts: Array  # on the disk: (rows, samples in a row)
    decode: Callable[[Array], Array]


def read(path: Path, options: Options) -> Recording:
    """The signal is the amplifier's channels. The other streams are named like their .dat files."""
    neo = neo_module("intanrawio", path)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic not in (_RHD, _RHS):
        raise BadInput(f"{path} does not begin like an Intan file. Use another copy.")
    read_header, types = (neo.read_rhd, _RHD_TYPES) if magic == _RHD else (neo.read_rhs, _RHS_TYPES)
    header, channels, fields, header_size, *_ = read_header(path, "header-attached")
    groups = defaultdict(list)
    for facts in channels:
        if facts["signal_type"] in types:
            groups[types[facts["signal_type"]]].append(facts)

    if (size := path.stat().st_size - header_size) > 0:
        blocks = _mapped(path, np.dtype(fields), header_size)
        stamps = blocks["timestamp"]
        cut = size > blocks.nbytes
        lines = {type_: [_in_file(blocks, type_, facts) for facts in group] for type_, group in groups.items()}
    elif path.with_name("time.dat").is_file():
        stamps = _mapped(path.with_name("time.dat"), np.dtype("<i4"))[:, None]
        lines = {type_: _in_folder(path.parent, type_, group) for type_, group in groups.items()}
        whole = min([len(stamps), *(len(line.counts) for group in lines.values() for line in group)])
        cut = whole < len(stamps)
        stamps = stamps[:whole]
    else:
        raise BadInput(f"{path} is only a header. Keep time.dat and the other .dat files beside it.")
    if not stamps.size:
        raise BadInput(f"{path} holds no samples. Check that it was written or copied to its end.")

    rate = float(header["sampling_rate"])
    bounds = [0, *_jumps(stamps), stamps.size]
    streams = [_stream(type_.name, group, stamps, bounds, rate) for type_, group in lines.items() if group]
    for type_ in (_DIGITAL_IN, _DIGITAL_OUT):
        if len(lines.get(type_, ())) == len(groups.get(type_, ())) > 1:
            port = next(stream for stream in streams if stream.name == type_.name)
            streams.append(_as_code(port, [int(facts["native_order"]) for facts in groups[type_]]))
    notes = ["The recording is cut short. What comes before the break was read."] if cut else []
    return recording_of(path, "Intan", choose_signal(path, streams, options.signal), streams, notes=notes)


def _mapped(path: Path, row: np.dtype, offset: int = 0) -> Array:
    rows = (path.stat().st_size - offset) // row.itemsize
    return np.memmap(path, row, "r", offset, (rows,)) if rows else np.zeros(0, row)


def _in_file(blocks: Array, type_: _Type, facts: Any) -> _Line:
    counts = blocks[type_.word or facts["native_channel_name"]]
    return _line(type_, facts, counts if counts.ndim == 2 else counts[:, None], packed=True)


def _in_folder(folder: Path, type_: _Type, group: list[Any]) -> list[_Line]:
    """Here every stream has the amplifier's rate, and the amplifier's counts have a sign."""
    count = "<i2" if type_ == _AMPLIFIER else "<u2"
    if type_ == _AMPLIFIER:
        group = [facts | {"offset": 0.0} for facts in group]
    if (shared := folder / f"{type_.name}.dat").is_file():
        table = _mapped(shared, np.dtype((count, (1 if type_.word else len(group),))))
        columns = [table if type_.word else table[:, n : n + 1] for n in range(len(group))]
        return [_line(type_, facts, column, packed=True) for facts, column in zip(group, columns, strict=True)]
    lines = []
    for facts in group:
        native = facts["native_channel_name"].removesuffix("_DC").removesuffix("_STIM")
        if (own := folder / f"{type_.prefix}-{native}.dat").is_file():
            lines.append(_line(type_, facts, _mapped(own, np.dtype(count))[:, None], packed=False))
    if type_ == _AMPLIFIER and len(lines) < len(group):
        raise BadInput(
            f"{folder} has no amplifier.dat, and {len(lines)} of the {len(group)} amp-*.dat files that its header "
            "lists. Copy them all, or record with the wideband signal saved."
        )
    return lines


def _line(type_: _Type, facts: Any, counts: Array, packed: bool) -> _Line:
    def decode(values: Array) -> Array:
        if type_.word:
            return (values >> int(facts["native_order"])) & 1 if packed else values
        if type_ == _STIMULATION:  # eight bits of current, then its sign, then flags
            values = np.where(values & 0x100, -1.0, 1.0) * (values & 0xFF)
        scaled = values * float(facts["gain"]) + facts["offset"]
        return -scaled if type_ == _DC else scaled  # that amplifier inverts, and Neo's gain lacks the sign

    label = facts["custom_channel_name"] or facts["native_channel_name"]
    return _Line(Channel(label, type_.kind, "" if type_.word else facts["units"]), counts, decode)


def _jumps(stamps: Array) -> list[int]:
    """Return the samples whose number does not follow the one before. It wraps around at 32 bits."""
    jumps = []
    for row in range(0, len(stamps), _ROWS_AT_ONCE):
        steps = np.diff(stamps[row : row + _ROWS_AT_ONCE + 1].ravel())[: _ROWS_AT_ONCE * stamps.shape[1]]
        jumps += (row * stamps.shape[1] + 1 + np.flatnonzero(steps != 1)).tolist()
    return jumps


def _stream(name: str, lines: list[_Line], stamps: Array, bounds: list[int], rate: float) -> Stream:
    width = lines[0].counts.shape[1]
    slower = stamps.shape[1] // width

    def read(start: int, stop: int) -> Array:
        row, skipped = divmod(start, width)
        rows = slice(row, stop // width + 1)
        return np.transpose([line.decode(line.counts[rows].ravel()[skipped:][: stop - start]) for line in lines])

    segments: list[Segment] = []
    end = -np.inf
    for first, stop in pairwise(bounds):
        start = max(int(stamps.flat[first]), end + 1)  # never back in time
        end = start + stop - first
        if length := stop // slower - first // slower:
            segments.append(Segment(start / rate, length))
    return Stream(name, rate / slower, [line.channel for line in lines], segments, read)


def _as_code(port: Stream, bits: list[int]) -> Stream:
    """Return a port's lines as one number."""
    name = f"{port.name}_code"
    weights = 2.0 ** np.array(bits)[:, None]
    return Stream(name, port.rate, [Channel(name, "digital")], port.segments, lambda a, b: port.read(a, b) @ weights)
