"""A study's data: frames that the pipeline made once, and the epochs and targets cut from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array, require_memory
from bci_rt.errors import BadInput
from bci_rt.learning.label_filter import LabelOutlierFilter
from bci_rt.offline.replay import Progress, offline_core, play
from bci_rt.recordings.playlist import Playlist
from bci_rt.settings import Settings


@dataclass(frozen=True)
class Epochs:
    """Some epochs, kept as the places in `frames` where they end."""

    frames: Array  # (ticks, bands, channels)
    ends: Array
    targets: Array  # (epochs, outputs)
    bins: int

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, part: slice | Array) -> "Epochs":
        return Epochs(self.frames, self.ends[part], self.targets[part], self.bins)

    def arrays(self) -> tuple[Array, Array]:
        return self.frames[self.ends[:, None] + np.arange(1 - self.bins, 1)], self.targets

    def blocks(self, size: int) -> Iterator[tuple[Array, Array]]:
        return (self[start : start + size].arrays() for start in range(0, len(self), size))


def extract_epochs(playlist: Playlist, settings: Settings, limb: str, progress: Progress) -> Epochs:
    """Return every whole, clean epoch in which `limb` has a target that the learner would not drop as wild."""
    model, bins = playlist.model, playlist.model.layout.features.bins
    shape = (len(playlist), *model.layout.shape[1:])
    require_memory(4 * int(np.prod(shape)), "Holding the features", "Study fewer recordings at a time.")
    frames, live = np.zeros(shape, np.float32), np.zeros((len(playlist), shape[-1]), bool)
    core, ends, targets, run = offline_core(playlist, settings), [], [], 0
    for number, recorded in enumerate(playlist):
        observation = play(core, recorded, adapting=True).observation
        run = run + 1 if observation else 0
        if observation:
            frames[number], live[number] = observation.frame, observation.levels > 0
        if run >= bins and recorded.label and recorded.label.state == limb:
            ends.append(number)
            targets.append(recorded.label.target)
        progress("features", number, len(playlist))
    for channel in np.flatnonzero(live.any(axis=0)):  # a channel that is left out rests at its first mean
        frames[~live[:, channel], :, channel] = frames[live[:, channel], :, channel][:1000].mean(axis=0)
    epochs = Epochs(frames, np.array(ends, int), np.array(targets), bins)
    label_filter = LabelOutlierFilter(model.layout.step)
    block = settings.model.block(model.layout.step)
    blocks = np.split(epochs.targets, range(block, len(epochs), block))
    return epochs[np.concatenate([label_filter.passes(each, skilled=False) for each in blocks])] if ends else epochs


def calibration_ticks(ticks_per_file: list[int], train: float) -> int:
    """Return where the test begins, which is between two recordings if there are several."""
    files = min(max(1, round(train * len(ticks_per_file))), len(ticks_per_file) - 1)
    return sum(ticks_per_file[:files]) if files else round(train * ticks_per_file[0])


def split_epochs(epochs: Epochs, ticks_per_file: list[int], train: float) -> tuple[Epochs, Epochs]:
    """Return the epochs of the calibration and of the test. No frame is on both sides."""
    boundary = calibration_ticks(ticks_per_file, train)
    first, second = epochs[epochs.ends < boundary], epochs[epochs.ends >= boundary + epochs.bins - 1]
    if min(len(first), len(second)) < 20:
        raise BadInput(
            f"There are {len(first)} clean, labelled epochs to calibrate on and {len(second)} to test on; each "
            "needs at least 20. Check the target, change --train, or use longer recordings."
        )
    return first, second
