"""How good a decoding is. A score that the data leave undefined is None, never NaN."""

from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.model.values import Command, Label
from bci_rt.settings import IDLE

_SETTLED_TICKS = 3  # a decoded state counts as reached once it has lasted this long


def cosines(predicted: Array, true: Array) -> Array:
    """Return the cosine between each prediction and its target, for the targets that have a direction.

    A prediction of zero scores 0.
    """
    lengths = np.linalg.norm(true, axis=1)
    norms = np.linalg.norm(predicted, axis=1) * lengths
    dots = np.einsum("ij,ij->i", predicted, true)
    return np.divide(dots, norms, out=np.zeros(len(dots)), where=norms > 0)[lengths > 0]


def spread(values: Array) -> dict[str, float | None]:
    if not len(values):
        return dict.fromkeys(("mean", "median", "q1", "q3"))
    q1, median, q3 = np.quantile(values, [0.25, 0.5, 0.75]).tolist()
    return {"mean": float(values.mean()), "median": median, "q1": q1, "q3": q3}


def pearson(predicted: Array, true: Array) -> list[float | None]:
    """Return each output's correlation: None for a constant target, 0 for a constant prediction."""
    scores: list[float | None] = []
    for guess, truth in zip(predicted.T, true.T, strict=True):
        if len(truth) < 2 or np.ptp(truth) == 0:
            scores.append(None)
        else:
            scores.append(float(np.corrcoef(guess, truth)[0, 1]) if np.ptp(guess) > 0 else 0.0)
    return scores


def state_scores(predicted: Array, true: Array, step: float) -> dict[str, Any]:
    """Score a sequence of decoded states, one per tick of `step` seconds, against the intended ones.

    After each switch, the *latency* lasts until the decoder settles in the new state. An *error block* is
    any other stretch of wrong ticks. A switch that is never followed counts as one, with no latency.
    """
    if not len(true):
        return dict.fromkeys(("accuracy", "f_score", "switch_latency", "error_blocks_per_minute"))
    right = predicted == true
    f_scores = [
        2 * (right & (true == state)).sum() / ((predicted == state).sum() + (true == state).sum())
        for state in np.unique(true)
    ]
    latencies, blocks = [], 0
    for index, stretch in enumerate(np.split(right, 1 + np.flatnonzero(true[1:] != true[:-1]))):
        window = min(_SETTLED_TICKS, len(stretch))
        settled = np.flatnonzero(np.convolve(stretch, np.ones(window), "valid") == window)
        if not len(settled):
            blocks += 1
            continue
        if index > 0:
            latencies.append(settled[0] * step)
        after = stretch[settled[0] :]
        blocks += int((after[:-1] & ~after[1:]).sum())
    return {
        "accuracy": float(right.mean()),
        "f_score": float(np.mean(f_scores)),
        "switch_latency": float(np.mean(latencies)) if latencies else None,
        "error_blocks_per_minute": blocks / (len(true) * step / 60),
    }


class Scorer:
    """Collects labelled commands. Each limb is scored on the ticks in which it was meant to move."""

    def __init__(self, limbs: dict[str, int], gated: bool, step: float) -> None:
        self._limbs, self._gated, self._step = limbs, gated, step
        self._pairs: dict[str, list[Any]] = {limb: [] for limb, size in limbs.items() if size}
        self._states: list[tuple[str, str, str]] = []  # intended, decoded, and decoded by the gate alone

    def add(self, command: Command, label: Label, gate_scores: Array | None = None) -> None:
        if label.state in self._pairs:
            self._pairs[label.state].append((command.output[label.state], label.target))
        alone = (IDLE, *self._limbs)[gate_scores.argmax()] if gate_scores is not None and len(gate_scores) else ""
        self._states.append((label.state, command.state, alone))

    def scores(self) -> dict[str, Any]:
        limbs = [
            np.array(pairs).reshape(len(pairs), 2, self._limbs[limb]).swapaxes(0, 1)
            for limb, pairs in self._pairs.items()
        ]
        scores: dict[str, Any] = {
            "ticks_scored": len(self._states),
            "pearson": [r for limb in limbs for r in pearson(*limb)],
            "cosine": spread(np.concatenate([np.zeros(0), *(cosines(*limb) for limb in limbs)])),
        }
        if self._gated:
            by_limb = zip(self._pairs, limbs, strict=True)
            scores["cosine_by_limb"] = {name: spread(cosines(*limb))["mean"] for name, limb in by_limb}
            true, decoded, alone = np.array(self._states).reshape(-1, 3).T
            scores |= state_scores(decoded, true, self._step)
            if any(alone):
                scores["gate_alone"] = state_scores(alone, true, self._step)
        return scores
