"""A recording, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array, require_memory
from bci_rt.errors import BadInput
from bci_rt.features.ticks import Ticker
from bci_rt.sources.channels import Channel

_LONGEST_GAP = 3.5  # of a series' usual steps; nothing is interpolated across more
_BLOCK_VALUES = 1 << 20  # read at a time


class Annotation(NamedTuple):
    start: float
    stop: float
    text: str


@dataclass(frozen=True)
class Series:
    """Values on their own time base, in the recording's seconds: a target, or states."""

    times: Array
    values: Array  # (n, columns) of numbers, or (n, 1) of text; NaN or "" is unknown
    held: bool = False  # each value lasts until the next, however long that is

    def at(self, times: Array, interpolate: bool) -> Array:
        """Return the values at some times: unknown outside the series and inside its gaps."""
        unknown = np.nan if self.values.dtype.kind == "f" else ""
        if not len(self.times):
            return np.full((len(times), self.values.shape[1]), unknown)
        before = np.searchsorted(self.times, times + 1e-9, "right") - 1
        known = before >= 0
        before = before.clip(0)
        values = self.values[before]
        if not self.held:
            after = (before + 1).clip(max=len(self.times) - 1)
            since, span = times - self.times[before], self.times[after] - self.times[before]
            between = (span > 0) & (span <= _LONGEST_GAP * self._step)
            known &= between | (since < self._step) | (since <= 1e-9)
            if interpolate:
                mix = between & (since > 1e-9)
                values[mix] += (since[mix] / span[mix])[:, None] * (self.values[after[mix]] - values[mix])
        return np.where(known[:, None], values, unknown)

    @cached_property
    def _step(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0


@dataclass(frozen=True)
class Recording:
    """A signal that is read on demand, and whatever else in the file could label it."""

    path: Path
    format: str
    rate: float
    details: tuple[Channel, ...]
    length: int  # samples
    read: Callable[[int, int], Array]  # samples start to stop (n, channels), in µV where units are given
    stamps: Array | None = None  # each sample's time, if that is not its index over the rate
    breaks: tuple[int, ...] = ()  # samples that do not follow on from the one before
    series: dict[str, Callable[[], Series]] = field(default_factory=dict)
    annotations: tuple[Annotation, ...] = ()
    streams: tuple[dict[str, Any], ...] = ()  # of a file that holds several
    notes: tuple[str, ...] = ()  # what the user should know: damage, or parts that were left out

    def __post_init__(self) -> None:
        if not self.length or not self.details:
            raise BadInput(f"{self.path} holds no samples. Check that it was written or copied to its end.")
        if not 0 < self.rate <= 1e6:
            raise BadInput(f"{self.path} gives its rate as {self.rate:g} Hz. Give the true one with --rate.")

    @property
    def channels(self) -> list[str]:
        return [channel.label for channel in self.details]

    @cached_property
    def signal(self) -> Array:
        """All of it: samples x channels."""
        require_memory(
            8 * self.length * len(self.details), f"All of {self.path}", "Take it in parts with read()."
        )
        signal = np.empty((self.length, len(self.details)))
        for start, block in self.blocks():
            signal[start : start + len(block)] = block
        return signal

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield the signal in pieces of a few megabytes, each with its first sample's index."""
        size = max(1, _BLOCK_VALUES // len(self.details))
        for start in range(0, self.length, size):
            yield start, self.read(start, min(start + size, self.length))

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


def per_sample(values: Array, rate: float) -> Series:
    """Return a series for an array with one row per sample."""
    columns = values.reshape(len(values), -1)
    return Series(np.arange(len(values)) / rate, columns.astype(str if values.dtype.kind in "USO" else float))


def numbered(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]
