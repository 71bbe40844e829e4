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
from bci_rt.sources.channels import Channel
from bci_rt.sources.timing import Continuity

_LONGEST_GAP = 3.5  # of a series' usual steps; nothing is interpolated across more
_BLOCK_VALUES = 1 << 20  # read at a time

Read = Callable[[int, int], Array]  # rows start to stop


class Annotation(NamedTuple):
    start: float
    stop: float
    text: str


class Switches(NamedTuple):
    """How the operator of a session had set the daemon, from a sample on."""

    sample: int = 0
    excluded: tuple[str, ...] = ()
    adapting: bool = True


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

    @classmethod
    def of(cls, times: Array, values: Array, held: bool = False) -> "Series":
        """Make one from rows in any order. Text is held, and so are values that come less than once a second."""
        order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
        text = values.dtype.kind in "USO"
        rows = values.reshape(len(values), -1 if len(values) else 1)[order].astype(str if text else float)
        series = cls(times[order], rows)
        return replace(series, held=held or text or series._step > 1)

    @classmethod
    def of_intervals(cls, starts: Array, stops: Array, values: Array) -> "Series":
        """Make one from events. Each lasts until its stop, or if it has no length, until the next begins."""
        order = np.argsort(starts, kind="stable")
        starts, stops, values = starts[order], stops[order], cls.of(starts, values).values
        ending = (starts < stops) & (stops < np.append(starts[1:], np.inf) - 1e-6)
        unknown = np.full_like(values[ending], np.nan if values.dtype.kind == "f" else "")
        return cls.of(np.concatenate([starts, stops[ending]]), np.concatenate([values, unknown]), held=True)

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
    read: Read  # (n, channels), in µV where units are given
    stamps: Array | None = None  # each sample's time, if that is not its index over the rate
    breaks: tuple[int, ...] = ()  # samples that do not follow on from the one before
    columns: dict[str, Read] = field(default_factory=dict)  # other values with one row per sample
    series: dict[str, Callable[[], Series]] = field(default_factory=dict)
    annotations: tuple[Annotation, ...] = ()
    streams: tuple[dict[str, Any], ...] = ()  # of a file that holds several
    notes: tuple[str, ...] = ()  # what the user should know: damage, or parts that were left out
    switches: tuple[Switches, ...] = (Switches(),)

    def __post_init__(self) -> None:
        if not self.length or not self.details:
            raise BadInput(f"{self.path} holds no samples. Check that it was written or copied to its end.")
        if not 0 < self.rate <= 1e6:
            raise BadInput(f"{self.path} gives its rate as {self.rate:g} Hz. Correct its header.")

    @property
    def channels(self) -> list[str]:
        return [channel.label for channel in self.details]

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


def numbered(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def in_microvolts(details: Sequence[Channel], read: Read) -> tuple[tuple[Channel, ...], Read]:
    """Convert the channels whose unit is a voltage. The others stay as they are."""
    sizes = [channel.microvolts for channel in details]
    converted = tuple(
        replace(c, unit="µV" if size else c.unit, scale=1.0) for c, size in zip(details, sizes, strict=True)
    )
    scales = np.array([c.scale * (size or 1.0) for c, size in zip(details, sizes, strict=True)])
    return converted, lambda start, stop: read(start, stop) * scales


def timing_of(stamps: Array, path: Path) -> tuple[float, tuple[int, ...]]:
    """Return the rate and the breaks that a time for each sample shows."""
    steps = np.diff(stamps)
    if not np.isfinite(stamps).all() or not len(steps) or np.median(steps) <= 0:
        raise BadInput(
            f"The times in {path} are missing, repeat or run backwards. Save them with more digits, or remove "
            "them and give --rate."
        )
    period = steps[(steps >= 0) & (steps < _LONGEST_GAP * np.median(steps))].mean()  # rounding averages out
    breaks = Continuity(1 / period, jitter=1.2 * period).breaks(stamps)
    rate = 1 / np.delete(steps, breaks - 1).mean()
    uncertainty = max(1e-6, (len(breaks) + 1) * np.ptp(np.delete(steps, breaks - 1)) * rate / len(steps))
    return float(round(rate) if abs(round(rate) / rate - 1) <= uncertainty else f"{rate:.7g}"), tuple(breaks.tolist())
