"""What the readers of several formats need: timing a signal, joining its pieces, and adding labels to it."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.header_rate import believable, usable_rate
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Read, Recording, Series, timing_of

BEST_COMPRESSION = 1100  # that deflate can reach

Loaders = dict[str, Callable[[], Series]]  # series by name. Each is read when it is called
TimeMap = Callable[[Any], Any]  # from a time, or an array of times, to the same moments on another clock


def signal_timing(
    path: Path, declared: float, load_stamps: Callable[[], Array] | None, options: Options
) -> tuple[float, Array | None, tuple[int, ...], list[str]]:
    """Return the rate, the timestamps, the breaks and notes. With --rate, timestamps that are unusable are left out."""
    if load_stamps is None:
        rate, notes = usable_rate(path, declared, options)
        return rate, None, (), notes
    try:
        stamps = load_stamps()
        rate, breaks = timing_of(stamps, path)
        if believable(rate) or not options.rate:
            return rate, stamps, breaks, []
    except BadInput:
        if not options.rate:
            raise
    note = f"Its timestamps cannot be used. It is read at {options.rate:g} Hz, as --rate says."
    return options.rate, None, (), [note]


def joined(pieces: Sequence[Read], lengths: Sequence[int]) -> Read:
    """Read several pieces as if they lay end to end."""
    firsts = [0, *accumulate(lengths[:-1])]

    def read(start: int, stop: int) -> Array:
        parts = []
        for index in range(bisect_right(firsts, start) - 1, bisect_right(firsts, max(start, stop - 1))):
            first = firsts[index]
            parts.append(pieces[index](max(start - first, 0), min(stop - first, lengths[index])))
        return np.concatenate(parts)

    return read


def retimed_series(series: Loaders, new_time: TimeMap) -> Loaders:
    def retimed(load: Callable[[], Series]) -> Series:
        loaded = load()
        return replace(loaded, times=new_time(loaded.times))

    return {name: partial(retimed, load) for name, load in series.items()}


def retimed_annotations(annotations: Iterable[Annotation], new_time: TimeMap) -> tuple[Annotation, ...]:
    return tuple(Annotation(float(new_time(start)), float(new_time(stop)), text) for start, stop, text in annotations)


def extended(
    recording: Recording, series: Loaders | None = None, marks: Iterable[Annotation] = (), notes: Iterable[str] = ()
) -> Recording:
    """Return a recording with more series, annotations or notes. A new series replaces one of the same name."""
    return replace(
        recording,
        series=recording.series | (series or {}),
        annotations=(*recording.annotations, *marks),
        notes=(*recording.notes, *notes),
    )


def decoded(content: bytes) -> str:
    """Return text from a header. Newer programs write UTF-8, and older ones Latin-1."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")
