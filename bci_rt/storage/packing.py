"""Labels and observations as plain values, for msgpack and JSON."""

from typing import Any

import numpy as np

from bci_rt.decoding.pipeline import Observation
from bci_rt.model.values import Label


def pack_label(label: Label | None) -> list[Any] | None:
    return None if label is None else [label.state, list(label.target)]


def unpack_label(packed: list[Any] | None) -> Label | None:
    return None if packed is None else Label(packed[0], tuple(packed[1]))


def pack_observation(observation: Observation) -> list[Any]:
    frame, levels = observation.frame.tobytes(), observation.levels.tobytes()
    signature = None if observation.signature is None else observation.signature.tobytes()
    return [observation.seq, frame, levels, pack_label(observation.label), signature]


def unpack_observation(packed: list[Any]) -> Observation:
    seq, frame, levels, label, signature = packed
    levels = np.frombuffer(levels)
    frame = np.frombuffer(frame, np.float32).reshape(-1, len(levels))
    return Observation(seq, frame, levels, unpack_label(label), signature and np.frombuffer(signature).reshape(3, -1))
