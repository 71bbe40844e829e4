"""Blackrock and Ripple, through Neo: a stream in each .nsX file, and events in the .nev file of the same name."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.neo_raw import first_stream, neo_module
from bci_rt.recordings.readers.amplifiers.streams import Segment, Stream, choose_signal, recording_of
from bci_rt.recordings.readers.common import Loaders
from bci_rt.recordings.readers.locating import beside
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Recording, Series
from bci_rt.sources.channels import Channel, microvolts_per

_STREAMS = ("ns1", "ns2", "ns3", "ns4", "ns5", "ns6")
_FLOAT_STREAMS = (".nf3", ".nf6")
_WIDEST_STEP = 30  # µV per count, or ±1 V in all. Only the analog inputs have a wider range
_PARALLEL, _SERIAL = 0x01, 0x80  # among the reasons for a digital packet
_UTF16 = 1


def read(path: Path, options: Options) -> Recording:
    """A .nsX file that is named is the signal. `--signal ns3` names another of the same recording."""
    member = min(path.glob("*.[nN][sSfF][1-6]"), key=lambda file: file.name.startswith("._")) if path.is_dir() else path
    files = {name: file for name in _STREAMS if (file := beside(member, f".{name}"))}
    floats = [file for suffix in _FLOAT_STREAMS if (file := beside(member, suffix))]
    if path in floats or (floats and not files):
        remedy = f"Name {min(files.values())}, or export" if files else "Export"
        raise BadInput(f"Neither Neo nor MNE reads Ripple's {floats[0].name}. {remedy} it as EDF, NWB or MATLAB.")
    if not files:
        raise BadInput(f"{path} holds events only. Put its .ns1 to .ns6 files beside it, with the same name.")
    neo = neo_module("blackrockrawio", path)
    asked = options.signal or next((name for name, file in files.items() if file == path), None)
    asked = asked and asked.lower().rpartition(".")[2]
    notes = [f"{file.name} is left out: neither Neo nor MNE reads it." for file in floats]
    streams = _streams(neo, files, asked, notes)
    signal = choose_signal(path, streams, asked)
    runs = _clock_runs(signal)
    shifts = _shifts(runs, signal.rate)
    if strays := [stream for stream in streams if len(_clock_runs(stream)) != len(runs)]:
        notes += [f"{stream.name} is left out: its clock does not restart with the signal's." for stream in strays]
    streams = [_shifted(stream, shifts) for stream in streams if stream not in strays]

    events: Loaders = {}
    comments: list[Annotation] = []
    if nev := beside(member, ".nev"):
        try:
            events, comments = _events(neo, nev, [_end(run, signal.rate) for run in runs], shifts)
        except Exception as error:
            cause = error if isinstance(error, BadInput) else "Neo cannot read it."
            notes.append(f"The events in {nev.name} are left out. {cause}")
    return recording_of(path, "Blackrock or Ripple", _shifted(signal, shifts), streams, events, comments, notes)


def _streams(neo: Any, files: dict[str, Path], asked: str | None, notes: list[str]) -> list[Stream]:
    """A file that cannot be read is left out only if the user has named another as the signal."""
    streams = []
    for name, file in files.items():
        try:
            streams.append(_stream(neo, file, notes))
        except Exception as error:
            if asked == name or len(files) == 1 or (asked is None and isinstance(error, BadInput)):
                raise
            if asked is None:
                raise BadInput(f"Neo cannot read {file}. Use another copy, or name another .nsX file.") from None
            notes.append(f"{file.name} cannot be read, and is left out.")
    return streams


def _stream(neo: Any, file: Path, notes: list[str]) -> Stream:
    """Each file is opened alone, since Neo refuses a set whose files pause or end differently."""
    name, number = file.suffix[1:].lower(), int(file.suffix[-1])
    _require_lower_case(file)
    with file.open("rb") as opened:
        version_2_1 = opened.read(8) == b"NEURALSG"  # it has no packets, and its gains are in the .nev file

    class Reader(neo.BlackrockRawIO):
        def _parse_header(self) -> None:
            self._avail_nsx = [number]
            super()._parse_header()

        def _parse_nsx_data_v22_v30(self, spec: str, nsx_nb: int) -> Any:
            basic = self._nsx_basic_header[number]
            header = np.dtype(neo.NSX_DATA_HEADER_TYPES[spec])
            return _packets(file, int(basic["bytes_in_headers"]), header, 2 * int(basic["channel_count"]), notes)

    reader = Reader(file.with_suffix(f".{name}"), nsx_to_load=number, load_nev=version_2_1, gap_tolerance_ms=0)
    with warnings.catch_warnings(action="ignore"):
        reader.parse_header()
    channels = [_channel(row) for row in reader.header["signal_channels"]]
    if not any(channel.unit for channel in channels):
        notes.append(f"{file.name} is in the converter's own units: its gains are in a .nev file, which is missing.")
    stream = first_stream(reader, name, channels)
    if version_2_1:
        header_bytes = 32 + 4 * len(channels)
        if spare := (file.stat().st_size - header_bytes) % (2 * len(channels)):
            notes.append(
                f"The size of {file.name} does not fit its header: {spare} bytes are left over. Either it is cut "
                "short, or it has another layout and its values are wrong. Check them, or use another copy."
            )
        return stream
    segments = [  # a PTP clock drifts against the converter's
        each._replace(period=(reader.segment_t_stop(0, n) - each.start) / each.length)
        for n, each in enumerate(stream.segments)
    ]
    return replace(stream, segments=segments)


def _packets(file: Path, offset: int, header: np.dtype, width: int, notes: list[str]) -> list[dict[str, Any]]:
    """List the data packets for Neo, which would trust their counts. After a crash the last is too high, or 0."""
    content = np.memmap(file, "u1", "r")
    packets = []

    def header_at(place: int) -> Any:
        fields = content[place : place + header.itemsize]
        return fields.view(header)[0] if len(fields) == header.itemsize and fields[0] == 1 else None

    def begins_packet(place: int) -> bool:
        """Samples can look like a header too. But they fill the file exactly, and no other header follows them."""
        if (fields := header_at(place)) is None:
            return False
        end = place + header.itemsize + int(fields["nb_data_points"]) * width
        return (len(content) - place) % width > 0 or end == len(content) or header_at(end) is not None

    while offset + header.itemsize <= len(content):
        if (fields := header_at(offset)) is None:
            raise ValueError(f"no packet begins at byte {offset}")
        offset += header.itemsize
        claimed = int(fields["nb_data_points"])
        room = (len(content) - offset) // width
        if claimed > room:
            notes.append(f"{file.name} is cut short. What comes before the break was read.")
        elif room and not claimed and not begins_packet(offset):
            notes.append(f"{file.name} was not closed properly. Its length is taken from its size.")
            claimed = room + 1  # so that a part of a sample at the end is passed over
        if count := min(claimed, room):
            samples = {"filename": str(file), "dtype": "int16", "offset": offset, "num_samples": count}
            packets.append({"timestamp": fields["timestamp"], "memmap_kwargs": samples})
        offset += claimed * width
    if not packets:
        raise BadInput(f"{file} holds no samples. Check that it was written or copied to its end.")
    return packets


def _require_lower_case(file: Path) -> None:
    if not (wanted := file.with_suffix(file.suffix.lower())).exists():
        raise BadInput(f"Neo finds {file} only by a suffix in lower case. Rename it to {wanted.name}.")


def _channel(row: Any) -> Channel:
    label, unit = (str(row[key]).partition("\0")[0].strip() for key in ("name", "units"))
    analog = abs(row["gain"]) * (microvolts_per(unit) or 0) > _WIDEST_STEP
    return Channel(label or f"chan{row['id']}", "analog" if analog else "", unit)


def _clock_runs(stream: Stream) -> list[list[Segment]]:
    """Group the segments between restarts of the clock, as when two processors are synchronised."""
    runs = [list(stream.segments[:1])]
    for before, segment in pairwise(stream.segments):
        if segment.start < _end([before], stream.rate) - 1.5 / stream.rate:
            runs.append([])
        runs[-1].append(segment)
    return runs


def _end(run: Sequence[Segment], rate: float) -> float:
    return run[-1].start + run[-1].length * (run[-1].period or 1 / rate)


def _shifts(runs: Sequence[Sequence[Segment]], rate: float) -> Array:
    """Return what puts each run after the one before. How long a restart took is unknown, and counts as a second."""
    return np.cumsum([0, *(_end(before, rate) + 1 - run[0].start for before, run in pairwise(runs))])


def _shifted(stream: Stream, shifts: Array) -> Stream:
    runs = zip(_clock_runs(stream), shifts, strict=True)
    return replace(stream, segments=[each._replace(start=each.start + shift) for run, shift in runs for each in run])


def _events(neo: Any, file: Path, ends: Sequence[float], shifts: Array) -> tuple[Loaders, list[Annotation]]:
    """Return the digital inputs and the comments."""
    _require_lower_case(file)
    reader = neo.BlackrockRawIO(file.with_suffix(".nev"), nsx_override=str(file), nsx_to_load=[])
    with warnings.catch_warnings(action="ignore"):
        reader.parse_header()

    def times(kind: str) -> Array:
        packets, runs = reader.nev_data[kind]
        seconds = reader.rescale_event_timestamp(packets["timestamp"], "float64")
        if len(ends) == 1 or not len(seconds):
            return seconds
        if reader.segment_count(0) == len(ends):
            return seconds + shifts[runs]
        long_enough = np.flatnonzero(np.array(ends) >= reader.segment_t_stop(0, 0))
        if reader.segment_count(0) > 1 or len(long_enough) != 1:
            raise BadInput("The clock restarts, and they do not show on which side of that they lie.")
        return seconds + shifts[long_enough[0]]

    packets = reader.nev_data["NonNeural"][0]
    seconds = times("NonNeural")
    reasons = packets["packet_insertion_reason"]
    ports = {
        "digital_input_port": (reasons & (_PARALLEL | _SERIAL) == _PARALLEL, "digital_input"),
        "serial_input_port": (reasons & _SERIAL > 0, "digital_input"),
    }
    if "analog_input_channel_1" in packets.dtype.names:  # where Ripple stores its SMA inputs
        ports |= {f"digital_input_{n}": (reasons & (1 << n) > 0, f"analog_input_channel_{n}") for n in range(1, 5)}
    events: Loaders = {
        name: partial(Series.of, seconds[chosen], packets[field][chosen], held=True)
        for name, (chosen, field) in ports.items()
        if chosen.any()
    }
    if "Comments" not in reader.nev_data:
        return events, []
    comments = zip(times("Comments"), reader.nev_data["Comments"][0], strict=True)
    return events, [Annotation(time, time, _comment(packet)) for time, packet in comments]


def _comment(packet: Any) -> str:
    encoding = "utf-16-le" if packet["char_set"] == _UTF16 else "cp1252"
    padded = bytes(packet["comment"]) + bytes(3)  # NumPy strips zeros, even the half of a letter
    return padded.decode(encoding, "replace").partition("\0")[0].strip()
