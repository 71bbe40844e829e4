"""A recording, whatever its format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array, require_memory
from bci_rt.errors import BadInput
from bci_rt.features.ticks import Ticker
from bci_rt.recordings.series import Series
from bci_rt.recordings.stamps import sample_times, timing_of
from bci_rt.sources.channels import Channel, numbered

__all__ = ["Annotation", "Read", "RecordedOrders", "Recording", "Series", "in_microvolts", "numbered", "timing_of"]

SLOWEST_RATE = 2  # Hz, at which the longest tick has two samples. A slower signal's times are hardly seconds
_BLOCK_VALUES = 1 << 20  # read at a time

Read = Callable[[int, int], Array]  # rows start to stop


class Annotation(NamedTuple):
    start: float
    stop: float
    text: str


class RecordedOrders(NamedTuple):
    """How the operator of a session had set the daemon, from a sample on."""

    sample: int = 0
    excluded: tuple[str, ...] = ()
    adapting: bool = True
    given: str = ""  # the digest of the last model that came from the operator, and not from the learner
    in_use: bool = False  # the phase "use"
    paused: bool = False
    scaling: dict[str, Any] | None = None  # the input "start", "baseline" or "scale" that came at this sample


@dataclass(frozen=True)
class Recording:
    """A signal that is read on demand, and whatever else in the file could label it."""

    path: Path
    format: str
    rate: float
    details: tuple[Channel, ...]
    length: int  # samples
    read: Read  # (n, channels), in µV where units are given
    stamps: Array | None = None  # each sample's time, if that is not its index over the rate
    breaks: tuple[int, ...] = ()  # samples that do not follow on from the one before
    columns: dict[str, Read] = field(default_factory=dict)  # other values with one row per sample
    series: dict[str, Callable[[], Series]] = field(default_factory=dict)
    annotations: tuple[Annotation, ...] = ()
    streams: tuple[dict[str, Any], ...] = ()  # of a file that holds several
    notes: tuple[str, ...] = ()  # what the user should know: damage, or parts that were left out
    switches: tuple[RecordedOrders, ...] = (RecordedOrders(),)  # the operator's, and not those of a grasp
    origin: float = 0.0  # the file's own time at which the recording's is 0
    given: frozenset[str] = frozenset()  # the names from a second file of labels. They go before a channel's

    def __post_init__(self) -> None:
        if not self.length or not self.details:
            raise BadInput(f"{self.path} holds no samples. Check that it was written or copied to its end.")
        if not 0 < self.rate <= 1e6:
            raise BadInput(f"{self.path} gives its rate as {self.rate:g} Hz. Give the right one with --rate.")
        if self.stamps is not None:  # a reader may pass on Unix milliseconds, or the times at which packets arrived
            object.__setattr__(self, "stamps", sample_times(self.stamps))

    @property
    def channels(self) -> list[str]:
        return [channel.label for channel in self.details]

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and the last sample."""
        first, last = self.times(np.array([0, self.length - 1])).tolist()
        return first, last

    @cached_property
    def signal(self) -> Array:
        """All of it: samples x channels."""
        require_memory(8 * self.length * len(self.details), f"All of {self.path}", "Take it in parts with read().")
        signal = np.empty((self.length, len(self.details)))
        for start, block in self.blocks():
            signal[start : start + len(block)] = block
        return signal

    def blocks(self, read: Read | None = None) -> Iterator[tuple[int, Array]]:
        """Yield the signal, or a column, in pieces of a few megabytes, each with its first sample's index."""
        size = max(1, _BLOCK_VALUES // len(self.details))
        for start in range(0, self.length, size):
            yield start, (read or self.read)(start, min(start + size, self.length))

    def times(self, samples: Array) -> Array:
        return samples / self.rate if self.stamps is None else self.stamps[samples]

    def runs(self) -> list[tuple[int, int]]:
        """Return the stretches of consecutive samples."""
        return list(pairwise([0, *self.breaks, self.length]))

    def tick_ends(self, rate: float, step_ms: int) -> Array:
        """Return the last sample of every tick, as a pipeline for this rate cuts them."""
        ticker = Ticker(rate, step_ms)
        ends = [start - 1 + ticker.ends(stop - start) for start, stop in self.runs()]
        return np.concatenate(ends)


def in_microvolts(details: Sequence[Channel], read: Read) -> tuple[tuple[Channel, ...], Read]:
    """Convert the channels whose unit is a voltage. The others stay as they are."""
    sizes = [channel.microvolts for channel in details]
    converted = tuple(
        replace(c, unit="µV" if size else c.unit, scale=1.0) for c, size in zip(details, sizes, strict=True)
    )
    scales = np.array([c.scale * (size or 1.0) for c, size in zip(details, sizes, strict=True)])
    return converted, lambda start, stop: read(start, stop) * scales
