"""Aligning streams of one nominal rate by the times of their samples, live and in files alike.

The first stream sets the pace, and keeps every sample. Each other stream follows it sample for sample, and repeats or
skips one whenever its clock has drifted too far. No value is interpolated, so the bands keep their amplitudes.
"""

from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array

# How far a sample may lie from the first stream's, in periods. The range is wider than one period, so that jitter
# does not make it slip back and forth. It reaches further back than ahead, since a later sample has to be waited for.
_EARLIEST, _LATEST = -1.0, 0.5
_KEPT_SECONDS = 4  # of a stream's samples, while they wait for those of another


class Rows(NamedTuple):
    """Samples that follow on from each other. Those that were lost are among them, as NaN."""

    values: Array  # (n, channels)
    stamps: Array  # in seconds, as the stream gave them
    times: Array  # at which they were taken, on a clock that all streams share
    after_break: bool = False

    def cut(self, start: int, stop: int | None = None) -> "Rows":
        return Rows(self.values[start:stop], self.stamps[start:stop], self.times[start:stop])


class Aligner:
    """Gives out a sample as soon as every stream has its part of it. One stream alone passes through as it is."""

    def __init__(self, rate: float, streams: int) -> None:
        self._period, self._most = 1 / rate, round(_KEPT_SECONDS * rate)
        self._waiting = [Rows(np.zeros((0, 0)), np.zeros(0), np.zeros(0))] * streams
        self._used = [0] * streams  # 1 if the first sample that waits has been given out, and is kept to be repeated
        self._running = False  # whether the streams have found a common start since the last break
        self._after_break = False

    @property
    def awaited(self) -> int:
        """The stream that the next sample has to wait for."""
        ends = [rows.times[-1] if len(rows.times) else -np.inf for rows in self._waiting]
        spent = [len(rows.times) == used for rows, used in zip(self._waiting, self._used, strict=True)]
        return min(range(len(ends)), key=lambda stream: (not spent[stream], ends[stream]))

    def add(self, stream: int, rows: Rows) -> Rows | None:
        """Take one stream's next samples. Return all that they complete, with the first stream's stamps."""
        if len(self._waiting) == 1:
            return rows
        waiting = self._waiting[stream]
        if rows.after_break or len(waiting.times) > self._most:
            self._running, self._after_break, self._used[stream] = False, True, 0
            waiting = waiting.cut(len(waiting.times) if rows.after_break else -self._most // 2)
        if len(waiting.times):
            values, stamps, times = map(np.concatenate, zip(waiting[:3], rows[:3], strict=True))
            rows = Rows(values, stamps, times)
        self._waiting[stream] = rows
        self._running = self._running or self._find_start()
        return self._take() if self._running else None

    def _find_start(self) -> bool:
        """Drop what any stream has from before the others began. Return whether each has something left."""
        self._waiting = [rows.cut(used) for rows, used in zip(self._waiting, self._used, strict=True)]
        self._used = [0] * len(self._used)
        if not all(len(rows.times) for rows in self._waiting):
            return False
        start = max(rows.times[0] for rows in self._waiting) - self._period / 2
        self._waiting = [rows.cut(int(np.searchsorted(rows.times, start))) for rows in self._waiting]
        return all(len(rows.times) for rows in self._waiting)

    def _take(self) -> Rows | None:
        first, *others = self._waiting
        found = [
            _partners(first.times, rows.times, used, self._period)
            for rows, used in zip(others, self._used[1:], strict=True)
        ]
        if not (count := min(map(len, found))):
            return None
        parts = [first.values[:count]]
        for stream, (rows, partners) in enumerate(zip(others, found, strict=True), 1):
            partners = partners[:count]
            values = rows.values[partners]
            values[np.abs(rows.times[partners] - first.times[:count]) > 2 * self._period] = np.nan
            parts.append(values)
            self._waiting[stream], self._used[stream] = rows.cut(int(partners[-1])), 1
        self._waiting[0] = first.cut(count)
        after_break, self._after_break = self._after_break, False
        return Rows(np.concatenate(parts, axis=1), first.stamps[:count], first.times[:count], after_break)


def _partners(wanted: Array, times: Array, place: int, period: float) -> Array:
    """Return which of `times` goes with each of the `wanted` ones, as far as they reach. The next is at `place`."""
    partners: list[int] = []
    while count := min(len(wanted) - len(partners), len(times) - place):
        offsets = (times[place : place + count] - wanted[len(partners) : len(partners) + count]) / period
        astray = np.flatnonzero((offsets < _EARLIEST) | (offsets > _LATEST))
        in_step = int(astray[0]) if len(astray) else count
        partners += range(place, place + in_step)
        place += in_step
        if in_step < count:
            latest = wanted[len(partners)] + _LATEST * period
            if times[-1] < latest - period:
                break
            place = max(0, place - 1, int(np.searchsorted(times, latest, "right")) - 1)
            partners.append(place)
            place += 1
    return np.array(partners, int)
