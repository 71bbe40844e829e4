"""What the benchmarks share: timers, and synthetic data with realistic correlations."""

import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from bci_rt.arrays import Array

Rows = Iterator[tuple[str, str]]
FULL = (10, 15, 64)


def side_by_side(
    jobs: Mapping[str, Callable[[], object]],
    rounds: int,
    warm_up: int = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """Return each job's median seconds. They take turns, so that a busy moment falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(warm_up + rounds):
        for name, job in jobs.items():
            started = clock()
            job()
            times[name].append(clock() - started)
    return {name: float(np.median(seconds[warm_up:])) for name, seconds in times.items()}


def blocks(
    shape: tuple[int, ...] = FULL, gap_every: int | None = None, offset: float = 3
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of 100 overlapping epochs and their 3-D targets, always the same.

    The frames are correlated over time, bands and channels, and a fifth of the channels carry the target in
    their upper bands. With `gap_every`, two seconds are cut out after each run of that many epochs.
    """
    bins, bands, channels = shape
    random = np.random.default_rng(0)
    tuning, mixing = random.normal(size=(3, channels // 5)), random.normal(size=(8, channels)) / 4
    length, cycle = 3000, (gap_every or 3000) + 20
    waiting_x, waiting_y, tail = (np.zeros((0, *shape), np.float32), np.zeros((0, 3)), np.zeros((0, bands, channels)))
    for start in range(0, 1 << 62, length):
        target = lfilter([0.44], [1, -0.9], random.normal(size=(length, 3)), axis=0)
        noise = random.standard_normal((length, bands, channels), np.float32)
        noise += random.normal(size=(length, bands, 8)) @ mixing
        frames = lfilter([0.7], [1, -0.7], lfilter([0.95], [1, -0.3], noise, axis=0), axis=1)
        frames[:, bands // 3 :, : channels // 5] += 0.15 * (target @ tuning)[:, None]
        frames = np.concatenate([tail, frames + offset]).astype(np.float32)
        tail, epochs = frames[1 - bins :], np.moveaxis(sliding_window_view(frames, bins, axis=0), -1, 1)
        ticks = np.arange(start + length - len(epochs), start + length)
        kept = ticks % cycle < (gap_every or cycle)
        waiting_x = np.concatenate([waiting_x, epochs[kept]])
        waiting_y = np.concatenate([waiting_y, target[-len(epochs) :][kept]])
        while len(waiting_x) >= 100:
            yield waiting_x[:100], waiting_y[:100]
            waiting_x, waiting_y = waiting_x[100:], waiting_y[100:]
