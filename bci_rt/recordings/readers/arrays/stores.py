"""What a file of named arrays holds, before one of them is chosen as the signal."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays.variables import Variable
from bci_rt.recordings.recording import Annotation, Read, Series
from bci_rt.sources.channels import Channel


@dataclass(frozen=True)
class Store:
    """Samples with a time base of their own, in one piece or several: trials, or the stretches between pauses."""

    channels: tuple[Channel, ...]
    lengths: tuple[int, ...]  # of the pieces
    read: Read  # (n, channels) as they are stored, with the pieces end to end
    rate: float | None
    starts: tuple[float, ...] | None = None  # of the pieces, in seconds on the file's clock
    stamps: Array | None = None  # each sample's time, where the file gives that in place of a rate
    toolbox: str = ""
    why_no_rate: str = "no rate"
    events: tuple[Annotation, ...] = ()  # counted in samples
    columns: dict[str, Read] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        return sum(self.lengths)

    @property
    def breaks(self) -> tuple[int, ...]:
        return tuple(accumulate(self.lengths[:-1]))

    @property
    def start(self) -> float:
        if self.stamps is not None:
            return float(self.stamps[0])
        return self.starts[0] if self.starts else 0.0

    def times(self, rate: float) -> Array:
        """Return each sample's time on the file's clock."""
        if self.stamps is not None:
            return self.stamps
        if self.starts is None:
            return np.arange(self.length) / rate
        pieces = zip(self.starts, self.lengths, strict=True)
        return np.concatenate([start + np.arange(length) / rate for start, length in pieces])

    def annotations(self, rate: float) -> tuple[Annotation, ...]:
        """Return the events in seconds."""
        breaks, annotations = self.breaks, []
        firsts = (0, *breaks)
        for event in self.events:
            piece = bisect_right(breaks, event.start)
            shift = self.starts[piece] - firsts[piece] / rate if self.starts else 0.0
            annotations.append(event._replace(start=event.start / rate + shift, stop=event.stop / rate + shift))
        return tuple(annotations)


@dataclass
class Contents:
    variables: dict[str, Variable] = field(default_factory=dict)  # that no toolbox explains
    stores: dict[str, Store] = field(default_factory=dict)
    faults: dict[str, BadInput] = field(default_factory=dict)  # of the stores that cannot be read
    series: dict[str, Callable[[], Series]] = field(default_factory=dict)  # on the file's clock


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
