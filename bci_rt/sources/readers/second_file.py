"""Labels from a second recording."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bci_rt.sources.recording import Read, Recording, Series


def labelled_by(recording: Recording, other: Recording) -> Recording:
    """Add all that `other` holds as series. Unless both have timestamps, their first samples are taken to coincide."""
    stamped = recording.stamps is not None and other.stamps is not None
    first = np.zeros(1, int)
    shift = 0.0 if stamped else float(recording.times(first)[0] - other.times(first)[0])

    def sampled(read: Read, columns: slice = slice(None)) -> Series:
        blocks = [block.reshape(len(block), -1)[:, columns] for _, block in other.blocks(read)]
        return Series.of(other.times(np.arange(other.length)) + shift, np.concatenate(blocks))

    def shifted(load: Callable[[], Series]) -> Series:
        series = load()
        return replace(series, times=series.times + shift)

    series: dict[str, Callable[[], Series]] = {"labels": partial(sampled, other.read)}
    series |= {name: partial(sampled, other.read, slice(n, n + 1)) for n, name in enumerate(other.channels)}
    series |= {name: partial(sampled, read) for name, read in other.columns.items()}
    series |= {name: partial(shifted, load) for name, load in other.series.items()}
    marks = (mark._replace(start=mark.start + shift, stop=mark.stop + shift) for mark in other.annotations)
    return replace(recording, series=recording.series | series, annotations=(*recording.annotations, *marks))
