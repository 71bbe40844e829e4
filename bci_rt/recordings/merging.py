"""The streams of one file as one recording, aligned as the daemon aligns live ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.recordings.gaps import filled
from bci_rt.recordings.readers.common import joined
from bci_rt.recordings.recording import Recording
from bci_rt.sources.alignment import Aligner, Rows
from bci_rt.sources.streams import common_rate, side_by_side

_NOTED_SECONDS = 1  # of a stream that may be left out without a note


def merged(streams: Mapping[str, Recording]) -> Recording:
    """Return the stretches in which all streams have signal, with the first one's times and labels."""
    first = next(iter(streams.values()))
    if len(streams) == 1:
        return first
    rate = common_rate({name: stream.rate for name, stream in streams.items()})
    parts = [filled(stream) for stream in streams.values()]
    if not (runs := _runs(parts, rate)):
        spans = listing("{} from {:.0f} to {:.0f} s".format(name, *each.span) for name, each in streams.items())
        raise BadInput(
            f"By their timestamps, the streams of {first.path} never run at the same time: {spans}. "
            "Record them with LSL's clock, or name only one."
        )
    lengths = [len(run) for run in runs]
    notes = []
    for index, (name, part) in enumerate(zip(streams, parts, strict=True)):
        notes += [f"The stream {name}: {note}" for note in part.notes]
        if (unused := _seconds_outside(runs, index, part)) > _NOTED_SECONDS:
            notes.append(f"{unused:.0f} s of the stream {name} are left out, since another has no signal then.")
    return replace(
        first,
        details=tuple(side_by_side({name: stream.details for name, stream in streams.items()})),
        length=sum(lengths),
        read=joined([partial(_read, parts, run) for run in runs], lengths),
        stamps=np.concatenate([parts[0].times(run[:, 0].astype(int)) for run in runs]),
        breaks=tuple(accumulate(lengths[:-1])),
        notes=tuple(notes),
    )


def _runs(parts: Sequence[Recording], rate: float) -> list[Array]:
    """Return, for each stretch without a break, which sample of each stream goes where: (n, streams), NaN for none."""
    aligner, feeds = Aligner(rate, len(parts)), [_numbered_rows(part) for part in parts]
    runs: list[list[Array]] = []
    while rows := next(feeds[stream := aligner.awaited], None):
        if aligned := aligner.add(stream, rows):
            if aligned.after_break or not runs:
                runs.append([])
            runs[-1].append(aligned.values)
    return [np.concatenate(run) for run in runs]


def _numbered_rows(recording: Recording) -> Iterator[Rows]:
    """Yield a second at a time, with each sample's number in place of its values."""
    size = max(1, round(recording.rate))
    for start, stop in recording.runs():
        for first in range(start, stop, size):
            numbers = np.arange(first, min(first + size, stop))
            times = recording.times(numbers)
            yield Rows(numbers[:, None].astype(float), times, times, after_break=first == start)


def _seconds_outside(runs: Sequence[Array], stream: int, part: Recording) -> float:
    spanned = sum(np.nanmax(run[:, stream]) + 1 - np.nanmin(run[:, stream]) for run in runs)
    return float(part.length - spanned) / part.rate


def _read(parts: Sequence[Recording], run: Array, start: int, stop: int) -> Array:
    blocks = []
    for part, numbers in zip(parts, run[start:stop].T, strict=True):
        block, present = np.full((len(numbers), len(part.details)), np.nan), ~np.isnan(numbers)
        if len(wanted := numbers[present].astype(int)):
            block[present] = part.read(int(wanted[0]), int(wanted[-1]) + 1)[wanted - wanted[0]]
        blocks.append(block)
    return np.hstack(blocks)
