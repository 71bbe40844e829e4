"""Learning a profile, block by block, in memory that does not grow."""

from collections.abc import Mapping, Sequence

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import COMMON_MODE_GAIN, OWN_LEVEL, WANDER_TICKS, Baseline
from bci_rt.model.profile import FEW_FRAMES, TINY, Profile, log_features

_PATTERNS, _KEPT = 48, 64  # that a profile has at most, and that are carried from block to block
_FRAMES_PER_PATTERN, _ENTRIES_PER_PATTERN = 12, 6
_FEWEST = 2 * WANDER_TICKS  # frames
_LEAST_NOISE = 0.3  # of an entry's whole deviation


class RunningMoments:
    """The mean and variance of each entry of an array, from values of which some are missing."""

    def __init__(self, *shape: int) -> None:
        self.sums = np.zeros((3, *shape))  # the count, the sum, and the sum of squares

    def add(self, values: Array, present: Array, forgetting: float) -> None:
        present = np.broadcast_to(present, values.shape)
        values = np.where(present, values, 0)
        self.sums = forgetting * self.sums + [present.sum(axis=0), values.sum(axis=0), (values**2).sum(axis=0)]

    @property
    def mean(self) -> Array:
        count, total, _ = self.sums
        return total / np.maximum(count, TINY)

    @property
    def deviation(self) -> Array:
        count, _, squares = self.sums
        return np.sqrt((squares - count * self.mean**2).clip(0) / np.maximum(count - 1, 1))


class Profiler:
    """The patterns are principal components. Each block updates a low-rank sketch of the frames, which gives them."""

    def __init__(self, bands: int, groups: Sequence[slice]) -> None:
        """`groups` are the channels of each stream."""
        self._groups, channels = groups, groups[-1].stop
        self._running = {"frames": RunningMoments(bands + 1, channels), "swing": RunningMoments()}  # by stored key
        self._running |= {key: RunningMoments(3, channels) for key in ("raw", "scatter", "wander")}
        self._sketch = np.zeros((0, (bands + 1) * channels), np.float32)
        self._frames: list[Array] = []
        self._channel_stats: list[Array] = []
        self.rested = False

    def add(self, frame: Array, channel_stats: Array, live: Array) -> None:
        self._frames.append(frame * live)
        self._channel_stats.append(channel_stats)

    def profile(self, reach: Array, forgetting: float) -> Profile | None:
        """Learn the frames that wait. Return None while there have been too few."""
        if whole := len(self._frames) // WANDER_TICKS * WANDER_TICKS:
            frames, channel_stats = np.array(self._frames[:whole], float), np.array(self._channel_stats[:whole])
            del self._frames[:whole], self._channel_stats[:whole]
            live = frames.min(axis=1, keepdims=True) > 0
            self._learn_frames(log_features(frames, channel_stats).astype(float), live, forgetting)
            self._learn_channel_stats(channel_stats, live, forgetting)
        running, counts = self._running, self._running["frames"].sums[0]
        known = running["wander"].sums[0, 0] > 1
        if counts.max() < _FEWEST or not known.any():
            return None
        widening = 1 + FEW_FRAMES / counts.max()  # a short calibration understates how much the signal varies
        wander, swing = (np.asarray(widening * running[name].deviation) for name in ("wander", "swing"))
        baseline = Baseline(known, running["raw"].mean, running["scatter"].deviation, wander, swing)
        most = min(_PATTERNS, counts.max() // _FRAMES_PER_PATTERN, known.sum() * len(counts) // _ENTRIES_PER_PATTERN)
        patterns = self._sketch[: int(most)].reshape(-1, *counts.shape) / np.sqrt(np.maximum(counts, 1))
        variance = running["frames"].deviation ** 2
        noise = np.sqrt(np.maximum(variance - (patterns**2).sum(axis=0), _LEAST_NOISE**2 * variance) + 1e-6)
        mean, patterns, noise = (array.astype(np.float32) for array in (running["frames"].mean, patterns, noise))
        return Profile(baseline, mean, patterns, noise, np.asarray(counts.max()), reach, np.asarray(self.rested))

    def _learn_frames(self, logs: Array, live: Array, forgetting: float) -> None:
        running = self._running["frames"]
        before, old_mean = forgetting * running.sums[0], running.mean
        running.add(logs, live, forgetting)
        moved = np.sqrt(before) * (old_mean - running.mean)  # what the earlier frames add about the new mean
        rows = np.concatenate([np.where(live, logs - running.mean, 0), moved[None]]).reshape(len(logs) + 1, -1)
        rows = np.concatenate([np.sqrt(forgetting) * self._sketch, rows])
        standard = rows / (running.deviation.ravel() + 1e-3)
        _, mixes = np.linalg.eigh(standard @ standard.T)
        self._sketch = (mixes[:, ::-1][:, :_KEPT].T @ rows).astype(np.float32)

    def _learn_channel_stats(self, channel_stats: Array, live: Array, forgetting: float) -> None:
        running = self._running
        running["raw"].add(channel_stats, live, forgetting)
        offsets = np.where(live, channel_stats - running["raw"].mean, 0)
        shared = np.empty_like(offsets)
        for group in self._groups:
            shared[..., group] = np.median(offsets[..., group], axis=2, keepdims=True)
        shared[:, COMMON_MODE_GAIN] = 0
        running["scatter"].add(channel_stats - shared, live, forgetting)

        def window_means(values: Array) -> Array:
            return values.reshape(-1, WANDER_TICKS, *values.shape[1:]).mean(axis=1)

        running["wander"].add(window_means(channel_stats - shared), window_means(live) == 1, forgetting)
        swings = [window_means(shared[:, OWN_LEVEL, group.start]) for group in self._groups]
        running["swing"].add(np.concatenate(swings), np.asarray(True), forgetting)

    def get_state(self) -> dict[str, Array]:
        waiting = {"waiting_frames": np.array(self._frames), "waiting_signatures": np.array(self._channel_stats)}
        sums = {name: running.sums for name, running in self._running.items()}
        return sums | waiting | {"sketch": self._sketch, "rested": np.asarray(self.rested)}

    def set_state(self, state: Mapping[str, Array]) -> None:
        for name, running in self._running.items():
            running.sums = state[name]
        self._frames, self._channel_stats = list(state["waiting_frames"]), list(state["waiting_signatures"])
        self._sketch, self.rested = state["sketch"], bool(state["rested"])
