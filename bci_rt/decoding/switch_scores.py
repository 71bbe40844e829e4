"""How well the switches answer their user's attempts."""

from typing import Any

import numpy as np

from bci_rt.arrays import Array, true_stretches
from bci_rt.model.values import Command, Label

_LATE_SECONDS = 1.0  # a flip this soon after the end of an attempt still answers it


def flip_scores(attempting: Array, flips: Array, step: float) -> dict[str, Any]:
    """Score the ticks in which a switch flipped against those in which the user tried to flip it.

    An attempt's first flip *finds* it, and every other flip is false. The latency runs from the start of the attempt's
    first tick to the end of the tick that flips. An attempt that is cut off by either end is left out, with its flips.
    """
    edges = true_stretches(attempting)
    late, false = round(_LATE_SECONDS / step), np.array(flips, bool)
    counts, latencies = [], []
    for (start, stop), following in zip(edges, [*edges[1:, 0], len(flips)], strict=False):
        own = start + np.flatnonzero(flips[start : min(stop + late, following)])
        if start == 0 or (stop + late > len(flips) and not len(own)):
            false[own] = False
            continue
        counts.append(len(own))
        if len(own):
            false[own[0]] = False
            latencies.append((own[0] + 1 - start) * step)
    return {
        "attempts": len(counts),
        "found": len(latencies),
        "flipped_once": counts.count(1),
        "false_flips": int(false.sum()),
        "false_flips_per_minute": float(false.sum() / (len(flips) * step / 60)) if len(flips) else None,
        "latency": round(float(np.median(latencies)), 3) if latencies else None,
    }


class SwitchScorer:
    """Collects the labelled commands, held or not: an attempt that a hold swallows is a miss."""

    def __init__(self, switches: list[str], step: float) -> None:
        self._step = step
        self._ticks: dict[str, list[tuple[bool, bool]]] = {name: [] for name in switches}  # attempting, and flipped
        self._previous: Command | None = None

    def add(self, command: Command, label: Label | None) -> None:
        flipped, self._previous = command.flipped_since(self._previous), command
        if label:
            for name, ticks in self._ticks.items():
                ticks.append((label.state == name, name in flipped))

    def scores(self) -> dict[str, dict[str, Any]]:
        columns = {name: np.array(ticks, bool).reshape(-1, 2).T for name, ticks in self._ticks.items()}
        return {name: flip_scores(attempting, flips, self._step) for name, (attempting, flips) in columns.items()}
