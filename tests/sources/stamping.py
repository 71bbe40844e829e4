"""Sources that stamp their samples as real ones do, with the truth beside it."""

from typing import NamedTuple

import numpy as np

STYLES = ("even", "dated back", "bunched")


class Stamped(NamedTuple):
    stamps: np.ndarray
    taken: np.ndarray  # when each sample was really taken, in seconds
    chunks: list[np.ndarray]  # the stamps, as they arrive
    lost: int


def stamped(random, style, rate, size, jitter=0.0, loss=0.0, true_rate=None, seconds=30, per_second=1, origin=1000.0):
    """Packets of `size` samples arrive after a random delay. The first and last two seconds lose none."""
    true_rate = true_rate or rate
    count, margin = int(seconds * true_rate / size), int(2 * true_rate / size)
    taken = origin + np.arange(count * size).reshape(count, size) / true_rate
    arrived = taken[:, -1:] + np.abs(random.normal(0, jitter, (count, 1)))
    stamps = {
        "even": taken,
        "dated back": arrived - np.arange(size)[::-1] / rate,
        "bunched": np.maximum.accumulate(arrived) + np.arange(size) * 2e-7,
    }[style] * per_second
    kept = random.random(count) >= loss
    kept[:margin] = kept[-margin:] = True
    return Stamped(stamps[kept].ravel(), taken[kept].ravel(), list(stamps[kept]), int(size * (~kept).sum()))
