"""A TDT block: the index .tsq, and the samples of its stores in the .tev file or in a .sev file for each channel.

Neo is not used: it can take one store's .sev file for another's, calls volts µV, and garbles the values of epocs.
"""

import math
import re
import struct
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.streams import Segment, Stream, choose_signal, recording_of
from bci_rt.recordings.readers.amplifiers.tdt_notes import listed_rates, logged_runs
from bci_rt.recordings.readers.common import Loaders, joined
from bci_rt.recordings.readers.locating import beside
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Recording, Series
from bci_rt.sources.channels import Channel

_ENTRY = np.dtype(
    {
        "names": ["words", "type", "store", "channel", "onset_store", "time", "offset", "value", "format", "rate"],
        "formats": ["<i4", "<i4", "S4", "<u2", "S4", "<f8", "<i8", "<f8", "<i4", "<f4"],
        "offsets": [0, 4, 8, 12, 12, 16, 24, 24, 32, 36],  # the type decides between two fields in one place
    }
)
_TYPE_BITS, _IN_SEV = 0xFF0F, 0x10
_ONSET, _OFFSET, _SCALAR, _STREAM, _MARK = 0x101, 0x102, 0x201, 0x8101, 0x8801
_BLOCK_MARKS = (b"\x01", b"\x02")  # its start and stop, in the place of a store's name
_FORMATS = ("<f4", "<i4", "<i2", "i1", "<f8", "<i8")
_SEV_HEADER = struct.Struct("<11xB4s8xBBH12x")  # version, store, format, decimation, power of two of the rate
_SEV_NAME = re.compile(r"(?:.*_)?(.{4})_ch(\d+)(?:-(\d+)h)?", re.IGNORECASE)  # store, channel, hour
_SAME_HZ = 1  # the .Tbk file may round a rate
_MOST_VOLTS = 0.5  # the usual swing of a brain signal is far below this


def read(path: Path, options: Options) -> Recording:
    """Each store is a stream, and each epoc or scalar a series. A .sev file that is named gives the signal's store."""
    folder = path if path.is_dir() else path.parent
    tsq = _index_file(path, folder)
    index = np.fromfile(tsq, _ENTRY) if tsq else np.zeros(0, _ENTRY)
    sampled = index[index["type"] & _TYPE_BITS == _STREAM]
    sevs: dict[str, dict[int, list[Path]]] = defaultdict(lambda: defaultdict(list))
    asked = options.signal
    for name, channel, _, file in sorted(_sev_files(folder)):
        sevs[name][channel].append(file)
        asked = asked or (name if file == path else None)

    streams = []
    notes: list[str] = []
    began = float(index["time"][1]) if len(index) > 1 else 0.0
    for name in sorted({*(store.decode("latin-1") for store in np.unique(sampled["store"])), *sevs}):
        entries = sampled[sampled["store"] == name.encode("latin-1", "replace")]
        tev = tsq and beside(tsq, ".tev")
        if name in sevs:
            streams.append(_in_sev(name, sevs[name], entries, began, options.rate, notes))
        elif tev and not entries["type"][0] & _IN_SEV:
            streams.append(_in_tev(name, tev, entries, notes))
        else:  # still a choice, so that no other store is taken in its place
            streams.append(_missing(name, folder, entries))

    signal = choose_signal(path, streams, asked)
    first_second = signal.read(0, min(signal.length, round(signal.rate)))
    if first_second.dtype.kind == "f" and not np.median(np.ptp(first_second, axis=0)) > _MOST_VOLTS:
        signal = replace(signal, channels=[replace(channel, unit="V") for channel in signal.channels])
    else:
        notes.append(f"The store {signal.name} was scaled by a factor that the block does not give. It is not in µV.")
    return recording_of(path, "TDT", signal, streams, _events(index), notes=notes)


def _index_file(path: Path, folder: Path) -> Path | None:
    """A streamer saves its .sev files without one."""
    if path.is_file() and path.suffix.lower() != ".sev":
        if not (tsq := beside(path, ".tsq")):
            raise BadInput(f"{path} cannot be read without its index. Keep {path.stem}.tsq beside it.")
        return tsq
    return min(folder.glob("[!.]*.[tT][sS][qQ]"), default=None)


def _sev_files(folder: Path) -> list[tuple[str, int, int, Path]]:
    """Return each one's store, channel and hour."""
    found = []
    for file in folder.glob("[!.]*.[sS][eE][vV]"):
        if not (parts := _SEV_NAME.fullmatch(file.stem)):
            raise BadInput(f"{file} does not name its store and channel. Rename it to end like _Wav1_Ch1.sev.")
        found.append((parts[1], int(parts[2]), int(parts[3] or 0), file))
    return found


def _channels(store: str, numbers: list[int]) -> list[Channel]:
    return [Channel(f"{store}_{number}") for number in numbers]


