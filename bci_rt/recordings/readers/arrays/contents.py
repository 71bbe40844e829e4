"""What a file of named arrays holds, before one is chosen as the signal. A struct's field is `struct.field`."""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, suggestion
from bci_rt.recordings.readers.common import Loaders
from bci_rt.recordings.recording import Annotation, Read
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    text: bool
    part: Callable[[int, int, int], Array]  # of (axis, start, stop), with that axis moved to the front

    @classmethod
    def of(cls, array: Any) -> "Variable":
        """Wrap anything that can be sliced like an array."""

        def part(axis: int, start: int, stop: int) -> Array:
            return np.moveaxis(array[(slice(None),) * axis + (slice(start, stop),)], axis, 0)

        return cls(array.shape, array.dtype.kind in "US", part)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape)

    @property
    def is_matrix(self) -> bool:
        return not self.text and len(self.shape) <= 2 and self.size > 1

    def flat(self) -> Array:
        return self.part(0, 0, self.shape[0]).ravel()

    def rows(self, axis: int, start: int, stop: int) -> Array:
        """Return a part as (stop - start, all the rest)."""
        if axis == len(self.shape):  # a vector is one row along a second axis
            return self.flat()[None][start:stop]
        return self.part(axis, start, stop).reshape(-1, self.size // self.shape[axis])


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
        annotations = []
        firsts = (0, *self.breaks)
        for event in self.events:
            piece = bisect_right(firsts, event.start, lo=1) - 1
            shift = self.starts[piece] - firsts[piece] / rate if self.starts else 0.0
            annotations.append(event._replace(start=event.start / rate + shift, stop=event.stop / rate + shift))
        return tuple(annotations)


@dataclass
class Contents:
    variables: dict[str, Variable] = field(default_factory=dict)  # that no toolbox explains
    stores: dict[str, Store] = field(default_factory=dict)
    faults: dict[str, BadInput] = field(default_factory=dict)  # of the stores that cannot be read
    series: Loaders = field(default_factory=dict)  # on the file's clock


def struct_of(name: str) -> str:
    """Return the struct that holds a variable, or "" for the file itself."""
    return name.rpartition(".")[0]


def field_of(name: str) -> str:
    """Return a name's last part, in the form in which names are compared."""
    return canonical(name.rpartition(".")[2])


def inside(struct: str, field: str) -> str:
    return f"{struct}.{field}" if struct else field


def look_up(path: Path, option: str, asked: str, names: Collection[str], error: type[BadInput] = BadInput) -> str:
    """Return the name that the user means."""
    if asked in names:
        return asked
    for name in names:
        if canonical(name) == canonical(asked):
            return name
    raise error(f"{option}: {path} has no variable {asked}. {suggestion(asked, names)}")
