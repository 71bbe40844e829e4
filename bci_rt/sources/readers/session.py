"""The recording that the daemon writes."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.sources.readers.options import Options
from bci_rt.sources.readers.xdf_file import load_xdf
from bci_rt.sources.recording import Annotation, Recording, Series, in_microvolts

PREFIX = "bci-rt "


class SessionFile:
    """The signal with the source's own stamps, and the JSON streams beside it."""

    def __init__(self, path: Path) -> None:
        file = load_xdf(path, synchronise=False)
        self._streams = {stream.fact("name").removeprefix(PREFIX): stream for stream in file.streams}
        self.signal, self.notes = self._streams.get("signal"), file.notes
        self.length = len(self.signal.stamps) if self.signal else 0

    def entries(self, name: str) -> list[dict[str, Any]]:
        stream = self._streams.get(name)
        return [json.loads(text) for (text,) in stream.read(0, len(stream.stamps))] if stream else []


def read(path: Path, options: Options) -> Recording:
    """The session's time is its sample count. `target` and `state` are the labels that the daemon used."""
    session = SessionFile(path)
    if not (signal := session.signal):
        raise BadInput(f"{path} holds no signal: no source was connected in that session.")
    inputs = [entry for entry in session.entries("inputs") if entry["sample"] < session.length]
    breaks = {entry["sample"] for entry in inputs if entry["op"] in ("start", "restart", "lost")} - {0}
    changes = [entry for entry in inputs if entry["op"] in ("conditions", "start")]
    times = np.array([entry["sample"] for entry in changes]) / signal.rate
    labels = [entry.get("label") or ["", []] for entry in changes]
    limbs: dict[str, int] = next((entry["limbs"] for entry in inputs if entry["op"] == "start"), {})
    targets = [
        [
            entry
            for limb, size in limbs.items()
            for entry in (target if limb == state else [0.0 if state else np.nan] * size)
        ]
        for state, target in labels
    ]
    ends = [*times[1:], session.length / signal.rate]
    held = (
        Annotation(start, stop - 1 / signal.rate, f"bad: {entry['hold']}")
        for entry, start, stop in zip(changes, times, ends, strict=False)
        if entry.get("hold")
    )
    series = {
        "target": lambda: Series(times, np.array(targets, float).reshape(len(times), -1), held=True),
        "state": lambda: Series(times, np.array([[state] for state, _ in labels]), held=True),
    }
    details, _ = in_microvolts(signal.channels, signal.read)  # it is in µV already
    return Recording(
        path, "bci-rt session", signal.rate, details, session.length, signal.read,
        breaks=tuple(sorted(breaks)), series=series, annotations=tuple(held), notes=tuple(session.notes),
    )  # fmt: skip
