"""Fitting today's signal to a model: a factor for each band and channel, which makes rest look as it did."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.guards.rest_check import Refused, scale_from_rest
from bci_rt.model.model import Model
from bci_rt.model.values import BaselineState

BASELINE_SECONDS = 30
_CHUNK_SECONDS = 1.0  # frames are averaged over this time
_SETTLE_SECONDS = 1.0  # at the start, for the user to come to rest
_MARGIN_CHUNKS = 2  # a chunk counts as rest only once so many more have followed, since a start is noticed late
_MEMORY_SECONDS = 120  # of rest, over which the scale follows the signal
_MOST_DRIFT = 0.3  # the log of the amplitude ratio by which it may follow, so that it cannot hide a fading electrode


class _Chunk:
    """The mean of some frames, for the channels that were usable in all of them."""

    def __init__(self, ticks: int) -> None:
        self._ticks = ticks
        self._frames: list[Array] = []
        self._usable: list[Array] = []

    def add(self, frame: Array, usable: Array) -> Array | None:
        """Return the mean once the chunk is whole, with 0 for the other channels."""
        self._frames.append(frame)
        self._usable.append(usable)
        if len(self._frames) < self._ticks:
            return None
        mean = np.mean(self._frames, axis=0) * np.all(self._usable, axis=0)
        self.clear()
        return mean

    def clear(self) -> None:
        self._frames, self._usable = [], []


class BandScale:
    """The operator's baseline measures `scale`, and later rests keep it up to date. None stands for all ones."""

    def __init__(self, model: Model) -> None:
        self._step = model.layout.step
        self._chunk = _Chunk(max(1, round(_CHUNK_SECONDS / self._step)))
        self._chunks: list[Array] = []
        self._ticks_left = self._ticks_moving = 0
        self._before: list[Array | None] = []  # the scales that each baseline replaced
        self.state: BaselineState = "none"
        self.reason = ""  # for a refusal
        self.left_out: list[str] = []  # the channels that the last baseline found to be bad
        self._set(model.band_scale)

    @property
    def measuring(self) -> bool:
        """Whether a baseline is under way, which includes the time in which the epoch fills again."""
        return self._ticks_left > 0

    @property
    def taken(self) -> bool:
        """Whether a baseline of this session is in force."""
        return bool(self._before)

    @property
    def seconds_left(self) -> float:
        return self._ticks_left * self._step

    def _set(self, scale: Array | None) -> None:
        self.scale = self._anchor = scale
        self._weight = BASELINE_SECONDS / _CHUNK_SECONDS  # of the chunks behind it
        self.interrupt()

    def replace(self, scale: Array | None, taken: bool = False) -> None:
        """Forget all baselines, and use this scale. It was `taken` in this session if a crash came between."""
        self.state, self.reason, self.left_out = "taken" if taken else "none", "", []
        self._ticks_left, self._before = 0, [None] if taken else []
        self._set(scale)

    def begin(self, failed: Array) -> None:
        """`failed` marks the channels that the guards have been leaving out."""
        self._failed = failed
        self.state, self.reason, self.left_out = "measuring", "", []
        self._ticks_left, self._ticks_moving = round(BASELINE_SECONDS / self._step), 0
        self.interrupt()

    def undo(self) -> None:
        """Abandon a baseline that is under way or was refused, or else go back to the scale before the last one."""
        if self.state == "taken":
            self._set(self._before.pop())
        self.state, self.reason, self.left_out = "taken" if self._before else "none", "", []
        self._ticks_left = 0
        self.interrupt()

    def interrupt(self) -> None:
        self._chunk.clear()
        self._chunks = []

    def measure(self, frame: Array | None, clean: Array, moving: bool, model: Model) -> None:
        """Take one tick of a baseline. `frame` is not scaled, and is None if the signal was bad."""
        self._ticks_left -= 1
        if self.state != "measuring":
            return
        settled = BASELINE_SECONDS - self.seconds_left > _SETTLE_SECONDS
        self._ticks_moving += settled and moving
        if settled and frame is not None and (mean := self._chunk.add(frame, clean)) is not None:
            self._chunks.append(mean)
        if self._ticks_left > min(model.layout.features.bins, 2 / self._step):
            return
        try:
            if self._ticks_moving * self._step > _SETTLE_SECONDS:
                raise Refused("the task told the user to move. Pause or end the task, and take it again")
            scale, self.left_out = scale_from_rest(self._chunks, self.scale, self._failed, model)
        except Refused as refusal:
            self.state, self.reason = "refused", str(refusal)
            self.interrupt()
        else:
            self._before = [*self._before[-9:], self.scale]
            self.state = "taken"
            self._set(scale)

    def follow(self, frame: Array, live: Array, model: Model) -> None:
        """Take a scaled frame of rest. Call `interrupt` when the rest ends."""
        if model.rest is None or (mean := self._chunk.add(frame, live)) is None:
            return
        self._chunks.append(mean)
        if len(self._chunks) <= _MARGIN_CHUNKS:
            return
        mean, usual = self._chunks.pop(0), model.rest.frame
        ratio = np.divide(mean, usual, out=np.ones_like(usual), where=(mean > 0) & (usual > 0))
        self._weight = min(self._weight + 1, _MEMORY_SECONDS / _CHUNK_SECONDS)
        scale = (1 if self.scale is None else self.scale) / (1 + (ratio.clip(0.5, 2) - 1) / self._weight)
        anchor, most = 1 if self._anchor is None else self._anchor, math.exp(_MOST_DRIFT * model.layout.exponent)
        self.scale = scale.clip(anchor / most, anchor * most).astype(np.float32)
