"""What a session's events say about its signal: the notes, and what was learned and then undone."""

from collections.abc import Iterator

import numpy as np

from bci_rt.arrays import runs
from bci_rt.effector.messages import NOTE
from bci_rt.recordings.readers.session_file import Entry, SessionFile
from bci_rt.recordings.recording import Annotation

STEP = "learning step"  # the event from which a model can be re-derived
UNDONE = "bad: undone by a rewind"


def learning_steps(file: SessionFile) -> list[Entry]:
    return [event for _, event in file.timed("events") if event["event"] == STEP]


def lineage(steps: list[Entry]) -> list[Entry]:
    """Return the steps that the last one rests on, in order. A rewind or a restart leaves others aside."""
    kept: list[Entry] = []
    for step in reversed(steps):
        if not kept or step["step"] == kept[-1]["parent"]:
            kept.append(step)
    return kept[::-1]


def operators_marks(file: SessionFile) -> list[Annotation]:
    return sorted([*_notes(file), *_undone(file)])


def _notes(file: SessionFile) -> Iterator[Annotation]:
    for clock, event in file.timed("events"):
        if event["event"] == NOTE:
            bad = event.get("bad_seconds", 0)
            start, stop = file.seconds_at([clock - bad, clock]).tolist()
            yield Annotation(start, stop, f"{'bad' if bad else NOTE}: {event['text']}")


def _undone(file: SessionFile) -> Iterator[Annotation]:
    steps = learning_steps(file)
    if not any("rewind" in step for step in steps) or not len(file.command_clocks):
        return
    for run in runs(_ticks(steps) - _ticks(lineage(steps))):
        start, stop = file.seconds_at(np.interp(run, *file.command_clocks.T)).tolist()
        yield Annotation(start, stop, UNDONE)


def _ticks(steps: list[Entry]) -> set[int]:
    return {seq for step in steps for first, stop in step["frames"] for seq in range(first, stop)}
