"""What a recording holds, and which of its channels look wrong."""

from typing import Any

import numpy as np

from bci_rt.features.quality import GOOD, VERDICTS, Inspector
from bci_rt.recordings.labels import label_names
from bci_rt.recordings.recording import Recording
from bci_rt.sources.channels import unfit

_RATIO = 10  # between a channel's level and its own usual one, or that of the other channels
_OFTEN = 0.02  # of the ticks, for a fault to make a channel suspect


def survey(recording: Recording) -> dict[str, Any]:
    """Read the whole recording once, and describe it in plain values."""
    breaks = np.array(recording.breaks, int)
    start, _ = recording.span
    before = recording.times(breaks - 1)
    lengths = recording.times(breaks) - before - 1 / recording.rate
    lengths[abs(lengths) < 0.5 / recording.rate] = 0  # pieces that are joined end to end
    return {
        "kind": "recording",
        "path": str(recording.path),
        "format": recording.format,
        "rate": recording.rate,
        "samples": recording.length,
        "duration": recording.length / recording.rate,
        "streams": list(recording.streams),
        "channels": [
            {"label": c.label, "kind": c.kind, "unit": c.unit, "input": why is None, "why_not": why}
            for c, why in zip(recording.details, unfit(recording.details), strict=True)
        ],
        "gaps": [
            {"at": float(at - start), "seconds": float(length)} for at, length in zip(before, lengths, strict=True)
        ],
        "suspect_channels": _suspects(recording),
        "names": label_names(recording),
        "annotations": sorted({annotation.text for annotation in recording.annotations}),
        "notes": list(recording.notes),
    }


def _suspects(recording: Recording) -> dict[str, str]:
    width, size = len(recording.details), max(16, round(recording.rate / 10))
    inspector = Inspector(recording.rate, width, _RATIO)
    counts, levels = np.zeros((len(VERDICTS), width)), [np.zeros((0, width))]
    streams = np.array([channel.stream for channel in recording.details])
    for _, block in recording.blocks():
        for name in set(streams.tolist()) - {""}:  # what one of several streams has lost is no fault of its channels
            block = block[~np.isnan(block[:, streams == name]).all(axis=1)]
        with np.errstate(over="ignore"):
            ticks = block[: len(block) // size * size].astype(np.float32, order="C").reshape(-1, size, width)
        for tick in ticks:
            inspector.inspect(tick)
            counts[inspector.verdicts, np.arange(width)] += 1
        levels.append(inspector.levels[None].copy())
    neural = np.array([channel.neural for channel in recording.details])
    level = np.median(np.concatenate(levels), axis=0)
    usual = np.median(level[neural]) if neural.sum() >= 3 else 0
    shares = counts / np.maximum(1, counts.sum(axis=0))
    shares[GOOD] = 0
    suspects = {}
    for index in np.flatnonzero(neural):
        channel, worst = recording.details[index], shares[:, index].argmax()
        if channel.bad:
            suspects[channel.label] = "marked as bad"
        elif shares[worst, index] >= _OFTEN:
            suspects[channel.label] = f"{VERDICTS[worst]} {shares[worst, index]:.0%} of the time"
        elif usual and not 1 / _RATIO < level[index] / usual < _RATIO:
            suspects[channel.label] = f"{level[index] / usual:.2g} times the level of the others"
    return suspects
