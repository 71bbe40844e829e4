"""A known signal planted in a real recording, which keeps its own noise and artefacts."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bci_rt.arrays import Array
from bci_rt.simulation.background import GAMMA_HZ, band

_SMOOTHING_SECONDS = 0.5


def plant(
    signal: Array, rate: float, depth: float, seed: int, channels: int = 12, movement: Array | None = None
) -> tuple[Array, Array, Array]:
    """Scale some channels' own high gamma by up to `depth`, following a 3-D movement: a smooth random one by default.

    A channel's own activity is what it has beyond the mean of all channels.
    Return the new signal, the movement (samples, 3), and the channels.
    """
    random = np.random.default_rng(seed)
    knots = np.arange(0, len(signal) / rate + 1, 0.02)
    course = gaussian_filter1d(random.normal(size=(3, len(knots))), _SMOOTHING_SECONDS / 0.02)
    if movement is None:
        times = np.arange(len(signal)) / rate
        movement = np.transpose([np.interp(times, knots, axis / axis.std()) for axis in course])
    chosen = np.sort(random.permutation(signal.shape[1])[:channels])
    planted = signal.astype(np.float32)
    common = signal.mean(axis=1, dtype=float)
    for channel in chosen:
        preferred = random.normal(size=3)
        gain = depth * np.tanh(movement @ preferred / np.linalg.norm(preferred))
        planted[:, channel] += gain * band(signal[:, channel] - common, rate, GAMMA_HZ)
    return planted, movement, chosen
