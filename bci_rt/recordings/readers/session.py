"""The recording that the daemon writes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.model.values import PAUSED
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.readers.session_file import Entry, SessionFile
from bci_rt.recordings.readers.session_marks import operators_marks
from bci_rt.recordings.recording import Annotation, RecordedOrders, Recording, Series
from bci_rt.sources.channels import Channel


def read(path: Path, options: Options) -> Recording:
    return recording_of(SessionFile(path), path)


def recording_of(session: SessionFile, path: Path) -> Recording:
    """The session's time is its sample count. `target` and `state` are the labels that the daemon used."""
    if not (signal := session.signal):
        raise BadInput(f"{path} holds no signal: no source was connected in that session.")
    inputs = [entry for entry in session.entries("inputs") if entry["sample"] < session.length]
    breaks = {entry["sample"] for entry in inputs if entry["op"] in ("start", "restart", "lost")} - {0}
    changes = [entry for entry in inputs if entry["op"] in ("conditions", "start")]
    times = np.array([entry["sample"] for entry in changes]) / signal.rate
    labels = [entry.get("label") or ["", []] for entry in changes]
    limbs = next((entry["limbs"] for entry in inputs if entry["op"] == "start"), None) or session.first_model["limbs"]
    targets = [_targets(limbs, state, target) for state, target in labels]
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
    return Recording(
        path,
        "bci-rt session",
        signal.rate,
        tuple(map(Channel.recorded, signal.channels, map(session.sources.get, signal.streams), signal.streams)),
        session.length,
        lambda start, stop: signal.rows(start, stop)["values"].astype(float),
        breaks=tuple(sorted(breaks)),
        series=series,
        annotations=(*held, *operators_marks(session)),
        notes=tuple(session.notes),
        switches=tuple(_orders(inputs)),
    )


def _targets(limbs: dict[str, int], state: str, target: list[float]) -> list[float]:
    """Return every limb's target in one row. The other limbs have zeros, and with no label all are NaN."""
    other = 0.0 if state else np.nan
    return [value for limb, size in limbs.items() for value in (target if limb == state else [other] * size)]


def _orders(inputs: list[Entry]) -> Iterator[RecordedOrders]:
    """A model that takes over while learning is off was chosen by the operator."""
    orders, model = RecordedOrders(), ""
    yield orders
    for entry in inputs:
        if entry["op"] == "configure":
            chosen = entry["model"] != model and not entry["adapting"]
            model = entry["model"]
            orders = orders._replace(
                excluded=tuple(entry["excluded"]),
                adapting=entry["adapting"],
                given=model if chosen else orders.given,
                in_use=entry.get("in_use", False),
            )
            yield orders._replace(sample=entry["sample"])
        elif entry["op"] in ("start", "baseline", "scale"):
            yield orders._replace(sample=entry["sample"], scaling=entry)
        elif entry["op"] == "conditions" and (entry["hold"] == PAUSED) != orders.paused:
            orders = orders._replace(paused=not orders.paused)
            yield orders._replace(sample=entry["sample"])