def _in_tev(name: str, tev: Path, entries: Array, notes: list[str]) -> Stream:
    """The index has an entry for each chunk of each channel."""
    dtype = np.dtype(_FORMATS[entries["format"][0]])
    rate = float(entries["rate"][0])
    size = 4 * int(entries["words"][0]) - _ENTRY.itemsize
    numbers = np.unique(entries["channel"]).tolist()
    chunk = size // dtype.itemsize
    whole = entries[entries["offset"] + size <= tev.stat().st_size]
    by_channel = [whole[whole["channel"] == number] for number in numbers]
    times = by_channel[0]["time"]
    if len({len(each) for each in by_channel}) > 1:  # only the moments that all channels have
        for each in by_channel:
            times = np.intersect1d(times, each["time"])
        by_channel = [each[np.isin(each["time"], times)] for each in by_channel]
    offsets = np.transpose([each["offset"] for each in by_channel])
    if offsets.size < len(entries):
        notes.append(f"The store {name} is cut short, or lacks chunks. Those that all its channels have were read.")

    def read(start: int, stop: int) -> Array:
        content = np.memmap(tev, "u1", "r")
        wanted = offsets[start // chunk : math.ceil(stop / chunk)]
        chunks = np.lib.stride_tricks.sliding_window_view(content, size)[wanted].view(dtype)
        return chunks.transpose(0, 2, 1).reshape(-1, len(numbers))[start % chunk :][: stop - start]

    jumps = 1 + np.flatnonzero(np.abs(np.diff(times) * rate - chunk) > chunk / 2)
    bounds = [0, *jumps.tolist(), len(times)] if len(times) else []
    segments = [Segment(times[a], (b - a) * chunk) for a, b in pairwise(bounds)]
    return Stream(name, rate, _channels(name, numbers), segments, read)


def _in_sev(
    name: str, files: dict[int, list[Path]], entries: Array, began: float, rate: float | None, notes: list[str]
) -> Stream:
    """After its header, each file holds one channel's samples of one hour, or of all."""
    folder = files[min(files)][0].parent
    with files[min(files)][0].open("rb") as file:
        version, _, form, decimation, power = _SEV_HEADER.unpack(file.read(_SEV_HEADER.size))
    if len(entries):
        form, rate = entries["format"][0], float(entries["rate"][0])
    elif version:
        rate = 25e6 * 2.0 ** (power - 12) / decimation
    if (listed := listed_rates(folder).get(name)) and abs(listed - (rate or 0)) > _SAME_HZ:
        rate = listed  # a header cannot hold every low rate
    if not rate:
        raise BadInput(f"The .sev files of {name} are too old to give their rate. Give it in Hz with --rate.")
    dtype = np.dtype(_FORMATS[form & 7])
    if absent := set(entries["channel"].tolist()) - files.keys():
        notes.append(f"The store {name} lacks the .sev files of {len(absent)} of its channels.")

    if len(entries) and not (folder / f"{name}_log.txt").is_file():
        began = float(entries["time"][0])

    def read(hour: tuple[Path, ...], place: int, start: int, stop: int) -> Array:
        offset = _SEV_HEADER.size + (place + start) * dtype.itemsize
        return np.transpose([np.fromfile(file, dtype, stop - start, offset=offset) for file in hour])

    segments, pieces = [], []
    due = 0  # the sample that should come next
    for number, hour in enumerate(zip(*files.values(), strict=False)):
        lengths = {max(0, file.stat().st_size - _SEV_HEADER.size) // dtype.itemsize for file in hour}
        log = folder / (f"{name}-{number}h_log.txt" if number else f"{name}_log.txt")
        for first, place, count in logged_runs(log, max(lengths), due):
            if (whole := min(count, min(lengths) - place)) > 0:
                segments.append(Segment(began + first / rate, whole))
                pieces.append(partial(read, hour, place))
            due = first + count
        if len(lengths) > 1:
            notes.append(f"A .sev file of {name} is cut short. The samples that all channels have were read.")
    samples = joined(pieces, [segment.length for segment in segments])
    return Stream(name, rate, _channels(name, list(files)), segments, samples)


def _missing(name: str, folder: Path, entries: Array) -> Stream:
    dtype = np.dtype(_FORMATS[entries["format"][0]])
    files = ".sev files" if entries["type"][0] & _IN_SEV else ".tev file"

    def read(start: int, stop: int) -> Array:
        raise BadInput(f"The samples of the store {name} are not in {folder}. Copy its {files} there.")

    channels = _channels(name, np.unique(entries["channel"]).tolist())
    length = int((4 * entries["words"].astype(int) - _ENTRY.itemsize).sum()) // dtype.itemsize // len(channels)
    return Stream(name, float(entries["rate"][0]), channels, [Segment(entries["time"][0], max(1, length))], read)


def _events(index: Array) -> Loaders:
    """An epoc lasts until its offset, or without one until the next."""
    events: Loaders = {}
    types = index["type"] & _TYPE_BITS
    onsets = index[np.isin(types, (_ONSET, _MARK)) & ~np.isin(index["store"], _BLOCK_MARKS)]
    offsets, scalars = index[types == _OFFSET], index[types == _SCALAR]
    for store in np.unique(onsets["store"]):
        own = onsets[onsets["store"] == store]
        ends = np.append(np.sort(offsets["time"][offsets["onset_store"] == store]), np.inf)
        stops = ends[np.searchsorted(ends, own["time"], "right")]
        stops = np.where(stops <= np.append(own["time"][1:], ends[:-1].max(initial=0)), stops, own["time"])
        events[store.decode("latin-1")] = partial(Series.of_intervals, own["time"], stops, own["value"])
    for store in np.unique(scalars["store"]):
        own = scalars[scalars["store"] == store]
        numbers = np.unique(own["channel"])
        for number in numbers:
            name = store.decode("latin-1") + (f"_{number}" if len(numbers) > 1 else "")
            chosen = own[own["channel"] == number]
            events[name] = partial(Series.of, chosen["time"], chosen["value"], held=True)
    return events
