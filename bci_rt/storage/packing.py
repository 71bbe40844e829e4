"""Labels, band scales and observations as plain values, for msgpack and JSON."""

from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.observation import Observation
from bci_rt.model.values import Label


def pack_label(label: Label | None) -> list[Any] | None:
    return None if label is None else [label.state, list(label.target), *([True] if label.inferred else [])]


def unpack_label(packed: list[Any] | None) -> Label | None:
    return None if packed is None else Label(packed[0], tuple(packed[1]), *packed[2:])


def pack_scale(scale: Array | None) -> list[list[float]] | None:
    return None if scale is None else scale.tolist()


def unpack_scale(packed: list[list[float]] | None) -> Array | None:
    return None if packed is None else np.array(packed, np.float32)


def pack_observation(observation: Observation) -> list[Any]:
    frame, levels = observation.frame.tobytes(), observation.levels.tobytes()
    channel_stats = None if observation.channel_stats is None else observation.channel_stats.tobytes()
    return [observation.seq, frame, levels, pack_label(observation.label), channel_stats]


def unpack_observation(packed: list[Any]) -> Observation:
    seq, frame, levels, label, channel_stats = packed
    levels = np.frombuffer(levels)
    frame = np.frombuffer(frame, np.float32).reshape(-1, len(levels))
    return Observation(
        seq, frame, levels, unpack_label(label), channel_stats and np.frombuffer(channel_stats).reshape(3, -1)
    )
