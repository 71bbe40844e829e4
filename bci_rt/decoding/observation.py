"""What the pipeline gives to the learner."""

from dataclasses import dataclass

from bci_rt.arrays import Array
from bci_rt.model.values import Label


@dataclass(slots=True)
class Observation:
    """A clean frame. Frames belong to one epoch only if their `seq` are consecutive."""

    seq: int
    frame: Array  # (bands, channels): a channel that is not live is interpolated, or zero if there is no profile
    levels: Array  # (channels,), zero where a channel is not live
    label: Label | None
    channel_stats: Array | None = None  # (3, channels), of the raw signal
