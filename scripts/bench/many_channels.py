"""The estimator on a thousand channels or more, of which few are tuned."""

import time
import tracemalloc

import numpy as np
from scipy.signal import lfilter

from bci_rt.arrays import Array
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.study.curves import predictions
from bci_rt.study.epochs import Epochs
from bci_rt.study.outcome import mean_correlation
from scripts.bench.common import Rows

BINS, BANDS, TUNED = 10, 15, 40
LEARNED, TESTED = 3000, 1000  # epochs


def recording(channels: int, depth: float = 0.08) -> tuple[Epochs, Array]:
    """Return epochs whose noise is correlated over time, bands and channels, and the channels that are tuned."""
    random, ticks = np.random.default_rng(0), LEARNED + TESTED + BINS - 1
    target = lfilter([0.44], [1, -0.9], random.normal(size=(ticks, 3)), axis=0)
    frames = random.standard_normal((ticks, BANDS, channels), np.float32)
    mixing = random.standard_normal((8, channels), np.float32) / 4
    frames += random.standard_normal((ticks, BANDS, 8), np.float32) @ mixing
    for band in range(1, BANDS):
        frames[:, band] = 0.7 * (frames[:, band] + frames[:, band - 1])
    frames[1:] += 0.3 * frames[:-1]
    tuned = np.sort(random.permutation(channels)[:TUNED])
    frames[:, BANDS // 3 :, tuned] += depth * (target @ random.normal(size=(3, TUNED)))[:, None]
    return Epochs(frames, np.arange(BINS - 1, ticks), target[BINS - 1 :], BINS), tuned


def learn(epochs: Epochs) -> tuple[list[float], int, float]:
    """Return each update's seconds, the peak of memory, and r on the epochs after it."""
    estimator, seconds = PREWNPLS(sliding=True, prior="auto"), []
    tracemalloc.start()
    for block in epochs[:LEARNED].blocks(100):
        started = time.process_time()
        estimator.partial_fit(*block)
        seconds.append(time.process_time() - started)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak, mean_correlation(predictions(estimator, epochs[LEARNED:]), epochs[LEARNED:].targets)


def many(counts: tuple[int, ...] = (512, 1024, 2048)) -> Rows:
    for channels in counts:
        epochs, tuned = recording(channels)
        seconds, peak, correlation = learn(epochs)
        *_, told = learn(Epochs(epochs.frames[..., tuned], epochs.ends, epochs.targets, BINS))
        yield (
            f"{channels} channels: an update in the fifth minute; the longest",
            f"{np.mean(seconds[-6:]):.1f} s; {max(seconds):.1f} s. {peak / 1e9:.2f} GB. "
            f"r {correlation:.3f}, and {told:.3f} with only the tuned {TUNED}",
        )
